"""Commands on the record while no service runs. Their messages wait in the outbox until one does."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from tickdex.engine.errors import TickdexError
from tickdex.service.closing import commands
from tickdex.service.closing.day_trades import DayTrades
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.closing.future_rows import latest_date, without_future_rows
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import ClosingJob
from tickdex.service.closing.requests import CloseRequest, CloseResult
from tickdex.service.closing.restatement import Correction, Restatement, RestateRequest
from tickdex.service.closing.runnable import refuse_if_no_index
from tickdex.service.intraday.decision_writer import recover_decisions
from tickdex.service.intraday.decisions import check_decision
from tickdex.service.intraday.disruptions import disruptions_of, still_disrupted
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.rulebook_choice import RulebookChoice, choose_rulebooks, recorded_rulebooks
from tickdex.store.models import Decision
from tickdex.store.paths import StatePaths
from tickdex.store.record import Record

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]


def close(workspace: WorkspaceData, request: CloseRequest, progress: Progress) -> CloseResult:
    now = time.time_ns()
    with _index_store(workspace, now) as index_store:
        disrupted = still_disrupted(disruptions_of(index_store.record.decisions()))
        trades = DayTrades(StatePaths(workspace.path).journal, index_store.workspace.market)
        job = ClosingJob(index_store, now, trades, {}, disrupted, request, progress).run()
        _write_files(index_store)
        return commands.outcome(job, request)


def restate(workspace: WorkspaceData, request: RestateRequest, progress: Progress) -> list[Correction]:
    now = time.time_ns()
    with _index_store(workspace, now) as index_store:
        changes = commands.restate(index_store, request, now, progress)
        _write_files(index_store)
        return changes


def preview_restatement(
    workspace: WorkspaceData, record: Record, request: RestateRequest, progress: Progress
) -> list[Correction]:
    """Stores nothing, so a service may be running."""
    now = time.time_ns()
    workspace, choice = _with_chosen_rules(workspace, record)
    market, _ = without_future_rows(workspace.market, latest_date(now, workspace))
    return Restatement(replace(workspace, market=market), choice, record, request, now, progress).changes


def decide(path: Path, decision: Decision) -> Decision:
    if decision.action not in ("disrupt", "resume"):
        raise TickdexError(f"no service is running on {path}, so there is no live price to decide on")
    workspace = WorkspaceData.for_service(path)
    refuse_if_no_index(workspace)
    with closing(Record.of(path)) as record:
        recover_decisions(record)
        decision = structs.replace(decision, time=time.time_ns())
        disrupted = still_disrupted(disruptions_of(record.decisions()))
        check_decision(decision, _with_chosen_rules(workspace, record)[0], disrupted)
        record.add_decision(decision)
    return decision


@contextmanager
def _index_store(workspace: WorkspaceData, now: int) -> Iterator[IndexStore]:
    refuse_if_no_index(workspace)
    with closing(Record.of(workspace.path)) as record:
        recover_decisions(record)
        index_store = IndexStore(workspace, record)
        index_store.refresh(now)
        faults = [fault.error for fault in index_store.workspace.market.faults]
        for problem in (
            *faults,
            *index_store.choice.problems,
            *index_store.future_rows,
            *index_store.misspelt,
        ):
            log.warning("left out: %s", problem)
        for name in index_store.removed:
            log.warning("%s has no rulebook any more, and is no longer calculated", name)
        yield index_store


def _with_chosen_rules(workspace: WorkspaceData, record: Record) -> tuple[WorkspaceData, RulebookChoice]:
    running = {name: rulebook for name, (_, rulebook) in recorded_rulebooks(record).items()}
    choice = choose_rulebooks(workspace.files, workspace.market, running)
    return replace(workspace, rulebooks=choice.rulebooks), choice


def _write_files(index_store: IndexStore) -> None:
    files = EndOfDayWriter(index_store)
    files.write_all()
    if files.error:
        raise TickdexError(f"the closes are recorded, but {files.error}")
