"""Format explanations and reconciliations as readable text."""

from collections.abc import Iterator, Sequence
from datetime import date
from decimal import ROUND_FLOOR, Decimal
from textwrap import wrap

from tickdex.engine.numbers import ONE, ZERO, exactly, rounded
from tickdex.service.reports.day_reports import Constituents, Explanation, ReportHeader
from tickdex.service.reports.line_text import described, figure, words
from tickdex.service.reports.reconciliation import Reconciliation

_MAX_EVENTS = 12
_MAX_DAYS = 24


def provenance(report: ReportHeader) -> str:
    origin = "calculated from the tables"
    if report.source == "record":
        origin = f"from the record, revision {report.revision}"
    if report.reason:
        verb = "recorded" if report.revision == 1 else "restated"  # an approval, or a day that was missing
        origin += f" ({verb}{f' by {report.operator}' if report.operator else ''}: {report.reason})"
    return _printable(f"{origin}, under rulebook version {report.rulebook}")


@exactly
def explanation_text(explanation: Explanation) -> str:
    title = " ".join(filter(None, (explanation.index, explanation.name, f"({explanation.currency})")))
    text = [_printable(title), f"The close of {explanation.date}, {provenance(explanation)}."]
    if explanation.fallbacks:
        fallbacks = (f"{name} ({words(used)})" for name, used in explanation.fallbacks.items())
        text.append(_printable(f"With no official close or fixing: {', '.join(fallbacks)}."))
    if explanation.previous_level is None:
        return _joined([*text, "", f"This is the start date: the level is set to {explanation.level:f}."])

    places = max(4, 2 - int(explanation.level.as_tuple().exponent))
    lines = list(
        zip(explanation.lines, apportioned([x.points for x in explanation.lines], places), strict=True)
    )
    totals = {kind: sum((p for line, p in lines if line.kind == kind), ZERO) for kind in explanation.totals}
    rows = [
        ("close", str(explanation.previous_date), f"{explanation.previous_level:.{places}f}", ""),
        *((line.kind, line.id or "", _signed(points, places), described(line)) for line, points in lines),
        ("close", str(explanation.date), f"{explanation.level:.{places}f}", ""),
        ("", "", "", ""),
        *(("total", kind, _signed(points, places), "") for kind, points in totals.items()),
        (
            "change",
            "",
            _signed(explanation.level - explanation.previous_level, places),
            _percent(explanation),
        ),
    ]
    return _joined([*text, "", *_aligned(rows, "<<><")])


def apportioned(points: Sequence[Decimal], places: int) -> list[Decimal]:
    """Round so that the total is preserved: round all down, then round up the largest remainders."""
    unit = ONE.scaleb(-places)
    shown = [each.quantize(unit, ROUND_FLOOR) for each in points]
    shortfall = int((rounded(sum(points, ZERO), places) - sum(shown, ZERO)) / unit)
    for place in sorted(range(len(points)), key=lambda at: shown[at] - points[at])[:shortfall]:
        shown[place] += unit
    return shown


def figures_text(found: Constituents) -> str:
    figures = {name: Decimal(str(value)) for name, value in found.figures.items() if value is not None}
    shown = (f"{words(name)} {figure(value)}" for name, value in figures.items())
    return ", ".join([f"level {found.level:f}", *shown])


def reconciliation_text(found: Reconciliation) -> str:
    first, last, largest = found.days[0], found.days[-1], found.largest
    equal = sum(not day.points for day in found.days)
    origin = "calculated from the tables"
    if until := found.recorded_until:
        origin = "from the record" + (f" until {until}, then {origin}" if until < last.date else "")
    summary = [
        ("Ours", "{} to {}, {}".format(*found.our_span, origin)),
        ("Theirs", "{} to {}, {}".format(*found.their_span, found.file)),
        ("In common", f"{len(found.days)} from {first.date} to {last.date}, of which {equal} are equal"),
        *(
            (label, f"{day.points:+f} points, {_signed(day.basis_points, 2)} bp on {day.date}")
            for label, day in (("Largest", largest), ("Latest", last))
        ),
        ("Drift", f"{_signed(found.drift, 2)} bp over the days on which no gap opens or closes"),
    ]
    text = [f"{found.index}: ours less theirs", "", *_aligned(summary, "<<"), "", *_gaps(found)]
    for owner, days in (("we", found.only_ours), ("they", found.only_theirs)):
        text += ["", f"Days that only {owner} have ({len(days)}):", *_listed(days)] if days else []
    return _joined(text)


def _gaps(found: Reconciliation) -> Iterator[str]:
    limit = f"of more than {found.tolerance:f} bp beyond rounding"
    if not found.gaps:
        yield f"No gap {limit} opens."
        return
    yield from (f"Days on which a gap {limit} opens ({len(found.gaps)}):", "")
    rows = [("date", "ours", "theirs", "points", "bp", "step bp", "")]
    for gap in found.gaps:
        outcome = f"closes on {gap.closed}" if gap.closed else "stays open"
        outcome += "" if gap.since else "; the first day in common"
        levels = (f"{gap.ours:f}", f"{gap.theirs:f}", f"{gap.points:+f}")
        rows.append((str(gap.date), *levels, _signed(gap.basis_points, 2), _signed(gap.step, 2), outcome))
    heading, *lines = _aligned(rows, "<>>>>><")
    yield heading
    for gap, line in zip(found.gaps, lines, strict=True):
        yield line
        events = [event.removeprefix(f"{gap.date} ") for event in gap.events] or ["no action or rebalance"]
        yield from (f"    {_printable(event)}" for event in events[:_MAX_EVENTS])
        if len(events) > _MAX_EVENTS:
            yield f"    and {len(events) - _MAX_EVENTS} more, which --json lists"


def _listed(days: Sequence[date]) -> list[str]:
    more = f" and {len(days) - _MAX_DAYS} more, which --json lists" if len(days) > _MAX_DAYS else ""
    text = " ".join(map(str, days[:_MAX_DAYS])) + more
    return wrap(text, 92, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)


def _aligned(rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    cells = [list(map(_printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, alignments, widths, strict=True)
        ).rstrip()
        for row in cells
    ]


def _percent(explanation: Explanation) -> str:
    previous = explanation.previous_level
    return f"{_signed((explanation.level / previous - 1) * 100, 2)}%" if previous else ""


def _signed(number: Decimal, places: int) -> str:
    shown = rounded(number, places)
    return f"{shown:+f}" if shown else f"{abs(shown):f}"


def _printable(text: str) -> str:
    """Replace control characters, so that users' text cannot break a line or send terminal escapes."""
    return text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)


def _joined(lines: Sequence[str]) -> str:
    return "\n".join(lines) + "\n"
