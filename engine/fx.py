"""Conversion between currencies: direct, inverted or crossed, and pence."""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.errors import InputError
from tickdex.engine.numbers import ONE, exactly, rounded
from tickdex.engine.series import Series

_MOST_SETS = 8192
_SUBUNITS = {
    "GBp": ("GBP", 100),
    "GBX": ("GBP", 100),
    "ZAc": ("ZAR", 100),
    "ILA": ("ILS", 100),
    "KWF": ("KWD", 1000),
}


def major(currency: str) -> tuple[str, int]:
    """The currency that FX is quoted in, and how many of `currency` make one of it."""
    return _SUBUNITS.get(currency) or (currency, 1)


class Leg(NamedTuple):
    pair: str
    inverted: bool


class Route(NamedTuple):
    """The pairs whose product converts one currency into another."""

    legs: tuple[Leg, ...]
    subunits: int

    @exactly
    def rate(self, quotes: Sequence[Decimal], places: int | None) -> Decimal:
        """The rate, rounded once. For pence and the like, it is rounded before the division by 100."""
        above = below = ONE
        for leg, quote in zip(self.legs, quotes, strict=True):
            if leg.inverted:
                below *= quote
            else:
                above *= quote
        return rounded(above / below, places) / self.subunits


class Conversion(NamedTuple):
    """A day's rate, with the fixings that it came from: for each leg, a date and a value."""

    rate: Decimal
    route: Route
    fixings: tuple[tuple[date, Decimal], ...]


class Forward(NamedTuple):
    """What makes a route's spot rate a forward: each leg's points for a month, and the part of it left."""

    points: tuple[Decimal, ...]
    tenor: Decimal

    @exactly
    def rate(self, route: Route, quotes: Sequence[Decimal]) -> Decimal:
        """Interpolated in foreign units for one of the target currency, and given the other way round."""
        outrights = [quote + points for quote, points in zip(quotes, self.points, strict=True)]
        return 1 / ((1 - self.tenor) / route.rate(quotes, None) + self.tenor / route.rate(outrights, None))


AT_PAR = Conversion(ONE, Route((), 1), ())


class Fixings:
    """The `fx` table. A day takes each pair's latest fixing on or before it."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self._conversions: dict[tuple[str, str, date, int | None], Conversion] = {}
        self._sets: dict[tuple[tuple[str, ...], str, date, int | None], Mapping[str, Conversion]] = {}

    def route(self, source: str, target: str, day: date) -> Route:
        base, subunits = major(source)
        if base == target:
            return Route((), subunits)
        if leg := self._leg(base, target, day):
            return Route((leg,), subunits)
        for via in ("USD", "EUR"):
            first, second = self._leg(base, via, day), self._leg(via, target, day)
            if first and second:
                return Route((first, second), subunits)
        raise InputError(
            f"no FX rate from {base} to {target} on or before {day}",
            f"Add {base}{target} or {target}{base} to the fx table, or both against USD or EUR.",
        )

    def fixing(self, pair: str, day: date) -> tuple[date, Decimal]:
        found = self.series.latest(pair, day)
        if found is None:
            raise InputError(f"no fixing of {pair} on or before {day}", "Add one to the fx table.")
        return found

    def is_fixed(self, pair: str, day: date) -> bool:
        found = self.series.latest(pair, day)
        return found is not None and found[0] == day

    def rate(self, source: str, target: str, day: date, places: int | None = None) -> Decimal:
        """How much of `target` one unit of `source` buys."""
        return self.conversion(source, target, day, places).rate

    def conversion(self, source: str, target: str, day: date, places: int | None) -> Conversion:
        if source == target:
            return AT_PAR
        key = (source, target, day, places)
        if key not in self._conversions:
            route = self.route(source, target, day)
            fixings = tuple(self.fixing(leg.pair, day) for leg in route.legs)
            self._conversions[key] = Conversion(
                route.rate([value for _, value in fixings], places), route, fixings
            )
        return self._conversions[key]

    def conversions(
        self, sources: tuple[str, ...], target: str, day: date, places: int | None
    ) -> Mapping[str, Conversion]:
        """By source. Indices with the same currencies get the same object."""
        key = (sources, target, day, places)
        if (found := self._sets.get(key)) is None:
            found = {source: self.conversion(source, target, day, places) for source in sources}
            if len(self._sets) >= _MOST_SETS:
                self._sets = {}
            self._sets[key] = found
        return found

    def _leg(self, source: str, target: str, day: date) -> Leg | None:
        for leg in (Leg(source + target, False), Leg(target + source, True)):
            if self.series.latest_row(leg.pair, day):
                return leg
        return None
