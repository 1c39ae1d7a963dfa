"""Recalculate recorded closes from corrected tables, as new revisions."""

import datetime
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from decimal import Decimal
from functools import cache
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from tickdex.engine.errors import ErrorContext, InputError
from tickdex.engine.formulas.base import Formula, LastTrades
from tickdex.engine.formulas.registry import incompatible_changes
from tickdex.engine.history import Day, days
from tickdex.service.closing.index_store import same_opening
from tickdex.service.closing.price_coverage import PriceCoverage, end_of_hours
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.models import OfficialClose, StoredClose, pack, same_position
from tickdex.store.record import Record


class RestateRequest(Struct, frozen=True, forbid_unknown_fields=True):
    reason: str
    since: date | None = None
    operator: str = ""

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
        formulas = workspace.dependencies.bind(self._level)
        for done, formula in enumerate(formulas.values()):
            progress(done, len(formulas))
            self._restate(formula)
        self.changes.sort(key=lambda change: (change.date, change.index))

    def _level(self, index: str, day: date) -> Decimal | None:
        return self._levels[index, day] if (index, day) in self._levels else self._record.level(index, day)

    def _restate(self, formula: Formula[Any]) -> None:
        name, since = formula.rulebook.id, self._request.since or date.min
        latest = {official.day: official for official in self._record.revisions(name, since)}
        recorded = [day for day, official in latest.items() if official.level is not None]
        if not recorded:
            return
        entry = cache(lambda day: self._record.entry(name, day))
        first_new, newest = len(self.changes), None

        def last_trades(day: date) -> LastTrades:
            """The last trades that the day closed on, for members that still have no official close."""
            if not (day in latest and "last_trade" in latest[day].fallbacks.values() and (old := entry(day))):
                return {}
            trades = old.close().last_trades
            return {id_: trades[id_] for id_ in formula.market.prices.lacking(list(trades), day)}

        for day in self._days(formula, recorded[-1], last_trades):
            self._levels[name, day.close.day] = day.close.level
            old, newest = entry(day.close.day), latest.pop(day.close.day, None)
            if not (old and _is_same(old, day)):
                newest = self._revise(day, newest)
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

    def _days(
        self, formula: Formula[Any], last: date, last_trades: Callable[[date], LastTrades]
    ) -> Iterator[Day]:
        rulebook, since = formula.rulebook, self._request.since
        before = (
            self._record.last_entry(rulebook.id, since - timedelta(1)) if since and since > date.min else None
        )
        if before and (keys := incompatible_changes(before.rulebook, rulebook)):
            raise InputError(f"{rulebook.id}: {' and '.join(keys)} changed", "Restate without --from.")
        return days(formula, last, before.close() if before else None, last_trades)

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
        # Intraday levels stay as they were published; only a close is restated.
        live = (old.open, old.high, old.low) if old else (None, None, None)
        ends = old.time if old else end_of_hours(rulebook, close.day, self._workspace.settings.closing)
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
            old, level=None, revision=old.revision + 1, recorded=self._now, rulebook=rulebook.version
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


def _is_same(old: StoredClose, day: Day) -> bool:
    rulebook = day.formula.rulebook
    if incompatible_changes(old.rulebook, rulebook) or str(old.official.level) != str(day.close.level):
        return False
    opening, close = old.unpack()
    same_start = (
        same_opening(rulebook, opening, day.opening) if opening and day.opening else opening is day.opening
    )
    return same_start and same_position(rulebook, close.position, day.close.position)
