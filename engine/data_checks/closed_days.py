"""Days that an index's calendar has shut, although all its members have a close."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date
from itertools import filterfalse

import numpy as np

from tickdex.engine.calendars import Calendar
from tickdex.engine.data_checks.holdings import Holdings
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.errors import InputError, some
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook


def traded_closed_days(
    market: Market, holdings: Holdings, rulebooks: Mapping[str, Rulebook]
) -> Iterator[Suspicion]:
    priced = list(map(date.fromordinal, np.flatnonzero(np.bincount(market.prices.days[1:])).tolist()))
    shut: dict[str, list[date]] = {}
    found: dict[tuple[str, date], list[str]] = defaultdict(list)
    for index, members, first, last in holdings.periods():
        rulebook = rulebooks[index]
        calendar = market.calendars[rulebook.calendar]
        if calendar.name not in shut:
            shut[calendar.name] = list(filterfalse(calendar.may_be_open, priced))
        for day in shut[calendar.name]:
            with suppress(InputError):  # before the years that a calendar knows
                is_held = first < day and calendar.on_or_before(day) <= last
                if is_held and members and _all_traded(market, members, day, calendar, rulebook.currency):
                    found[calendar.name, day].append(index)
    for name in shut:
        if days := sorted(day for calendar_name, day in found if calendar_name == name):
            index = found[name, days[0]][0]
            cause = (
                f"every member of {index} has a close on {some(list(map(str, days)))}, "
                f"when the calendar {name} is closed, so the index has no level then"
            )
            remedy = "If the market traded, add the day to the calendars table with the status open."
            yield Suspicion("calendar", index, days[0], days[-1], cause, remedy)


def _all_traded(market: Market, members: Sequence[str], day: date, calendar: Calendar, currency: str) -> bool:
    """Not if the members may simply trade elsewhere, or a vendor has repeated the closes before."""
    prices = market.prices
    rows = prices.latest_rows(prices.handles(members), day.toordinal())
    if (prices.days[rows] != day.toordinal()).any() or (prices.close[rows] == prices.close[rows - 1]).all():
        return False
    if day in market.calendars.overrides.get(calendar.name, ()):
        return False  # the user has shut it
    for name, exchange in zip(members, market.exchanges_of(members), strict=True):
        is_local = calendar.timezone and market.instrument(name).currency == currency
        if exchange.is_open(day) if exchange else day.weekday() < 5 and not is_local:
            return False
    return True
