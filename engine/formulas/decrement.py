"""The decrement formula: an underlying's return, less points or a rate for each calendar day."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import (
    NO_INPUTS,
    Attribution,
    Cell,
    Close,
    Formula,
    InputIndices,
    LastTrades,
    Opening,
)
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.fx import AT_PAR
from tickdex.engine.market import Market
from tickdex.engine.numbers import ONE, ZERO, decimal_of, exactly, rounded
from tickdex.engine.rulebook import Decrement, Rulebook
from tickdex.engine.schema import KeyPath


class DecrementPosition(msgspec.Struct, frozen=True):
    """I(t) = I(t−1)·U(t)/U(t−1) − charge, where a rate's charge is I(t−1)·rate·DCF/basis."""

    previous_level: Decimal
    previous_underlying: Decimal
    charge: Decimal
    underlying: Decimal
    last_traded: bool = False

    @exactly
    def level(self) -> Decimal:
        return max(ZERO, self.previous_level * self.underlying / self.previous_underlying - self.charge)


class DecrementFormula(Formula[DecrementPosition]):
    has_composition = False
    follows_underlying = True

    def __init__(self, rulebook: Rulebook, market: Market, inputs: InputIndices = NO_INPUTS) -> None:
        super().__init__(rulebook, market, inputs)
        self._terms = _terms(rulebook)
        self.underlying = self._terms.underlying
        self._index = inputs.formulas.get(self.underlying)  # None if the underlying is an instrument
        if self._index is not None:
            self.calendar = self._index.calendar

    @staticmethod
    def underlyings(rulebook: Rulebook, market: Market) -> Mapping[str, KeyPath]:
        return {_terms(rulebook).underlying: ("decrement", "underlying")}

    @staticmethod
    def fixed_terms(rulebook: Rulebook) -> Mapping[str, object]:
        return {"underlying": _terms(rulebook).underlying}

    def is_calculation_day(self, day: date) -> bool:
        return super().is_calculation_day(day) and day.weekday() < 5

    def next_day(self, close: Close[DecrementPosition]) -> date | None:
        if not close.position.level() or not close.position.underlying:
            return None
        if not _has_calendar_days(self):
            for day in self._weekdays(close.day, self.market.prices.last_day or close.day):
                if self._quote(day) is not None:
                    return day
        return self.day_after(close.day)

    def next_day_to_close(
        self, close: Close[DecrementPosition], last: date, last_trades: Callable[[date], LastTrades]
    ) -> date | None:
        """The next weekday on which the underlying has a level, if only a last trade."""
        for day in self._weekdays(close.day, last) if self.next_day(close) else ():
            if self._quote(day) is not None or self.underlying in last_trades(day):
                return day
        return None

    def start(self) -> Close[DecrementPosition]:
        rulebook = self.rulebook
        underlying = self._underlying(rulebook.start_date, {})
        if not underlying:
            raise InputError(f"the underlying {self.underlying} stands at 0", "Choose an earlier start_date.")
        position = DecrementPosition(rulebook.start_level, underlying, ZERO, underlying)
        return Close(rulebook.start_date, rounded(rulebook.start_level, rulebook.rounding.level), position)

    @exactly
    def roll(self, close: Close[DecrementPosition], day: date) -> Opening[DecrementPosition]:
        terms, underlying, days = self._terms, close.position.underlying, (day - close.day).days
        carried = rounded(close.position.level(), self.rulebook.rounding.carried)
        yearly = carried * terms.rate if terms.rate is not None else terms.points or ZERO
        position = DecrementPosition(carried, underlying, yearly * days / terms.basis, underlying)
        size = f"{terms.rate * 100:f}%" if terms.rate is not None else f"{yearly:f} points"
        step = Attribution("fee", position.level() - carried, note=f"{size} a year for {days}/{terms.basis}")
        return Opening(day, close.day, close.level, position, (step,))

    def close(self, opening: Opening[DecrementPosition], last_trades: LastTrades) -> Close[DecrementPosition]:
        traded = self._quote(opening.day) is None
        underlying = self._underlying(opening.day, last_trades)
        position = msgspec.structs.replace(opening.position, underlying=underlying, last_traded=traded)
        level = rounded(position.level(), self.rulebook.rounding.level)
        return Close(opening.day, level, position, last_trades if traded else {})

    @staticmethod
    def linear_terms(rulebook: Rulebook, position: DecrementPosition) -> LinearTerms:
        underlying = (_terms(rulebook).underlying,)
        return LinearTerms(
            ids=underlying,
            currencies=(rulebook.currency,),
            shares=(position.previous_level,),
            prices=np.array([float(position.underlying)]),
            exact_prices=lambda: [position.underlying],
            fx={rulebook.currency: AT_PAR},
            divisor=position.previous_underlying,
            charge=position.charge,
            price_places=rulebook.rounding.underlying,
            underlyings=underlying,
        )

    def members(self, position: DecrementPosition) -> Sequence[str]:
        return () if self._index else (self.underlying,)

    def required_prices(self, opening: Opening[DecrementPosition]) -> Sequence[str]:
        return self.members(opening.position)

    def pairs(self, opening: Opening[DecrementPosition]) -> Sequence[str]:
        return ()

    def value(self, position: DecrementPosition) -> Decimal:
        return position.level()

    @exactly
    def moves(
        self, opening: Opening[DecrementPosition], close: Close[DecrementPosition]
    ) -> list[Attribution]:
        old, new = opening.position, close.position
        before, after = {"price": old.underlying}, {"price": new.underlying}
        return [
            Attribution("underlying", new.level() - old.level(), self.underlying, _source(new), before, after)
        ]

    def constituents(self, position: DecrementPosition, day: date) -> list[dict[str, Cell]]:
        currency = (self._index or self).rulebook.currency
        source, price = _source(position), position.underlying
        return [
            {
                "id": self.underlying,
                "currency": currency,
                "price": price,
                "source": source,
                "fx": ONE,
                "weight": ONE,
            }
        ]

    def figures(self, position: DecrementPosition, day: date) -> dict[str, Cell]:
        return {"decrement": position.charge}

    @staticmethod
    def dump(position: DecrementPosition) -> dict[str, Any]:
        return dict(msgspec.to_builtins(position))

    @staticmethod
    def load(stored: Mapping[str, Any]) -> DecrementPosition:
        return msgspec.convert(stored, DecrementPosition)

    def _weekdays(self, after: date, last: date) -> Iterator[date]:
        return self.market.calendars["weekdays"].days(after + timedelta(1), last)

    def _quote(self, day: date) -> Decimal | None:
        """The underlying's close on exactly this day."""
        if self._index is not None:
            return self.inputs.levels(self.underlying, day)
        latest = self.market.prices.latest(self.underlying, day)
        return latest[1] if latest and latest[0] == day else None

    def _underlying(self, day: date, last_trades: LastTrades) -> Decimal:
        quote = self._quote(day)
        if quote is None and self._index is None and self.underlying in last_trades:
            quote = decimal_of(last_trades[self.underlying])
        if quote is None:
            remedy = "Start on one of its calculation days." if self._index else "Add it to the prices table."
            raise InputError(f"the underlying {self.underlying} has no level on {day}", remedy)
        return rounded(quote, self.rulebook.rounding.underlying)


def _terms(rulebook: Rulebook) -> Decrement:
    assert rulebook.decrement is not None
    return rulebook.decrement


def _has_calendar_days(formula: Formula[Any]) -> bool:
    """Whether a calendar says when it has a level. An instrument's days show only in its prices."""
    inputs = formula.inputs.formulas.values()
    return not formula.follows_underlying or (bool(inputs) and all(map(_has_calendar_days, inputs)))


def _source(position: DecrementPosition) -> str:
    return "last_trade" if position.last_traded else "close"
