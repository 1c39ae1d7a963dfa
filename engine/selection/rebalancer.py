"""What an index holds after a close: a supplied composition, or the outcome of its review."""

from collections.abc import Collection
from datetime import date
from typing import Literal

from tickdex.engine.errors import InputError
from tickdex.engine.market import Composition, Market
from tickdex.engine.rulebook import Rulebook


class Rebalancer:
    def __init__(self, rulebook: Rulebook, market: Market) -> None:
        self._rulebook = rulebook
        self._supplied = market.compositions.get(rulebook.id, {})

    def first(self) -> Composition:
        """The composition of the start date."""
        rulebook = self._rulebook
        if supplied := self._supplied.get(rulebook.start_date):
            return supplied
        if rulebook.members:
            return Composition.of_weights({member.id: member.weight for member in rulebook.members})
        raise InputError(
            f"there is no composition for the start date {rulebook.start_date}",
            "Add one to the compositions table.",
        )

    def after(self, day: date, members: Collection[str]) -> Composition | Literal["prune"] | None:
        """The change after a later day's close, if any. "prune" drops frozen and insolvent members."""
        return self._supplied.get(day)
