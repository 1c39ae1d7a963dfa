"""Commands on the record while no service runs. Their messages wait in the outbox until one does."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from tickdex.engine.errors import TickdexError
from tickdex.engine.live.dtypes import DayRanges
from tickdex.service.closing import commands
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import CloseRequest, ClosingJob
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.intraday.decisions import check_decision
from tickdex.service.intraday.disruptions import disruptions_of, still_disrupted
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.journal import journal_days
from tickdex.store.journal_reader import last_trades
from tickdex.store.models import Decision
from tickdex.store.paths import StatePaths
from tickdex.store.record import Record

Progress = Callable[[int, int], None]


def close(workspace: WorkspaceData, request: CloseRequest, progress: Progress) -> commands.CloseResult:
    journal, now = StatePaths(workspace.path).journal, time.time_ns()
    with closing(Record.of(workspace.path)) as record:
        index_store = IndexStore(workspace, record)
        disrupted = still_disrupted(disruptions_of(record.decisions()))
        ranges = _ranges(index_store, journal, now) if journal_days(journal) else {}
        job = ClosingJob(
            index_store, now, partial(last_trades, journal), ranges, disrupted, request, progress
        ).run()
        _write_files(index_store)
        return commands.outcome(job, request)


def restate(workspace: WorkspaceData, request: RestateRequest, progress: Progress) -> list[Correction]:
    with closing(Record.of(workspace.path)) as record:
        index_store = IndexStore(workspace, record)
        changes = commands.restate(index_store, workspace, request, time.time_ns(), progress)
        _write_files(index_store)
        return changes


def decide(path: Path, decision: Decision) -> Decision:
    if decision.action not in ("disrupt", "resume"):
        raise TickdexError(f"no service is running on {path}, so there is no live price to decide on")
    workspace = WorkspaceData.open(path)
    with closing(Record.of(path)) as record:
        decision = replace(decision, time=time.time_ns())
        check_decision(decision, workspace, still_disrupted(disruptions_of(record.decisions())))
        record.add_decision(decision)
    return decision


def _write_files(index_store: IndexStore) -> None:
    files = EndOfDayWriter(index_store)
    files.write_all()
    if files.error:
        raise TickdexError(f"the closes are recorded, but {files.error}")


def _ranges(index_store: IndexStore, journal: Path, now: int) -> DayRanges:
    """The open, high and low of days that a service calculated, but stopped before closing."""
    from tickdex.engine.live.session import SessionFactory
    from tickdex.engine.ticks import Symbols
    from tickdex.service.intraday.recovery import RebuiltCalculator, files_for, ranges_of

    symbols, workspace = Symbols(), index_store.workspace
    factory = SessionFactory(workspace.market, symbols)
    states = [state for state in index_store.states.values() if state.rulebook.is_intraday]
    sessions = [factory.of(a.rulebook, a.opening, workspace.rulebooks) for a in states if a.opening]
    rebuilt = RebuiltCalculator(sessions, sessions, disruptions_of(index_store.record.decisions()))
    rebuilt.read(files_for(journal, sessions, now), symbols)
    rebuilt.advance(now)
    return ranges_of(rebuilt.calculator)
