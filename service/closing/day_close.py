"""Decide one index's next day: close it, skip it, or say why it has to wait."""

import logging
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, partial
from typing import Any, NamedTuple

from tickdex.engine.close_checks import CloseCheck, Suspect
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import MINUTE, NEVER, iso, local_date, local_instant
from tickdex.publishers.health import CloseEvidence, SuspectFigure
from tickdex.service.closing.day_trades import DayTrades
from tickdex.service.closing.faults import fault_of_close
from tickdex.service.closing.index_store import IndexState
from tickdex.service.closing.price_coverage import PriceCoverage, end_of_hours, zone_of
from tickdex.service.closing.requests import Approval, CloseRequest
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.settings import period

log = logging.getLogger(__name__)

_RETRY_AFTER = 5 * MINUTE
# An underlying that is silent for more weekdays than this is missing, not on holiday.
_LONGEST_HOLIDAY = 4
# A close on fallbacks needs a close or a trade for this share of the value that was open for trading.
_LEAST_COVERED = 0.75
_SUSPECTS_NAMED, _FIGURES_SHOWN = 5, 10


class PendingClose(NamedTuple):
    """Why an index's next day is not closed, and when to try again."""

    day: date
    reason: str
    until: int
    early: bool = False  # its hours have not ended
    overdue: bool = False
    error: InputError | None = None
    evidence: CloseEvidence | None = None

    @property
    def held(self) -> bool:
        """It could be recorded, but looks wrong."""
        return self.evidence is not None


class ReadyClose(NamedTuple):
    close: Close[Any]
    coverage: PriceCoverage
    time: int
    doubts: str | None = None
    approved: bool = False


class NoCalculationDay:
    """The index follows an underlying that has no level on the day."""


