"""Each index's last close and next opening, kept in step with the record, the rulebooks and the tables.

Everything here blocks, and runs in one worker thread at a time. The event loop only reads `states`,
which is safe since the mapping is replaced whole and its values are immutable.
"""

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
from tickdex.service.closing.faults import as_input_error, fault_of_roll
from tickdex.service.closing.future_rows import latest_date, without_future_rows
from tickdex.service.pacing import free_gradually, paced, yield_to_loop
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.reloader import Fingerprints, Reloader
from tickdex.service.workspace.rulebook_choice import RulebookChoice, choose_rulebooks, recorded_rulebooks
from tickdex.service.workspace.unusable_rows import misspelt_names, without_misdated
from tickdex.store.models import OfficialClose, StoredClose, same_position
from tickdex.store.record import Record, RecordError


@dataclass(frozen=True)
class IndexState:
    """An index has no close before its start date, and no opening if it has ended or cannot be rolled."""

    rulebook: Rulebook
    official: OfficialClose | None = None
    close: Close[Any] | None = None
    opening: Opening[Any] | None = None
    problem: str | None = None  # while there is one, no close is recorded

    @property
    def has_ended(self) -> bool:
        return self.close is not None and self.opening is None and self.problem is None

    @property
    def is_irregular(self) -> bool:
        return bool(self.problem or self.has_ended or (self.official and self.official.is_irregular))


