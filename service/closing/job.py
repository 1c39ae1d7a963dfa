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

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.formulas.decrement import DecrementFormula
from tickdex.engine.formulas.registry import Blame, lineage
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import MINUTE, NEVER, iso, local_date, local_instant
from tickdex.service.closing.index_store import Account, Keeper
from tickdex.service.closing.price_coverage import Coverage, end_of_hours, zone_of
from tickdex.service.pacing import give_way
from tickdex.service.workspace.settings import period
from tickdex.store.models import Entry, Official, pack

log = logging.getLogger(__name__)

# By index and day, as published live: the places, then open, high and low in units of the last.
Ranges = Mapping[tuple[str, date], tuple[int, ...]]

_CLOSES_PER_TRANSACTION = 500
_LOOK_AGAIN = 5 * MINUTE
# An underlying that is silent for more weekdays than this is missing, not on holiday.
_LONGEST_HOLIDAY = 4


class Trigger(Struct, frozen=True, forbid_unknown_fields=True):
    """An operator's request to close now, without waiting for official prices."""

    date: datetime.date | None = None
    index: str | None = None
    force: bool = False
    operator: str = ""


class Wait(NamedTuple):
    """Why an index's next day is not closed, and when to look again."""

    day: date
    reason: str
    until: int
    early: bool = False  # its hours have not ended
    overdue: bool = False
    error: InputError | None = None


