"""Notice when the tables no longer agree with the record. Only the days that a change touches are checked."""

import asyncio
from bisect import bisect_left, bisect_right
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import date, timedelta
from time import perf_counter

import msgspec

from tickdex.common.atomic_write import replace_file
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.publishers.health import OutOfStepRecord
from tickdex.service.closing.disagreements import Disagreement, RecordComparison, old_against_new, summary
from tickdex.service.closing.faults import as_input_error
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.service.closing.table_digests import Digester, Digests
from tickdex.service.pacing import paced, yield_to_loop
from tickdex.store.paths import StatePaths
from tickdex.store.record import RecordError
from tickdex.store.record_errors import DamagedRecord

_FORMAT = 1
_SLICE = 0.1  # seconds, after which a close or a command gets its turn
_LONGEST_GAP = timedelta(days=14)  # between two closes of an index, as far as a changed row is looked for


class _Verified(msgspec.Struct):
    """What the last run had checked. Without it, or with another format, every day is checked again."""

    format: int
    digests: Digests
    disagreeing: dict[str, list[date]]  # or could not be judged


class RecordWatch:
    def __init__(self, index_store: IndexStore) -> None:
        self.messages: dict[str, str] = {}  # by index
        self.differences: dict[str, OutOfStepRecord] = {}  # likewise
        self._index_store = index_store
        self._path = StatePaths(index_store.workspace.path).folder / "verified.json"
        self._digester = Digester()
        self._digests: Digests | None = None
        self._found: dict[str, dict[date, Disagreement]] = {}
        self._postponed: dict[str, set[date]] = {}  # days that an unreadable row kept from being judged
        self._judged_at: dict[str, object] = {}  # each disagreeing index's last close, when it was judged
        self._market: Market | None = None
        self._readings: list[tuple[Market, dict[str, date]]] = []  # each with the days closed before it
        self._checks: list[Iterator[None]] = []  # the newest change is checked first
        self._complete = True  # every day that was due could be read
        self._changed = asyncio.Event()

    def note(self) -> None:
        """Call after each change of the index store, and before closes are recorded on new tables."""
        states, market = self._index_store.states, self._index_store.workspace.market
        if market is not self._market:
            self._market = market
            self._readings.append((market, {name: s.close.day for name, s in states.items() if s.close}))

    def wake(self) -> None:
        """Call on the event loop, after `note`."""
        if self._readings or self._found:
            self._changed.set()

    @property
    def is_idle(self) -> bool:
        return not (self._readings or self._checks)

    def disagreeing_days(self, index: str) -> list[date]:
        return list(self._found.get(index, ()))

    async def run(self, exclusively: Callable[[Callable[[], bool]], Awaitable[bool]]) -> None:
        """`exclusively` runs a job while nothing changes the record or the tables."""
        while True:
            await self._changed.wait()
            self._changed.clear()
            while await exclusively(self._check_some):
                pass

    def _check_some(self) -> bool:
        """Whether there is more to do."""
        if self._readings:
            self._plan(*self._readings.pop(0))
        self._recheck_restated()
        deadline, worked = perf_counter() + _SLICE, bool(self._checks)
        while self._checks and perf_counter() < deadline and not self._index_store.interrupted:
            yield_to_loop()
            if next(self._checks[-1], True):
                self._checks.pop()
        if worked and self.is_idle and self._complete:
            self._save()
        return not self.is_idle

    def _plan(self, market: Market, last_closes: Mapping[str, date]) -> None:
        earlier = _Verified(_FORMAT, self._digests, self._unsettled()) if self._digests else self._load()
        self._digests = self._digester.of(market)
        if earlier:  # a row that is missing or unreadable now may come back with other terms
            self._digests.instruments = earlier.digests.instruments | self._digests.instruments
        days = self._digests.changed_days(earlier.digests) if earlier else None
        instruments = self._digests.changed_instruments(earlier.digests) if earlier else set()
        again = earlier.disagreeing if earlier else {}
        self._checks.append(self._check_change(last_closes, days, instruments, again))

    def _check_change(
        self,
        last_closes: Mapping[str, date],
        changed: Sequence[date] | None,
        instruments: set[str],
        again: Mapping[str, list[date]],
    ) -> Iterator[None]:
        former_rules = self._former_rules() if instruments else {}
        for name, last in last_closes.items():
            if state := self._index_store.states.get(name):
                with self._reading_record():
                    held = self._may_have_held(state, former_rules.get(name, ()), instruments)
                    touched = self._touched_days(state, last, None if held else changed)
                    yield from self._check(name, {*touched, *again.get(name, ())})
            yield

    def _former_rules(self) -> dict[str, list[Rulebook]]:
        """By index. A recorded day is compared under its own rules, which may name other members."""
        by_index: dict[str, list[Rulebook]] = {}
        current = [state.rulebook.version for state in paced(self._index_store.states.values())]
        with self._reading_record():
            for rulebook in paced(self._index_store.record.rulebooks_other_than(current)):
                by_index.setdefault(rulebook.id, []).append(rulebook)
        return by_index

    def _may_have_held(self, state: IndexState, former: Sequence[Rulebook], instruments: set[str]) -> bool:
        """At any time. A name enters by a composition, by a selection, or by another name's action."""
        formula = self._index_store.formulas.get(state.rulebook.id)
        if not (instruments and formula):
            return False
        rulebooks, market = (state.rulebook, *former), formula.market
        if any(rulebook.selection for rulebook in rulebooks):
            return True
        lists = (
            formula.members(state.close.position) if state.close else (),
            (member.id for rulebook in rulebooks for member in rulebook.members),
            market.actions.others,
            *(each.members for rulebook in rulebooks for each in rulebook.supplied(market).values()),
        )
        return not all(map(instruments.isdisjoint, lists))

    @contextmanager
    def _reading_record(self) -> Iterator[None]:
        try:
            yield
        except (DamagedRecord, RecordError) as error:
            self._index_store.damage, self._complete = str(error), False

    def _touched_days(self, state: IndexState, last: date, changed: Sequence[date] | None) -> list[date]:
        """All of them, if `changed` is `None`."""
        name, record = state.rulebook.id, self._index_store.record
        if changed is None:
            return [official.day for official in record.closes(name, last=last)]
        if not changed or changed[0] > last:
            return []
        recorded = [
            each.day
            for each in record.closes(name, max(changed[0], date.min + _LONGEST_GAP) - _LONGEST_GAP, last)
        ]
        if state.rulebook.selection:  # a review looks back over months
            return [day for day in recorded if day >= changed[0]]
        # A day depends on its own rows, and through the roll on those since the close before.
        return [
            day
            for before, day in zip([date.min, *recorded], recorded, strict=False)
            if bisect_left(changed, before) < bisect_right(changed, day)
        ]

    def _check(self, name: str, days: set[date]) -> Iterator[None]:
        index_store, comparison, workspace = self._index_store, None, None
        for day in sorted(days, reverse=True):
            if name not in index_store.states:
                break
            if comparison is None or workspace is not index_store.workspace:
                workspace = index_store.workspace
                comparison = RecordComparison(workspace, index_store.record, name)
            with self._reading_record():
                self._set(name, day, _disagreement(comparison, name, day))
                self._set_postponed(name, day, day in comparison.postponed)
            yield

    def _set(self, name: str, day: date, disagreement: Disagreement | None) -> None:
        found = dict(self._found.get(name, {}))  # replaced whole, since other threads read it
        found.pop(day, None)
        found |= {day: disagreement} if disagreement else {}
        if found:
            self._found[name] = found
            self.messages[name] = summary(self._index_store.workspace, name, found)
            self.differences[name] = old_against_new(name, found)
        else:
            self._forget(name)

    def _set_postponed(self, name: str, day: date, postponed: bool) -> None:
        days = self._postponed.pop(name, set())
        if postponed:
            days.add(day)
        else:
            days.discard(day)
        if days:
            self._postponed[name] = days

    def _forget(self, name: str) -> None:
        for by_index in (self._found, self.messages, self.differences):
            by_index.pop(name, None)

    def _recheck_restated(self) -> None:
        """A restatement gives the index a new last close, even if that has the same level."""
        states = self._index_store.states
        for name, found in list(self._found.items()):
            if name not in states:
                self._forget(name)
            elif self._judged_at.get(name) is not states[name].close:
                self._judged_at[name] = states[name].close
                self._checks.append(self._check(name, set(found)))

    def _load(self) -> _Verified | None:
        with suppress(OSError, msgspec.DecodeError):
            verified = msgspec.json.decode(self._path.read_bytes(), type=_Verified)
            return verified if verified.format == _FORMAT else None
        return None

    def _unsettled(self) -> dict[str, list[date]]:
        """The days to compare again on the next reading of the tables."""
        return {
            name: sorted({*self._found.get(name, ()), *self._postponed.get(name, ())})
            for name in self._found.keys() | self._postponed.keys()
        }

    def _save(self) -> None:
        with suppress(OSError):  # the next run then checks more than it needs to
            replace_file(
                self._path,
                msgspec.json.encode(_Verified(_FORMAT, self._digests or Digests(), self._unsettled())),
            )


def _disagreement(comparison: RecordComparison, name: str, day: date) -> Disagreement | None:
    try:
        return comparison.disagreement(day)
    except (DamagedRecord, RecordError):
        raise
    except Exception as error:
        return Disagreement(day, f"{day} cannot be compared: {as_input_error(name, error)}")
