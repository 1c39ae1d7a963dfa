"""Commands about reviews: when they fall, and what they select."""

import sys
from collections.abc import Iterator
from datetime import date, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tickdex.engine.errors import InputError, suggest
from tickdex.service.cli.common import AnyIndex, OneIndex, OutFile, WorkspacePath, date_option, output

if TYPE_CHECKING:
    from tickdex.engine.market import Market
    from tickdex.engine.rulebook import Rulebook
    from tickdex.engine.selection.proposal import Proposal
    from tickdex.service.reports.rebalance_preview import MembershipHistory

_SCHEDULE_COLUMNS = ("index", "selection_day", "rebalance_day", "change", "may_move")


def select_command(
    workspace: WorkspacePath,
    index: OneIndex,
    day: Annotated[date, date_option("--date", "The rebalance day.")],
    why: Annotated[
        str | None, typer.Option("--why", metavar="ID", help="Say why this candidate is in or out.")
    ] = None,
    out: OutFile = None,
) -> None:
    """Show the composition proposed for a rebalance day, with its adds and drops.

    \b
    Example:
      tickdex select my-indices --index MYIDX --date 2024-03-15 --why ACME
    """
    from tickdex.publishers.csv_text import csv_text
    from tickdex.service.reports.rebalance_preview import proposal_for
    from tickdex.service.workspace.loader import WorkspaceData

    opened = WorkspaceData.open(workspace)
    proposal = proposal_for(opened.with_dependencies(index), index, opened.market, day)
    text = csv_text(proposal.rows()) if why is None else _explained(proposal, why, opened.market) + "\n"
    with output(out) as file:
        file.write(text)
    if why is None:
        print(_summary(index, proposal), file=sys.stderr)


def schedule_command(
    workspace: WorkspacePath,
    index: AnyIndex = None,
    first: Annotated[date | None, date_option("--from", "The first day. Default: today.")] = None,
    last: Annotated[date | None, date_option("--to", "The last day. Default: a year on.")] = None,
    out: OutFile = None,
) -> None:
    """List the coming selection and rebalance days.

    \b
    Example:
      tickdex schedule my-indices --from 2024-01-01 --to 2024-12-31
    """
    from tickdex.engine.errors import ErrorContext
    from tickdex.engine.selection.schedule import add_months
    from tickdex.publishers.csv_text import csv_text
    from tickdex.service.reports.rebalance_preview import MembershipHistory
    from tickdex.service.workspace.loader import WorkspaceData

    first = first or datetime.now().astimezone().date()
    if not all(1900 < day.year < 2198 for day in (first, last or first)):
        raise InputError("no calendar reaches that far", "Give --from and --to in the years 1901 to 2197.")
    last = last or add_months(first, 12)
    if last < first:
        raise InputError(f"--to {last} is before the first day, {first}", "Give an earlier --from.")
    opened = WorkspaceData.open(workspace)
    rows: list[dict[str, Any]] = []
    for name, rulebook in opened.with_dependencies(index).items():
        if index in (None, name):
            pending = rulebook.schedule and rulebook.schedule.wait_for_exchanges
            held = MembershipHistory(
                opened.with_dependencies(name), name, opened.market, last if pending else date.min
            )
            with ErrorContext(name):
                rows += _reviews(rulebook, opened.market, held, first, last)
    with output(out) as file:
        rows.sort(key=lambda row: (row["rebalance_day"], row["index"]))
        file.write(csv_text(rows, _SCHEDULE_COLUMNS))


def _reviews(
    rulebook: "Rulebook", market: "Market", members: "MembershipHistory", first: date, last: date
) -> Iterator[dict[str, Any]]:
    from tickdex.engine.formulas.registry import rebalancer_of
    from tickdex.engine.selection.proposal import Review

    rebalancer = rebalancer_of(rulebook, market)
    supplied = {day for day in rulebook.supplied(market) if day > rulebook.start_date}
    reviews = {day: Review(None, day) for day in supplied if first <= day <= last}
    for review in rebalancer.reviews(first, last, members.on(first)):
        if review.may_move and review.selection_day and review.selection_day > first:
            then = review.selection_day
            review = rebalancer.reviews(then, then, members.on(then))[-1]
        reviews[review.rebalance_day] = review
    change = "prune" if rulebook.schedule and rulebook.schedule.prune else "select"
    change = "reset" if rulebook.weighting and rulebook.weighting.by == "supplied" else change
    change = "to be supplied" if change == "select" and not rulebook.selection else change
    for day, review in reviews.items():
        may_move = review.may_move and day > (market.prices.last_day or date.min)
        cells = (review.selection_day, day, "supplied" if day in supplied else change, str(may_move).lower())
        yield dict(zip(_SCHEDULE_COLUMNS, (rulebook.id, *cells), strict=True))


def _summary(index: str, proposal: "Proposal") -> str:
    source = "supplied" if proposal.supplied else f"selected on {proposal.selection_day}"
    lines = [f"{index}: {len(proposal.rows())} members after the close of {proposal.rebalance_day}, {source}"]
    for label, names in (("adds", proposal.adds), ("drops", proposal.drops)):
        lines.append(f"{label} ({len(names)}): {' '.join(names)}".rstrip(": "))
    return "\n".join(lines)


def _explained(proposal: "Proposal", name: str, market: "Market") -> str:
    for row in proposal.rows():
        if row["id"] == name:
            size = "amount" if "amount" in row else "weight"
            note = f": {why}" if (why := proposal.composition.notes.get(name)) else ""
            how = "is in the supplied composition" if proposal.supplied else "is selected"
            return f"{name} {how} for {proposal.rebalance_day}, with {size} {row[size]:f}{note}."
    if name in proposal.removed:
        return f"{name} is out at {proposal.removed[name]}."
    if name not in market.instruments:
        raise InputError(f"unknown instrument {name!r}", suggest(name, market.instruments))
    if proposal.supplied:
        return f"{name} is not in the composition supplied for {proposal.rebalance_day}."
    return f"{name} is no candidate: it is {'a' if name in market.bonds else 'no'} bond."
