"""What the four formulas have in common: a day is a roll from the last close, then a close."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any, Generic, Literal, TypeAlias, TypeVar

import msgspec

from tickdex.engine.calendars import Calendar
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook

P = TypeVar("P")
Cell: TypeAlias = str | Decimal | float | date | None

# Prices, by instrument, that stand in for official closes that the table lacks on one day.
LastTrades: TypeAlias = Mapping[str, float]


class Attribution(msgspec.Struct, frozen=True, omit_defaults=True):
    """One part of a day's change. The points of a day's steps add up to its unrounded change."""

    kind: Literal["rebalance", "action", "fee", "rounding", "price", "fx", "accrued", "cash", "underlying"]
    points: Decimal
    id: str | None = None
    note: str = ""
    before: dict[str, Decimal] = {}
    after: dict[str, Decimal] = {}


@dataclass(frozen=True, slots=True)
class Opening(Generic[P]):
    """An index after the roll from `previous_day`'s close, ready for `day`."""

    day: date
    previous_day: date
    previous_level: Decimal
    position: P
    steps: tuple[Attribution, ...] = ()


@dataclass(frozen=True, slots=True)
class Close(Generic[P]):
    """An index at a day's close, before any rebalance. `level` is rounded as published."""

    day: date
    level: Decimal
    position: P
    last_trades: LastTrades = field(default_factory=dict)


class Formula(ABC, Generic[P]):
    """One index's arithmetic over one reading of the tables.

    Positions are immutable and complete: the next day follows from a stored position and the tables
    alone, in another process too.
    """

    def __init__(self, rulebook: Rulebook, market: Market) -> None:
        self.rulebook = rulebook
        self.market = market
        self.calendar: Calendar = market.calendars[rulebook.calendar]

    def next_day(self, close: Close[P]) -> date | None:
        """The next calculation day, or `None` for an index that has ended."""
        return self.calendar.shift(close.day, 1)

    @abstractmethod
    def start(self) -> Close[P]:
        """The close of the start date."""

    @abstractmethod
    def roll(self, close: Close[P], day: date) -> Opening[P]:
        """Rebalance, apply actions and charge the fee, all at the prices of `close`."""

    @abstractmethod
    def close(self, opening: Opening[P], last_trades: LastTrades) -> Close[P]:
        """Value the position at the day's closes, else at `last_trades`, else as carried."""

    @abstractmethod
    def members(self, position: P) -> Sequence[str]:
        """The instruments held."""

    @abstractmethod
    def required_prices(self, opening: Opening[P]) -> Sequence[str]:
        """The instruments whose closes the day's level depends on."""

    @abstractmethod
    def pairs(self, opening: Opening[P]) -> Sequence[str]:
        """The FX pairs whose fixings the day's level depends on."""

    @abstractmethod
    def value(self, position: P) -> Decimal:
        """The unrounded level."""

    @abstractmethod
    def moves(self, opening: Opening[P], close: Close[P]) -> list[Attribution]:
        """The steps that lead from the previous close, with `opening.steps`, to this one."""

    @abstractmethod
    def constituents(self, position: P, day: date) -> list[dict[str, Cell]]:
        """One row for each member: at least id, currency, price, source, fx and weight."""

    @abstractmethod
    def figures(self, position: P, day: date) -> dict[str, Cell]:
        """Numbers that belong to the index as a whole, such as its divisor or its yield."""

    @staticmethod
    def is_identical(one: P, other: P, but_for_figures: bool = False) -> bool:
        """A quick test that saves work where it says yes. Positions that fail it may yet be equal."""
        return one is other

    @staticmethod
    @abstractmethod
    def dump(position: P) -> dict[str, Any]:
        """The position as JSON values, losing no digit. This is a stored format."""

    @staticmethod
    @abstractmethod
    def load(stored: Mapping[str, Any]) -> P:
        """The inverse of `dump`."""
