"""One index's day: its hours, and its linear terms as the arrays that ticks work on."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from tickdex.engine.calendars import Calendar, Calendars
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Opening
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.fx import Conversion, Forward
from tickdex.engine.hours import Hours
from tickdex.engine.id_column import places_among
from tickdex.engine.live.dtypes import Rows
from tickdex.engine.market import Market
from tickdex.engine.numbers import Ints
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import NEVER, DayEnd, Zone, local_instant, member_zone

# One row for each term. A trade counts for it from `since` until before `until`.
MEMBER = np.dtype(
    [
        ("slot", "i4"),
        ("rate", "i2"),
        ("market", "i2"),
        ("shares", "f8"),
        ("price", "f8"),
        ("since", "i8"),
        ("until", "i8"),
    ]
)
NO_SLOT = -1  # the slot of a term that is an input index, which no tick names
_COPIED_AT_ONCE = 200  # sessions
_MOST_CACHED = 1024  # a replay keeps its factory for any number of days


class FxRate(NamedTuple):
    """Converts one currency into the index's. It starts at the fixing, and takes quotes from `since` on."""

    conversion: Conversion
    slots: tuple[int, ...]
    places: int | None
    since: int
    forward: Forward | None = None


class MarketHours(NamedTuple):
    """When some members can trade, around a session's day. A market that is not known has no name."""

    name: str
    spans: tuple[tuple[int, int], ...]


_ALWAYS = MarketHours("", ((-NEVER, NEVER),))


@dataclass(frozen=True, slots=True, eq=False)
class IndexSession:
    rulebook: Rulebook
    opening: Opening[Any]
    opens: int
    starts: int  # just after `opens`, where that instant is still the previous session's close
    closes: int
    period: int
    terms: LinearTerms
    members: Rows
    rates: tuple[FxRate, ...]
    inputs: Mapping[str, int]  # the input indices, each with its row in `members`
    markets: tuple[MarketHours, ...]


class _Times(NamedTuple):
    """What the sessions of one day and the same hours share."""

    opens: int
    closes: int
    period: int
    first_day: date  # after the previous close
    usual_since: int
    since: int  # from when trades count. It is earlier than usual after an early close


class _Markets(NamedTuple):
    """For each of a session's exchanges."""

    zones: list[Zone]
    since: Ints
    hours: tuple[MarketHours, ...]


