"""The factsheet's charts and tables of return and risk."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from itertools import groupby, pairwise
from statistics import fmean
from xml.etree.ElementTree import Element

from tickdex.engine.performance import Performance, PeriodStatistics, ReturnPeriod, shared_days
from tickdex.publishers.factsheet.charts import Band, Curve, time_chart
from tickdex.publishers.factsheet.content import FactsheetContent
from tickdex.publishers.factsheet.markup import (
    Part,
    counted,
    day_text,
    grid,
    number,
    plain_percent,
    section,
    tag,
)

_YEARS_A_TABLE = 11
_RISK_PERIODS = ("1Y", "3Y", "5Y", "10Y")
_FEW_RETURNS = 60


def level_section(content: FactsheetContent) -> Element:
    index, closes, benchmark = content.rulebook.id, content.closes, content.benchmark
    if len(closes.days) < 2:
        return section("Level", tag("p", "There is one close so far. Charts and returns need two."))
    levels = [Curve("index", dict(zip(closes.days, map(float, closes.levels), strict=True)))]
    falls = [Curve("index", dict(zip(closes.days, closes.drawdowns(), strict=True)), filled=True)]
    keys = [tag("li.index", index)]
    if benchmark:
        base = shared_days(closes, benchmark.closes)[0]
        other = benchmark.closes.between(base, closes.days[-1])
        scale = levels[0].points[base] / (float(other.levels[0]) or 1)
        rebased = (scale * float(level) for level in other.levels)
        levels.insert(0, Curve("benchmark", dict(zip(other.days, rebased, strict=True))))
        falls.insert(0, Curve("benchmark", dict(zip(other.days, other.drawdowns(), strict=True))))
        keys.append(tag("li.benchmark", f"{benchmark.description}, rebased on {day_text(base)}"))
    bands = _bands(content)
    if not all(band.live for band in bands):
        keys.append(tag("li.tested", "Back-tested"))
    height = 215 if len(closes.days) > _FEW_RETURNS else 155
    charts = [time_chart(f"The level of {index}", levels, bands, height, named=True)]
    if any(fall for curve in falls for fall in curve.points.values()):
        charts += [tag("h3", "Drawdown"), time_chart(f"The drawdown of {index}", falls, bands, 100, "%")]
    return section("Level", tag("ul.legend", keys), charts, unit=content.rulebook.currency)


def exposure_section(content: FactsheetContent) -> Element | None:
    """A volatility target's exposure, above the volatility that set it."""
    terms, volatilities = content.rulebook.exposure, content.daily.get("volatility", {})
    if not (terms and terms.target) or len(volatilities) < 2:
        return None
    exposures, bands = content.daily["exposure"], _bands(content)
    target = dict.fromkeys((bands[0].first, bands[-1].last), float(100 * terms.target.volatility))
    against = [Curve("limit", target), Curve("index", volatilities, filled=True)]
    return section(
        "Exposure",
        time_chart("The exposure", [Curve("index", exposures, filled=True)], bands, 110, "%"),
        tag("h3", "Realised volatility of the underlying"),
        time_chart("The realised volatility", against, bands, 110, "%"),
        unit="to the underlying, on each day",
        note=f"{_range_text('exposure', exposures, 1)} The cap is {plain_percent(terms.target.cap)}. "
        f"The dashed line is the target volatility, {plain_percent(terms.target.volatility)}.",
    )


def rate_section(content: FactsheetContent) -> Element | None:
    terms, rates = content.rulebook.exposure, content.daily.get("rate", {})
    if not terms or content.kind != "cash" or len(rates) < 2:
        return None
    return section(
        "Rate",
        time_chart("The rate", [Curve("index", rates)], _bands(content), 125, "%"),
        unit=f"{terms.rate}, in percent a year",
        note=_range_text("rate", rates, 3),
    )


def returns_section(content: FactsheetContent) -> Element:
    rows = [row for row in content.statistics if row.period.kind != "year"]
    lines = _compared(content, rows, lambda each: each.total, difference=True)
    if any(row.own.annualised is not None for row in rows):
        lines += _compared(content, rows, lambda each: each.annualised, ", annualised")
    common = next((row.period for row in rows if row.period.kind == "common"), None)
    span = common and f"{day_text(common.start)} to {day_text(common.end)}"
    note = f"In common: {span}, for which both have closes." if span else ""
    return section(
        "Returns", grid(["", *(row.period.name for row in rows)], lines, kind="periods"), unit="%", note=note
    )


