"""What an operator can ask of the books, whether or not a service is running."""

from collections.abc import Callable, Collection
from datetime import date

from msgspec import Struct

from tickdex.engine.errors import InputError
from tickdex.engine.times import local_date, local_instant
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import CloseRequest, ClosingJob
from tickdex.service.closing.price_coverage import zone_of
from tickdex.service.closing.restatement import Correction, Restatement, RestateRequest
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.models import Decision, OfficialClose


class Unclosed(Struct, frozen=True):
    index: str
    day: date
    reason: str
    bad_input: bool  # it needs --force, or a correction, rather than time


class CloseResult(Struct, frozen=True):
    closes: list[OfficialClose]
    unclosed: list[Unclosed]


def outcome(job: ClosingJob, request: CloseRequest) -> CloseResult:
    """Of the days left open, those that were asked for: up to the date, or else all that have begun."""
    unclosed = []
    for name, wait in job.pending.items():
        rulebook, closing = job.index_store.states[name].rulebook, job.index_store.workspace.settings.closing
        today = local_date(job.now, zone_of(rulebook, closing))
        hours = rulebook.hours if rulebook.is_intraday else None
        begun = bool(hours and job.now >= local_instant(wait.day, hours.timezone, hours.opens))
        if wait.day <= request.date if request.date else (begun or not wait.early):
            remedy = ". Use --force to close it now" if wait.day <= today else ", and it has not begun"
            bad_input = wait.early or bool(wait.error or job.index_store.states[name].problem)
            unclosed.append(Unclosed(name, wait.day, wait.reason + (remedy if wait.early else ""), bad_input))
    for name, state in job.index_store.states.items():
        if state.problem and state.close and not state.opening and request.index in (None, name):
            day = job.index_store.formulas[name].calendar.shift(state.close.day, 1)
            if day <= (request.date or date.max):
                unclosed.append(Unclosed(name, day, state.problem, True))
    return CloseResult(job.closed, unclosed)


def restate(
    index_store: IndexStore,
    fresh: WorkspaceData,
    request: RestateRequest,
    now: int,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Correction]:
    """All revisions are stored in one transaction, and the indices go on from them."""
    workspace = WorkspaceData(fresh.path, index_store.workspace.settings, fresh.rulebooks, fresh.market)
    restatement = Restatement(workspace, index_store.record, request, now, progress)
    if restatement.entries:
        index_store.commit(restatement.entries, {}, restatement.announcements)
        index_store.reload(workspace, reread=True)
    return restatement.changes


def check_decision(decision: Decision, workspace: WorkspaceData, disrupted: Collection[str]) -> None:
    if not (decision.operator.strip() and decision.reason.strip()):
        raise InputError("a decision needs an operator's name and a reason", "Give --by and --reason.")
    if decision.action == "override" and not (decision.price and 0 < decision.price < float("inf")):
        raise InputError(f"{decision.price} is no price", "Give a number above 0.")
    if decision.action in ("disrupt", "resume") and decision.subject:
        workspace.with_dependencies(decision.subject)
    if decision.action == "resume" and not (decision.subject in disrupted if decision.subject else disrupted):
        remedy = (
            "All indices were disrupted together: leave out --index."
            if "" in disrupted
            else "Nothing to end."
        )
        raise InputError(f"no disruption is declared for {decision.subject or 'any index'}", remedy)
