"""Find one day of one index, and the roll that follows it, in the record or by calculation."""

from collections import deque
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

from tickdex.engine.calendars import Calendars
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import NO_INPUTS, Close, Formula, Opening
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.history import closes, roll
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.exchange_cache import CACHED_EXCHANGES
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.models import OfficialClose
from tickdex.store.record import Record


@dataclass(frozen=True)
class IndexDay:
    """The start date has no opening, and a day calculated from the tables no `official`."""

    formula: Formula[Any]
    opening: Opening[Any] | None
    close: Close[Any]
    official: OfficialClose | None = None


def find(
    workspace: WorkspaceData, index: str, day: date, record: Record | None, revision: int | None = None
) -> IndexDay:
    known = [official.revision for official in record.revisions(index, day, day)] if record else []
    entry = (
        record.entry(index, day, known[-1] if revision is None else revision) if record and known else None
    )
    if entry and entry.official.level is None:
        cause = f"{index} on {day}: a restatement withdrew the day ({entry.official.reason})"
        raise InputError(cause, "Ask for an earlier revision.")
    if entry:
        return IndexDay(reader_formula(entry.rulebook, workspace), *entry.unpack(), entry.official)
    if revision is not None:
        listed = ", ".join(map(str, known))
        remedy = f"It has: {listed}." if known else "The day is not recorded; leave out the revision."
        raise InputError(f"the record has no revision {revision} of {index} on {day}", remedy)
    return _calculated(workspace, index, day)


def next_opening(
    found: IndexDay, workspace: WorkspaceData, record: Record | None
) -> tuple[Formula[Any], Opening[Any]]:
    """The index after the roll from this close."""
    formula, close, index = found.formula, found.close, found.formula.rulebook.id
    if record and found.official:
        if record.closes(index, close.day, close.day) != [found.official]:
            cause = f"revision {found.official.revision} of {index} on {close.day} has been replaced"
            raise InputError(cause, "Ask for the roll after the latest revision.")
        later = record.closes(index, close.day + timedelta(1))
        stored = record.opening(index, later[0].day if later else None)
        if stored and stored[1].previous_day == close.day:
            return reader_formula(stored[0], workspace), stored[1]
        # The service could not roll it; trying again says why.
        workspace.with_dependencies(index)  # refuses an index that has no rulebook any more
        formula = workspace.dependencies.formula_for(formula.rulebook, record.level, record.stored_close)
    if (opening := roll(formula, close)) is None:
        raise InputError(
            f"{index} on {close.day}: the index has ended, so it opens no more", "Ask for its close."
        )
    return formula, opening


def _calculated(workspace: WorkspaceData, index: str, day: date) -> IndexDay:
    rulebooks = workspace.with_dependencies(index)
    start, priced = rulebooks[index].start_date, workspace.market.last_day
    if day < start:
        raise InputError(f"{index} has no close on {day}: it starts on {start}", "Ask for a later day.")
    last = deque((each for each in closes(rulebooks, workspace.market, day) if each.index == index), 1)
    if last and last[0].close.day == day:
        return IndexDay(last[0].formula, last[0].opening, last[0].close)
    if priced is None or day > priced:
        reason = f"the prices end on {priced}" if priced else "there are no prices"
    elif last[0].formula.next_day(last[0].close) is None:
        reason = "it has ended"
    else:
        reason = "that is not one of its calculation days"
    remedy = f"Its last close before then is of {last[0].close.day}." if last else "Add closes to the prices."
    raise InputError(f"{index} has no close on {day}: {reason}", remedy)


def reader_formula(rulebook: Rulebook, workspace: WorkspaceData) -> Formula[Any]:
    """A formula to read stored positions with, whatever has become of the tables since."""
    market = workspace.market
    names = (rulebook.calendar, rulebook.schedule and rulebook.schedule.calendar)
    # A calendar that the tables no longer define becomes weekdays; no stored number depends on it.
    if gone := [name for name in names if name and market.calendars.get(name) is None]:
        weekdays = Calendars(
            {**market.calendars.overrides, **{name: {date.min: "closed"} for name in gone}}, CACHED_EXCHANGES
        )
        market = replace(market, calendars=weekdays)
    return DependencyGraph(workspace.rulebooks, market).formula_for(rulebook, NO_INPUTS.levels)
