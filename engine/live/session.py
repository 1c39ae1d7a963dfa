"""One index's day: its hours, and its linear terms as the arrays that ticks work on."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tickdex.engine.calendars import Calendar
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Opening
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.fx import Conversion, Forward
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


class SessionFactory:
    """Makes sessions from one reading of the tables."""

    def __init__(self, market: Market, symbols: Symbols) -> None:
        self._market = market
        self._symbols = symbols
        self._market_hours = cache(_market_hours)
        self._leg_slots = cache(lambda route: tuple(symbols.slot(leg.pair) for leg in route.legs))

    def of(self, rulebook: Rulebook, opening: Opening[Any], indices: Mapping[str, Rulebook]) -> IndexSession:
        """`indices` are all the indices, among which this one's inputs are."""
        hours, terms = rulebook.hours, formula_class(rulebook).linear_terms(rulebook, opening.position)
        assert hours is not None
        calendar = self._market.calendars.get(rulebook.calendar) or self._market.calendars["weekdays"]
        opens, closes, dates = hours.start_of(opening.day), hours.end_of(opening.day, calendar), hours.dates
        first_day = opening.previous_day + timedelta(1)
        usual = since = local_instant(first_day, dates)
        if isinstance(dates, DayEnd):  # its day begins with the previous close, even an early one
            since = min(since, hours.early_end_of(opening.previous_day, calendar) + 1)
        rates = tuple(
            self._rate(conversion, terms.forwards.get(currency), rulebook.rounding.fx, since)
            for currency, conversion in terms.fx.items()
        )
        inputs = {name: terms.ids.index(name) for name in terms.underlyings if name in indices}
        exchanges, markets = self._market.numbered_exchanges(terms.ids)
        zones = [member_zone(dates, each.timezone if each else None) for each in exchanges]
        members = self._members(terms, markets, zones, inputs, first_day)
        if since < usual:
            members["since"][(members["since"] == usual) & (members["until"] > usual)] = since
        # These never move within the day, so they are no part of what has yet to trade.
        fixed = [row for name, row in inputs.items() if not indices[name].is_intraday]
        if fixed := fixed + [terms.currencies.index(currency) for currency in terms.forwards]:
            members["until"][fixed] = members["since"][fixed]
        open_hours = tuple(self._market_hours(each, opening.day, hours.timezone) for each in exchanges)
        return IndexSession(
            rulebook,
            opening,
            opens,
            max(opens, since),
            closes,
            hours.period,
            terms,
            members,
            rates,
            inputs,
            open_hours,
        )

    def zone(self, name: str) -> str | None:
        """The time zone in which an instrument's trades are dated, if its exchange is known."""
        exchange = self._market.exchange_of(name)
        return exchange.timezone if exchange else None

    def _rate(
        self, conversion: Conversion, forward: Forward | None, places: int | None, since: int
    ) -> FxRate:
        slots = self._leg_slots(conversion.route)
        if not slots:
            return FxRate(conversion, (), None, 0)
        return FxRate(conversion, slots, None if forward else places, since, forward)

    def _members(
        self,
        terms: LinearTerms,
        markets: Ints,
        zones: Sequence[Zone],
        inputs: Container[str],
        first_day: date,
    ) -> Rows:
        """`markets` has each term's place in `zones`."""
        rates = {currency: number for number, currency in enumerate(terms.fx)}
        members = np.empty(len(markets), MEMBER)
        if inputs:
            members["slot"] = [NO_SLOT if name in inputs else self._symbols.slot(name) for name in terms.ids]
        else:
            members["slot"] = np.fromiter(self._symbols.slots_of(terms.ids), np.int32)
        members["rate"] = np.fromiter(map(rates.__getitem__, terms.currencies), np.int16)
        members["market"], members["price"], members["until"] = markets, terms.prices, NEVER
        members["shares"] = (
            list(map(float, terms.shares)) if terms.float_shares is None else terms.float_shares
        )
        members["since"] = np.array([local_instant(first_day, zone) for zone in zones], np.int64).take(
            markets
        )
        if terms.first_days is not None:
            for row in (terms.first_days > first_day.toordinal()).nonzero()[0].tolist():
                first = date.fromordinal(terms.first_days[row])
                members["since"][row] = local_instant(first, zones[markets[row]])
        for name, last_day in terms.last_days.items():
            row = terms.ids.index(name)
            members["until"][row] = local_instant(
                max(last_day + timedelta(1), first_day), zones[markets[row]]
            )
        return members


def all_members(sessions: Sequence[IndexSession]) -> tuple[Rows, Ints]:
    """Their members in one array, and each one's session. Few are copied at once, as that holds the GIL."""
    members = np.empty(sum(len(session.members) for session in sessions), MEMBER)
    owners, end = np.empty(len(members), np.int64), 0
    for first in range(0, len(sessions), _COPIED_AT_ONCE):
        parts = [session.members for session in sessions[first : first + _COPIED_AT_ONCE]]
        numbers = np.repeat(np.arange(first, first + len(parts)), list(map(len, parts)))
        rows = slice(end, end := end + len(numbers))
        members[rows].view(np.uint8)[:] = np.frombuffer(b"".join(map(np.ndarray.tobytes, parts)), np.uint8)
        owners[rows] = numbers
    return members, owners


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
