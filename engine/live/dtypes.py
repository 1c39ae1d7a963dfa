"""What flows through the live engine: screened ticks in, levels out."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.numbers import Ints, rounded
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import NEVER, Zone, iso, local_instant

Rows: TypeAlias = NDArray[Any]
# By index and day, as published live: the decimal places, then open, high and low as scaled integers.
DayRanges: TypeAlias = Mapping[tuple[str, date], tuple[int, ...]]


class Verdict(IntEnum):
    """What became of a tick. The numbers are stored in the journal; up to OVERRIDE, the price counts."""

    ACCEPTED = 0
    CONFIRMED = 1  # held, until the next tick agreed
    TIMED_OUT = 2  # held, and no tick followed
    APPROVED = 3  # held, until an operator accepted it
    OVERRIDE = 4  # an operator's own price
    HELD = 5
    HELD_FOR_OPERATOR = 6
    REPLACED = 7  # held, until the next tick disagreed
    DISMISSED = 8  # held, until an operator rejected it
    BAD_PRICE = 9
    OUT_OF_ORDER = 10
    FUTURE = 11
    REPEAT = 12  # it had come before
    STRUCK = 13  # cancelled since. Not stored: readers of the journal work it out

    @property
    def label(self) -> str:
        return self.name.lower()


_DISREGARDED = (
    Verdict.BAD_PRICE,
    Verdict.OUT_OF_ORDER,
    Verdict.REPLACED,
    Verdict.HELD_FOR_OPERATOR,
    Verdict.REPEAT,
    Verdict.STRUCK,
)


class Status(IntEnum):
    FIRM = 0
    PARTIAL = 1
    HELD = 2
    STALE = 3
    DISRUPTED = 4
    CLOSED = 5


STATUS_LABELS = tuple(status.name.lower() for status in Status)

# Packed and little-endian: the journal stores these bytes as they are.
TICK = np.dtype([("slot", "<i4"), ("verdict", "u1"), ("time", "<i8"), ("price", "<f8")])

# Levels are whole numbers of their last decimal place: 99.53 at two places is 9953.
NO_LEVEL = -1
# No level is ever this many units; the cap keeps an absurd price from overflowing.
MOST_UNITS = 9 * 10**18
LEVEL = np.dtype(
    [
        ("index", "i4"),
        ("status", "i4"),
        ("day", "i8"),
        ("time", "i8"),
        ("level", "i8"),
        ("open", "i8"),
        ("high", "i8"),
        ("low", "i8"),
        ("previous", "i8"),
        ("seq", "i8"),
    ]
)


class Screened(NamedTuple):
    """Ticks with their verdicts, and for each the clock time at which it takes effect."""

    ticks: Rows
    clocks: Ints
    trades: Ints | None = None  # as in `Ticks`

    @classmethod
    def of(cls, slots: Any, verdicts: Any, times: Any, prices: Any, clock: int) -> "Screened":
        ticks = np.empty(len(slots), TICK)
        ticks["slot"], ticks["verdict"], ticks["time"], ticks["price"] = slots, verdicts, times, prices
        return cls(ticks, np.full(len(ticks), clock, np.int64))

    def take(self, rows: Any) -> "Screened":
        return Screened(
            self.ticks[rows], self.clocks[rows], None if self.trades is None else self.trades[rows]
        )

    def counted(self) -> "Screened":
        return self.take(self.ticks["verdict"] <= Verdict.OVERRIDE)

    def last_prices(self, symbols: Symbols, day: date, zone: Zone, until: int = NEVER) -> dict[str, float]:
        """Each instrument's last accepted price of a local day, up to `until`."""
        ticks, start, end = (
            self.counted().ticks,
            local_instant(day, zone),
            local_instant(day + timedelta(1), zone),
        )
        ticks = ticks[(ticks["time"] >= start) & (ticks["time"] < min(end, until + 1))]
        last = np.zeros(len(symbols))
        last[ticks["slot"]] = ticks["price"]
        return {symbols.names[slot]: float(last[slot]) for slot in np.flatnonzero(last)}

    def disregarded(self, symbols: Symbols) -> Iterator[tuple[str, int, str]]:
        """Each reason for which ticks do not count without an operator, with their number and the first."""
        verdicts = self.ticks["verdict"]
        for verdict in _DISREGARDED if verdicts.any() else ():
            if len(ticks := self.ticks[verdicts == verdict]):
                slot, _, time, price = ticks[0].tolist()
                yield verdict.label, len(ticks), f"{symbols.names[slot]} at {price} on {iso(time)}"


def to_scaled_int(level: Decimal | None, places: int) -> int:
    return NO_LEVEL if level is None else min(int(f"{rounded(level, places):f}".replace(".", "")), MOST_UNITS)


def from_scaled_int(whole: int, places: int) -> Decimal | None:
    return None if whole == NO_LEVEL else Decimal(f"{whole}e-{places}")


def joined(levels: Sequence[Rows]) -> Rows:
    """Quicker than `np.concatenate`, which compares the fields of every part."""
    return (
        levels[0]
        if len(levels) == 1
        else np.frombuffer(bytearray().join(map(np.ndarray.tobytes, levels)), LEVEL)
    )
