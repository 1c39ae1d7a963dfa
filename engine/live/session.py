"""One index's day, resolved from its opening into the numbers that ticks work on."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from tickdex.engine.formulas.base import Opening
from tickdex.engine.formulas.decrement import DecrementPosition
from tickdex.engine.formulas.equity.position import EquityPosition
from tickdex.engine.fx import AT_PAR, Conversion
from tickdex.engine.live.dtypes import Rows
from tickdex.engine.market import Market
from tickdex.engine.numbers import exactly
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import NEVER, local_instant

# A trade counts for a member from `since` until before `until`.
MEMBER = np.dtype(
    [("slot", "i4"), ("rate", "i4"), ("shares", "f8"), ("price", "f8"), ("since", "i8"), ("until", "i8")]
)


class FxRate(NamedTuple):
    """A currency's way into the index's: it starts at the fixing, and takes quotes from `since` on."""

    conversion: Conversion
    slots: tuple[int, ...]
    places: int | None
    since: int


@dataclass(frozen=True, slots=True, eq=False)
class IndexSession:
    """The level is Σ shares·price·rate / divisor − charge. One that has a `leader` has no members."""

    rulebook: Rulebook
    opening: Opening[Any]
    opens: int
    closes: int
    period: int
    members: Rows
    rates: tuple[FxRate, ...]
    price_places: int | None
    divisor: float = 1.0
    charge: float = 0.0
    leader: str | None = None
    gearing: float = 0.0  # points for each point of the leader


class SessionFactory:
    """Makes sessions from one reading of the tables."""

    def __init__(self, market: Market, symbols: Symbols) -> None:
        self._market = market
        self._symbols = symbols

    @exactly
    def of(self, rulebook: Rulebook, opening: Opening[Any], indices: Container[str]) -> IndexSession:
        """`indices` are the ids of all indices, one of which may be this one's underlying."""
        hours, position = rulebook.hours, opening.position
        assert hours is not None
        zone, first_day = hours.timezone, opening.previous_day + timedelta(1)
        opens, closes = (local_instant(opening.day, zone, time) for time in (hours.opens, hours.closes))
        day = (rulebook, opening, opens, closes, hours.period)
        if isinstance(position, EquityPosition):
            since = local_instant(first_day, zone)
            rates = tuple(
                self._rate(conversion, rulebook.rounding.fx, since) for conversion in position.fx.values()
            )
            members = self._members(position, first_day, zone)
            return IndexSession(*day, members, rates, rulebook.rounding.price, float(position.divisor))

        assert isinstance(position, DecrementPosition) and rulebook.decrement is not None
        name, places = rulebook.decrement.underlying, rulebook.rounding.underlying
        gearing, charge = (
            float(position.previous_level / position.previous_underlying),
            float(position.charge),
        )
        if name in indices:
            return IndexSession(*day, np.empty(0, MEMBER), (), places, 1.0, charge, name, gearing)
        since = local_instant(first_day, self.zone(name) or zone)
        member = (self._symbols.slot(name), 0, gearing, float(position.underlying), since, NEVER)
        return IndexSession(
            *day, np.array([member], MEMBER), (self._rate(AT_PAR, None, 0),), places, 1.0, charge
        )

    def zone(self, name: str) -> str | None:
        """The time zone in which an instrument's trades are dated, if its exchange is known."""
        exchange = self._market.exchange_of(name)
        return exchange.timezone if exchange else None

    def _rate(self, conversion: Conversion, places: int | None, since: int) -> FxRate:
        slots = tuple(self._symbols.slot(leg.pair) for leg in conversion.route.legs)
        return FxRate(conversion, slots, places, since) if slots else FxRate(conversion, (), None, 0)

    def _members(self, position: EquityPosition, first_day: date, own_zone: str) -> Rows:
        zones = [(each and each.timezone) or own_zone for each in self._market.exchanges_of(position.ids)]
        starts = {zone: local_instant(first_day, zone) for zone in set(zones)}
        rates = {currency: number for number, currency in enumerate(position.fx)}
        members = np.empty(len(zones), MEMBER)
        members["slot"] = self._symbols.slots_of(position.ids)
        members["rate"] = [rates[currency] for currency in position.currencies]
        members["shares"] = list(map(float, position.shares))
        members["price"] = position.prices
        members["since"] = [starts[zone] for zone in zones]
        members["until"] = NEVER
        for member in np.flatnonzero(position.dated > first_day.toordinal()).tolist():
            members["since"][member] = local_instant(date.fromordinal(position.dated[member]), zones[member])
        for name, standing in position.standings.items():
            if standing.deaf_after is not None:
                member = position.ids.index(name)
                last_day = max(standing.deaf_after, first_day - timedelta(1))
                members["until"][member] = local_instant(last_day + timedelta(1), zones[member])
        return members
