"""Decide which splits and dividends each download's closes contain, and have them undone.

A download contains those up to the day on which it was made. Where that day, or the vendor's habit, is not
known, the closes have to tell: by overlapping others that are known to be raw, or by joining on to them.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise
from math import log, prod, sqrt
from statistics import median

import numpy as np

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.importers.adjustment import Segment, VendorAdjustment
from tickdex.feeds.importers.contents import Quotes

# Standard deviations, as log returns: of a day's move, and of two vendors' closes for one day.
_USUAL_MOVE, _LEAST_MOVE, _SAME_DAY = 0.02, 0.008, 0.0001
# A reading is taken if it is some 400 times as likely as the next, and misses by much less.
_LEAST_ODDS, _LEAST_LEAD = 2 * log(400), 2.5


def _clear_choice(misses: Sequence[float], deviation: float) -> int | None:
    best, second = sorted(misses)[:2]
    is_clear = (second**2 - best**2) / deviation**2 > _LEAST_ODDS and second > _LEAST_LEAD * best
    return misses.index(best) if is_clear else None


@dataclass
class Evidence:
    """One instrument's. `traded` has the closes known to be raw, and grows as segments are decided."""

    name: str
    quotes: Quotes
    traded: dict[date, float]
    splits: Sequence[VendorAdjustment]
    replaced: set[date] = field(default_factory=set)  # days whose stored closes give way to the new ones

    def undo_splits(self, segments: Sequence[Segment]) -> None:
        if not self.splits:
            return
        closes = {day: close for segment in segments for day, close in segment.closes.items()} | self.traded
        moves = [abs(log(closes[b] / closes[a])) for a, b in pairwise(sorted(closes))]
        # Over twice the median move, since prices have fat tails.
        self._move = max(2.2 * median(moves), _LEAST_MOVE) if len(moves) >= 10 else _USUAL_MOVE
        waiting = {segment: self._readings(segment) for segment in segments}
        while waiting:
            before, days = len(waiting), sorted(self.traded)
            for segment in sorted(waiting, key=lambda each: (len(waiting[each]) > 1, _distance(each, days))):
                if (reading := self._choose(segment, waiting[segment])) is not None:
                    self._settle(segment, reading)
                    del waiting[segment]
            if len(waiting) == before:
                break
        for segment, readings in waiting.items():
            self._leave_open(segment, readings)

    def _open(self, segment: Segment) -> list[VendorAdjustment]:
        return list(filter(segment.may_contain, self.splits))

    def _readings(self, segment: Segment) -> list[list[VendorAdjustment]]:
        """The sets of splits that a segment may contain. The first is the smallest."""
        splits = self._open(segment)
        verdicts = {split: self._verdict(segment, split) for split in splits if split.day <= segment.last}
        known = set(verdicts.values()) - {None}
        usual = True if segment.basis.adjusted != "unknown" else known.pop() if len(known) == 1 else None
        certain = [split for split, found in verdicts.items() if (usual if found is None else found)]
        if usual is False:
            return [certain]
        due = [each for each in splits if verdicts.get(each) is None and each.day <= segment.basis.earliest]
        due = [split for split in due if split not in certain]
        later = [split for split in splits if split.day > segment.basis.earliest]
        readings = [[*certain, *due, *later[:count]] for count in range(len(later) + 1)]
        return [certain, *readings] if due and not usual else readings

    def _verdict(self, segment: Segment, split: VendorAdjustment) -> bool | None:
        """Whether closes on both sides of a split contain it, if they show that."""
        if segment.basis.stated:
            return None
        days = segment.day_before(split.day), min(day for day in segment.closes if day >= split.day)
        before, after = (segment.closes[day] for day in days)
        adjusted = self.quotes.adjusted_closes if segment.is_new else {}
        has_column = all(day in adjusted for day in days)
        if has_column:
            step = log(before / adjusted[days[0]] * adjusted[days[1]] / after)
            if abs(step - log(split.size)) < abs(step) / _LEAST_LEAD:
                return False  # the adjusted column has what the closes lack
        if segment.is_new and segment.basis.adjusted != "all":
            paid = sum(each.amount for each in self.quotes.dividends or () if each.day == days[1])
            before -= float(paid) if paid < before else 0
        move = log(after / before)
        choice = _clear_choice([abs(move + log(split.size)), abs(move)], self._deviation(*days))
        if choice is not None:
            return bool(choice)
        if segment.is_new and self.quotes.splits is not None and split.day not in self.quotes.splits:
            return False  # the vendor does not know of it
        return True if has_column else None

    def _deviation(self, first: date, second: date) -> float:
        weekdays = abs(int(np.busday_count(first, second)))
        return _SAME_DAY if first == second else self._move * sqrt(max(weekdays, 1))

    def _choose(
        self, segment: Segment, readings: Sequence[list[VendorAdjustment]]
    ) -> list[VendorAdjustment] | None:
        if len(readings) == 1:
            return readings[0]
        for own, other in _joints(segment, sorted(self.traded)):
            # As if both were adjusted for every split, so that those between the two days do not count.
            gap = log(
                segment.closes[own]
                / _ratio(self.splits, own)
                / self.traded[other]
                * _ratio(self.splits, other)
            )
            misses = [abs(gap + log(_ratio(reading, own))) for reading in readings]
            if (choice := _clear_choice(misses, self._deviation(own, other))) is not None:
                return readings[choice]
        return None

    def _settle(self, segment: Segment, reading: Sequence[VendorAdjustment]) -> None:
        for split in self._open(segment):
            segment.settle(split, split.size if split in reading else None)
        self.traded |= {day: segment.raw(day) for day in segment.closes if day not in self.traded}

    def _leave_open(self, segment: Segment, readings: Sequence[list[VendorAdjustment]]) -> None:
        split = next(each for each in readings[-1] if each not in readings[0])
        if not segment.is_new and self.replaced.issuperset(segment.closes):
            return
        whose = "these" if segment.is_new else "the imported"
        what = f"{whose} closes of {self.name}, {segment.first} to {segment.last},"
        what += f" are adjusted for its split of {split.day}"
        option = (
            "--adjusted none, splits or all" if segment.basis.adjusted == "unknown" else "--downloaded DATE"
        )
        if split.day <= segment.last or any(day >= split.day for day in self.traded):
            remedy = f"Say which with {option}."
            if not segment.is_new:
                remedy = f"Import their file again with {option}, or add a download that overlaps them."
            raise InputError(f"nothing tells whether {what}", remedy, Origin(self.quotes.file))
        for each in self._open(segment):
            if each.day < split.day:
                segment.settle(each, each.size if each in readings[0] else None)
        self.quotes.notes.append(f"Later closes will tell whether {what}; {option} says so now.")

    def undo_dividends(
        self, segments: Sequence[Segment], dividends: Sequence[VendorAdjustment], traded: dict[date, float]
    ) -> None:
        """`traded` has the user's own closes. A dividend is too small to show where two segments join."""

        def later(segment: Segment) -> list[VendorAdjustment]:
            return [
                each for each in dividends if segment.may_contain(each) and each.day > segment.basis.earliest
            ]

        for segment in segments:
            segment.reopen(dividends)
        waiting = [segment for segment in segments if any(map(segment.may_contain, dividends))]
        for segment in (each for each in segments if waiting and each not in waiting):
            traded = {day: segment.raw(day) for day in segment.closes} | traded
        # The latest first, since a factor needs the close before its dividend.
        for segment in sorted(waiting, key=lambda each: (bool(later(each)), date.max - each.last)):
            count = self._later_dividends(segment, later(segment), dividends, traded)
            doubtful = later(segment)[count or 0 :]
            for dividend in reversed(list(filter(segment.may_contain, dividends))):
                if dividend not in doubtful:
                    segment.settle(dividend, segment.dividend_factor(dividend, traded))
                elif count is not None:
                    segment.settle(dividend)
            if count is None and (
                segment.is_new or doubtful[-1].day in {d.day for d in self.quotes.dividends or ()}
            ):
                self.quotes.notes.append(
                    f"The closes from {segment.first} to {segment.last} are taken to have been downloaded "
                    f"before the dividend of {doubtful[0].day}. That is a guess; "
                    "--downloaded, with their file, settles it."
                )
            traded = {day: segment.raw(day) for day in segment.closes} | traded

    def _later_dividends(
        self,
        segment: Segment,
        later: Sequence[VendorAdjustment],
        every: Sequence[VendorAdjustment],
        traded: dict[date, float],
    ) -> int | None:
        """How many of the dividends after its last day a segment contains, if an overlap shows that."""
        shared = [day for day in segment.closes if day in traded]
        if not later or not shared:
            return None if later else 0
        day = shared[-1]
        due = [
            each for each in every if segment.may_contain(each) and day < each.day <= segment.basis.earliest
        ]
        misses = []
        for count in range(len(later) + 1):
            factor = 1.0
            for dividend in reversed([*due, *later[:count]]):
                factor *= segment.dividend_factor(dividend, traded, factor)
            misses.append(abs(log(segment.raw(day) * factor / traded[day])))
        return _clear_choice(misses, _SAME_DAY)


def _ratio(splits: Sequence[VendorAdjustment], day: date) -> float:
    return prod(split.size for split in splits if split.day > day)


def _joints(segment: Segment, days: Sequence[date]) -> Iterator[tuple[date, date]]:
    """A day of the segment and one of `days`: the same day if there is one, then the nearest to each end."""
    known = set(days)
    if shared := next((day for day in segment.closes if day in known), None):
        yield shared, shared
    yield from sorted(_nearest(segment, days), key=lambda pair: abs(pair[0] - pair[1]))


def _nearest(segment: Segment, days: Sequence[date]) -> Iterator[tuple[date, date]]:
    for end in (segment.first, segment.last):
        at = bisect_left(days, end)
        yield from ((end, day) for day in days[max(at - 1, 0) : at + 1])


def _distance(segment: Segment, days: Sequence[date]) -> int:
    return min((abs(own - other).days for own, other in _nearest(segment, days)), default=0)
