"""What exchange_calendars knows, as plain values."""

import warnings
from datetime import date, datetime
from functools import cache
from typing import Any, NamedTuple

# Sessions are worked out for this many years at a time: most of the cost is the same for one.
SPAN = 20
# exchange_calendars has Stuttgart open on days when it was shut, such as 2017-10-31.
_STAND_INS = {"XSTU": "XETR"}
# Explicit, since the library's own default range moves with today's date.
_FIRST_DAY, _LAST_DAY = date(1900, 1, 1), date(2199, 12, 31)


class Exchange(NamedTuple):
    """`first` and `last` bound the days that are known."""

    code: str
    timezone: str
    first: date
    last: date


class TradingDay(NamedTuple):
    half: bool
    closes: datetime  # on the exchange's own clock


class Exchanges:
    """Works each answer out once."""

    def __init__(self) -> None:
        self.all = cache(self._all)
        self.trading_days = cache(self._trading_days)

    def _all(self) -> dict[str, Exchange]:
        """By code and by alias."""
        found = {}
        for code, definition in _library()._default_calendar_factories.items():
            first, last = definition.bound_min(), definition.bound_max()
            bounds = (first.date() if first else _FIRST_DAY, last.date() if last else _LAST_DAY)
            found[code] = Exchange(code, str(definition.tz), *bounds)
        aliases = _library()._default_calendar_aliases | _STAND_INS
        return found | {alias: found[code] for alias, code in aliases.items() if code in found}

    def _trading_days(self, exchange: Exchange, span: int) -> dict[date, TradingDay]:
        """Those of the years whose quotient by `SPAN` is `span`."""
        calendar = _library()._default_calendar_factories[exchange.code](
            start=max(exchange.first, date(span * SPAN, 1, 1)),
            end=min(exchange.last, date(span * SPAN + SPAN - 1, 12, 31)),
        )
        early = set(calendar.early_closes.date)
        closes = calendar.closes.dt.tz_convert(calendar.tz).dt.tz_localize(None).dt.to_pydatetime()
        return {
            day: TradingDay(day in early, close)
            for day, close in zip(calendar.sessions.date, closes, strict=True)
        }


@cache
def _library() -> Any:
    # Imported late: it brings pandas, a second that many commands never need.
    from exchange_calendars import calendar_utils

    # What pandas thinks of how that library uses it is nothing that our users can act on.
    warnings.filterwarnings("ignore", module=r"exchange_calendars\.")
    return calendar_utils
