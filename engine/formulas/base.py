"""The interface of a formula. A day is a roll from the previous close, then a close.

Nothing outside a formula's own file or folder knows one formula from another. It asks the class what
it depends on, which days it is calculated on, and what its linear terms are within a day.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import msgspec
import numpy as np

from tickdex.engine.calendars import Calendar
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.market import Market
from tickdex.engine.numbers import Floats, agree
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.schema import KeyPath

P = TypeVar("P")
Cell: TypeAlias = str | Decimal | float | date | None

# Prices, by instrument, that stand in for official closes that the table lacks on one day.
LastTrades: TypeAlias = Mapping[str, float]
# An index's published level on a day, if it has one.
Levels: TypeAlias = Callable[[str, date], Decimal | None]


class Attribution(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """One part of a day's change. The points of all of a day's parts add up to its unrounded change."""

    kind: Literal[
        "rebalance",
        "action",
        "fee",
        "rounding",
        "price",
        "fx",
        "accrued",
        "cash",
        "underlying",
        "financing",
        "hedge",
    ]
    points: Decimal
    id: str | None = None
    note: str = ""
    before: dict[str, Decimal] = {}
    after: dict[str, Decimal] = {}

    def agrees(self, other: "Attribution") -> bool:
        """Whether it did the same, to the trusted digits."""
        return (self.kind, self.id, self.note) == (other.kind, other.id, other.note) and all(
            mine.keys() == theirs.keys() and all(agree(mine[name], theirs[name]) for name in mine)
            for mine, theirs in ((self.before, other.before), (self.after, other.after))
        )


class Opening(msgspec.Struct, Generic[P], frozen=True, gc=False):
    """An index after the roll from `previous_day`'s close, ready for `day`."""

    day: date
    previous_day: date
    previous_level: Decimal
    position: P
    steps: tuple[Attribution, ...] = ()

    @classmethod
    def of_start(cls, close: "Close[P]") -> "Opening[P]":
        """A start date has no opening, so its close stands in."""
        return cls(close.day, close.day, close.level, close.position)


class Close(msgspec.Struct, Generic[P], frozen=True, gc=False):
    """An index at a day's close, before any rebalance. `level` is rounded as published."""

    day: date
    level: Decimal
    position: P
    last_trades: LastTrades = {}


# An index's close of a day, if it has one.
Closes: TypeAlias = Callable[[str, date], "Close[Any] | None"]


class IndexEnded(Exception):
    """Raised by a roll after which nothing is left to calculate."""


class InputIndices(NamedTuple):
    """The indices that a formula stands on, by id, and where to look up their closes."""

    formulas: Mapping[str, "Formula[Any]"]
    levels: Levels
    closes: Closes = lambda index, day: None

    def latest(self, name: str, day: date, since: date = date.min) -> tuple[date, Decimal] | None:
        """An index's last level from `since` to `day`."""
        for ordinal in range(
            day.toordinal(), max(since, self.formulas[name].rulebook.start_date).toordinal() - 1, -1
        ):
            if (level := self.levels(name, date.fromordinal(ordinal))) is not None:
                return date.fromordinal(ordinal), level
        return None


NO_INPUTS = InputIndices({}, lambda index, day: None)


