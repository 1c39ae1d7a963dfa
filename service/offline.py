"""Commands on the books while no service runs. Their messages wait in the outbox for the next one."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from tickdex.engine.errors import TickdexError
from tickdex.service.closing import commands
from tickdex.service.closing.eod_files import EndOfDay
from tickdex.service.closing.index_store import Keeper
from tickdex.service.closing.job import ClosingJob, Ranges, Trigger
from tickdex.service.closing.restatement import Change, Request
from tickdex.service.intraday.disruptions import disruptions_of, still_disrupted
from tickdex.service.workspace.loader import Workspace
from tickdex.store.journal import journal_days
from tickdex.store.journal_reader import last_trades
from tickdex.store.models import Decision
from tickdex.store.record import Record

Progress = Callable[[int, int], None]


def close(workspace: Workspace, trigger: Trigger, progress: Progress) -> commands.Closed:
    journal, now = workspace.path / "state" / "journal", time.time_ns()
    with closing(Record.of(workspace.path)) as record:
        keeper = Keeper(workspace, record)
        disrupted = still_disrupted(disruptions_of(record.decisions()))
        ranges = _ranges(keeper, journal, now) if journal_days(journal) else {}
        job = ClosingJob(
            keeper, now, partial(last_trades, journal), ranges, disrupted, trigger, progress
        ).run()
        _write_files(keeper)
        return commands.outcome(job, trigger)


def restate(workspace: Workspace, request: Request, progress: Progress) -> list[Change]:
    with closing(Record.of(workspace.path)) as record:
        keeper = Keeper(workspace, record)
        changes = commands.restate(keeper, workspace, request, time.time_ns(), progress)
        _write_files(keeper)
        return changes


def decide(path: Path, decision: Decision) -> Decision:
    if decision.action not in ("disrupt", "resume"):
        raise TickdexError(f"no service is running on {path}, so there is no live price to decide on")
    workspace = Workspace.open(path)
    with closing(Record.of(path)) as record:
        decision = replace(decision, time=time.time_ns())
        commands.check_decision(decision, workspace, still_disrupted(disruptions_of(record.decisions())))
        record.note(decision)
    return decision


def _write_files(keeper: Keeper) -> None:
    files = EndOfDay(keeper)
    files.write_all()
    if files.error:
        raise TickdexError(f"the closes are recorded, but {files.error}")


def _ranges(keeper: Keeper, journal: Path, now: int) -> Ranges:
    """The open, high and low of days that a service calculated, but did not live to close."""
    from tickdex.engine.live.session import Sessions
    from tickdex.engine.ticks import Symbols
    from tickdex.service.intraday.recovery import Recovery, files_for, ranges_of

    symbols, workspace = Symbols(), keeper.workspace
    maker = Sessions(workspace.market, symbols)
    accounts = [account for account in keeper.accounts.values() if account.rulebook.is_intraday]
    sessions = [maker.of(a.rulebook, a.opening, workspace.rulebooks) for a in accounts if a.opening]
    recovery = Recovery(sessions, sessions, disruptions_of(keeper.record.decisions()))
    recovery.read(files_for(journal, sessions, now), symbols)
    recovery.advance(now)
    return ranges_of(recovery.calculator)
