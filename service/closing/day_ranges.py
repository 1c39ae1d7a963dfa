"""A past day's open, high and low, calculated again from the journal."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from tickdex.engine.formulas.base import Opening
from tickdex.engine.live.dtypes import DayRanges
from tickdex.engine.live.session import SessionFactory
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols
from tickdex.service.intraday.disruptions import disruptions_of
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.journal import extents, journal_days
from tickdex.store.models import OfficialClose
from tickdex.store.paths import StatePaths
from tickdex.store.record import Record

Rolled = tuple[Rulebook, Opening[Any]]


def with_range(official: OfficialClose, day_range: tuple[int, ...]) -> OfficialClose:
    """An empty range is that of a day on which nothing traded."""
    opened, high, low = [Decimal(f"{whole}e-{day_range[0]}") for whole in day_range[1:]] or (None, None, None)
    return replace(official, open=opened, high=high, low=low)


def ranges_from_journal(
    workspace: WorkspaceData, record: Record, days: Iterable[Rolled], now: int
) -> DayRanges:
    """Of those of these days that the journal has. An input that is not among them opens as recorded."""
    journal = StatePaths(workspace.path).journal
    journalled = {day + timedelta(shift) for day in journal_days(journal) for shift in (-1, 0, 1)}
    by_day: dict[date, dict[str, Rolled]] = defaultdict(dict)
    for rulebook, opening in days:
        if rulebook.is_intraday and opening.day in journalled:
            by_day[opening.day][rulebook.id] = rulebook, opening
    ranges: dict[tuple[str, date], tuple[int, ...]] = {}
    for day, given in by_day.items():
        # Imported late, so that a close with no journal does not load the compiled loops.
        from tickdex.service.intraday.recovery import RebuiltCalculator, ranges_of

        symbols = Symbols()
        factory = SessionFactory(workspace.market, symbols)
        rolled = (
            given.get(name) or record.opening(name, day) for name in workspace.dependencies.ordered(given)
        )
        sessions = [factory.of(*each, workspace.rulebooks) for each in rolled if each and each[0].is_intraday]
        rebuilt = RebuiltCalculator(sessions, sessions, disruptions_of(record.decisions()))
        first = min(session.opening.previous_day for session in sessions)
        rebuilt.read(extents(journal, first, day + timedelta(1)), symbols)
        rebuilt.advance(now)
        ranges |= ranges_of(sessions, rebuilt.calculator.state.indices)
    return ranges