@dataclass
class DayCloser:
    workspace: WorkspaceData
    now: int
    trades: DayTrades
    disrupted: Mapping[str, int]  # since when
    request: CloseRequest | None
    data_expected: Callable[[date, int], int]

    def __post_init__(self) -> None:
        self._settings = self.workspace.settings.closing
        self._today = cache(partial(local_date, self.now))
        self._wait = period(self._settings.wait)
        self._ends: dict[tuple[object, str, date], int] = {}
        self._figures = self.trades.figures(self.workspace.market, self._settings.tolerance)

    def today(self, rulebook: Rulebook) -> date:
        return self._today(zone_of(rulebook, self._settings))

    def is_late(self, rulebook: Rulebook, day: date) -> bool:
        return self.now > self._end(rulebook, day) + self._wait

    def is_too_early(self, rulebook: Rulebook, day: date) -> bool:
        # An index that only has a close has no hours to cut short, provided that its prices are in.
        return self._in_hours(rulebook, day) and (rulebook.is_intraday or not self._is_asked(rulebook, day))

    def obstacle(self, rulebook: Rulebook, day: date, problem: str | None) -> PendingClose | None:
        """What stands in the way before any price is looked at."""
        request, ends = self.request, self._end(rulebook, day)
        if request and request.date and day > request.date:
            return _early(day, ends)
        if self.is_too_early(rulebook, day):
            return _early(day, ends)
        late = self.is_late(rulebook, day)
        if problem:
            return PendingClose(day, problem, NEVER if late else ends + self._wait + 1, overdue=late)
        if self._is_disrupted(rulebook, day) and not (
            self._is_forced(rulebook, day) or self._approves(rulebook)
        ):
            reason = "a market disruption is declared. End it with `tickdex resume`, or close with --force"
            return PendingClose(day, reason, self.now + _RETRY_AFTER, overdue=late)
        return None

    def close(
        self, formula: Formula[Any], state: IndexState, checked: bool
    ) -> ReadyClose | PendingClose | NoCalculationDay:
        """Close on official prices; or, once the wait for them is over, on what there is."""
        rulebook, opening = state.rulebook, state.opening
        moment = opening or formula.start()
        coverage, day = PriceCoverage.of(formula, moment), moment.day
        ends = self._end(rulebook, day)
        if self._in_hours(rulebook, day) and not coverage.is_complete:
            return _early(day, ends)
        if fault := fault_of_close(coverage, opening.previous_day if opening else day - timedelta(1)):
            late = self.is_late(rulebook, day)
            until = NEVER if late else ends + self._wait + 1
            return PendingClose(day, str(fault.error), until, overdue=late, error=fault.error)
        if awaited := formula.awaited(day):
            due = formula.market.calendars["weekdays"].shift(day, _LONGEST_HOLIDAY)
            overdue = self.today(rulebook) > due
            return PendingClose(day, f"there is no {awaited} yet", self.now + _RETRY_AFTER, overdue=overdue)
        deadline = max(ends, coverage.trading_ends()) + self._wait
        nothing_to_come = coverage.is_complete or (self.today(rulebook) > day and coverage.is_past)
        if not (self.request or nothing_to_come):
            waits = max(deadline, self.data_expected(day, self.now) + self._wait)
            if self.now <= waits:
                reason = f"there is {coverage.missing()} yet; it falls back at {iso(waits)}"
                return PendingClose(day, reason, waits + 1)
        # Only what arrived by the deadline, so that a job that a crash has delayed gives the same close.
        for until in (
            ((NEVER,) if self.request else (deadline, NEVER)) if opening and coverage.lacking else ()
        ):
            zone, early_end = zone_of(rulebook, self._settings), rulebook.early_end(day, formula.market)
            coverage.fall_back(self.trades.last_prices(day, zone, until, early_end))
            if not coverage.is_blank:
                break
        if formula.follows_underlying and coverage.lacking and not coverage.last_trades:
            weekdays = formula.market.calendars["weekdays"]
            if self.now > ends and opening and day <= weekdays.shift(opening.previous_day, _LONGEST_HOLIDAY):
                log.info(
                    "%s has no level on %s, so %s has none either", coverage.lacking[0], day, rulebook.id
                )
                return NoCalculationDay()
        elif not coverage.is_blank or self._approves(rulebook):
            close = moment if isinstance(moment, Close) else formula.close(moment, coverage.last_trades)
            ready = ReadyClose(close, coverage, min(ends, self.now))
            return self._checked(ready, opening) if checked or self._approves(rulebook) else ready
        remedy = "Add its closes to the prices table, or the day to the calendars table if it was a holiday"
        if not formula.follows_underlying:
            remedy += f", or record it at carried prices: {self._approve_command(rulebook, day)}"
        reason = f"there is no close and no trade for {day} ({coverage.missing()}). {remedy}"
        return PendingClose(day, reason, self.now + _RETRY_AFTER, overdue=True)

    def _checked(self, ready: ReadyClose, opening: Opening[Any] | None) -> ReadyClose | PendingClose:
        close, coverage, formula = ready.close, ready.coverage, ready.coverage.formula
        rulebook, request = formula.rulebook, self.request
        figures = self._figures(close.day, zone_of(rulebook, self._settings))
        suspects = CloseCheck(formula, opening, close, coverage.required, figures).suspects()
        findings, holds = _listed(suspects), any(suspect.holds for suspect in suspects)
        if opening and not request and (share := coverage.covered_share(opening)) < _LEAST_COVERED:
            findings.append(
                f"only {share:.0%} of the value that was open for trading has a close or a confirmed trade"
                f" ({coverage.without_price()})"
            )
            holds = True
        doubts = "; ".join(findings) or None
        if self._approves(rulebook) and request and (close.day == request.date or coverage.is_blank):
            return ready._replace(doubts=doubts, approved=True)
        if not holds or self._settings.suspect == "record":
            return ready._replace(doubts=doubts)
        change = f" ({close.level - opening.previous_level:+f} on the day)" if opening else ""
        reason = (
            f"it is held at {close.level:f}{change}: {doubts}. Correct the tables, which releases it,"
            f" or record it as it is: {self._approve_command(rulebook, close.day)}"
        )
        figures_shown, more = _figures(suspects)
        previous = opening.previous_level if opening else None
        evidence = CloseEvidence(close.level, previous, findings, figures_shown, more)
        # Tried again now and then, since late trades may yet confirm it.
        late = self.is_late(rulebook, close.day)
        return PendingClose(close.day, reason, self.now + _RETRY_AFTER, overdue=late, evidence=evidence)

    def _end(self, rulebook: Rulebook, day: date) -> int:
        hours = rulebook.hours and (rulebook.hours.timezone, rulebook.hours.close, rulebook.hours.early_close)
        if (key := (hours, rulebook.calendar, day)) not in self._ends:
            self._ends[key] = end_of_hours(rulebook, day, self._settings, self.workspace.market.calendars)
        return self._ends[key]

    def _approves(self, rulebook: Rulebook) -> bool:
        return isinstance(self.request, Approval) and self.request.index == rulebook.id

    def _approve_command(self, rulebook: Rulebook, day: date) -> str:
        path = shlex.quote(str(self.workspace.path))
        return f"tickdex approve {path} --index {rulebook.id} --date {day} --reason TEXT"

    def _is_asked(self, rulebook: Rulebook, day: date) -> bool:
        return self.request is not None and day <= self.today(rulebook)

    def _is_forced(self, rulebook: Rulebook, day: date) -> bool:
        return bool(self.request and self.request.force) and self._is_asked(rulebook, day)

    def _in_hours(self, rulebook: Rulebook, day: date) -> bool:
        return self.now <= self._end(rulebook, day) and not self._is_forced(rulebook, day)

    def _is_disrupted(self, rulebook: Rulebook, day: date) -> bool:
        """A disruption that was declared on a later day does not hold up this one."""
        if not self.disrupted:
            return False
        names = ("", rulebook.id, *self.workspace.dependencies.ancestors(rulebook.id))
        since = min(self.disrupted.get(name, NEVER) for name in names)
        return since < local_instant(day + timedelta(1), zone_of(rulebook, self._settings))


def _early(day: date, ends: int) -> PendingClose:
    return PendingClose(day, f"its hours end at {iso(ends)}", ends + 1, early=True)


def _listed(suspects: list[Suspect]) -> list[str]:
    named, rest = suspects[:_SUSPECTS_NAMED], suspects[_SUSPECTS_NAMED:]
    more = [f"and {len(rest)} more ({sum(each.points for each in rest):+.2f} points)"] if rest else []
    return [*map(str, named), *more]


def _figures(suspects: list[Suspect]) -> tuple[list[SuspectFigure], int]:
    """Those with the greatest effect, and how many others there are."""
    parts = {row.id: (row, points) for each in reversed(suspects) for row, points in each.parts}
    shown = []
    for row, points in sorted(parts.values(), key=lambda part: (-abs(part[1]), part[0].id))[:_FIGURES_SHOWN]:
        low, high, last = row.trades[:3] if row.trades else (None, None, None)
        shown.append(SuspectFigure(row.id, row.price, row.previous or None, low, high, last, points))
    return shown, len(parts) - len(shown)