@dataclass
class ClosingJob:
    keeper: Keeper
    now: int
    trades: Callable[..., dict[str, float]]  # as `journal_reader.last_trades`, less the folder
    ranges: Ranges = field(default_factory=dict)
    disrupted: Mapping[str, int] = field(default_factory=dict)  # since when
    trigger: Trigger | None = None
    progress: Callable[[int, int], None] = lambda done, total: None
    waits: dict[str, Wait] = field(default_factory=dict)
    closed: list[Official] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._settings = self.keeper.workspace.settings.closing
        self._wait = period(self._settings.wait)
        self._trades = cache(self.trades)
        self._accounts: dict[str, Account] = {}
        self._entries: list[Entry] = []
        self._announce: list[Official] = []

    def run(self) -> "ClosingJob":
        keeper = self.keeper
        names = keeper.workspace.pick(self.trigger.index if self.trigger else None)
        try:
            for done, name in enumerate(names):
                self.progress(done, len(names))
                self._catch_up(keeper.formulas[name], keeper.accounts[name])
            self._commit()
        finally:
            keeper.unstored.clear()
        return self

    @property
    def next_due(self) -> int:
        return min((wait.until for wait in self.waits.values()), default=NEVER)

    def _catch_up(self, formula: Formula[Any], account: Account) -> None:
        name, first_fill = account.rulebook.id, account.close is None
        while (account.opening or account.close is None) and not self.keeper.interrupted:
            give_way()
            day = account.opening.day if account.opening else account.rulebook.start_date
            try:
                with Blame(name, day):
                    outcome = self._next(formula, account, day)
            except InputError as error:
                outcome = Wait(day, str(error), NEVER, overdue=True, error=error)
            if isinstance(outcome, Wait):
                self.waits[name] = outcome
                break
            account = self._accounts[name] = outcome
            if first_fill and len(self._announce) > 1 and self._announce[-2].index == name:
                del self._announce[-2]  # of a new index's back history, only the last day is news
            if len(self._entries) >= _CLOSES_PER_TRANSACTION:
                self._commit(hold_back=first_fill)

    def _next(self, formula: Formula[Any], account: Account, day: date) -> Account | Wait:
        """The account after its next day, or why that has to wait."""
        rulebook, trigger = account.rulebook, self.trigger
        ends = end_of_hours(rulebook, day, self._settings)
        early = Wait(day, f"its hours end at {iso(ends)}", ends + 1, early=True)
        if trigger and trigger.date and day > trigger.date:
            return early
        asked = trigger is not None and day <= local_date(self.now, zone_of(rulebook, self._settings))
        forced = asked and trigger is not None and trigger.force
        in_hours = self.now <= ends and not forced
        # An index that only has a close has no hours to cut short, provided that its prices are in.
        if in_hours and (rulebook.is_intraday or not asked):
            return early
        late = self.now > ends + self._wait
        if problem := account.problem or self.keeper.tables_problem:
            return Wait(day, problem, NEVER if late else ends + self._wait + 1, overdue=late)
        if not forced and self._is_disrupted(rulebook, day):
            reason = "a market disruption is declared. End it with `tickdex resume`, or close with --force"
            return Wait(day, reason, self.now + _LOOK_AGAIN, overdue=late)
        if isinstance(formula, DecrementFormula) and formula.leader and formula.quote(day) is None:
            return self._without_leader(formula, account, day, late)
        moment = account.opening or formula.start()
        coverage = Coverage.of(formula, moment)
        return (
            early if in_hours and not coverage.is_complete else self._priced(account, moment, coverage, ends)
        )

    def _is_disrupted(self, rulebook: Rulebook, day: date) -> bool:
        """One that was declared on a later day has no bearing on this one."""
        names = ("", *lineage(rulebook.id, self.keeper.workspace.rulebooks))
        since = min(self.disrupted.get(name, NEVER) for name in names)
        return since < local_instant(day + timedelta(1), zone_of(rulebook, self._settings))

    def _priced(
        self, account: Account, moment: Opening[Any] | Close[Any], coverage: Coverage, ends: int
    ) -> Account | Wait:
        """Close on official prices; or, once the wait for them is over, on what there is."""
        formula, day = coverage.formula, coverage.day
        deadline = max(ends, coverage.trading_ends()) + self._wait
        if self.now <= deadline and not (self.trigger or coverage.is_complete or coverage.is_past):
            return Wait(
                day, f"there is {coverage.missing()} yet; it falls back at {iso(deadline)}", deadline + 1
            )
        # Only what arrived by the deadline, so that a job that a crash has delayed gives the same close.
        for until in ((NEVER,) if self.trigger else (deadline, NEVER)) if account.opening else ():
            coverage.fall_back(partial(self._trades, until=until), zone_of(account.rulebook, self._settings))
            if not coverage.is_blank:
                break
        if isinstance(formula, DecrementFormula) and coverage.lacking and not coverage.last_trades:
            if self.now > ends and (skipped := self._skip(formula, account, day)):
                return skipped
        elif not coverage.is_blank:
            close = moment if isinstance(moment, Close) else formula.close(moment, coverage.last_trades)
            return self._record(formula, account, close, coverage, min(ends, self.now))
        remedy = "Add its closes to the prices table, or the day to the calendars table if it was a holiday"
        reason = f"there is no close and no trade for {day} ({coverage.missing()}). {remedy}"
        return Wait(day, reason, self.now + _LOOK_AGAIN, overdue=True)

    def _without_leader(
        self, formula: DecrementFormula, account: Account, day: date, late: bool
    ) -> Account | Wait:
        leader = self._accounts.get(formula.underlying) or self.keeper.accounts[formula.underlying]
        if account.opening is None and leader.close and leader.close.day >= day:
            formula.start()  # raises, saying that the underlying has no level on the start date
        if account.opening and leader.opening and leader.opening.day > day:
            return self.keeper.rolled(account, formula, formula.day_after(day))
        ahead = self.waits.get(formula.underlying)
        overdue = ahead.overdue if ahead else late
        return Wait(
            day,
            f"its underlying {formula.underlying} has not closed",
            NEVER,
            bool(ahead and ahead.early),
            overdue,
        )

    def _skip(self, formula: DecrementFormula, account: Account, day: date) -> Account | None:
        """A weekday on which the underlying has no level is no calculation day."""
        weekdays = formula.market.calendars["weekdays"]
        if account.close is None or day > weekdays.shift(account.close.day, _LONGEST_HOLIDAY):
            return None
        log.info("%s has no level on %s, so %s has none either", formula.underlying, day, account.rulebook.id)
        return self.keeper.rolled(account, formula, formula.day_after(day))

    def _record(
        self, formula: Formula[Any], account: Account, close: Close[Any], coverage: Coverage, time: int
    ) -> Account:
        rulebook, opening = account.rulebook, account.opening
        earlier = self.keeper.record.revisions(rulebook.id, close.day, close.day)  # a withdrawn day has some
        places, *live = self.ranges.get((rulebook.id, close.day), (0,))
        opened, high, low = [Decimal(f"{whole}e-{places}") for whole in live] or (None, None, None)
        official = Official(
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
            operator=(self.trigger and self.trigger.operator) or None,
            fallbacks=coverage.fallbacks(),
        )
        self._entries.append(Entry(official, rulebook.text, pack(rulebook, opening, close)))
        self._announce.append(official)
        self.keeper.unstored[rulebook.id, close.day] = close.level
        return self.keeper.rolled(Account(rulebook, official, close), formula)

    def _commit(self, hold_back: bool = False) -> None:
        """`hold_back` keeps the last announcement, which a later day may yet replace."""
        sent = len(self._announce) - (hold_back and bool(self._announce))
        self.keeper.commit(self._entries, self._accounts, self._announce[:sent])
        self.closed += [entry.official for entry in self._entries]
        self._entries, self._accounts, self._announce = [], {}, self._announce[sent:]
