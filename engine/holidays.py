"""Holidays that follow from rules: those of Europe's banks, and those of the overnight rates."""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from functools import cache

_MONDAY, _THURSDAY, _SATURDAY, _SUNDAY = 0, 3, 5, 6


@cache
def european_banking(year: int) -> frozenset[date]:
    fixed = (date(year, 1, 1), date(year, 12, 25), date(year, 12, 26))
    return frozenset((*fixed, _easter(year, -2), _easter(year, 1)))


@cache
def _target(year: int) -> frozenset[date]:
    """The euro's payment system."""
    return european_banking(year) | {date(year, 5, 1)}


@cache
def _swiss_money_market(year: int) -> frozenset[date]:
    ascension, whit_monday = _easter(year, 39), _easter(year, 50)
    return _target(year) | {date(year, 1, 2), ascension, whit_monday, date(year, 8, 1)}


@cache
def _us_government_securities(year: int) -> frozenset[date]:
    movable = (
        _first(_MONDAY, date(year, 1, 15)),  # Martin Luther King Day
        _first(_MONDAY, date(year, 2, 15)),  # Presidents' Day
        _easter(year, -2),
        _first(_MONDAY, date(year, 5, 25)),  # Memorial Day
        _first(_MONDAY, date(year, 9, 1)),  # Labor Day
        _first(_MONDAY, date(year, 10, 8)),  # Columbus Day
        _first(_THURSDAY, date(year, 11, 22)),  # Thanksgiving
    )
    return frozenset((*movable, *_observed_in_the_us(year)))


def _observed_in_the_us(year: int) -> Iterator[date]:
    """New Year's Day and Veterans Day are not made up for if they fall on a Saturday."""
    for day in (date(year, 1, 1), date(year, 11, 11)):
        yield day + timedelta(day.weekday() == _SUNDAY)
    juneteenth = [date(year, 6, 19)] if year >= 2022 else []
    for day in (*juneteenth, date(year, 7, 4), date(year, 12, 25)):
        yield day + timedelta({_SATURDAY: -1, _SUNDAY: 1}.get(day.weekday(), 0))


def _first(weekday: int, since: date) -> date:
    return since + timedelta((weekday - since.weekday()) % 7)


def _easter(year: int, days_after: int) -> date:
    from dateutil.easter import easter  # type: ignore[import-untyped,unused-ignore]

    sunday: date = easter(year)
    return sunday + timedelta(days_after)


Holidays = Callable[[int], frozenset[date]]

OF_RATES: dict[str, Holidays] = {
    "SOFR": _us_government_securities,
    "ESTR": _target,
    "SARON": _swiss_money_market,
}
