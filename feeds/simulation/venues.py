"""Where and when things trade: one venue for each exchange, one for FX and one for bonds."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, time
from functools import cached_property

import numpy as np

from tickdex.engine.actions import EXITS
from tickdex.engine.calendars import Calendar
from tickdex.engine.market import Market
from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.series import Series
from tickdex.engine.times import LAST_ORDINAL, local_instant

FX, BONDS, UNLISTED = "fx", "bonds", "unlisted"

_OPENS = {"America/New_York": time(9, 30), "America/Toronto": time(9, 30), "Europe/London": time(8)}
_FIXING = ("Europe/London", time(16))
_LAST_ACTIONS = (*EXITS, "call", "default")
_DAYS_A_YEAR = 252


@dataclass(frozen=True, eq=False)
class SimulatedVenue:
    """The arrays are in the order of `ids`.

    Each instrument trades from day `first` until the day before `end`.
    """

    name: str
    calendar: Calendar
    ids: Sequence[str]
    series: Series
    volatility: Floats  # of a day
    loading: Floats  # the correlation with the market as a whole
    turnover: Floats  # the value traded on a usual day
    first: Ints
    end: Ints

    @cached_property
    def handles(self) -> Ints:
        return self.series.handles(self.ids)

    def hours(self, day: date) -> tuple[int, int]:
        """A day's open and close. FX trades continuously, so its day runs from one fixing to the next."""
        if self.name in (FX, BONDS):
            return local_instant(self.calendar.shift(day, -1), *_FIXING), local_instant(day, *_FIXING)
        zone, closes = self.calendar.timezone, self.calendar.closing_time(day)
        if zone and closes:
            return local_instant(day, zone, _OPENS.get(zone, time(9))), closes
        return local_instant(day, "UTC"), local_instant(day, "UTC", time(22))

    def rounded(self, prices: Floats) -> Floats:
        """To a cent or four digits, whichever is finer; bonds and FX to six digits."""
        digits = 6 if self.name in (FX, BONDS) else 4
        scale = 10.0 ** np.maximum(2, digits - 1 - np.floor(np.log10(prices)))
        return np.asarray(np.rint(prices * scale) / scale)


def venues_of(market: Market) -> dict[str, SimulatedVenue]:
    members: dict[str, list[str]] = defaultdict(list)
    for name in sorted({*market.instruments, *market.prices.ids}):
        exchange = market.exchange_of(name)
        members[BONDS if name in market.bonds else exchange.name if exchange else UNLISTED].append(name)
    members[FX] = sorted(market.fx.series.ids)
    ends = {name: (terms.maturity or date.max).toordinal() for name, terms in market.bonds.items()}
    for action in market.actions.all:
        if action.type in _LAST_ACTIONS and action.index is None:
            ends[action.id] = min(ends.get(action.id, LAST_ORDINAL), action.date.toordinal())
    return {name: _venue(name, ids, market, ends) for name, ids in members.items() if ids}


def _venue(name: str, ids: Sequence[str], market: Market, ends: dict[str, int]) -> SimulatedVenue:
    volatility, loading = np.array([_volatility_and_loading(name, each, market) for each in ids]).T
    issued = [market.bonds[each].issue_date.toordinal() if name == BONDS else 0 for each in ids]
    return SimulatedVenue(
        name,
        market.calendars["weekdays" if name in (FX, BONDS, UNLISTED) else name],
        ids,
        market.fx.series if name == FX else market.prices,
        volatility / _DAYS_A_YEAR**0.5,
        loading,
        np.array([2e7 * 30 ** stable_random(each, "turnover") for each in ids]),
        np.array(issued, np.int64),
        np.array([ends.get(each, LAST_ORDINAL) for each in ids], np.int64),
    )


def _volatility_and_loading(venue: str, name: str, market: Market) -> tuple[float, float]:
    """A year's volatility, and the correlation with the market."""
    if venue == FX:
        return 0.07, 0.0
    if venue == BONDS:
        return 0.04, 0.6
    instrument = market.instruments.get(name)
    if instrument is None or instrument.attributes.get("type") == "index":
        return 0.15, 0.9
    return 0.15 + 0.2 * stable_random(name, "volatility"), 0.5


def stable_random(name: str, what: str) -> float:
    """A pseudo-random number from 0 to 1 that depends only on `name` and `what`."""
    return (zlib.crc32(f"{what} {name}".encode()) * 2654435761 % 2**32) / 2**32
