"""An operator's close and restatement, which run the same way with or without a service."""

from collections.abc import Callable
from datetime import date, timedelta

from tickdex.engine.errors import TickdexError
from tickdex.engine.times import local_date
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import ClosingJob
from tickdex.service.closing.price_coverage import zone_of
from tickdex.service.closing.requests import CloseRequest, CloseResult, Unclosed
from tickdex.service.closing.restatement import Correction, Restatement, RestateRequest


def outcome(job: ClosingJob, request: CloseRequest) -> CloseResult:
    """What was closed, and which of the days asked for were not: those up to the date, or else all begun."""
    unclosed = []
    for name, pending in job.pending.items():
        rulebook, closing = job.index_store.states[name].rulebook, job.index_store.workspace.settings.closing
        today = local_date(job.now, zone_of(rulebook, closing))
        hours = rulebook.hours if rulebook.is_intraday else None
        begun = bool(hours and job.now >= hours.start_of(pending.day))
        if pending.day <= request.date if request.date else (begun or not pending.early):
            remedy = ". Use --force to close it now" if pending.day <= today else ", and it has not begun"
            sources = (name, *job.index_store.workspace.dependencies.ancestors(name))
            broken = any(job.index_store.states[each].problem for each in sources)
            bad_input = pending.early or bool(pending.error) or broken
            unclosed.append(
                Unclosed(name, pending.day, pending.reason + (remedy if pending.early else ""), bad_input)
            )
    for name, state in job.index_store.states.items():
        if state.problem and state.close and not state.opening and request.index in (None, name):
            formula = job.index_store.formulas.get(name)
            day = formula.calendar.shift(state.close.day, 1) if formula else state.close.day + timedelta(1)
            if day <= (request.date or date.max):
                unclosed.append(Unclosed(name, day, state.problem, True))
    return CloseResult(job.closed, unclosed)


def restate(
    index_store: IndexStore,
    request: RestateRequest,
    now: int,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Correction]:
    """All revisions are stored in one transaction, and the indices go on from them."""
    index_store.refresh(now)
    if problem := index_store.reloader.tables_problem:
        raise TickdexError(f"nothing was restated: {problem}")
    workspace, record = index_store.own(index_store.whole), index_store.record
    restatement = Restatement(workspace, index_store.choice, record, request, now, progress)
    if restatement.entries:
        restatement.recalculate_ranges()
        index_store.commit(restatement.entries, {}, restatement.announcements)
        index_store.apply_files(reread=True)
    return restatement.changes
