"""Return and risk of a series of closes. docs/factsheet.md defines each figure.

Returns and drawdowns are divided in decimal, so that they round as they would on paper.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from itertools import accumulate, pairwise
from math import sqrt
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from tickdex.engine.numbers import Floats, exactly
from tickdex.engine.selection.schedule import add_months

_TRAILING_MONTHS = {"1M": 1, "3M": 3, "6M": 6, "YTD": None, "1Y": 12, "3Y": 36, "5Y": 60, "10Y": 120}
_DAYS_A_YEAR, _TRADING_DAYS = 365.25, 252
_LONGEST_YEAR = 373  # days between the closes that begin and end one year, holidays included
# A benchmark's close stands for this many later days: Easter's four, and one more.
LONGEST_CARRY = timedelta(days=5)


class ReturnPeriod(NamedTuple):
    """From the close of `start` to the close of `end`."""

    name: str
    kind: Literal["trailing", "whole", "common", "year"]
    start: date
    end: date


class Drawdown(NamedTuple):
    depth: float  # in percent: 0 or less
    peak: date
    trough: date
    recovered: date | None


class Performance(NamedTuple):
    """In percent. A figure that the closes cannot give is `None`."""

    total: float
    annualised: float | None
    volatility: float | None
    drawdown: Drawdown


class PeriodStatistics(NamedTuple):
    period: ReturnPeriod
    own: Performance
    benchmark: Performance | None = None
    tracking_error: float | None = None  # in percent
    correlation: float | None = None


class CloseSeries:
    """One close or more, by date. Only the last may be 0."""

    def __init__(self, levels: Mapping[date, Decimal]) -> None:
        self.days = sorted(levels)
        self.levels = [levels[day] for day in self.days]

    def on_or_before(self, day: date) -> date | None:
        position = bisect_right(self.days, day)
        return self.days[position - 1] if position else None

    def between(self, first: date, last: date) -> "CloseSeries":
        span = slice(bisect_left(self.days, first), bisect_right(self.days, last))
        return CloseSeries(dict(zip(self.days[span], self.levels[span], strict=True)))

    def on(self, days: Sequence[date]) -> "CloseSeries":
        levels = dict(zip(self.days, self.levels, strict=True))
        return CloseSeries({day: levels[day] for day in days})

    def returns(self) -> Floats:
        levels = np.array(self.levels, np.float64)
        return levels[1:] / levels[:-1] - 1

    def drawdowns(self) -> list[float]:
        """Each close against the highest so far, in percent."""
        return list(map(_change, accumulate(self.levels, max), self.levels))


def shared_days(one: CloseSeries, other: CloseSeries) -> list[date]:
    return sorted({*one.days} & {*other.days})


def statistics(index: CloseSeries, benchmark: CloseSeries | None = None) -> list[PeriodStatistics]:
    """Of each period that the index has lasted: trailing ones, its whole life, then calendar years."""
    frequency = _closes_a_year(index.days)
    shared = shared_days(index, benchmark) if benchmark else []
    theirs = _closes_a_year(benchmark.between(index.days[0], index.days[-1]).days) if benchmark else 0
    found = []
    for period in _periods(index, shared):
        own = index.between(period.start, period.end)
        row = PeriodStatistics(period, _performance(own, frequency))
        if benchmark and (other := _covering(benchmark, period)):
            days = shared_days(own, other)
            ours, others = own.on(days).returns(), other.on(days).returns()
            row = row._replace(
                benchmark=_performance(other, theirs),
                tracking_error=_volatility(ours - others, _closes_a_year(shared)),
                correlation=_correlation(ours, others),
            )
        found.append(row)
    return found


def turnover(before: Mapping[str, float], after: Mapping[str, float]) -> float:
    """One way, in percent, between two sets of weights."""
    return 50 * sum(abs(after.get(name, 0) - before.get(name, 0)) for name in sorted({*before, *after}))


def _periods(index: CloseSeries, shared: Sequence[date]) -> Iterator[ReturnPeriod]:
    first, last = index.days[0], index.days[-1]
    for name, months in _TRAILING_MONTHS.items():
        base = _months_before(last, months) if months else date(last.year - 1, 12, 31)
        if start := index.on_or_before(base):
            yield ReturnPeriod(name, "trailing", start, last)
    yield ReturnPeriod("Since start", "whole", first, last)
    if len(shared) > 1 and (shared[0], shared[-1]) != (first, last):
        yield ReturnPeriod("In common", "common", shared[0], shared[-1])
    for year in range(first.year, last.year + 1):
        start, end = (index.on_or_before(date(each, 12, 31)) or first for each in (year - 1, year))
        if start < end:
            yield ReturnPeriod(str(year), "year", start, end)


def _months_before(day: date, months: int) -> date:
    """From a month's last weekday, it is a month's last day."""
    following = day + timedelta(days={4: 3, 5: 2}.get(day.weekday(), 1))
    if following.month == day.month:
        return add_months(day, -months)
    return add_months(following.replace(day=1), -months) - timedelta(days=1)


def _covering(benchmark: CloseSeries, period: ReturnPeriod) -> CloseSeries | None:
    start, end = benchmark.on_or_before(period.start), benchmark.on_or_before(period.end)
    if not (start and end) or max(period.start - start, period.end - end) > LONGEST_CARRY:
        return None
    return benchmark.between(start, end) if start < end else None


def _performance(closes: CloseSeries, frequency: float) -> Performance:
    total, days = _change(closes.levels[0], closes.levels[-1]), (closes.days[-1] - closes.days[0]).days
    annualised = 100 * ((1 + total / 100) ** (_DAYS_A_YEAR / days) - 1) if days > _LONGEST_YEAR else None
    return Performance(total, annualised, _volatility(closes.returns(), frequency), _deepest(closes))


def _deepest(closes: CloseSeries) -> Drawdown:
    depths, days = closes.drawdowns(), closes.days
    trough = depths.index(min(depths))
    peak = max(place for place in range(trough + 1) if depths[place] == 0)
    recovered = next((days[place] for place in range(trough, len(days)) if depths[place] == 0), None)
    return Drawdown(depths[trough], days[peak], days[trough], recovered)


@exactly
def _change(old: Decimal, new: Decimal) -> float:
    return float(100 * (new / old - 1)) if old else 0.0


def _volatility(returns: Floats, frequency: float) -> float | None:
    return 100 * float(returns.std(ddof=1)) * sqrt(frequency) if len(returns) > 1 else None


def _correlation(ours: Floats, theirs: Floats) -> float | None:
    if len(ours) < 3 or not (np.ptp(ours) and np.ptp(theirs)):  # any two points lie on a line
        return None
    return float(np.corrcoef(ours, theirs)[0, 1])


def _closes_a_year(days: Sequence[date]) -> float:
    """252 for trading days. A weekly, monthly or seven-day series has as many as its dates show."""
    gaps = [(later - earlier).days for earlier, later in pairwise(days)]
    if not gaps or (median(gaps) < 5 and len({day.weekday() for day in days}) < 7):
        return _TRADING_DAYS
    return _DAYS_A_YEAR * len(gaps) / sum(gaps)