class IndexStore:
    def __init__(self, workspace: WorkspaceData, record: Record, seen: Fingerprints | None = None) -> None:
        """`seen` are the fingerprints from before the workspace was read."""
        self.workspace = replace(workspace, rulebooks={})  # with the rules that this node's indices run on
        self.whole = self.workspace  # with the rules as the files have them, and those of other shards too
        self.record = record
        self.states: Mapping[str, IndexState] = {}
        self.formulas: Mapping[str, Formula[Any]] = {}  # lacks an index whose formula cannot be built
        self.choice = RulebookChoice({}, [])
        self.conflicts: list[str] = []  # rulebooks that cannot follow on from their recorded closes
        self.future_rows: list[str] = []  # what the tables have that is dated after the clock
        self.misspelt: list[str] = []  # rows whose index or instrument is nearly a known one
        self.irregular: Mapping[str, IndexState] = {}  # those of `states` that may need an alert
        self.reloader = Reloader(workspace, seen)
        # Closes of the running job that are not in the record yet, but that dependents may already use.
        self.unstored: dict[tuple[str, date], Close[Any]] = {}
        self.stored: list[OfficialClose] = []  # closes to announce; the scheduler empties it
        # Called with closes, and those to announce, before they are stored. By raising, it refuses them.
        self.before_commit: Callable[[Sequence[StoredClose], Sequence[OfficialClose]], None] = (
            lambda entries, announced: None
        )
        # Given a day and the time, until when a download may yet bring that day's closes.
        self.data_expected: Callable[[date, int], int] = lambda day, now: 0
        self.damage: str | None = None  # what could not be read from the record while running
        self.interrupted = False  # asks a long closing job to store what it has, and stop
        self._today = self._last_counted = date.max
        recorded = recorded_rulebooks(record, workspace.files.rulebooks)
        # Indices that have lost their rulebook, each with the day that it would have opened next.
        self.removed = {name: day for name, (day, _) in recorded.items()}
        self._running = {name: rulebook for name, (_, rulebook) in recorded.items()}
        self.apply_files()

    def own(self, workspace: WorkspaceData) -> WorkspaceData:
        """A workspace with only the indices that this node calculates."""
        return workspace

    def refresh(self, now: int | None = None) -> None:
        """Reread the files that have changed. With `now`, also leave out the rows that are dated after it."""
        if now is not None:
            self._today = latest_date(now, self.whole)
        self.reloader.reload(self._apply, lambda: self.interrupted)
        self._follow_clock()

    def start_at(self, now: int) -> None:
        """As `refresh`, for files that have only just been read."""
        self._today = latest_date(now, self.whole)
        self._follow_clock()

    def _follow_clock(self) -> None:
        if self._last_counted != self._counted_until(self.reloader.market):
            self.apply_files()

    def apply_files(self, reread: bool = False) -> None:
        """Start again from the files as last read; with `reread`, from the record's closes too."""
        self._apply(self.reloader.rulebook_set, self.reloader.market, reread)

    def reload(self, workspace: WorkspaceData, blocked: Mapping[str, InputError], reread: bool) -> None:
        """Roll every index anew from its last close; with `reread`, from the one in the record."""
        unread = [name for name in workspace.rulebooks if reread or name not in self.states]
        states = {name: self.states[name] for name in workspace.rulebooks if name in self.states}
        for name, entry in paced(zip(unread, self.record.last_entries(unread), strict=True)):
            states[name] = self._state(workspace.rulebooks[name], entry)
        states = {name: states[name] for name in workspace.rulebooks}
        conflicts = []
        for name, rulebook in workspace.rulebooks.items():
            if states[name].close and (keys := incompatible_changes(states[name].rulebook, rulebook)):
                conflicts.append(
                    f"{name}: {' and '.join(keys)} changed, but it has recorded closes, so it keeps its old"
                    " rules. Recalculate them with `tickdex restate`, or give the new index another id."
                )
            elif states[name].rulebook is not rulebook:
                states[name] = replace(states[name], rulebook=rulebook)
        graph = DependencyGraph({name: state.rulebook for name, state in states.items()}, workspace.market)
        formulas, failures = graph.bind_each(self.level, None, self.close_of)
        rulebooks, rolled = graph.ordered(graph.rulebooks), {}
        for name in paced(rulebooks):
            if name in formulas:
                rolled[name] = self.rolled(states[name], formulas[name])
            else:
                problem = str(as_input_error(name, failures[name]))
                rolled[name] = replace(
                    states[name], opening=self._earlier_opening(states[name]), problem=problem
                )
            if name in blocked:
                rolled[name] = replace(rolled[name], problem=str(blocked[name]))
        replaced = [*self.states.values(), *self.formulas.values()]
        self.commit([], rolled)
        self.states, self.formulas, self.conflicts = rolled, formulas, conflicts
        self.irregular = {name: state for name, state in self.irregular.items() if name in rolled}
        self.workspace = replace(workspace, rulebooks=rulebooks)
        free_gradually(replaced)

    def level(self, index: str, day: date) -> Decimal | None:
        return close.level if (close := self.unstored.get((index, day))) else self.record.level(index, day)

    def close_of(self, index: str, day: date) -> Close[Any] | None:
        return self.unstored.get((index, day)) or self.record.stored_close(index, day)

    def rolled(self, state: IndexState, formula: Formula[Any], day: date | None = None) -> IndexState:
        """An opening that has not changed stays the same object, so that its live session is kept."""
        if state.close is None:
            return replace(state, problem=None)
        opening = problem = None
        try:
            try:
                opening = roll(formula, state.close, day)
            except InputError as error:
                problem = str(error)
            fault = fault_of_roll(formula, state.close, opening) if opening or problem else None
        except RecordError:
            raise
        except Exception as error:
            return replace(state, opening=None, problem=str(as_input_error(state.rulebook.id, error)))
        if fault:  # the roll from when the tables were whole is the better guess
            return replace(state, opening=self._earlier_opening(state) or opening, problem=str(fault.error))
        unchanged = opening and state.opening and same_opening(state.rulebook, opening, state.opening)
        return replace(state, opening=state.opening if unchanged else opening, problem=problem)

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
            self.record.store(entries, openings, announced, yield_to_loop)
        self.states = {**self.states, **states}
        candidates = {**self.irregular, **states}
        self.irregular = {name: state for name, state in candidates.items() if state.is_irregular}
        self.stored += announced

    def _apply(self, files: RulebookSet, as_read: Market, reread: bool = False) -> None:
        market, future_rows = without_future_rows(as_read, self._today)
        market = without_misdated(market, {**self._running, **files.rulebooks})
        choice = choose_rulebooks(files, market, self._running)
        whole = replace(self.workspace, rulebooks=choice.rulebooks, market=market)
        next_days = self.removed | {name: s.opening.day for name, s in self.states.items() if s.opening}
        self.reload(self.own(whole), choice.blocked, reread)
        self.whole, self.choice, self.future_rows = whole, choice, future_rows
        self.removed = {name: day for name, day in next_days.items() if name not in whole.rulebooks}
        self._running = {**whole.rulebooks, **self.workspace.rulebooks}
        self._last_counted = self._counted_until(as_read)
        self.misspelt = list(misspelt_names(market, whole.rulebooks, {*files.ids, *self.removed}))

    def _counted_until(self, market: Market) -> date:
        """It changes when the clock reaches rows that were left out."""
        return min(self._today, max(each.last_day or date.min for each in (market.prices, market.fx.series)))

    def _state(self, rulebook: Rulebook, entry: StoredClose | None) -> IndexState:
        known = self.states.get(rulebook.id)
        if entry is None:
            return IndexState(rulebook)
        recorded = rulebook if entry.rules == rulebook.text else entry.rulebook
        comparable = known and known.rulebook.formula == recorded.formula
        return IndexState(
            recorded, entry.official, entry.close(recorded), known.opening if known and comparable else None
        )

    def _earlier_opening(self, state: IndexState) -> Opening[Any] | None:
        """The last roll from this close that was made, in this run or in an earlier one."""
        opening, close = state.opening, state.close
        if opening is None and (stored := self.record.opening(state.rulebook.id)):
            opening = stored[1]
        follows = (
            opening and close and (opening.previous_day, opening.previous_level) == (close.day, close.level)
        )
        return opening if follows else None


def same_opening(rulebook: Rulebook, one: Opening[Any], other: Opening[Any]) -> bool:
    days = [(each.day, each.previous_day, each.previous_level) for each in (one, other)]
    return days[0] == days[1] and same_position(rulebook, one.position, other.position)
