"""The closing job: record every day that is due, and roll each index into its next."""

import datetime
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from functools import cache, partial
from typing import Any, NamedTuple

from msgspec import Struct

from tickdex.engine.errors import ErrorContext, InputError
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.live.dtypes import DayRanges
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import MINUTE, NEVER, iso, local_date, local_instant
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.service.closing.price_coverage import PriceCoverage, end_of_hours, zone_of
from tickdex.service.pacing import yield_to_loop
from tickdex.service.workspace.settings import period
from tickdex.store.models import OfficialClose, StoredClose, pack

log = logging.getLogger(__name__)

_CLOSES_PER_TRANSACTION = 500
_RETRY_AFTER = 5 * MINUTE
# An underlying that is silent for more weekdays than this is missing, not on holiday.
_LONGEST_HOLIDAY = 4


class CloseRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """An operator's request to close now, without waiting for official prices."""

    date: datetime.date | None = None
    index: str | None = None
    force: bool = False
    operator: str = ""


class PendingClose(NamedTuple):
    """Why an index's next day is not closed, and when to look again."""

    day: date
    reason: str
    until: int
    early: bool = False  # its hours have not ended
    overdue: bool = False
    error: InputError | None = None


@dataclass
class ClosingJob:
    index_store: IndexStore
    now: int
    trades: Callable[..., dict[str, float]]  # as `journal_reader.last_trades`, less the folder
    ranges: DayRanges = field(default_factory=dict)
    disrupted: Mapping[str, int] = field(default_factory=dict)  # since when
    request: CloseRequest | None = None
    progress: Callable[[int, int], None] = lambda done, total: None
    pending: dict[str, PendingClose] = field(default_factory=dict)
    closed: list[OfficialClose] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._settings = self.index_store.workspace.settings.closing
        self._wait = period(self._settings.wait)
        self._trades = cache(self.trades)
        self._states: dict[str, IndexState] = {}
        self._entries: list[StoredClose] = []
        self._announce: list[OfficialClose] = []

    def run(self) -> "ClosingJob":
        index_store = self.index_store
        names = index_store.workspace.with_dependencies(self.request.index if self.request else None)
        try:
            for done, name in enumerate(names):
                self.progress(done, len(names))
                self._catch_up(index_store.formulas[name], index_store.states[name])
            self._commit()
        finally:
            index_store.unstored.clear()
        return self

    @property
    def next_due(self) -> int:
        return min((wait.until for wait in self.pending.values()), default=NEVER)

    def _catch_up(self, formula: Formula[Any], state: IndexState) -> None:
        name, first_fill = state.rulebook.id, state.close is None
        while (state.opening or state.close is None) and not self.index_store.interrupted:
            yield_to_loop()
            day = state.opening.day if state.opening else state.rulebook.start_date
            try:
                with ErrorContext(name, day):
                    outcome = self._next(formula, state, day)
            except InputError as error:
                outcome = PendingClose(day, str(error), NEVER, overdue=True, error=error)
            if isinstance(outcome, PendingClose):
                self.pending[name] = outcome
                break
            state = self._states[name] = outcome
            if first_fill and len(self._announce) > 1 and self._announce[-2].index == name:
                del self._announce[-2]  # of a new index's past days, only the last is announced
            if len(self._entries) >= _CLOSES_PER_TRANSACTION:
                self._commit(hold_back=first_fill)

    def _next(self, formula: Formula[Any], state: IndexState, day: date) -> IndexState | PendingClose:
        """The state after its next day, or why that has to wait."""
        rulebook, request = state.rulebook, self.request
        ends = end_of_hours(rulebook, day, self._settings)
        early = PendingClose(day, f"its hours end at {iso(ends)}", ends + 1, early=True)
        if request and request.date and day > request.date:
            return early
        asked = request is not None and day <= local_date(self.now, zone_of(rulebook, self._settings))
        forced = asked and request is not None and request.force
        in_hours = self.now <= ends and not forced
        # An index that only has a close has no hours to cut short, provided that its prices are in.
        if in_hours and (rulebook.is_intraday or not asked):
            return early
        late = self.now > ends + self._wait
        if problem := state.problem or self.index_store.reloader.tables_problem:
            return PendingClose(day, problem, NEVER if late else ends + self._wait + 1, overdue=late)
        if not forced and self._is_disrupted(rulebook, day):
            reason = "a market disruption is declared. End it with `tickdex resume`, or close with --force"
            return PendingClose(day, reason, self.now + _RETRY_AFTER, overdue=late)
        if missing := formula.missing_inputs(day):
            return self._without_input(formula, state, day, missing[0], late)
        moment = state.opening or formula.start()
        coverage = PriceCoverage.of(formula, moment)
        return early if in_hours and not coverage.is_complete else self._priced(state, moment, coverage, ends)

    def _is_disrupted(self, rulebook: Rulebook, day: date) -> bool:
        """A disruption that was declared on a later day does not hold up this one."""
        names = ("", rulebook.id, *self.index_store.workspace.dependencies.ancestors(rulebook.id))
        since = min(self.disrupted.get(name, NEVER) for name in names)
        return since < local_instant(day + timedelta(1), zone_of(rulebook, self._settings))

    def _priced(
        self, state: IndexState, moment: Opening[Any] | Close[Any], coverage: PriceCoverage, ends: int
    ) -> IndexState | PendingClose:
        """Close on official prices; or, once the wait for them is over, on what there is."""
        formula, day = coverage.formula, coverage.day
        deadline = max(ends, coverage.trading_ends()) + self._wait
        if self.now <= deadline and not (self.request or coverage.is_complete or coverage.is_past):
            return PendingClose(
                day, f"there is {coverage.missing()} yet; it falls back at {iso(deadline)}", deadline + 1
            )
        # Only what arrived by the deadline, so that a job that a crash has delayed gives the same close.
        for until in ((NEVER,) if self.request else (deadline, NEVER)) if state.opening else ():
            coverage.fall_back(partial(self._trades, until=until), zone_of(state.rulebook, self._settings))
            if not coverage.is_blank:
                break
        if formula.follows_underlying and coverage.lacking and not coverage.last_trades:
            if self.now > ends and (skipped := self._skip(formula, state, coverage)):
                return skipped
        elif not coverage.is_blank:
            close = moment if isinstance(moment, Close) else formula.close(moment, coverage.last_trades)
            return self._record(formula, state, close, coverage, min(ends, self.now))
        remedy = "Add its closes to the prices table, or the day to the calendars table if it was a holiday"
        reason = f"there is no close and no trade for {day} ({coverage.missing()}). {remedy}"
        return PendingClose(day, reason, self.now + _RETRY_AFTER, overdue=True)

    def _without_input(
        self, formula: Formula[Any], state: IndexState, day: date, name: str, late: bool
    ) -> IndexState | PendingClose:
        """The input index `name` has no close of this day: it has yet to close, or has skipped it."""
        source = self._states.get(name) or self.index_store.states[name]
        if state.opening is None and source.close and source.close.day >= day:
            formula.start()  # raises, saying that the underlying has no level on the start date
        if state.opening and source.opening and source.opening.day > day:
            return self.index_store.rolled(state, formula, formula.day_after(day))
        ahead = self.pending.get(name)
        early, overdue = (ahead.early, ahead.overdue) if ahead else (False, late)
        return PendingClose(day, f"its underlying {name} has not closed", NEVER, early, overdue)

    def _skip(self, formula: Formula[Any], state: IndexState, coverage: PriceCoverage) -> IndexState | None:
        """A weekday on which the underlying has no level is no calculation day."""
        weekdays, day = formula.market.calendars["weekdays"], coverage.day
        if state.close is None or day > weekdays.shift(state.close.day, _LONGEST_HOLIDAY):
            return None
        log.info("%s has no level on %s, so %s has none either", coverage.lacking[0], day, state.rulebook.id)
        return self.index_store.rolled(state, formula, formula.day_after(day))

    def _record(
        self, formula: Formula[Any], state: IndexState, close: Close[Any], coverage: PriceCoverage, time: int
    ) -> IndexState:
        rulebook, opening = state.rulebook, state.opening
        earlier = self.index_store.record.revisions(
            rulebook.id, close.day, close.day
        )  # a withdrawn day has some
        places, *live = self.ranges.get((rulebook.id, close.day), (0,))
        opened, high, low = [Decimal(f"{whole}e-{places}") for whole in live] or (None, None, None)
        official = OfficialClose(
            rulebook.id,
            close.day,
            len(earlier) + 1,
            close.level,
            opening.previous_level if opening else None,
            opened,
            high,
            low,
            time=time,
            recorded=self.now,
            rulebook=rulebook.version,
            operator=(self.request and self.request.operator) or None,
            fallbacks=coverage.fallbacks(),
        )
        self._entries.append(StoredClose(official, rulebook.text, pack(rulebook, opening, close)))
        self._announce.append(official)
        self.index_store.unstored[rulebook.id, close.day] = close.level
        return self.index_store.rolled(IndexState(rulebook, official, close), formula)

    def _commit(self, hold_back: bool = False) -> None:
        """`hold_back` keeps the last announcement, which a later day may yet replace."""
        sent = len(self._announce) - (hold_back and bool(self._announce))
        self.index_store.commit(self._entries, self._states, self._announce[:sent])
        self.closed += [entry.official for entry in self._entries]
        self._entries, self._states, self._announce = [], {}, self._announce[sent:]
