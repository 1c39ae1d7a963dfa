"""Recalculate recorded closes from corrected tables, as new revisions."""

import datetime
from collections.abc import Callable
from datetime import date, timedelta
from decimal import Decimal
from functools import cache
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from tickdex.engine.errors import ErrorContext, InputError
from tickdex.engine.formulas.base import Close, Formula, LastTrades, Opening
from tickdex.engine.formulas.registry import incompatible_changes
from tickdex.engine.history import Day, days
from tickdex.engine.rulebook import Rulebook
from tickdex.service.closing.day_ranges import ranges_from_journal, with_range
from tickdex.service.closing.faults import fault_of_close, fault_of_roll, fault_of_start
from tickdex.service.closing.index_store import same_opening
from tickdex.service.closing.price_coverage import PriceCoverage, end_of_hours
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.rulebook_choice import RulebookChoice
from tickdex.store.models import OfficialClose, StoredClose, pack, same_position
from tickdex.store.record import Record


class RestateRequest(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    reason: str
    since: date | None = None
    operator: str = ""
    index: str | None = None  # only this one, and those that stand on it

    def __post_init__(self) -> None:
        if not self.reason.strip():
            raise InputError("the reason is empty", "Say why: it is recorded and published.")


class Correction(Struct, frozen=True):
    """`old` is `None` for a day that was missing, and `new` for one that is withdrawn."""

    date: datetime.date
    index: str
    old: Decimal | None
    new: Decimal | None
    revision: int


class Restatement:
    """Works out the revisions, and stores nothing. A day is revised if its level or its holdings differ."""

    def __init__(
        self,
        workspace: WorkspaceData,
        choice: RulebookChoice,
        record: Record,
        request: RestateRequest,
        now: int,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self.entries: list[StoredClose] = []
        self.changes: list[Correction] = []
        self.announcements: list[OfficialClose] = []
        self._workspace, self._record, self._request, self._now = workspace, record, request, now
        self._levels: dict[tuple[str, date], Decimal | None] = {}
        self._closes: dict[tuple[str, date], Close[Any]] = {}  # of the indices whose positions others read
        self._live_days: list[tuple[Rulebook, Opening[Any]]] = []  # revised, and once calculated live
        self._reopened: set[tuple[str, date]] = set()  # revised, with another opening
        graph, index = workspace.dependencies, request.index
        scope = workspace.with_dependents(index) if index else workspace.rulebooks
        names = [name for name in graph.ordered(scope) if index in (None, name, *graph.ancestors(name))]
        for name in names:
            if (name in choice.blocked or name in choice.outdated) and record.closes(name, limit=1):
                raise choice.blocked.get(name) or choice.problems[0]
        formulas = graph.bind(self._level, names, self._close)
        self._read_into = {
            name for each in formulas.values() if each.reads_positions for name in each.inputs.formulas
        }
        for done, name in enumerate(names):
            progress(done, len(names))
            self._restate(formulas[name])
        self.changes.sort(key=lambda change: (change.date, change.index))

    def recalculate_ranges(self) -> None:
        """Give the revised days their open, high and low from the journal.

        Without a journal, the published ones stay if the day opened as before, and are dropped if not.
        """
        ranges = ranges_from_journal(self._workspace, self._record, self._live_days, self._now)

        def corrected(official: OfficialClose) -> OfficialClose:
            name, day = official.index, official.day
            if (name, day, official.revision) not in revised or official.level is None:
                return official
            if (name, day) in ranges and (ranges[name, day] or official.open is None):
                return with_range(official, ranges[name, day])
            sources = (name, *self._workspace.dependencies.ancestors(name))
            return (
                with_range(official, ())
                if any((each, day) in self._reopened for each in sources)
                else official
            )

        revised = {(change.index, change.date, change.revision) for change in self.changes}
        self.entries = [replace(entry, official=corrected(entry.official)) for entry in self.entries]
        self.announcements = list(map(corrected, self.announcements))

    def _level(self, index: str, day: date) -> Decimal | None:
        return self._levels[index, day] if (index, day) in self._levels else self._record.level(index, day)

    def _close(self, index: str, day: date) -> Close[Any] | None:
        return self._closes.get((index, day)) or self._record.stored_close(index, day)

    def _restate(self, formula: Formula[Any]) -> None:
        name, since = formula.rulebook.id, self._request.since or date.min
        latest = {official.day: official for official in self._record.revisions(name, since)}
        recorded = [day for day, official in latest.items() if official.level is not None]
        if not recorded:
            return
        entry = cache(lambda day: self._record.entry(name, day))
        first_new, newest = len(self.changes), None

        def last_trades(day: date) -> LastTrades:
            if not (day in latest and "last_trade" in latest[day].fallbacks.values() and (old := entry(day))):
                return {}
            return recorded_trades(formula, old.close())

        previous = self._close_before(formula.rulebook)
        for day in days(formula, recorded[-1], previous, last_trades):
            self._levels[name, day.close.day] = day.close.level
            if name in self._read_into:
                self._closes[name, day.close.day] = day.close
            old, newest = entry(day.close.day), latest.pop(day.close.day, None)
            if not (old and is_as_recorded(old, day)):
                self._refuse_faults(day, previous)
                newest = self._revise(day, newest)
                self._note_opening(day, old)
            previous = day.close
        for official in latest.values():
            if official.level is not None:
                self._withdraw(formula, official)
        # Corrections go out oldest first and end with the newest close, which the broker retains.
        changes = zip(self.entries[first_new:], self.changes[first_new:], strict=True)
        corrections = [
            entry.official
            for entry, change in changes
            if change.old != change.new and entry.official != newest
        ]
        if len(self.changes) > first_new:
            self.announcements += [
                *sorted(corrections, key=lambda official: official.day),
                *filter(None, [newest]),
            ]

    def _close_before(self, rulebook: Rulebook) -> Close[Any] | None:
        """The recorded close to go on from, where not every day is restated."""
        since = self._request.since
        before = (
            self._record.last_entry(rulebook.id, since - timedelta(1)) if since and since > date.min else None
        )
        if before and (keys := incompatible_changes(before.rulebook, rulebook)):
            raise InputError(f"{rulebook.id}: {' and '.join(keys)} changed", "Restate without --from.")
        return before.close() if before else None

    def _refuse_faults(self, day: Day, previous: Close[Any] | None) -> None:
        """The day may differ from the record only because rows that it needs cannot be read."""
        formula = day.formula
        if formula.market.faults:
            coverage = PriceCoverage.of(formula, day.opening or day.close)
            fault = fault_of_roll(formula, previous, day.opening) if previous else fault_of_start(formula)
            if fault := fault or fault_of_close(coverage, previous.day if previous else date.min):
                raise fault.error

    def _note_opening(self, day: Day, old: StoredClose | None) -> None:
        rulebook, opening = day.formula.rulebook, day.opening
        if opening and (old is None or old.official.open is not None):
            self._live_days.append((rulebook, opening))
        if opening and old and old.official.open is not None:
            was = None if incompatible_changes(old.rulebook, rulebook) else old.unpack()[0]
            if not (was and same_position(rulebook, was.position, opening.position)):
                self._reopened.add((rulebook.id, opening.day))

    def _revise(self, day: Day, old: OfficialClose | None) -> OfficialClose:
        rulebook, opening, close = day.formula.rulebook, day.opening, day.close
        coverage = PriceCoverage.of(day.formula, opening or close)
        coverage.last_trades = dict(close.last_trades)
        if coverage.is_blank and not (
            old and old.level is not None and set(coverage.late) <= set(old.fallbacks)
        ):
            cause = (
                f"{rulebook.id} on {close.day}: the tables have no close for this day, and there was no trade"
            )
            raise InputError(cause, "Put its prices back, or add it to the calendars table as closed.")
        live = (old.open, old.high, old.low) if old else (None, None, None)
        ends = (
            old.time
            if old
            else end_of_hours(
                rulebook, close.day, self._workspace.settings.closing, self._workspace.market.calendars
            )
        )
        official = OfficialClose(
            rulebook.id,
            close.day,
            old.revision + 1 if old else 1,
            close.level,
            opening.previous_level if opening else None,
            *live,
            time=ends,
            recorded=self._now,
            rulebook=rulebook.version,
            reason=self._request.reason,
            operator=self._request.operator or None,
            fallbacks=coverage.fallbacks(),
        )
        with ErrorContext(rulebook.id, close.day):
            self._add(StoredClose(official, rulebook.text, pack(rulebook, opening, close)), old)
        return official

    def _withdraw(self, formula: Formula[Any], old: OfficialClose) -> None:
        rulebook, request = formula.rulebook, self._request
        self._levels[old.index, old.day] = None
        official = replace(
            old,
            level=None,
            doubts=None,
            revision=old.revision + 1,
            recorded=self._now,
            rulebook=rulebook.version,
        )
        self._add(
            StoredClose(
                replace(official, reason=request.reason, operator=request.operator or None),
                rulebook.text,
                b"",
            ),
            old,
        )

    def _add(self, entry: StoredClose, old: OfficialClose | None) -> None:
        new = entry.official
        self.entries.append(entry)
        self.changes.append(
            Correction(new.day, new.index, old.level if old else None, new.level, new.revision)
        )


def recorded_trades(formula: Formula[Any], close: Close[Any]) -> LastTrades:
    """The last trades that a day closed on, for the members that still have no official close."""
    trades = close.last_trades
    return {name: trades[name] for name in formula.market.prices.lacking(list(trades), close.day)}


def is_as_recorded(old: StoredClose, day: Day) -> bool:
    rulebook = day.formula.rulebook
    if incompatible_changes(old.rulebook, rulebook) or str(old.official.level) != str(day.close.level):
        return False
    opening, close = old.unpack()
    same_start = (
        same_opening(rulebook, opening, day.opening) if opening and day.opening else opening is day.opening
    )
    return same_start and same_position(rulebook, close.position, day.close.position)
