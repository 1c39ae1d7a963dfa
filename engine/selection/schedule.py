"""The days on which an index is reviewed, as far as calendars alone can tell."""

from calendar import monthrange
from collections.abc import Iterator
from datetime import date
from itertools import count

from tickdex.engine.calendars import Calendar
from tickdex.engine.errors import InputError
from tickdex.engine.selection.rules import WEEKDAYS, Schedule


def add_months(day: date, months: int) -> date:
    """The same day of another month, or that month's last."""
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))


def months_between(first: date, last: date) -> int:
    """The most months that can be added to `first` without passing `last`."""
    months = (last.year - first.year) * 12 + last.month - first.month
    return months - (first.day > last.day and add_months(first, months) > last)


class Timetable:
    """Scheduled days are days of the schedule's calendar; the rebalance itself may come later."""

    def __init__(self, schedule: Schedule, calendar: Calendar) -> None:
        self._schedule = schedule
        self._calendar = calendar

    def after(self, day: date) -> Iterator[date]:
        """The scheduled days after a day, in order, without end."""
        return (scheduled for scheduled in self._walk(add_months(day, -1), 1) if scheduled > day)

    def before(self, day: date) -> date:
        """The last scheduled day before a day."""
        return next(scheduled for scheduled in self._walk(add_months(day, 1), -1) if scheduled < day)

    def selection_day(self, scheduled: date) -> date:
        day = self._calendar.shift(scheduled, -self._schedule.select_before)
        while f"{day:%m-%d}" in self._schedule.never_select_on:
            day = self._calendar.shift(day, -1)
        return day

    def _walk(self, start: date, step: int) -> Iterator[date]:
        months = (add_months(start, offset) for offset in count(0, step))
        return (self._day_in(month) for month in months if month.month in self._schedule.months)

    def _day_in(self, month: date) -> date:
        position, kind = self._schedule.nth
        calendar = self._calendar
        days = [month.replace(day=day + 1) for day in range(monthrange(month.year, month.month)[1])]
        if kind in WEEKDAYS:
            day = [day for day in days if WEEKDAYS[day.weekday()] == kind][position]
            rolls_on = self._schedule.if_closed == "next"
            return calendar.on_or_after(day) if rolls_on else calendar.on_or_before(day)
        try:
            return list(filter(calendar.is_full if kind == "full day" else calendar.is_open, days))[position]
        except IndexError:
            cause = f"the calendar {calendar.name} has no {self._schedule.day} in {month:%Y-%m}"
            raise InputError(cause, "Correct the calendars table or schedule.day.") from None
