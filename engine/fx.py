"""Conversion between currencies: direct, inverted or crossed, and pence."""

from collections.abc import Callable
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.errors import InputError
from tickdex.engine.numbers import ONE, exactly, rounded
from tickdex.engine.series import Series

_HUNDREDTHS = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ILA": "ILS"}


def major(currency: str) -> tuple[str, int]:
    """The currency that FX is quoted in, and how many of `currency` make one of it."""
    return (_HUNDREDTHS[currency], 100) if currency in _HUNDREDTHS else (currency, 1)


class Leg(NamedTuple):
    pair: str
    inverted: bool


class Route(NamedTuple):
    """The pairs whose product converts one currency into another."""

    legs: tuple[Leg, ...]
    subunits: int

    @exactly
    def rate(self, quote: Callable[[str], Decimal], places: int | None) -> Decimal:
        """Rounded once, and before pounds become pence."""
        above = below = ONE
        for pair, inverted in self.legs:
            if inverted:
                below *= quote(pair)
            else:
                above *= quote(pair)
        return rounded(above / below, places) / self.subunits


class Fixings:
    """The `fx` table. A day takes each pair's latest fixing on or before it."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self._rates: dict[tuple[str, str, date, int | None], Decimal] = {}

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

    def rate(self, source: str, target: str, day: date, places: int | None = None) -> Decimal:
        """How much of `target` one unit of `source` buys."""
        if source == target:
            return ONE
        key = (source, target, day, places)
        if key not in self._rates:
            route = self.route(source, target, day)
            self._rates[key] = route.rate(lambda pair: self.fixing(pair, day)[1], places)
        return self._rates[key]

    def _leg(self, source: str, target: str, day: date) -> Leg | None:
        for leg in (Leg(source + target, False), Leg(target + source, True)):
            if self.series.latest_row(leg.pair, day):
                return leg
        return None
