"""Compare an index's closes with published ones, and list its events on the days when they diverge."""

import logging
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from pathlib import Path

from msgspec.structs import asdict, replace

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.explanation import explain
from tickdex.engine.history import closes
from tickdex.engine.reconciliation import Comparison, compare
from tickdex.feeds.published_levels import read_levels
from tickdex.service.reports.day_lookup import IndexDay, find
from tickdex.service.reports.line_text import described
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.record import Record

log = logging.getLogger(__name__)


class Reconciliation(Comparison, frozen=True, kw_only=True):
    """Our closes come from the record up to `recorded_until`. Later ones are calculated from the tables."""

    index: str
    file: str
    recorded_until: date | None
    our_span: tuple[date, date]
    their_span: tuple[date, date]

    def rows(self) -> list[dict[str, object]]:
        """One row for each day of the common date range, including days that only one side has."""
        marks = {gap.closed: "closes" for gap in self.gaps} | {gap.date: "opens" for gap in self.gaps}
        events = {gap.date: " | ".join(gap.events) for gap in self.gaps}
        rows = [
            asdict(day) | {"gap": marks.get(day.date), "events": events.get(day.date)} for day in self.days
        ]
        rows += [{"date": day, "gap": "only_ours"} for day in self.only_ours]
        rows += [{"date": day, "gap": "only_theirs"} for day in self.only_theirs]
        return sorted(rows, key=lambda row: str(row["date"]))


def reconciliation(
    workspace: WorkspaceData,
    index: str,
    file: Path,
    record: Record | None = None,
    *,
    tolerance: Decimal,
    series: str | None = None,
) -> Reconciliation:
    recorded = (
        {each.day: each.level for each in record.closes(index) if each.level is not None} if record else {}
    )
    if not recorded:
        workspace.with_dependencies(index)  # report an unknown id before any error in the file
    theirs = read_levels(file, workspace.settings.tables.of(file), index, series)
    until = max(recorded, default=None)
    calculated = _calculated(workspace, index, until) if until is None or max(theirs) > until else {}
    ours = recorded | {day: found.close.level for day, found in calculated.items()}
    if not ours.keys() & theirs.keys():
        span = f"closes from {min(ours)} to {max(ours)}" if ours else "no close yet"
        cause = f"no day in common: the file runs from {min(theirs)} to {max(theirs)}, and {index} has {span}"
        raise InputError(cause, "Give a file that covers those days.", Origin(str(file)))
    comparison = compare(ours, theirs, tolerance)

    def events(since: date | None, last: date) -> Iterator[str]:
        """The events after `since`, up to `last`. A file that skips days can show a gap after its cause."""
        for day in [day for day in ours if since < day <= last] if since else [last]:
            found = calculated.get(day) or find(workspace, index, day, record)
            yield from (f"{day} {event}" for event in _events(found, with_prices=day == last))

    gaps = [replace(gap, events=tuple(events(gap.since, gap.date))) for gap in comparison.gaps]
    return Reconciliation(
        **asdict(replace(comparison, gaps=gaps)),
        index=index,
        file=str(file),
        recorded_until=until,
        our_span=(min(ours), max(ours)),
        their_span=(min(theirs), max(theirs)),
    )


def _calculated(workspace: WorkspaceData, index: str, after: date | None) -> dict[date, IndexDay]:
    found = {}
    try:
        for day in closes(workspace.with_dependencies(index), workspace.market):
            if day.index == index and day.close.day > (after or date.min):
                found[day.close.day] = IndexDay(day.formula, day.opening, day.close)
    except InputError as error:
        if after is None:
            raise
        log.warning("not every day after the record's last can be calculated: %s", error)
    return found


def _events(found: IndexDay, with_prices: bool) -> Iterator[str]:
    """Actions and rebalances, and the prices that were not the day's official closes."""
    lines = explain(found.formula, found.opening, found.close) if found.opening else []
    for line in lines:
        if line.kind in ("action", "rebalance") or (with_prices and line.source not in (None, "close")):
            yield " ".join(filter(None, (line.kind, line.id, described(line))))
