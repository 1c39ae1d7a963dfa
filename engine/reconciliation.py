"""Our closes against someone else's: how far apart they are, and on which days that changes."""

import datetime
from collections.abc import Mapping, Sequence
from decimal import Decimal
from statistics import median

import msgspec

from tickdex.engine.numbers import ONE, ZERO, exactly, rounded

Levels = Mapping[datetime.date, Decimal]

_BASIS_POINTS = 10_000
_PLACES = 4  # of a basis point
# A day's ratio must differ from both the previous day's and the median of this many to open a gap. This keeps
# noise from opening one.
_MEDIAN_DAYS = 3


class Difference(msgspec.Struct, frozen=True):
    """Ours less theirs."""

    date: datetime.date
    ours: Decimal
    theirs: Decimal
    points: Decimal
    basis_points: Decimal


class Gap(Difference, frozen=True):
    """A day on which ours/theirs moved by `step` basis points from `since`, the last day in common.

    `closed` is the day on which the move reversed. A wrong price reverses; a wrong divisor does not.
    """

    since: datetime.date | None
    step: Decimal
    closed: datetime.date | None = None
    events: tuple[str, ...] = ()


class Comparison(msgspec.Struct, frozen=True, kw_only=True):
    """`drift` is what ours/theirs moved on all the days when no gap opened or closed, in basis points."""

    tolerance: Decimal
    largest: Difference
    drift: Decimal
    gaps: list[Gap]
    only_ours: list[datetime.date]  # both lists cover only the span of the days in common
    only_theirs: list[datetime.date]
    days: list[Difference]


@exactly
def compare(ours: Levels, theirs: Levels, tolerance: Decimal) -> Comparison:
    """`tolerance` is in basis points, on top of what rounding explains. There must be a day in common."""
    days = [_difference(day, ours[day], theirs[day]) for day in sorted(ours.keys() & theirs.keys())]
    first, last = days[0].date, days[-1].date
    gaps, drift = _gaps(days, tolerance / _BASIS_POINTS, _half_unit(ours), _half_unit(theirs))
    return Comparison(
        tolerance=tolerance,
        largest=max(days, key=lambda day: abs(day.basis_points)),
        drift=_in_basis_points(drift),
        gaps=gaps,
        only_ours=sorted(day for day in ours.keys() - theirs.keys() if first < day < last),
        only_theirs=sorted(day for day in theirs.keys() - ours.keys() if first < day < last),
        days=days,
    )


def _gaps(
    days: Sequence[Difference], tolerance: Decimal, our_error: Decimal, their_error: Decimal
) -> tuple[list[Gap], Decimal]:
    """Find the gaps and the drift.

    Ratios are compared, not differences. So a gap keeps its size while the index moves, and a different base
    level shows as a single gap.
    """
    gaps: list[Gap] = []
    unclosed: list[tuple[int, Decimal, Decimal]] = []  # index in `gaps`, ratio before, ratio after
    recent, since, drift, last_error = [ONE], None, ONE, ZERO
    for day in days:
        ratio = day.ours / day.theirs
        error = (our_error + their_error * ratio) / day.theirs
        allowed = tolerance * recent[-1] + error + last_error
        undone = [
            depth
            for depth, (_, before, after) in enumerate(unclosed)
            if abs(ratio - before) <= allowed and abs(ratio - before) < abs(ratio - after)
        ]
        jumps = abs(ratio - recent[-1]) > allowed
        # A gap older than a day closes only with a jump. A slow return counts as drift.
        if undone and (jumps or gaps[unclosed[-1][0]].date == since):
            for place, _, _ in unclosed[undone[-1] :]:
                gaps[place] = msgspec.structs.replace(gaps[place], closed=day.date)
            del unclosed[undone[-1] :]
            recent = []
        elif jumps and abs(ratio - median(recent[-_MEDIAN_DAYS:])) > allowed:
            unclosed.append((len(gaps), recent[-1], ratio))
            step = _in_basis_points(ratio / recent[-1])
            gaps.append(Gap(**msgspec.structs.asdict(day), since=since, step=step))
            recent = []
        elif since:
            drift *= ratio / recent[-1]
        recent = [*recent[-_MEDIAN_DAYS:], ratio] if since else [ratio]
        since, last_error = day.date, error
    return gaps, drift


def _difference(day: datetime.date, ours: Decimal, theirs: Decimal) -> Difference:
    return Difference(day, ours, theirs, ours - theirs, _in_basis_points(ours / theirs))


def _in_basis_points(ratio: Decimal) -> Decimal:
    return rounded((ratio - 1) * _BASIS_POINTS, _PLACES) + 0  # adding 0 drops the sign of a zero


def _half_unit(levels: Levels) -> Decimal:
    """The largest possible rounding error of a level: half a unit of the series' last decimal place."""
    return ONE.scaleb(min(0, *(int(level.as_tuple().exponent) for level in levels.values()))) / 2