class Formula(ABC, Generic[P]):
    """One index's arithmetic over one reading of the tables.

    Positions are immutable and complete: the next day follows from a stored position and the tables
    alone, in another process too.
    """

    # Whether it holds members from a composition, which a review may change.
    has_composition: ClassVar[bool] = True
    # Whether it has a level only when its underlying has one. If so, it skips the days without one.
    follows_underlying: ClassVar[bool] = False
    # Whether it looks into its inputs' positions, and not only at their levels.
    reads_positions: ClassVar[bool] = False
    # Whether a trade may stand in for a close that is missing.
    takes_last_trades: ClassVar[bool] = True

    def __init__(self, rulebook: Rulebook, market: Market, inputs: InputIndices = NO_INPUTS) -> None:
        self.rulebook = rulebook
        self.market = market
        self.inputs = inputs
        self.calendar: Calendar = market.calendars[rulebook.calendar]

    # What it depends on

    @staticmethod
    def underlyings(rulebook: Rulebook, market: Market) -> Mapping[str, KeyPath]:
        """The ids that it stands on, each with the rulebook key that names it.

        One that is an index of the workspace becomes an input. Any other is an instrument.
        """
        return {}

    @staticmethod
    def fixed_terms(rulebook: Rulebook) -> Mapping[str, object]:
        """Its own terms that must not change once it has a recorded close, by name."""
        return {}

    def missing_inputs(self, day: date) -> Sequence[str]:
        """The input indices whose close of this day it needs, and which do not have one."""
        return [name for name in self.inputs.formulas if self.inputs.levels(name, day) is None]

    @abstractmethod
    def required_prices(self, opening: Opening[P]) -> Sequence[str]:
        """The instruments whose closes the day's level depends on."""

    @abstractmethod
    def pairs(self, opening: Opening[P]) -> Sequence[str]:
        """The FX pairs whose fixings the day's level depends on."""

    def late_figures(self, opening: Opening[P]) -> Sequence[str]:
        """The rates and forwards that the day should have, and for which older ones stand in."""
        return ()

    def rows_needed(self, position: P | None) -> Mapping[str, Sequence[str] | None]:
        """The ids that it reads in tables other than the members'. `None`: any."""
        return {}

    def awaited(self, day: date) -> str | None:
        """What must come before it is known whether this is a calculation day."""
        return None

    # Its calculation days

    @property
    def end_date(self) -> date:
        return self.rulebook.end_date or date.max

    def is_calculation_day(self, day: date) -> bool:
        """Whether it is expected to have a level, as far as calendars can tell."""
        return self.calendar.is_open(day)

    def day_after(self, day: date) -> date:
        day = self.calendar.after(day)
        return day if self.is_calculation_day(day) else self.day_after(day)

    def next_day(self, close: Close[P]) -> date | None:
        """The next calculation day, or `None` for an index that has ended."""
        day = self.day_after(close.day)
        return day if day <= self.end_date else None

    def next_day_to_close(
        self, close: Close[P], last: date, last_trades: Callable[[date], LastTrades]
    ) -> date | None:
        """As `next_day`, but looking back on days up to `last`, whose prices are all in."""
        day = self.next_day(close)
        return day if day and day <= last else None

    # From close to close

    @abstractmethod
    def start(self) -> Close[P]:
        """The close of the start date."""

    @abstractmethod
    def roll(self, close: Close[P], day: date) -> Opening[P]:
        """Rebalance, apply actions and charge the fee, all at the prices of `close`."""

    @abstractmethod
    def close(self, opening: Opening[P], last_trades: LastTrades) -> Close[P]:
        """Value the position at the day's closes, else at `last_trades`, else as carried."""

    @staticmethod
    def values_of(
        rulebook: Rulebook, market: Market, amounts: Mapping[str, Decimal], day: date
    ) -> Mapping[str, Decimal]:
        """What face amounts are worth on a day, for a formula that holds them."""
        raise NotImplementedError

    # Within the day

    @staticmethod
    def linear_terms(rulebook: Rulebook, position: P) -> LinearTerms:
        """How ticks move the level. A formula that only has a close leaves this out."""
        raise NotImplementedError

    # For reports

    @abstractmethod
    def members(self, position: P) -> Sequence[str]:
        """The instruments held."""

    def member_prices(self, position: P) -> tuple[Sequence[str], Floats]:
        """The members and their prices, for the checks on a close. Override it if `constituents` is slow."""
        rows: list[Any] = self.constituents(position, date.min)
        return [row["id"] for row in rows], np.array([row["price"] for row in rows], np.float64)

    def member_weights(self, position: P) -> tuple[Sequence[str], Floats, Sequence[str]]:
        """The members, their weights and their currencies, likewise."""
        rows: list[Any] = self.constituents(position, date.min)
        weights = np.array([float(row["weight"]) for row in rows])
        return [row["id"] for row in rows], weights, [row["currency"] for row in rows]

    @abstractmethod
    def value(self, position: P) -> Decimal:
        """The unrounded level."""

    @abstractmethod
    def moves(self, opening: Opening[P], close: Close[P]) -> list[Attribution]:
        """The parts of the day's change that come after those of the roll, `opening.steps`."""

    @abstractmethod
    def constituents(self, position: P, day: date) -> list[dict[str, Cell]]:
        """One row for each member: at least id, currency, price, source, fx and weight."""

    def constituent_columns(self, position: P, day: date) -> dict[str, Sequence[Cell]]:
        """The same, by key."""
        rows = self.constituents(position, day)
        return {key: [row.get(key) for row in rows] for key in (rows[0] if rows else ())}

    @abstractmethod
    def figures(self, position: P, day: date) -> dict[str, Cell]:
        """Numbers that belong to the index as a whole, such as its divisor or its yield."""

    # For the record

    @staticmethod
    def is_identical(one: P, other: P, but_for_figures: bool = False) -> bool:
        """A quick test for equal positions. It may say no to some that are equal."""
        return one is other

    @classmethod
    def is_same(cls, rulebook: Rulebook, one: P, other: P) -> bool:
        """Whether two positions give the same levels, now and later."""
        encode = msgspec.json.Encoder(order="sorted").encode
        return cls.is_identical(one, other) or encode(cls.dump(one)) == encode(cls.dump(other))

    @staticmethod
    @abstractmethod
    def dump(position: P) -> dict[str, Any]:
        """The position as JSON values, losing no digit. This is a stored format."""

    @staticmethod
    @abstractmethod
    def load(stored: Mapping[str, Any]) -> P:
        """The inverse of `dump`."""

    @classmethod
    def encode(cls, position: P) -> bytes:
        """The JSON of `dump`. A formula may have a quicker way to the same bytes."""
        return msgspec.json.encode(cls.dump(position))

    @classmethod
    def decode(cls, text: msgspec.Raw) -> P:
        return cls.load(msgspec.json.decode(text))
