"""Each index's last close and next opening, kept in step with the record, the rulebooks and the tables.

Everything here blocks, and runs in one worker thread at a time. The event loop only reads `states`,
which is safe since the mapping is replaced whole and its values are immutable.
"""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Any

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.formulas.registry import incompatible_changes
from tickdex.engine.history import roll
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.rulebooks import RulebookSet
from tickdex.service.pacing import paced
from tickdex.service.workspace.loader import (
    WorkspaceData,
    invalid_rulebooks,
)
from tickdex.service.workspace.reloader import Fingerprints, Reloader
from tickdex.store.models import OfficialClose, StoredClose, same_position
from tickdex.store.record import Record

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IndexState:
    """An index has no close before its start date, and no opening if it has ended or cannot be rolled."""

    rulebook: Rulebook
    official: OfficialClose | None = None
    close: Close[Any] | None = None
    opening: Opening[Any] | None = None
    problem: str | None = None  # while there is one, no close is recorded


class IndexStore:
    def __init__(self, workspace: WorkspaceData, record: Record, seen: Fingerprints | None = None) -> None:
        """`seen` are the fingerprints from before the workspace was read."""
        self.workspace = workspace
        self.record = record
        self.states: Mapping[str, IndexState] = {}
        self.formulas: Mapping[str, Formula[Any]] = {}
        self.rulebook_problems: list[str] = []
        self.reloader = Reloader(workspace, seen)
        # Closes of the running job that are not in the record yet, but that dependents may already use.
        self.unstored: dict[tuple[str, date], Decimal] = {}
        self.stored: list[OfficialClose] = []  # closes to announce; the scheduler empties it
        # Called with closes, and those to announce, before they are stored. By raising, it refuses them.
        self.before_commit: Callable[[Sequence[StoredClose], Sequence[OfficialClose]], None] = (
            lambda entries, announced: None
        )
        self.interrupted = False  # asks a long closing job to store what it has, and stop
        self.reload(workspace)

    @property
    def whole(self) -> WorkspaceData:
        """The workspace with every index, those of other shards too."""
        return self.workspace

    def own(self, workspace: WorkspaceData) -> WorkspaceData:
        """A workspace with only the indices that this node calculates."""
        return workspace

    def refresh(self) -> None:
        """Reread the files that have changed. A broken one is reported, and what ran before goes on."""
        market = self.workspace.market
        self.reloader.reload(self._apply_files, lambda: self.interrupted)
        if self.workspace.market is not market:
            _note_late_closes(self.states.values(), market, self.workspace.market)

    def reload(
        self, workspace: WorkspaceData, problems: Mapping[str, str] | None = None, reread: bool = False
    ) -> None:
        """Roll every index anew from its last close; with `reread`, from the one in the record."""
        states = {name: self._state(rules, reread) for name, rules in paced(workspace.rulebooks.items())}
        conflicts = []
        for name, rulebook in workspace.rulebooks.items():
            if states[name].close and (keys := incompatible_changes(states[name].rulebook, rulebook)):
                conflicts.append(
                    f"{name}: {' and '.join(keys)} changed, but it has recorded closes, so it keeps its old"
                    " rules. Recalculate them with `tickdex restate`, or give the new index another id."
                )
            elif states[name].rulebook is not rulebook:
                states[name] = replace(states[name], rulebook=rulebook)
        rulebooks = {name: state.rulebook for name, state in states.items()}
        formulas = DependencyGraph(rulebooks, workspace.market).bind(self.level)
        rolled = {name: self.rolled(states[name], formula) for name, formula in paced(formulas.items())}
        for name, problem in (problems or {}).items():
            rolled[name] = replace(rolled[name], problem=problem)
        self.commit([], rolled)
        self.states, self.formulas, self.rulebook_problems = rolled, formulas, conflicts
        self.workspace = replace(workspace, rulebooks={name: rulebooks[name] for name in formulas})

    def level(self, index: str, day: date) -> Decimal | None:
        return self.unstored[index, day] if (index, day) in self.unstored else self.record.level(index, day)

    def rolled(self, state: IndexState, formula: Formula[Any], day: date | None = None) -> IndexState:
        """An opening that has not changed stays the same object, so that its live session is kept."""
        if state.close is None:
            return replace(state, problem=None)
        try:
            opening = roll(formula, state.close, day)
        except InputError as error:
            return replace(state, opening=None, problem=str(error))
        unchanged = opening and state.opening and same_opening(state.rulebook, opening, state.opening)
        return replace(state, opening=state.opening if unchanged else opening, problem=None)

    def commit(
        self,
        entries: Sequence[StoredClose],
        states: Mapping[str, IndexState],
        announce: Iterable[OfficialClose] = (),
    ) -> None:
        """Store closes with the rolls that follow them; only then do the states change."""
        announced, closed = list(announce), {entry.official.index for entry in entries}
        openings = []
        for name, new in states.items():
            old = self.states.get(name)
            if new.opening and (
                name in closed or not old or (old.opening is not new.opening or old.rulebook != new.rulebook)
            ):
                openings.append((new.rulebook, new.opening))
        if entries or announced:
            self.before_commit(entries, announced)
        if entries or openings or announced:
            self.record.store(entries, paced(openings), announced)
        self.states = {**self.states, **states}
        self.stored += announced

    def _state(self, rulebook: Rulebook, reread: bool) -> IndexState:
        known = self.states.get(rulebook.id)
        if known and not reread:
            return known
        entry = self.record.last_entry(rulebook.id)
        if entry is None:
            return IndexState(rulebook)
        recorded = rulebook if entry.rules == rulebook.text else entry.rulebook
        comparable = known and known.rulebook.formula == recorded.formula
        return IndexState(
            recorded, entry.official, entry.close(), known.opening if known and comparable else None
        )

    def _apply_files(self, rulebook_set: RulebookSet, market: Market) -> None:
        workspace = replace(self.workspace, market=market)
        running = workspace.rulebooks
        # A file that cannot be read may be any index's, so while there is one, no index is removed.
        rulebooks = {**(running if rulebook_set.problems else {}), **rulebook_set.rulebooks}
        reported, blocked = [str(problem) for problem in rulebook_set.problems], {}
        for name, error in invalid_rulebooks(
            replace(rulebook_set, rulebooks=dict(rulebooks)), workspace.market
        ):
            if rulebooks[name] == running.get(name):
                blocked[name] = str(error)
                continue
            reported.append(str(error))
            rulebooks.pop(name)
            rulebooks |= {name: running[name]} if name in running else {}
        self.reload(replace(workspace, rulebooks=rulebooks), blocked)
        self.rulebook_problems = reported + self.rulebook_problems


def same_opening(rulebook: Rulebook, one: Opening[Any], other: Opening[Any]) -> bool:
    days = [(each.day, each.previous_day, each.previous_level) for each in (one, other)]
    return days[0] == days[1] and same_position(rulebook, one.position, other.position)


def _note_late_closes(states: Iterable[IndexState], old: Market, new: Market) -> None:
    late = []
    for official in (state.official for state in paced(states) if state.official):
        names = [name for name, source in official.fallbacks.items() if source != "last_fixing"]
        if names and len(new.prices.lacking(names, official.day)) < len(
            old.prices.lacking(names, official.day)
        ):
            late.append(official.index)
    if late:
        shown = ", ".join(late[:5]) + (" and others" if late[5:] else "")
        log.warning("official closes have come after %s closed without them: see `tickdex restate`", shown)
