"""Charts as inline SVG, which prints sharp and needs no script."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from math import ceil, floor, log10
from typing import NamedTuple
from xml.etree.ElementTree import Element

from tickdex.publishers.factsheet.markup import MONTHS, number, tag

_WIDTH, _LEFT, _TOP, _BOTTOM = 720, 2, 8, 20
_DIGIT_WIDTH = 6
_MOST_DATES = 9
_LABEL_ROOM = 70  # that a band needs for its name


class Curve(NamedTuple):
    kind: str  # its CSS class
    points: Mapping[date, float]
    filled: bool = False  # down or up to zero


class Band(NamedTuple):
    """A span of days that are all live, or all back-tested."""

    first: date
    last: date
    live: bool


def time_chart(
    label: str,
    curves: Sequence[Curve],
    bands: Sequence[Band],
    height: int,
    unit: str = "",
    named: bool = False,
) -> Element:
    """It spans the bands, of two days or more. With `named`, they say what they are."""
    first, last = bands[0].first, bands[-1].last
    values = [value for curve in curves for value in (*curve.points.values(), *[0.0][: curve.filled])]
    marks, places = _value_marks(min(values), max(values), 5 if height > 150 else 3)
    # The same for all of a page's charts, unless a level has very many digits.
    end = _WIDTH - _DIGIT_WIDTH * max(7, len(number(marks[-1], places, unit)) + 1)
    # A round mark far beyond the values would flatten the curves.
    room = (marks[1] - marks[0]) / 3
    low, high = max(marks[0], min(values) - room), min(marks[-1], max(values) + room)
    if len(inner := [mark for mark in marks if low <= mark <= high]) > 2:
        marks = inner
    else:
        low, high = marks[0], marks[-1]
    top, bottom = _TOP + 14 * named, height - _BOTTOM

    def x(day: date) -> float:
        return _LEFT + (end - _LEFT) * ((day - first) / (last - first))

    def y(value: float) -> float:
        return bottom - (bottom - top) * (value - low) / (high - low)

    parts = []
    for band in bands:
        left, width = x(band.first), x(band.last) - x(band.first)
        if not band.live:
            parts.append(
                tag(
                    "rect.tested",
                    x=left,
                    y=_TOP * (not named),
                    width=width,
                    height=bottom - _TOP * (not named),
                )
            )
        if named and width > (_LABEL_ROOM / 2 if band.live else _LABEL_ROOM):
            parts.append(tag("text.band", "Live" if band.live else "Back-tested", x=left + 6, y=14))
    for mark in marks:
        parts.append(tag("line.grid", x1=_LEFT, x2=end, y1=y(mark), y2=y(mark)))
        parts.append(tag("text.value", number(mark, places, unit), x=_WIDTH - 1, y=y(mark) + 3.5))
    for day, text in _date_marks(first, last):
        parts.append(tag("line.mark", x1=x(day), x2=x(day), y1=bottom, y2=bottom + 4))
        parts.append(tag("text.date" if x(day) > 24 else "text", text, x=x(day), y=height - 4))
    parts += (part for curve in curves for part in _drawn(curve, x, y))
    return tag("svg.chart", parts, viewBox=f"0 0 {_WIDTH} {height}", role="img", aria_label=label)


def bar(share: float) -> Element:
    """A horizontal bar, as long as this share of its cell."""
    return tag("svg.bar", tag("rect", width=f"{100 * max(share, 0):.1f}%", height="100%"), aria_hidden="true")


def _drawn(curve: Curve, x: Callable[[date], float], y: Callable[[float], float]) -> Iterator[Element]:
    points = " ".join(f"{x(day):.1f},{y(value):.1f}" for day, value in curve.points.items())
    if curve.filled and points:
        left, right = x(min(curve.points)), x(max(curve.points))
        yield tag(f"polygon.{curve.kind}", points=f"{left:.1f},{y(0):.1f} {points} {right:.1f},{y(0):.1f}")
    yield tag(f"polyline.{curve.kind}", points=points)


def _value_marks(low: float, high: float, steps: int) -> tuple[list[float], int]:
    """Round numbers that enclose the values, and the places that they need."""
    if low == high:
        low, high = (low * 0.99, high * 1.01) if low > 0 else (low - 1, high)
    power = floor(log10((high - low) / steps))
    step = next(
        size for each in (1, 2, 5, 10, 20) if (size := each * 10.0**power) * (steps + 1) >= high - low
    )
    # Rounded first, so that a value on a mark does not add another mark.
    first, last = floor(round(low / step, 6)), ceil(round(high / step, 6))
    return [count * step for count in range(first, max(last, first + 1) + 1)], max(0, -floor(log10(step)))


def _date_marks(first: date, last: date) -> list[tuple[date, str]]:
    span = (last - first).days
    if span < 80:
        days = [
            first + timedelta(count)
            for count in range(0, span + 1, 1 if span < 9 else 7 if span < 60 else 14)
        ]
        return [(day, f"{day.day} {MONTHS[day.month - 1][:3]}") for day in days]
    step = next((each for each in (1, 2, 3, 6, 12, 24, 60, 120) if span / 30.4 / each <= _MOST_DATES), 600)
    months = range(12 * first.year + first.month - (first.day == 1), 12 * last.year + last.month)
    days = [date(month // 12, month % 12 + 1, 1) for month in months if month % step == 0]
    return [(day, f"{MONTHS[day.month - 1][:3]} {day.year}" if step < 12 else str(day.year)) for day in days]
