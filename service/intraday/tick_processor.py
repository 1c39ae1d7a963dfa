"""The one writer of the live state. A tick is judged, then journalled, then turned into levels."""

import asyncio
from collections import Counter, deque
from collections.abc import Sequence
from itertools import islice

import numpy as np

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.day_roller import DayRoller
from tickdex.engine.live.dtypes import Rows, Screened, Status, Verdict
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.staleness import Staleness
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.numbers import Flags, Ints
from tickdex.engine.ticks import Cancellation, Symbols, Ticks, Unreadable
from tickdex.engine.times import NEVER, iso
from tickdex.publishers.health import RejectedTick
from tickdex.publishers.level_cache import LevelCache
from tickdex.service.intraday.cancellations import Cancellations, CancellationSearch
from tickdex.service.intraday.recovery import RebuiltCalculator, files_for
from tickdex.store.journal import Journal
from tickdex.store.models import Decision

_ACCEPTED = (Verdict.ACCEPTED, Verdict.CONFIRMED, Verdict.TIMED_OUT, Verdict.APPROVED)
REJECTED = tuple(verdict for verdict in Verdict if Verdict.REPLACED <= verdict < Verdict.STRUCK)
_RECENT = 100


class TickProcessor:
    """It has no clock: the event log passes the time in."""

    def __init__(
        self,
        symbols: Symbols,
        tick_filter: TickFilter,
        journal: Journal,
        level_cache: LevelCache,
        stale_after: int,
        now: int,
    ) -> None:
        self.symbols = symbols
        self.tick_filter = tick_filter
        self.journal = journal
        self.level_cache = level_cache
        self.disruptions: Sequence[Disruption] = ()
        self.unreadable: Counter[str] = Counter()
        self.recently_rejected: deque[RejectedTick] = deque(maxlen=_RECENT)
        self._roller = DayRoller(tick_filter, lambda sessions, levels: self._post(levels))
        self._roller.on_release = self._take
        self.stale_after = stale_after
        self._staleness = Staleness((), stale_after)
        self.cancellations = Cancellations()
        # The level cache's number for each of the calculator's indices, where the two differ.
        self._numbers: Ints | None = None
        self._missed: deque[Screened] | None = None  # ticks that arrive while a calculator is being built
        self._restored = False  # whether the tick filter has read the journal
        self.start_at(now)

    @property
    def now(self) -> int:
        return self._roller.now

    @property
    def calculator(self) -> Calculator:
        return self._roller.calculator

    @property
    def next_due(self) -> int:
        return min(self._roller.next_due, self._staleness.next_check)

    @property
    def accepted(self) -> int:
        counts = self.tick_filter.counts
        return sum(counts[verdict] for verdict in _ACCEPTED)

    def wanted(self) -> frozenset[str]:
        """The instruments and pairs that the indices listen to."""
        return frozenset(
            self.symbols.names[slot] for slot in set(self.calculator.carried.ticks["slot"].tolist())
        )

    def start_at(self, now: int) -> None:
        """Set the time, forwards or back, before anything is calculated."""
        self._roller.now = self._started = now

    def advance(self, now: int) -> None:
        """Do what time alone brings about: opens, periods, the ends of holds, and staleness."""
        while (due := self.next_due) <= now:
            self._roller.pass_time(due)
            if self._staleness.next_check <= self.now and self._check_staleness():
                self.level_cache.show_staleness(self.now)
        self._roller.pass_time(now)

    def ingest(self, ticks: Ticks, now: int, arrived: float | None = None) -> None:
        """`arrived` is when the first tick did, by `perf_counter`, for the latency metric."""
        self.advance(now)
        self._make_room()
        screened = self.tick_filter.screen(ticks, np.full(len(ticks), self.now))
        revived = self._staleness.awaits(ticks.slots) and self._check_staleness()
        self._take(screened, ticks.unreadable, arrived)
        if revived:
            self.level_cache.show_staleness(self.now)
        if ticks.unreadable or np.count_nonzero(screened.ticks["verdict"]):
            self._note_rejections(screened, ticks.unreadable)
        if ticks.trades is not None:
            self.cancellations.notice(ticks.trades)
        if ticks.cancellations:
            self._cancel(ticks.cancellations)

    def stale_indices(self) -> list[str]:
        """Not those that are disrupted, which the operator knows of."""
        cache = self.level_cache
        stale = cache.stale & (cache.levels["status"] < Status.DISRUPTED)
        return [cache.listings[number].id for number in np.flatnonzero(stale)]

    def silent_markets(self) -> list[str]:
        return sorted(set(self._staleness.silent_markets(self.tick_filter.heard, self._started, self.now)))

    def check(self, decision: Decision) -> None:
        """Refuse a decision on a price that could not be carried out."""
        slot = self.slot_of(decision.subject)
        held = {hold.slot: self.symbols.names[hold.slot] for hold in self.tick_filter.holds()}
        if decision.action in ("accept", "reject") and slot not in held:
            remedy = f"Held are: {', '.join(held.values())}." if held else "Nothing is held."
            raise InputError(f"no tick of {decision.subject} is held", remedy)

    def slot_of(self, name: str) -> int:
        if name not in self.symbols.slots:
            raise InputError(f"unknown instrument {name!r}", suggest(name, self.symbols.slots))
        return self.symbols.slots[name]

    def decide(self, decision: Decision) -> None:
        """Accept or reject a held tick, override a price, or strike a tick."""
        self.advance(decision.time)
        self.check(decision)
        self._make_room()
        slot = self.symbols.slots[decision.subject]
        if decision.action == "strike":
            self.cancellations.problems.pop(slot, None)
            self._cancel([Cancellation(slot, 0, decision.tick_time or 0, decision.price or 0.0)])
            return
        if decision.action == "override":
            screened = self.tick_filter.override(slot, decision.price or 0, self.now)
        else:
            verdict = Verdict.APPROVED if decision.action == "accept" else Verdict.DISMISSED
            screened = self.tick_filter.decide(slot, verdict, self.now)
        self._take(screened)
        self._note_rejections(screened, ())

    async def settle_cancellations(self) -> set[int]:
        """Find the ticks that have been cancelled, and go back to the prices before them.

        Gives the slots concerned. The days of the indices that use them must be calculated again.
        """
        waiting = list(self.cancellations.waiting)
        if not waiting or self.journal.error:
            return set()
        files = files_for(self.journal.folder, self.calculator.state.sessions, self.now)
        search, self._missed = CancellationSearch(self.tick_filter.limits, self.symbols), deque()
        try:
            await asyncio.to_thread(search.read, files)
            search.follow(self._missed)
        finally:
            self._missed = None
        slots = self.cancellations.settle(waiting, search.corrections, self.now)
        self._make_room()
        released = self.tick_filter.adopt(search.tick_filter, slots, self.now)
        # At once, since calculating a busy day again takes a while.
        latest = self.tick_filter.latest(self.now).counted()
        self._post(self.calculator.apply(latest.take(np.isin(latest.ticks["slot"], list(slots)))))
        self._take(released)
        return slots

    def disrupt(self, disruptions: Sequence[Disruption]) -> None:
        self.disruptions = disruptions
        self.calculator.disrupt(disruptions)

    async def prepare(self, sessions: Sequence[IndexSession]) -> RebuiltCalculator:
        """Build a calculator for new sessions beside the running one, for `switch` to take at once.

        If one of them has already opened, its day so far is calculated again from the journal.
        """
        changed, opens = await asyncio.to_thread(_new_sessions, sessions, self.calculator.state.sessions)
        replays = not self._restored or opens <= self.now
        files = files_for(self.journal.folder, changed, self.now) if replays else None
        self._missed = deque()
        try:
            rebuilt = await asyncio.to_thread(RebuiltCalculator, sessions, changed, self.disruptions)
            rebuilt.staleness = await asyncio.to_thread(Staleness, sessions, self.stale_after)
            if files is not None:
                tick_filter = None if self._restored else self.tick_filter
                await asyncio.to_thread(rebuilt.read, files, self.symbols, tick_filter)
                await asyncio.to_thread(rebuilt.follow_all, self._missed)
                rebuilt.follow_all(self._missed)
                rebuilt.advance(self.now)
        finally:
            self._missed = None
        self._restored = True
        return rebuilt if replays or opens > self.now else await self.prepare(sessions)

    def switch(self, rebuilt: RebuiltCalculator) -> Rows:
        """Gives the latest levels of the sessions that are new, numbered as in the level cache."""
        calculator = rebuilt.calculator
        self._make_room()
        calculator.disrupt(self.disruptions)
        self._roller.switch(calculator)
        names, listed = list(calculator.state.numbers), self.level_cache.numbers
        numbers, self._numbers = np.arange(len(names)), None
        if names != list(islice(listed, len(names))):
            numbers = self._numbers = np.fromiter(map(listed.__getitem__, names), np.int64)
        self._staleness = rebuilt.staleness
        self._check_staleness()
        current = calculator.current()
        levels: Rows = current[rebuilt.changed[current["index"]]]
        charts = {minute: values[levels["index"]] for minute, values in rebuilt.chart.items()}
        levels["index"] = numbers[levels["index"]]
        self.level_cache.restore_charts(levels["index"], levels["day"], charts)
        # A level that is calculated again must not seem older than the one that it replaces.
        shown = self.level_cache.levels[levels["index"]]
        replaces = (
            (shown["day"] == levels["day"])
            & (levels["status"] < Status.DISRUPTED)
            & (shown["status"] < Status.DISRUPTED)
        )
        levels["time"][replaces] = np.maximum(levels["time"], shown["time"])[replaces]
        return levels

    def showing(self) -> Flags:
        """Which of the level cache's indices have a level of a day that is not closed yet."""
        showing, numbers = (
            np.zeros(len(self.level_cache.listings), np.bool_),
            self.calculator.current()["index"],
        )
        showing[numbers if self._numbers is None else self._numbers[numbers]] = True
        return showing

    def _take(
        self, screened: Screened, unreadable: Sequence[Unreadable] = (), arrived: float | None = None
    ) -> None:
        self.journal.write(screened, unreadable, self.now)
        if self._missed is not None:
            self._missed.append(screened)
        self._post(self.calculator.apply(screened, self.level_cache.room()), arrived)

    def _make_room(self) -> None:
        self.tick_filter.make_room(len(self.symbols), self.symbols.pairs)

    def _cancel(self, cancellations: Sequence[Cancellation]) -> None:
        if new := self.cancellations.add(cancellations, self.now):
            self.journal.write_cancellations(new, self.now)
            for each in new:
                self._take(self.tick_filter.withdraw(each, self.now))

    def _check_staleness(self) -> bool:
        changed = self._staleness.check(self.tick_filter.heard, self._started, self.now)
        stale = self._staleness.stale
        self.level_cache.stale[:] = False
        self.level_cache.stale[slice(len(stale)) if self._numbers is None else self._numbers] = stale
        return changed

    def _post(self, levels: Rows, arrived: float | None = None) -> None:
        if self._numbers is not None and len(levels):
            levels["index"] = self._numbers[levels["index"]]
        self.level_cache.post(levels, arrived)

    def _note_rejections(self, screened: Screened, unreadable: Sequence[Unreadable]) -> None:
        time, ticks = iso(self.now), screened.ticks
        self.unreadable.update(tick.reason for tick in unreadable)
        self.recently_rejected += (RejectedTick(time, *tick) for tick in unreadable[-_RECENT:])
        for slot, verdict, at, price in ticks[ticks["verdict"] >= Verdict.REPLACED][-_RECENT:].tolist():
            text = f"{self.symbols.names[slot]} at {price} on {iso(at)}"
            self.recently_rejected.append(RejectedTick(time, Verdict(verdict).label, text))


def _new_sessions(
    sessions: Sequence[IndexSession], running: Sequence[IndexSession]
) -> tuple[list[IndexSession], int]:
    """Those that are not running, and when the first of them opens."""
    known = set(running)
    new = [session for session in sessions if session not in known]
    return new, min((session.opens for session in new), default=NEVER)
