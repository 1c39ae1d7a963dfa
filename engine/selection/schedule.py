"""The days on which an index is reviewed, as far as calendars alone can tell."""

from calendar import monthrange
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import count, takewhile

from tickdex.engine.calendars import Calendar
from tickdex.engine.errors import InputError
from tickdex.engine.review_rules import WEEKDAYS, Schedule


def add_months(day: date, months: int) -> date:
    """The same day of another month, or that month's last."""
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))


def months_between(first: date, last: date) -> int:
    """The most months that can be added to `first` without passing `last`."""
    months = (last.year - first.year) * 12 + last.month - first.month
    return months - (first.day > last.day and add_months(first, months) > last)


class ReviewCalendar:
    """Scheduled days are days of the schedule's calendar; the rebalance itself may come later.

    Months are looked up lazily, because a calendar's future years are slow to build, or unknown.
    """

    def __init__(self, schedule: Schedule, calendar: Calendar) -> None:
        self._schedule = schedule
        self._calendar = calendar
        # How long before its month a scheduled day can fall, and how long before that its selection.
        self._early = timedelta(days=14 if schedule.if_closed == "previous" else 0)
        self.notice = timedelta(days=2 * (schedule.select_before + len(schedule.never_select_on)) + 14)

    def between(self, after: date, until: date) -> Iterator[date]:
        """The scheduled days after one day, up to and including another."""
        if self._schedule.is_daily:
            days = map(date.fromordinal, range(after.toordinal() + 1, until.toordinal() + 1))
            return (day for day in days if day.month in self._schedule.months and self._calendar.is_open(day))
        months = takewhile(lambda month: month - self._early <= until, self._months(after, 1))
        return (day for day in map(self._day_in, months) if after < day <= until)

    def none_before(self, day: date) -> date:
        """A later day, such that nothing is scheduled between the two."""
        if self._schedule.is_daily:
            return day + timedelta(1)
        bounds = (
            month - self._early if month - self._early > day else self._day_in(month)
            for month in self._months(day, 1)
        )
        return next(bound for bound in bounds if bound > day)

    def before(self, day: date) -> date:
        """The last scheduled day before a day."""
        if self._schedule.is_daily:
            return self._calendar.shift(day, -1)
        months = (month for month in self._months(day, -1) if month - self._early < day)
        return next(scheduled for scheduled in map(self._day_in, months) if scheduled < day)

    def selection_day(self, scheduled: date) -> date:
        day = self._calendar.shift(scheduled, -self._schedule.select_before)
        while f"{day:%m-%d}" in self._schedule.never_select_on:
            day = self._calendar.shift(day, -1)
        return day

    def _months(self, around: date, step: int) -> Iterator[date]:
        """The first days of the schedule's months, forwards or backwards, from one month beyond `around`."""
        months = (add_months(around.replace(day=1), offset) for offset in count(-step, step))
        return (month for month in months if month.month in self._schedule.months)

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
