"""The closing job: record every day that is due, and roll each index into its next."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

from msgspec import structs

from tickdex.engine.data_checks import Holdings, suspicions
from tickdex.engine.errors import ErrorContext, InputError
from tickdex.engine.formulas.base import Formula
from tickdex.engine.live.dtypes import DayRanges
from tickdex.engine.times import NEVER
from tickdex.service.closing.day_close import DayCloser, NoCalculationDay, PendingClose, ReadyClose
from tickdex.service.closing.day_ranges import Rolled, ranges_from_journal, with_range
from tickdex.service.closing.day_trades import DayTrades
from tickdex.service.closing.faults import as_input_error, fault_of_start
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.service.closing.requests import Approval, CloseRequest
from tickdex.service.pacing import yield_to_loop
from tickdex.store.models import OfficialClose, StoredClose, pack
from tickdex.store.record import RecordError

log = logging.getLogger(__name__)

_CLOSES_PER_TRANSACTION = 500
_MOST_WARNINGS = 50


@dataclass
class ClosingJob:
    index_store: IndexStore
    now: int
    trades: DayTrades
    ranges: DayRanges = field(default_factory=dict)  # of the live sessions; any other comes from the journal
    disrupted: Mapping[str, int] = field(default_factory=dict)  # since when
    request: CloseRequest | None = None
    progress: Callable[[int, int], None] = lambda done, total: None
    # Called after each transaction of a job that needs several, so that its closes need not wait for its end.
    on_stored: Callable[[], object] = lambda: None
    pending: dict[str, PendingClose] = field(default_factory=dict)
    closed: list[OfficialClose] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._closer = DayCloser(
            self.index_store.workspace,
            self.now,
            self.trades,
            self.disrupted,
            self.request,
            self.index_store.data_expected,
        )
        self._states: dict[str, IndexState] = {}
        self._entries: list[StoredClose] = []
        self._announce: list[OfficialClose] = []
        self._without_range: list[Rolled] = []
        self._backfilled = Holdings()
        self._last_backfilled = date.min
        self._next_names: list[str] = []
        self._last_days: dict[str, date] = {}  # read for all of the next names when the first closes

    def run(self) -> "ClosingJob":
        index_store, request = self.index_store, self.request
        names = list(index_store.workspace.with_dependencies(request.index if request else None))
        if isinstance(request, Approval):
            names = list(index_store.workspace.with_dependents(self._approved_index(request)))
        try:
            for done, name in enumerate(names):
                self.progress(done, len(names))
                if done % _CLOSES_PER_TRANSACTION == 0:
                    self._next_names = names[done : done + _CLOSES_PER_TRANSACTION]
                self._catch_up(index_store.states[name])
            self._commit()
        finally:
            index_store.unstored.clear()
        self._warn_of_backfill()
        return self

    @property
    def next_due(self) -> int:
        return min((pending.until for pending in self.pending.values()), default=NEVER)

    @property
    def stuck(self) -> dict[str, PendingClose]:
        return {name: pending for name, pending in self.pending.items() if pending.held or pending.overdue}

    def _approved_index(self, approval: Approval) -> str:
        name, day = approval.index or "", approval.date or date.min
        state, formula = self.index_store.states[name], self.index_store.formulas.get(name)
        if day < state.rulebook.start_date or (formula and not formula.is_calculation_day(day)):
            raise InputError(f"{day} is no calculation day of {name}", "Give the day that the alert names.")
        if self._closer.is_too_early(state.rulebook, day):
            remedy = "Check the date. To record today before then, use --force."
            raise InputError(f"the hours of {name} on {day} have not ended", remedy)
        if state.close and day <= state.close.day:
            remedy = "To change a recorded close, correct the tables and use `tickdex restate`."
            raise InputError(f"{name} is already closed up to {state.close.day}", remedy)
        return name

    def _catch_up(self, state: IndexState) -> None:
        name, first_fill = state.rulebook.id, state.close is None
        while (state.opening or state.close is None) and not self.index_store.interrupted:
            yield_to_loop()
            day = state.opening.day if state.opening else state.rulebook.start_date
            # A new index's past days are history: nobody could have watched them, so they are not held.
            backfill = first_fill and day < self._closer.today(state.rulebook)
            try:
                with ErrorContext(name, day):
                    outcome = self._next(state, day, backfill)
            except RecordError:
                raise
            except Exception as failure:
                error = as_input_error(name, failure)
                outcome = PendingClose(day, str(error), NEVER, overdue=True, error=error)
            if isinstance(outcome, PendingClose):
                self.pending[name] = outcome
                break
            state = self._states[name] = outcome
            if first_fill and len(self._announce) > 1 and self._announce[-2].index == name:
                del self._announce[-2]  # of a new index's past days, only the last is announced
            if len(self._entries) >= _CLOSES_PER_TRANSACTION:
                self._commit(hold_back=first_fill)

    def _next(self, state: IndexState, day: date, backfill: bool) -> IndexState | PendingClose:
        """The state after its next day, or why that has to wait."""
        problem = state.problem or self.index_store.reloader.tables_problem
        if pending := self._closer.obstacle(state.rulebook, day, problem):
            return pending
        formula = self.index_store.formulas[state.rulebook.id]
        if missing := [
            name for name in formula.missing_inputs(day) if not self._is_carried(formula, name, day)
        ]:
            return self._without_input(formula, state, day, missing[0])
        if state.close is None and (fault := fault_of_start(formula)):
            return PendingClose(day, str(fault.error), NEVER, overdue=True, error=fault.error)
        outcome = self._closer.close(formula, state, checked=not backfill)
        if isinstance(outcome, NoCalculationDay):
            return self.index_store.rolled(state, formula, formula.day_after(day))
        if isinstance(outcome, PendingClose):
            return outcome
        if backfill and state.opening:
            self._backfilled.note(state.rulebook.id, day, formula.members(outcome.close.position))
            self._last_backfilled = max(self._last_backfilled, day)
        return self._record(formula, state, outcome)

    def _is_carried(self, formula: Formula[Any], name: str, day: date) -> bool:
        """Whether a member index will have no close of this day: it has skipped it, or has ended."""
        source = self._states.get(name) or self.index_store.states[name]
        passed = source.opening.day > day if source.opening else source.has_ended
        return passed and not formula.follows_underlying

    def _without_input(
        self, formula: Formula[Any], state: IndexState, day: date, name: str
    ) -> IndexState | PendingClose:
        """The input index `name` has no close of this day: it has yet to close, or has skipped it."""
        source = self._states.get(name) or self.index_store.states[name]
        if state.opening is None and source.close and source.close.day >= day:
            formula.start()  # raises, saying that the underlying has no level on the start date
        if state.opening and source.opening and source.opening.day > day:
            return self.index_store.rolled(state, formula, formula.day_after(day))
        if source.has_ended:
            return PendingClose(day, f"its underlying {name} has ended", NEVER, overdue=True)
        ahead = self.pending.get(name)
        reason = f"its underlying {name} has not closed"
        if ahead:
            return PendingClose(day, reason, NEVER, ahead.early, ahead.overdue, ahead.error)
        return PendingClose(day, reason, NEVER, overdue=self._closer.is_late(state.rulebook, day))

    def _record(self, formula: Formula[Any], state: IndexState, ready: ReadyClose) -> IndexState:
        rulebook, opening, close, request = state.rulebook, state.opening, ready.close, self.request
        withdrawn = self._withdrawn(rulebook.id, close.day)
        official = OfficialClose(
            rulebook.id,
            close.day,
            withdrawn + 1,
            close.level,
            opening.previous_level if opening else None,
            *(None, None, None),
            time=ready.time,
            recorded=self.now,
            rulebook=rulebook.version,
            reason=request.reason if ready.approved and isinstance(request, Approval) else None,
            operator=(request and request.operator) or None,
            fallbacks=ready.coverage.fallbacks(),
            doubts=ready.doubts,
        )
        official = with_range(official, self.ranges.get((rulebook.id, close.day), ()))
        self._entries.append(
            StoredClose(official, rulebook.text, pack(rulebook, opening, close, compress=False))
        )
        self._announce.append(official)
        if opening and (rulebook.id, close.day) not in self.ranges:
            self._without_range.append((rulebook, opening))
        self.index_store.unstored[rulebook.id, close.day] = close
        return self.index_store.rolled(IndexState(rulebook, official, close), formula)

    def _withdrawn(self, name: str, day: date) -> int:
        """How many revisions the day has had, if a restatement has withdrawn it."""
        record = self.index_store.record
        if name not in self._last_days:
            self._last_days = record.last_days(self._next_names)
        return len(record.revisions(name, day, day)) if day <= self._last_days[name] else 0

    def _commit(self, hold_back: bool = False) -> None:
        """`hold_back` keeps the last announcement, which a later day may yet replace."""
        self._add_ranges()
        sent = len(self._announce) - (hold_back and bool(self._announce))
        self.index_store.commit(self._entries, self._states, self._announce[:sent])
        self.closed += [entry.official for entry in self._entries]
        self._entries, self._states, self._announce = [], {}, self._announce[sent:]
        if len(self.closed) >= _CLOSES_PER_TRANSACTION:
            self.on_stored()

    def _add_ranges(self) -> None:
        """For many closes at once, since each day's journal has to be read."""
        index_store = self.index_store
        ranges = ranges_from_journal(index_store.workspace, index_store.record, self._without_range, self.now)
        self._without_range = []
        if not ranges:
            return

        def complete(official: OfficialClose) -> OfficialClose:
            found = ranges.get((official.index, official.day))
            return with_range(official, found) if found and official.open is None else official

        self._entries = [structs.replace(entry, official=complete(entry.official)) for entry in self._entries]
        self._announce = list(map(complete, self._announce))
        for name, state in self._states.items():
            self._states[name] = replace(state, official=state.official and complete(state.official))

    def _warn_of_backfill(self) -> None:
        if self._last_backfilled == date.min:
            return
        found = suspicions(self.index_store.workspace.market, self._backfilled)
        found = [suspicion for suspicion in found if suspicion.date <= self._last_backfilled]
        for suspicion in found[:_MOST_WARNINGS]:
            log.warning("%s", suspicion)
        if len(found) > _MOST_WARNINGS:
            log.warning("and %d more: `tickdex check` lists them all", len(found) - _MOST_WARNINGS)
