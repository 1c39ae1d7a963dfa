"""What an operator can ask of the books, whether or not a service is running."""

from collections.abc import Callable, Collection
from datetime import date

from msgspec import Struct

from tickdex.engine.errors import InputError
from tickdex.engine.times import local_date, local_instant
from tickdex.service.closing.index_store import Keeper
from tickdex.service.closing.job import ClosingJob, Trigger
from tickdex.service.closing.price_coverage import zone_of
from tickdex.service.closing.restatement import Change, Request, Restatement
from tickdex.service.workspace.loader import Workspace
from tickdex.store.models import Decision, Official


class Unclosed(Struct, frozen=True):
    index: str
    day: date
    reason: str
    bad_input: bool  # it needs --force, or a correction, rather than time


class Closed(Struct, frozen=True):
    closes: list[Official]
    unclosed: list[Unclosed]


def outcome(job: ClosingJob, trigger: Trigger) -> Closed:
    """Of the days left open, those that were asked for: up to the date, or else all that have begun."""
    unclosed = []
    for name, wait in job.waits.items():
        rulebook, closing = job.keeper.accounts[name].rulebook, job.keeper.workspace.settings.closing
        today = local_date(job.now, zone_of(rulebook, closing))
        hours = rulebook.hours if rulebook.is_intraday else None
        begun = bool(hours and job.now >= local_instant(wait.day, hours.timezone, hours.opens))
        if wait.day <= trigger.date if trigger.date else (begun or not wait.early):
            remedy = ". Use --force to close it now" if wait.day <= today else ", and it has not begun"
            bad_input = wait.early or bool(wait.error or job.keeper.accounts[name].problem)
            unclosed.append(Unclosed(name, wait.day, wait.reason + (remedy if wait.early else ""), bad_input))
    for name, account in job.keeper.accounts.items():
        if account.problem and account.close and not account.opening and trigger.index in (None, name):
            day = job.keeper.formulas[name].calendar.shift(account.close.day, 1)
            if day <= (trigger.date or date.max):
                unclosed.append(Unclosed(name, day, account.problem, True))
    return Closed(job.closed, unclosed)


def restate(
    keeper: Keeper,
    fresh: Workspace,
    request: Request,
    now: int,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Change]:
    """All revisions are stored in one transaction, and the indices go on from them."""
    workspace = Workspace(fresh.path, keeper.workspace.settings, fresh.rulebooks, fresh.market)
    restatement = Restatement(workspace, keeper.record, request, now, progress)
    if restatement.entries:
        keeper.commit(restatement.entries, {}, restatement.announcements)
        keeper.take_on(workspace, reread=True)
    return restatement.changes


def check_decision(decision: Decision, workspace: Workspace, disrupted: Collection[str]) -> None:
    if not (decision.operator.strip() and decision.reason.strip()):
        raise InputError("a decision needs an operator's name and a reason", "Give --by and --reason.")
    if decision.action == "override" and not (decision.price and 0 < decision.price < float("inf")):
        raise InputError(f"{decision.price} is no price", "Give a number above 0.")
    if decision.action in ("disrupt", "resume") and decision.subject:
        workspace.pick(decision.subject)
    if decision.action == "resume" and not (decision.subject in disrupted if decision.subject else disrupted):
        remedy = (
            "All indices were disrupted together: leave out --index."
            if "" in disrupted
            else "Nothing to end."
        )
        raise InputError(f"no disruption is declared for {decision.subject or 'any index'}", remedy)
