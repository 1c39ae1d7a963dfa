"""The decrement formula: an underlying's return, less points or a rate for each calendar day."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, TypeAlias

import msgspec

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Attribution, Cell, Close, Formula, LastTrades, Opening
from tickdex.engine.market import Market
from tickdex.engine.numbers import ONE, ZERO, decimal_of, exactly, rounded
from tickdex.engine.rulebook import Rulebook

# An index's published level on a day, if it has one.
Levels: TypeAlias = Callable[[str, date], Decimal | None]


class DecrementPosition(msgspec.Struct, frozen=True):
    """I(t) = I(t−1)·U(t)/U(t−1) − charge, where a rate's charge is I(t−1)·rate·DCF/basis."""

    previous_level: Decimal
    previous_underlying: Decimal
    charge: Decimal
    underlying: Decimal
    last_traded: bool = False

    @exactly
    def level(self, underlying: Decimal | None = None) -> Decimal:
        now = self.underlying if underlying is None else underlying
        return max(ZERO, self.previous_level * now / self.previous_underlying - self.charge)


class DecrementFormula(Formula[DecrementPosition]):
    """`leader` is the underlying's formula where that is an index, and `levels` has its closes."""

    def __init__(
        self, rulebook: Rulebook, market: Market, leader: Formula[Any] | None, levels: Levels
    ) -> None:
        super().__init__(rulebook, market)
        assert rulebook.decrement is not None
        self._terms = rulebook.decrement
        self._levels = levels
        self.leader = leader
        self.underlying = self._terms.underlying
        if leader is not None:
            self.calendar = leader.calendar

    @property
    def days_are_known(self) -> bool:
        """Whether a calendar says when the underlying has a level. An instrument's days are found out."""
        return self.leader.days_are_known if isinstance(self.leader, DecrementFormula) else bool(self.leader)

    def next_day(self, close: Close[DecrementPosition]) -> date | None:
        if not close.position.level() or not close.position.underlying:
            return None
        if not self.days_are_known:
            last = self.market.prices.last_day or close.day
            for day in self.market.calendars["weekdays"].days(close.day + timedelta(1), last):
                if self.quote(day) is not None:
                    return day
        return self.day_after(close.day)

    def day_after(self, day: date) -> date:
        """The next day on which the underlying is expected to have a level."""
        day = self.calendar.shift(day, 1)
        return day if day.weekday() < 5 else self.day_after(day)

    def quote(self, day: date) -> Decimal | None:
        """The underlying's close on exactly this day."""
        if self.leader is not None:
            return self._levels(self.underlying, day)
        latest = self.market.prices.latest(self.underlying, day)
        return latest[1] if latest and latest[0] == day else None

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
        traded = self.quote(opening.day) is None
        underlying = self._underlying(opening.day, last_trades)
        position = msgspec.structs.replace(opening.position, underlying=underlying, last_traded=traded)
        level = rounded(position.level(), self.rulebook.rounding.level)
        return Close(opening.day, level, position, last_trades if traded else {})

    def members(self, position: DecrementPosition) -> Sequence[str]:
        return () if self.leader else (self.underlying,)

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
        currency = (self.leader or self).rulebook.currency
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

    def _underlying(self, day: date, last_trades: LastTrades) -> Decimal:
        quote = self.quote(day)
        if quote is None and self.leader is None and self.underlying in last_trades:
            quote = decimal_of(last_trades[self.underlying])
        if quote is None:
            remedy = "Start on one of its calculation days." if self.leader else "Add it to the prices table."
            raise InputError(f"the underlying {self.underlying} has no level on {day}", remedy)
        return rounded(quote, self.rulebook.rounding.underlying)


def _source(position: DecrementPosition) -> str:
    return "last_trade" if position.last_traded else "close"
