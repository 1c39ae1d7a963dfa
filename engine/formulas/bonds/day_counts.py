"""How days are counted, and the cycle of dates on which coupons fall."""

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import date
from enum import Enum
from functools import lru_cache

# Each day count convention uses one of three day numberings ("clocks"). The number of days between two dates
# is the difference of their numbers.
_ACTUAL, _WITHOUT_31ST, _WITH_31ST = range(3)


@lru_cache(maxsize=32768)
def clocks(day: date) -> tuple[int, int, int]:
    """A date's three day numbers: actual days; 30-day months with the 31st as the 30th; and with it as is."""
    months = 360 * day.year + 30 * day.month
    return day.toordinal(), months + min(day.day, 30), months + day.day


class DayCount(Enum):
    ACT_ACT = "ACT/ACT"  # ICMA: each period of the cycle is 1/frequency of a year
    ACT_360 = "ACT/360"
    ACT_365 = "ACT/365"  # fixed: leap years too
    THIRTY_360 = "30/360"  # bond basis: a closing 31st is the 30th only after an opening 30th or 31st
    THIRTY_E_360 = "30E/360"  # Eurobond basis: every 31st is the 30th

    @staticmethod
    def named(spelling: str) -> "DayCount | None":
        return _SPELLINGS.get(_plain(spelling))

    @property
    def has_30_day_months(self) -> bool:
        return self in (DayCount.THIRTY_360, DayCount.THIRTY_E_360)

    @property
    def days_in_year(self) -> int:
        """Not for ACT/ACT, whose year depends on the period."""
        return 365 if self is DayCount.ACT_365 else 360

    def clock(self, start: date) -> int:
        """Which of `clocks` counts the days from `start`."""
        if not self.has_30_day_months:
            return _ACTUAL
        return _WITH_31ST if self is DayCount.THIRTY_360 and start.day < 30 else _WITHOUT_31ST

    def days(self, start: date, end: date) -> int:
        clock = self.clock(start)
        return clocks(end)[clock] - clocks(start)[clock]


def _plain(spelling: str) -> str:
    return re.sub(r"[\s/()_.-]", "", spelling.upper()).replace("ACTUAL", "ACT")


# Left out on purpose, because their rules differ: ACT/ACT ISDA, 30E/360 ISDA, 30/360 US and German.
_OTHER_NAMES = {
    DayCount.ACT_ACT: ("A/A", "ACT/ACT ICMA", "ACT/ACT ISMA", "ACT/ACT Bond", "ICMA ACT/ACT", "ISMA ACT/ACT"),
    DayCount.ACT_360: ("A/360",),
    DayCount.ACT_365: ("A/365", "A/365F", "A/365 Fixed", "ACT/365F", "ACT/365 Fixed"),
    DayCount.THIRTY_360: ("30A/360", "360/360", "30/360 ISDA", "30/360 Bond Basis", "Bond Basis"),
    DayCount.THIRTY_E_360: (
        "ISMA 30/360",
        "ICMA 30/360",
        "30/360 ISMA",
        "30/360 ICMA",
        "30/360 European",
        "30S/360",
        "30E/360 Eurobond Basis",
        "Eurobond Basis",
    ),
}
_SPELLINGS = {_plain(name): count for count, names in _OTHER_NAMES.items() for name in (count.value, *names)}


@dataclass(frozen=True, slots=True)
class Cycle:
    """Unadjusted dates, `months` apart and numbered from an anchor, which is number 0."""

    anchor_month: int
    day_of_month: int
    months: int

    @classmethod
    def through(cls, anchor: date, frequency: int) -> "Cycle":
        """The cycle that includes `anchor`. If that is a month end, every date of the cycle is one."""
        at_month_end = anchor.day == monthrange(anchor.year, anchor.month)[1]
        return cls(_month(anchor), 31 if at_month_end else anchor.day, 12 // frequency)

    def __getitem__(self, number: int) -> date:
        return _day_in(self.anchor_month + number * self.months, self.day_of_month)

    def number(self, day: date) -> int:
        """The number of the last date on or before a day."""
        number = (_month(day) - self.anchor_month) // self.months
        return number - (self[number] > day)


def _month(day: date) -> int:
    return 12 * day.year + day.month - 1


@lru_cache(maxsize=32768)
def _day_in(month: int, day_of_month: int) -> date:
    year, passed = divmod(month, 12)
    return date(year, passed + 1, min(day_of_month, monthrange(year, passed + 1)[1]))