class SessionFactory:
    """Makes sessions from one reading of the tables. What many of them share is worked out once."""

    def __init__(self, market: Market, symbols: Symbols) -> None:
        self._market = market
        self._symbols = symbols
        self._times = lru_cache(_MOST_CACHED)(partial(_times, market.calendars))
        self._markets = lru_cache(_MOST_CACHED)(partial(_markets, lru_cache(_MOST_CACHED)(_market_hours)))
        # By the `id` of the conversions, which are kept so that Python cannot give it to others.
        self._spot_rates: dict[tuple[int, int | None, int], tuple[object, tuple[FxRate, ...]]] = {}

    def of(self, rulebook: Rulebook, opening: Opening[Any], indices: Mapping[str, Rulebook]) -> IndexSession:
        """`indices` are all the indices, among which this one's inputs are."""
        hours, terms = rulebook.hours, formula_class(rulebook).linear_terms(rulebook, opening.position)
        assert hours is not None
        opens, closes, period, first_day, usual, since = self._times(
            hours, rulebook.calendar, opening.previous_day, opening.day
        )
        rates = self._rates(terms, rulebook.rounding.fx, since)
        inputs = {name: terms.ids.index(name) for name in terms.underlyings if name in indices}
        exchanges, places = self._market.numbered_exchanges(terms.ids)
        markets = self._markets(exchanges, hours, first_day, opening.day)
        members = self._members(terms, places, markets, inputs, first_day)
        if since < usual:
            members["since"][(members["since"] == usual) & (members["until"] > usual)] = since
        # These never move within the day, so they are no part of what has yet to trade.
        fixed = [row for name, row in inputs.items() if not indices[name].is_intraday]
        if fixed := fixed + [terms.currencies.index(currency) for currency in terms.forwards]:
            members["until"][fixed] = members["since"][fixed]
        starts = max(opens, since)
        return IndexSession(
            rulebook, opening, opens, starts, closes, period, terms, members, rates, inputs, markets.hours
        )

    def zone(self, name: str) -> str | None:
        """The time zone in which an instrument's trades are dated, if its exchange is known."""
        exchange = self._market.exchange_of(name)
        return exchange.timezone if exchange else None

    def _rates(self, terms: LinearTerms, places: int | None, since: int) -> tuple[FxRate, ...]:
        key = id(terms.fx), places, since
        if not terms.forwards and key in self._spot_rates:
            return self._spot_rates[key][1]
        rates = tuple(
            self._rate(conversion, terms.forwards.get(currency), places, since)
            for currency, conversion in terms.fx.items()
        )
        if len(self._spot_rates) >= _MOST_CACHED:
            self._spot_rates.clear()
        if not terms.forwards:
            self._spot_rates[key] = terms.fx, rates
        return rates

    def _rate(
        self, conversion: Conversion, forward: Forward | None, places: int | None, since: int
    ) -> FxRate:
        slots = tuple(self._symbols.slot(leg.pair) for leg in conversion.route.legs)
        if not slots:
            return FxRate(conversion, (), None, 0)
        return FxRate(conversion, slots, None if forward else places, since, forward)

    def _members(
        self,
        terms: LinearTerms,
        places: Ints,
        markets: _Markets,
        inputs: Container[str],
        first_day: date,
    ) -> Rows:
        """`places` has each term's place in `markets`."""
        members, zones = np.empty(len(places), MEMBER), markets.zones
        if inputs:
            members["slot"] = [NO_SLOT if name in inputs else self._symbols.slot(name) for name in terms.ids]
        else:
            members["slot"] = self._symbols.slots_of(terms.ids)
        members["rate"] = places_among(tuple(terms.fx), terms.currencies)
        members["market"], members["price"], members["until"] = places, terms.prices, NEVER
        members["shares"] = (
            list(map(float, terms.shares)) if terms.float_shares is None else terms.float_shares
        )
        members["since"] = markets.since.take(places)
        if terms.first_days is not None:
            for row in (terms.first_days > first_day.toordinal()).nonzero()[0].tolist():
                first = date.fromordinal(terms.first_days[row])
                members["since"][row] = local_instant(first, zones[places[row]])
        for name, last_day in terms.last_days.items():
            row = terms.ids.index(name)
            members["until"][row] = local_instant(max(last_day + timedelta(1), first_day), zones[places[row]])
        return members


def all_members(sessions: Sequence[IndexSession]) -> tuple[Rows, Ints]:
    """Their members in one array, and each one's session. Few are copied at once, as that holds the GIL."""
    members = np.empty(sum(len(session.members) for session in sessions), MEMBER)
    owners, end = np.empty(len(members), np.int64), 0
    for first in range(0, len(sessions), _COPIED_AT_ONCE):
        parts = [session.members for session in sessions[first : first + _COPIED_AT_ONCE]]
        numbers = np.repeat(np.arange(first, first + len(parts)), list(map(len, parts)))
        rows = slice(end, end := end + len(numbers))
        np.concatenate([part.view(np.uint8) for part in parts], out=members[rows].view(np.uint8))
        owners[rows] = numbers
    return members, owners


def _times(calendars: Calendars, hours: Hours, calendar_name: str, previous_day: date, day: date) -> _Times:
    calendar, dates = calendars.get(calendar_name) or calendars["weekdays"], hours.dates
    first_day = previous_day + timedelta(1)
    usual = since = local_instant(first_day, dates)
    if isinstance(dates, DayEnd):  # its day begins with the previous close, even an early one
        since = min(since, hours.early_end_of(previous_day, calendar) + 1)
    return _Times(hours.start_of(day), hours.end_of(day, calendar), hours.period, first_day, usual, since)


def _markets(
    hours_of: Callable[[Calendar | None, date, str], MarketHours],
    exchanges: Sequence[Calendar | None],
    hours: Hours,
    first_day: date,
    day: date,
) -> _Markets:
    zones = [member_zone(hours.dates, each.timezone if each else None) for each in exchanges]
    since = np.array([local_instant(first_day, zone) for zone in zones], np.int64)
    return _Markets(zones, since, tuple(hours_of(each, day, hours.timezone) for each in exchanges))


def _market_hours(exchange: Calendar | None, day: date, zone: str) -> MarketHours:
    if exchange is None:
        return _ALWAYS
    try:
        spans = [
            span for shift in (-1, 0, 1) for span in exchange.trading_spans(day + timedelta(shift), zone)
        ]
    except InputError:  # past the end of its calendar
        return _ALWAYS
    return MarketHours(exchange.name, tuple(spans))