def years_section(content: FactsheetContent) -> Element | None:
    years = [row for row in content.statistics if row.period.kind == "year"]
    if len(years) < 2:  # it would repeat the return since the start
        return None
    size = -(-len(years) // -(-len(years) // _YEARS_A_TABLE))
    parts = [years[first : first + size] for first in range(0, len(years), size)]
    tables = (
        grid(
            ["", *(row.period.name + "*" * bool(_part_of_year(row.period)) for row in part)],
            _compared(content, part, lambda each: each.total, difference=True),
            kind="periods",
        )
        for part in parts
    )
    partial = "; ".join(filter(None, (_part_of_year(row.period) for row in years)))
    return section("Calendar years", tables, unit="%", note=f"* {partial}." if partial else "")


def risk_section(content: FactsheetContent) -> Element:
    rows = [
        row
        for row in content.statistics
        if row.period.name in _RISK_PERIODS or row.period.kind in ("whole", "common")
    ]
    figures: dict[str, Callable[[Performance], float | None]] = {
        "Volatility": lambda each: each.volatility,
        "Greatest drawdown": lambda each: each.drawdown.depth,
    }
    lines: list[Sequence[Part]] = []
    for label, figure in figures.items():
        lines.append([label, *(number(figure(row.own), 2, "%") for row in rows)])
        if content.benchmark:
            theirs = (number(row.benchmark and figure(row.benchmark), 2, "%") for row in rows)
            lines.append([tag("span.quiet.below", cell) for cell in (content.benchmark.id, *theirs)])
    if content.benchmark:
        lines.append(["Tracking error", *(number(row.tracking_error, 2, "%") for row in rows)])
        lines.append(["Correlation", *(number(row.correlation) for row in rows)])
    table = grid(["", *(row.period.name for row in rows)], lines, kind="periods")
    return section("Risk", table, note=" ".join(_risk_notes(content)))


def whole_life(content: FactsheetContent) -> Performance:
    return next(row.own for row in content.statistics if row.period.kind == "whole")


def _range_text(name: str, daily: Mapping[date, float], places: int) -> str:
    low, high, mean = (number(figure(daily.values()), places, "%") for figure in (min, max, fmean))
    return f"The {name} ranged from {low} to {high}, with a mean of {mean}."


def _risk_notes(content: FactsheetContent) -> Iterator[str]:
    yield f"Volatility{' and tracking error are' if content.benchmark else ' is'} annualised."
    if (worst := whole_life(content).drawdown).depth:
        end = f"was recovered by {day_text(worst.recovered)}" if worst.recovered else "is not yet recovered"
        yield f"The greatest drawdown ran from {day_text(worst.peak)} to {day_text(worst.trough)}, and {end}."
    if (returns := len(content.closes.days) - 1) < _FEW_RETURNS:
        yield f"With only {counted(returns, 'daily return')}, these figures say little."


def _compared(
    content: FactsheetContent,
    rows: Sequence[PeriodStatistics],
    figure: Callable[[Performance], float | None],
    suffix: str = "",
    difference: bool = False,
) -> list[Sequence[Part]]:
    ours = [figure(row.own) for row in rows]
    lines: list[Sequence[Part]] = [
        [tag("span" if suffix else "b", cell) for cell in (content.rulebook.id + suffix, *map(number, ours))]
    ]
    if content.benchmark:
        theirs = [figure(row.benchmark) if row.benchmark else None for row in rows]
        lines.append(
            [tag("span.quiet", cell) for cell in (content.benchmark.id + suffix, *map(number, theirs))]
        )
        if difference:
            gaps = (None if a is None or b is None else a - b for a, b in zip(ours, theirs, strict=True))
            lines.append(["Difference", *(number(gap, signed=True) for gap in gaps)])
    return lines


def _part_of_year(period: ReturnPeriod) -> str:
    start, end = (day_text(day).rpartition(" ")[0] for day in (period.start, period.end))
    began = f" from {start}" if period.start.year == period.end.year else ""
    # The last trading day of a year is the 28th of December at the earliest.
    ended = f" to {end}" if period.end < date(period.end.year, 12, 28) else ""
    return f"{period.name}{began}{ended}" if began or ended else ""


def _bands(content: FactsheetContent) -> list[Band]:
    """A day's band is the stretch of the curve that leads to its close."""
    runs = groupby(pairwise(content.closes.days), key=lambda pair: pair[1] in content.live_days)
    return [Band(pairs[0][0], pairs[-1][1], live) for live, run in runs if (pairs := list(run))]
