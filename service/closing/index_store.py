"""Each index's last close and next opening, kept in step with the record, the rulebooks and the tables.

Everything here blocks, and runs in one worker thread at a time. The loop only reads `states`, whose
values are immutable and which is replaced whole.
"""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Any

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.formulas.registry import ErrorContext, bind
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import NEVER
from tickdex.feeds import tables
from tickdex.feeds.rulebooks import RulebookSet, read_rulebooks
from tickdex.feeds.tables.folder import is_being_written
from tickdex.service.pacing import paced
from tickdex.service.workspace.loader import (
    Fingerprints,
    WorkspaceData,
    fingerprints,
    invalid_rulebooks,
    last_change,
    rulebooks_fingerprint,
    tables_fingerprint,
)
from tickdex.store.models import OfficialClose, StoredClose, same_position
from tickdex.store.record import Record

log = logging.getLogger(__name__)

_READINGS = 3
_PATIENCE = 10.0  # seconds for each, with a file that keeps growing


@dataclass(frozen=True)
class IndexState:
    """Before its start date an index has no close; one that has ended, or cannot be rolled, no opening."""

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
        self.tables_problem: str | None = None
        self.rulebook_problems: list[str] = []
        self.unstored: dict[tuple[str, date], Decimal] = {}  # closes that followers may already use
        self.stored: list[OfficialClose] = []  # for whoever announces closes, who empties it
        # Called with closes, and those to announce, before they are stored; by raising, it refuses them.
        self.before_commit: Callable[[Sequence[StoredClose], Sequence[OfficialClose]], None] = (
            lambda entries, news: None
        )
        self.interrupted = False  # asks a long closing job to store what it has, and stop
        self.changed = last_change(workspace.path) if seen else NEVER  # before this reading
        self._seen = seen
        self._rulebook_set = workspace.rulebook_set
        self._marks = seen[1] if seen else ()  # of the tables as last read without fault
        self.reload(workspace)

    def rulebooks_changed(self) -> bool:
        return self._seen is not None and rulebooks_fingerprint(self.workspace.path) != self._seen[0]

    def tables_changed(self) -> bool:
        return self._seen is not None and tables_fingerprint(self.workspace.path) != self._seen[1]

    def refresh(self) -> None:
        """Reread what has changed. What is broken is reported, and leaves in place what ran before."""
        if not any(self._reread() for _ in range(_READINGS)):
            self._seen, self.tables_problem = (None, ()), "the files keep changing while they are read"

    def _reread(self) -> bool:
        """Whether the files kept still meanwhile. One that is half written can look whole."""
        workspace, seen = self.workspace, fingerprints(self.workspace.path)
        if self._seen is None or seen == self._seen:
            return True
        patience = time.monotonic() + _PATIENCE
        while is_being_written(seen[1], time.time_ns()):
            if self.interrupted or time.monotonic() > patience:
                return False
            time.sleep(0.1)
            seen = fingerprints(workspace.path)
        market, problem = workspace.market, self.tables_problem
        if seen[1] != self._marks or problem:
            try:
                folder, earlier = workspace.path / "data", (market, self._marks)
                market, problem = tables.read_market(folder, workspace.settings.tables, earlier), None
            except (InputError, OSError) as error:
                problem = str(error)
        if self._rulebook_set is None or seen[0] != self._seen[0]:
            self._rulebook_set = read_rulebooks(workspace.path / "indices")
        if fingerprints(workspace.path) != seen:
            self._seen = (None, ())
            return False
        try:
            self._take_on_shelf(self._rulebook_set, replace(workspace, market=market))
        except InputError as error:
            problem = str(error)
        self._seen, self.tables_problem, self.changed = seen, problem, NEVER
        self._marks = self._marks if problem else seen[1]
        _note_late_closes(self.states.values(), workspace.market, market)
        return True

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
        formulas = bind(rulebooks, workspace.market, self.level)
        rolled = {name: self.rolled(states[name], formula) for name, formula in paced(formulas.items())}
        for name, problem in (problems or {}).items():
            rolled[name] = replace(rolled[name], problem=problem)
        self.commit([], rolled)
        self.states, self.formulas, self.rulebook_problems = rolled, formulas, conflicts
        self.workspace = replace(workspace, rulebooks={name: rulebooks[name] for name in formulas})

    def level(self, index: str, day: date) -> Decimal | None:
        return self.unstored[index, day] if (index, day) in self.unstored else self.record.level(index, day)

    def rolled(self, state: IndexState, formula: Formula[Any], day: date | None = None) -> IndexState:
        """An opening that comes out as it was stays the same object, and so does its session."""
        if state.close is None:
            return replace(state, problem=None)
        try:
            with ErrorContext(state.rulebook.id, state.close.day):
                day = day or formula.next_day(state.close)
                opening = formula.roll(state.close, day) if day else None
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
        """Store closes with the rolls that follow them; only then do the accounts change."""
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

    def _take_on_shelf(self, rulebook_set: RulebookSet, workspace: WorkspaceData) -> None:
        running = workspace.rulebooks
        # A file that cannot be read does not say whose it is, so while there is one, no index leaves.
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


def incompatible_changes(old: Rulebook, new: Rulebook) -> list[str]:
    """The keys that a recorded position cannot be carried across."""
    keys = [
        key
        for key in ("formula", "currency", "start_date", "start_level")
        if getattr(old, key) != getattr(new, key)
    ]
    if old.formula == new.formula == "bond" and old.return_type != new.return_type:
        keys.append("return_type")
    if old.decrement and new.decrement and old.decrement.underlying != new.decrement.underlying:
        keys.append("underlying")
    return keys
