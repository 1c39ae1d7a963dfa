"""Exchanges and their trading days from exchange_calendars, as plain values that can be cached."""

import warnings
from datetime import date, datetime, time
from functools import cache
from typing import Any, NamedTuple

# Trading days are computed for this many years at a time, because a single year costs nearly as much.
SPAN = 20
# exchange_calendars has Stuttgart open on days when it was shut, such as 2017-10-31.
# It lacks the others, which keep the days and hours of another exchange in their country.
_SUBSTITUTES = {
    "XSTU": "XETR",
    "XNSE": "XBOM",
    "XSHE": "XSHG",
    "XKOS": "XKRX",
    "ROCO": "XTAI",
    "XADS": "XDFM",
    "MISX": "XMOS",
    "NEOE": "XTSE",
}
# It has nothing like these, which trade from Sunday to Thursday. Their holidays are not known.
_SUNDAY_TO_THURSDAY = {
    "DSMD": ("Asia/Qatar", time(9, 30), time(13, 15)),
    "XKUW": ("Asia/Kuwait", time(9), time(13, 15)),
    "XCAI": ("Africa/Cairo", time(10), time(14, 30)),
}
# Explicit, since the library's own default range moves with today's date.
_FIRST_DAY, _LAST_DAY = date(1900, 1, 1), date(2199, 12, 31)


class Exchange(NamedTuple):
    """`first` and `last` bound the days that are known."""

    code: str
    timezone: str
    first: date
    last: date


class TradingDay(NamedTuple):
    """Times are naive, in the exchange's local time."""

    half: bool
    closes: datetime
    opens: datetime
    lunch: tuple[datetime, datetime] | None


class Exchanges:
    """Looks up exchanges and their trading days, and caches each result in memory."""

    def __init__(self) -> None:
        self.all = cache(self._all)
        self.trading_days = cache(self._trading_days)

    def _all(self) -> dict[str, Exchange]:
        """Every exchange, by code and by alias."""
        definitions, aliases = _calendar_registry()
        found = {
            code: Exchange(code, zone, _FIRST_DAY, _LAST_DAY)
            for code, (zone, _, _) in _SUNDAY_TO_THURSDAY.items()
        }
        for code, definition in definitions.items():
            first, last = definition.bound_min(), definition.bound_max()
            bounds = (first.date() if first else _FIRST_DAY, last.date() if last else _LAST_DAY)
            found[code] = Exchange(code, str(definition.tz), *bounds)
        aliases = aliases | _SUBSTITUTES
        return found | {alias: found[code] for alias, code in aliases.items() if code in found}

    def _trading_days(self, exchange: Exchange, span: int) -> dict[date, TradingDay]:
        """The trading days of the `span`th run of `SPAN` years."""
        definitions, _ = _calendar_registry()
        if exchange.code not in definitions:
            return _sundays_to_thursdays(span, *_SUNDAY_TO_THURSDAY[exchange.code][1:])
        calendar = definitions[exchange.code](
            start=max(exchange.first, date(span * SPAN, 1, 1)),
            end=min(exchange.last, date(span * SPAN + SPAN - 1, 12, 31)),
        )
        early = set(calendar.early_closes.date)
        columns = (
            times.dt.tz_localize("UTC") if times.dt.tz is None else times
            for times in (calendar.opens, calendar.break_starts, calendar.break_ends, calendar.closes)
        )
        local = (
            times.dt.tz_convert(calendar.tz).dt.tz_localize(None).dt.to_pydatetime() for times in columns
        )
        return {
            day: TradingDay(
                day in early, closes, opens, (stops, resumes) if opens < stops < resumes < closes else None
            )
            for day, opens, stops, resumes, closes in zip(calendar.sessions.date, *local, strict=True)
        }


def _sundays_to_thursdays(span: int, opens: time, closes: time) -> dict[date, TradingDay]:
    first, end = (date(each * SPAN, 1, 1).toordinal() for each in (span, span + 1))
    return {
        day: TradingDay(False, datetime.combine(day, closes), datetime.combine(day, opens), None)
        for day in map(date.fromordinal, range(first, end))
        if day.weekday() not in (4, 5)
    }


@cache
def _calendar_registry() -> tuple[dict[str, Any], dict[str, str]]:
    """exchange_calendars' calendar classes by code, and its codes by alias.

    Both are private names, so pyproject.toml bounds the library's version. Its public API gives a time
    zone and date bounds only for a built calendar, and building all of them takes too long at start-up.
    """
    # Imported lazily: it loads pandas, which takes a second and which many commands never need.
    from exchange_calendars import calendar_utils

    # Silence pandas' warnings about that library's code, since our users cannot act on them.
    warnings.filterwarnings("ignore", module=r"exchange_calendars\.")
    return calendar_utils._default_calendar_factories, calendar_utils._default_calendar_aliases
