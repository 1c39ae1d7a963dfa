"""The rulebook's [hours]. A session is a span of time, which may begin on the day before its own."""

from datetime import date, time, timedelta
from typing import Any

from tickdex.engine import times
from tickdex.engine.calendars import Calendar
from tickdex.engine.schema import BadKey, Section
from tickdex.engine.times import NEVER, DayEnd, Zone, local_instant

_MIDNIGHT = "24:00"
_ONE_DAY = timedelta(1)


class Hours(Section, frozen=True):
    """When the index is calculated. With `every = "close"`, `close` is the time of its only level."""

    timezone: str
    close: Any
    open: Any = None
    every: str = "tick"
    early_close: Any = None  # on the calendar's half days

    def __post_init__(self) -> None:
        if not times.is_zone(self.timezone):
            remedy = 'Give an IANA name such as "Europe/Berlin".'
            raise BadKey(("hours", "timezone"), f"unknown time zone {self.timezone!r}", remedy)
        if self.every not in ("tick", "close") and not times.duration(self.every):
            remedy = 'Write "tick", "close" or a period such as "15s".'
            raise BadKey(("hours", "every"), f"hours.every cannot be {self.every!r}", remedy)
        keys = ("close",) if self.every == "close" else ("open", "close")
        for key in (*keys, "early_close") if self.early_close is not None else keys:
            if (value := getattr(self, key)) == _MIDNIGHT and key == "close":
                continue
            if not isinstance(value, str | time) or times.time_of_day(value) is None:
                raise BadKey(("hours", key), f"hours.{key} is not a time of day", 'Write it like "09:00".')
        if early := self.early_close and times.time_of_day(self.early_close):
            closes = time.max if self.close == _MIDNIGHT else self.closes
            if early >= closes or (self.every != "close" and early <= self.opens < closes):
                raise BadKey(
                    ("hours", "early_close"), "hours.early_close is not within the hours", "Correct it."
                )

    @property
    def opens(self) -> time:
        return times.time_of_day(self.open or self.close) or time.min

    @property
    def closes(self) -> time:
        return times.time_of_day(self.close) or time.min

    @property
    def period(self) -> int:
        """Nanoseconds between levels; 0 where there is no fixed period."""
        return times.duration(self.every) or 0

    @property
    def dates(self) -> Zone:
        """How instants are dated: by midnight or, where none lies between the sessions, by the close."""
        if self.every != "close" and (self.close == _MIDNIGHT or self.closes <= self.opens):
            return DayEnd(self.timezone, self.closes, self.close == _MIDNIGHT)
        return self.timezone

    def start_of(self, day: date) -> int:
        if self.every == "close":
            return local_instant(day + _ONE_DAY * (self.close == _MIDNIGHT), self.timezone, self.opens)
        on_the_eve = self.closes <= self.opens and self.close != _MIDNIGHT
        return local_instant(day - _ONE_DAY * on_the_eve, self.timezone, self.opens)

    def end_of(self, day: date, calendar: Calendar) -> int:
        usual = local_instant(day + _ONE_DAY * (self.close == _MIDNIGHT), self.timezone, self.closes)
        return min(usual, self.early_end_of(day, calendar))

    def early_end_of(self, day: date, calendar: Calendar) -> int:
        """`NEVER` on a day that is not cut short."""
        if self.early_close and calendar.kind(day) == "half":
            return local_instant(day, self.timezone, times.time_of_day(self.early_close) or time.min)
        return NEVER
