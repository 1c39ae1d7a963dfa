"""Business day calendars: weekdays, European banking days and exchanges, with the user's overrides."""

from collections.abc import Iterator, Mapping
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Literal, TypeAlias

from tickdex.engine import holidays
from tickdex.engine.errors import InputError, suggest
from tickdex.engine.exchanges import SPAN, Exchanges, TradingDay
from tickdex.engine.times import local_instant

DayKind: TypeAlias = Literal["open", "half", "closed"]

_ONE_DAY = timedelta(days=1)
_GENERIC = ("weekdays", "european-banking")
_EXCHANGES = Exchanges()
_NOTICE = 60  # days
_USUAL_WEEKS = 8


class Calendar:
    """Monday to Friday, unless a subclass or an override says otherwise."""

    timezone: str | None = None
    last_day = date.max  # of those whose holidays are known

    def __init__(self, name: str, overrides: Mapping[date, DayKind]) -> None:
        self.name = name
        self._overrides = overrides
        self._following: dict[date, date] = {}

    def kind(self, day: date) -> DayKind:
        return self._overrides.get(day) or self._usual(day)

    def is_open(self, day: date) -> bool:
        return self.kind(day) != "closed"

    def may_be_open(self, day: date) -> bool:
        """Open, or before the days that are known."""
        try:
            return self.is_open(day)
        except InputError:
            return True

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

    def after(self, day: date) -> date:
        """The next open day."""
        if day not in self._following:
            self._following[day] = self.shift(day, 1)
        return self._following[day]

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

    def trading_spans(self, day: date, zone: str) -> list[tuple[int, int]]:
        """From when until when it trades on a day. With no hours known, that is all of the day in `zone`."""
        return [(local_instant(day, zone), local_instant(day + _ONE_DAY, zone))] if self.is_open(day) else []

    def _usual(self, day: date) -> DayKind:
        return "open" if day.weekday() < 5 else "closed"


class _ByRule(Calendar):
    def __init__(self, name: str, overrides: Mapping[date, DayKind], closed: holidays.Holidays) -> None:
        super().__init__(name, overrides)
        self._closed = closed

    def _usual(self, day: date) -> DayKind:
        return "closed" if day in self._closed(day.year) else super()._usual(day)


class _Exchange(Calendar):
    def __init__(self, name: str, overrides: Mapping[date, DayKind], exchanges: Exchanges) -> None:
        super().__init__(name, overrides)
        self._exchanges, self._exchange = exchanges, exchanges.all()[name]
        self.timezone, self.last_day = self._exchange.timezone, self._exchange.last
        # A later year counts as known once the calendars table has a holiday in it.
        years = {day.year for day, kind in overrides.items() if kind == "closed" and day > self.last_day}
        while (self.last_day + _ONE_DAY).year in years:
            self.last_day = date((self.last_day + _ONE_DAY).year, 12, 31)

    def closing_time(self, day: date) -> int | None:
        closes = found.closes if (found := self._trading_day(day)) else datetime.combine(day, time(17))
        return local_instant(closes.date(), self._exchange.timezone, closes.time())

    def trading_spans(self, day: date, zone: str) -> list[tuple[int, int]]:
        if not self.is_open(day):
            return []
        found, noon = self._trading_day(day), datetime.combine(day, time(12))
        usual = found or TradingDay(
            False, datetime.combine(day, time(17)), datetime.combine(day, time(10)), None
        )
        edges = [usual.opens, *(usual.lunch or ()), usual.closes]
        if self.kind(day) == "half" and not usual.half:  # the user's own half day, whose end is not known
            edges = [usual.opens, min(edges[1], noon)]
        instants = [local_instant(edge.date(), self._exchange.timezone, edge.time()) for edge in edges]
        return list(zip(instants[::2], instants[1::2], strict=True))

    def _usual(self, day: date) -> DayKind:
        found = self._trading_day(day)
        return "closed" if found is None else "half" if found.half else "open"

    def _trading_day(self, day: date) -> TradingDay | None:
        first, last = self._exchange.first, self._exchange.last
        if day > last:
            usual = self._usual_week.get(day.weekday())
            return usual and _moved(usual[1], day - usual[0])
        if day < first:
            if day in self._overrides or day.weekday() >= 5:
                return None
            raise InputError(
                f"the calendar {self.name} is known from {first} to {last}, and {day} is needed",
                "Upgrade exchange_calendars, or give the days in the calendars table.",
            )
        return self._exchanges.trading_days(self._exchange, day.year // SPAN).get(day)

    @cached_property
    def _usual_week(self) -> dict[int, tuple[date, TradingDay]]:
        """By weekday, a full day from the last weeks that are known, if most of them traded on it."""
        week = {}
        for back in range(7):
            days = [self._exchange.last - timedelta(back, weeks=weeks) for weeks in range(_USUAL_WEEKS)]
            full = [(day, found) for day in days if (found := self._trading_day(day)) and not found.half]
            if len(full) >= _USUAL_WEEKS / 2:
                week[days[0].weekday()] = full[0]
        return week


def _moved(day: TradingDay, by: timedelta) -> TradingDay:
    lunch = day.lunch and (day.lunch[0] + by, day.lunch[1] + by)
    return TradingDay(day.half, day.closes + by, day.opens + by, lunch)


class Calendars:
    """Calendars by name. A name found only in the overrides means Monday to Friday plus those overrides."""

    def __init__(
        self, overrides: Mapping[str, Mapping[date, DayKind]] | None = None, exchanges: Exchanges = _EXCHANGES
    ) -> None:
        self.overrides = overrides or {}
        self._exchanges = exchanges
        self._made: dict[str, Calendar | None] = {}

    def __getitem__(self, name: str) -> Calendar:
        calendar = self.get(name)
        if calendar is None:
            known = [*_GENERIC, *self.overrides, *self._exchanges.all()]
            raise InputError(f"unknown calendar {name!r}", suggest(name, known))
        return calendar

    def get(self, name: str | None) -> Calendar | None:
        if not name:
            return None
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def of_rate(self, name: str) -> Calendar:
        """The days for which an interest rate is published, with the overrides of that name."""
        overrides = self.overrides.get(name, {})
        if name == "SONIA":  # the exchange keeps the bank holidays, including those proclaimed for one year
            return _Exchange("XLON", overrides, self._exchanges)
        closed = holidays.OF_RATES.get(name)
        return _ByRule(name, overrides, closed) if closed else Calendar(name, overrides)

    def endings(self, today: date, notice: int = _NOTICE) -> Iterator[tuple[str, str]]:
        """The name of each calendar in use that has ended or is about to, and a message."""
        for name, calendar in sorted(self._made.copy().items()):
            if calendar and (calendar.last_day - today).days < notice + bool(notice):
                ends = "ended" if today > calendar.last_day else "ends"
                yield (
                    name,
                    (
                        f"the calendar {name} {ends} on {calendar.last_day}: after that, every "
                        "weekday counts as a trading day. Upgrade exchange_calendars, or add the next "
                        "year's holidays to the calendars table."
                    ),
                )

    def _make(self, name: str) -> Calendar | None:
        overrides = self.overrides.get(name, {})
        if name == "weekdays":
            return Calendar(name, overrides)
        if name == "european-banking":
            return _ByRule(name, overrides, holidays.european_banking)
        if name in self._exchanges.all():
            return _Exchange(name, overrides, self._exchanges)
        return Calendar(name, overrides) if overrides else None
