"""The decrement formula: an underlying's return, less points or a rate for each calendar day."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import msgspec

from tickdex.engine.formulas.base import Attribution, Cell, Close, Opening
from tickdex.engine.formulas.followers.follower import FollowerFormula, FollowerPosition
from tickdex.engine.numbers import ZERO, exactly


class DecrementFormula(FollowerFormula[FollowerPosition]):
    """I(t) = I(t−1)·U(t)/U(t−1) − charge, where a rate's charge is I(t−1)·rate·DCF/basis."""

    weekdays_only = True

    @exactly
    def roll(self, close: Close[FollowerPosition], day: date) -> Opening[FollowerPosition]:
        terms, days = self.rulebook.decrement, (day - close.day).days
        assert terms is not None
        position, steps = self._carried(close, day)
        carried = position.previous_level
        yearly = carried * terms.rate if terms.rate is not None else terms.points or ZERO
        position = msgspec.structs.replace(position, charge=yearly * days / terms.basis)
        size = f"{terms.rate * 100:f}%" if terms.rate is not None else f"{yearly:f} points"
        step = Attribution("fee", position.level() - carried, note=f"{size} a year for {days}/{terms.basis}")
        return Opening(day, close.day, close.level, position, (*steps, step))

    def figures(self, position: FollowerPosition, day: date) -> dict[str, Cell]:
        return {"decrement": position.charge}

    @staticmethod
    def load(stored: Mapping[str, Any]) -> FollowerPosition:
        return msgspec.convert(stored, FollowerPosition)

    def _first(self, fields: dict[str, Any]) -> FollowerPosition:
        return FollowerPosition(**fields)
