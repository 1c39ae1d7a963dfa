"""The one writer of the live state. A tick is judged, then journalled, then turned into levels."""

import asyncio
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.day_roller import DayRoller
from tickdex.engine.live.dtypes import Rows, Screened, Verdict
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.numbers import Flags, Ints
from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.engine.times import NEVER, iso
from tickdex.publishers.health import RejectedTick
from tickdex.publishers.level_cache import LevelCache
from tickdex.service.intraday.recovery import RebuiltCalculator, files_for
from tickdex.store.journal import Journal
from tickdex.store.models import Decision

_ACCEPTED = (Verdict.ACCEPTED, Verdict.CONFIRMED, Verdict.TIMED_OUT, Verdict.APPROVED)
REJECTED = tuple(verdict for verdict in Verdict if verdict >= Verdict.REPLACED)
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
        self._roller = DayRoller(tick_filter, self._post_timed)
        self._roller.on_release = self._take
        self._stale_after = stale_after
        self._was_idle = True  # no index was in its hours before the step of time that is under way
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
        stale = NEVER if self.level_cache.stale else self._last_tick + self._stale_after
        return min(self._roller.next_due, stale)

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
        self._roller.now = self._last_tick = now

    def advance(self, now: int) -> None:
        """Do what time alone brings about: opens, periods, the ends of holds, and staleness."""
        while (due := self.next_due) <= now:
            self._was_idle = not self.calculator.in_hours
            self._roller.pass_time(due)
            if not self.level_cache.stale and self._last_tick + self._stale_after <= self.now:
                self.level_cache.stale = True
                self.level_cache.show_staleness(self.now)
        self._roller.pass_time(now)

    def ingest(self, ticks: Ticks, now: int, arrived: float | None = None) -> None:
        """`arrived` is when the first tick did, by `perf_counter`, for the latency metric."""
        self.advance(now)
        self.tick_filter.make_room(len(self.symbols))
        screened = self.tick_filter.screen(ticks, np.full(len(ticks), self.now))
        irregular = np.count_nonzero(screened.ticks["verdict"])
        # A batch of nothing but bad ticks does not end staleness.
        usable = len(ticks) and (not irregular or screened.ticks["verdict"].min() < Verdict.BAD_PRICE)
        was_stale = self.level_cache.stale
        if usable:
            self._last_tick, self.level_cache.stale = self.now, False
        self._take(screened, ticks.unreadable, arrived)
        if usable and was_stale:
            self.level_cache.show_staleness(self.now)
        if irregular or ticks.unreadable:
            self._note_rejections(screened, ticks.unreadable)

    def check(self, decision: Decision) -> None:
        """Refuse a decision on a price that could not be carried out."""
        slot = self.symbols.slots.get(decision.subject)
        if slot is None:
            raise InputError(
                f"unknown instrument {decision.subject!r}", suggest(decision.subject, self.symbols.slots)
            )
        held = {hold.slot: self.symbols.names[hold.slot] for hold in self.tick_filter.holds()}
        if decision.action != "override" and slot not in held:
            remedy = f"Held are: {', '.join(held.values())}." if held else "Nothing is held."
            raise InputError(f"no tick of {decision.subject} is held", remedy)

    def decide(self, decision: Decision) -> None:
        """Accept or reject a held tick, or override a price."""
        self.advance(decision.time)
        self.check(decision)
        self.tick_filter.make_room(len(self.symbols))
        slot = self.symbols.slots[decision.subject]
        if decision.action == "override":
            screened = self.tick_filter.override(slot, decision.price or 0, self.now)
        else:
            verdict = Verdict.APPROVED if decision.action == "accept" else Verdict.DISMISSED
            screened = self.tick_filter.decide(slot, verdict, self.now)
        self._take(screened)
        self._note_rejections(screened, ())

    def disrupt(self, disruptions: Sequence[Disruption]) -> None:
        self.disruptions = disruptions
        self.calculator.disrupt(disruptions)

    async def prepare(self, sessions: Sequence[IndexSession]) -> RebuiltCalculator:
        """Build a calculator for new sessions beside the running one, for `switch` to take at once.

        If one of them has already opened, its day so far is calculated again from the journal.
        """
        running = set(self.calculator.state.sessions)
        changed = [session for session in sessions if session not in running]
        opens = min((session.opens for session in changed), default=NEVER)
        replays = not self._restored or opens <= self.now
        files = files_for(self.journal.folder, changed, self.now) if replays else None
        self._missed = deque()
        try:
            rebuilt = await asyncio.to_thread(RebuiltCalculator, sessions, changed, self.disruptions)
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
        self.tick_filter.make_room(len(self.symbols))
        calculator.disrupt(self.disruptions)
        self._roller.switch(calculator)
        numbers = np.array([self.level_cache.numbers[name] for name in calculator.state.numbers], np.int64)
        self._numbers = None if np.array_equal(numbers, np.arange(len(numbers))) else numbers
        current = calculator.current()
        levels: Rows = current[rebuilt.changed[current["index"]]]
        for number, day in levels[["index", "day"]].tolist():
            self.level_cache.restore_chart(numbers[number], day, rebuilt.chart[number])
        levels["index"] = numbers[levels["index"]]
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

    def _post_timed(self, sessions: Sequence[IndexSession], levels: Rows) -> None:
        if self._was_idle and self.calculator.in_hours:  # silence before the first open does not count
            self._last_tick, self.level_cache.stale = self.now, False
        self._post(levels)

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
