"""Which days count: weekdays, European banking days and exchanges, with the user's overrides."""

import warnings
from collections.abc import Iterator, Mapping
from datetime import date, time, timedelta
from functools import cache
from typing import Any, Literal, TypeAlias

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.times import instant, local_instant

DayKind: TypeAlias = Literal["open", "half", "closed"]

_ONE_DAY = timedelta(days=1)
_GENERIC = ("weekdays", "european-banking")
# exchange_calendars has Stuttgart open on days when it was shut, such as 2017-10-31.
_STAND_INS = {"XSTU": "XETR"}
# Explicit, since the library's own default range moves with today's date.
_FIRST_YEAR, _LAST_YEAR = 1900, 2199


class Calendar:
    """Monday to Friday, unless a subclass or an override says otherwise."""

    timezone: str | None = None

    def __init__(self, name: str, overrides: Mapping[date, DayKind]) -> None:
        self.name = name
        self._overrides = overrides

    def kind(self, day: date) -> DayKind:
        return self._overrides.get(day) or self._usual(day)

    def is_open(self, day: date) -> bool:
        return self.kind(day) != "closed"

    def is_full(self, day: date) -> bool:
        """Open, and not closing early."""
        return self.kind(day) == "open"

    def shift(self, day: date, count: int) -> date:
        """The open day `count` open days after `day` (before it, if negative)."""
        step = _ONE_DAY if count > 0 else -_ONE_DAY
        for _ in range(abs(count)):
            day += step
            while not self.is_open(day):
                day += step
        return day

    def on_or_after(self, day: date) -> date:
        return day if self.is_open(day) else self.shift(day, 1)

    def on_or_before(self, day: date) -> date:
        return day if self.is_open(day) else self.shift(day, -1)

    def days(self, first: date, last: date) -> Iterator[date]:
        """The open days from `first` to `last`, both included."""
        return filter(self.is_open, map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1)))

    def closing_time(self, day: date) -> int | None:
        """When trading ends on an open day, where that is known."""
        return None

    def _usual(self, day: date) -> DayKind:
        return "open" if day.weekday() < 5 else "closed"


class _EuropeanBanking(Calendar):
    def _usual(self, day: date) -> DayKind:
        return "closed" if day in _banking_holidays(day.year) else super()._usual(day)


class _Exchange(Calendar):
    def __init__(self, name: str, overrides: Mapping[date, DayKind], definition: Any) -> None:
        super().__init__(name, overrides)
        self._definition = definition
        self.timezone = str(definition.tz)

    def closing_time(self, day: date) -> int | None:
        session = self._session(day)
        return session[1] if session else local_instant(day, self.timezone or "UTC", time(17))

    def _usual(self, day: date) -> DayKind:
        session = self._session(day)
        return session[0] if session else "closed"

    def _session(self, day: date) -> tuple[DayKind, int] | None:
        first, last = _known_days(self._definition)
        if not first <= day <= last:
            if day in self._overrides or day.weekday() >= 5:
                return None
            raise InputError(
                f"the calendar {self.name} is known from {first} to {last}, and {day} is needed",
                "Upgrade exchange_calendars, or give the days in the calendars table.",
            )
        return _sessions(self._definition, day.year // 20).get(day)


class Calendars:
    """Calendars by name. A name that only the overrides know is weekdays with those changes."""

    def __init__(self, overrides: Mapping[str, Mapping[date, DayKind]] | None = None) -> None:
        self.overrides = overrides or {}
        self._made: dict[str, Calendar | None] = {}

    def __getitem__(self, name: str) -> Calendar:
        calendar = self.get(name)
        if calendar is None:
            known = [*_GENERIC, *self.overrides, *_definitions()]
            raise InputError(f"unknown calendar {name!r}", suggest(name, known))
        return calendar

    def get(self, name: str | None) -> Calendar | None:
        if not name:
            return None
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def _make(self, name: str) -> Calendar | None:
        overrides = self.overrides.get(name, {})
        if name in _GENERIC:
            return (Calendar if name == "weekdays" else _EuropeanBanking)(name, overrides)
        if definition := _definitions().get(_STAND_INS.get(name, name)):
            return _Exchange(name, overrides, definition)
        return Calendar(name, overrides) if overrides else None


@cache
def _banking_holidays(year: int) -> frozenset[date]:
    from dateutil.easter import easter  # type: ignore[import-untyped,unused-ignore]

    sunday = easter(year)
    fixed = (date(year, 1, 1), date(year, 12, 25), date(year, 12, 26))
    return frozenset((*fixed, sunday - 2 * _ONE_DAY, sunday + _ONE_DAY))


@cache
def _definitions() -> dict[str, Any]:
    # Imported late: it brings pandas, half a second that many commands never need.
    from exchange_calendars import calendar_utils

    # What pandas thinks of how that library uses it is nothing that our users can act on.
    warnings.filterwarnings("ignore", module=r"exchange_calendars\.")
    definitions = dict(calendar_utils._default_calendar_factories)
    aliases = calendar_utils._default_calendar_aliases
    return definitions | {alias: definitions[name] for alias, name in aliases.items() if name in definitions}


@cache
def _known_days(definition: Any) -> tuple[date, date]:
    first, last = definition.bound_min(), definition.bound_max()
    return (
        first.date() if first else date(_FIRST_YEAR, 1, 1),
        last.date() if last else date(_LAST_YEAR, 12, 31),
    )


@cache
def _sessions(definition: Any, span: int) -> dict[date, tuple[DayKind, int]]:
    """An exchange's sessions in one span of twenty years, each with its closing time."""
    first, last = _known_days(definition)
    exchange = definition(
        start=max(first, date(span * 20, 1, 1)), end=min(last, date(span * 20 + 19, 12, 31))
    )
    early = set(exchange.early_closes.date)
    closes = exchange.closes.dt.to_pydatetime()
    return {
        day: ("half" if day in early else "open", instant(close))
        for day, close in zip(exchange.sessions.date, closes, strict=True)
    }
