"""The one node that writes the log: it gives ticks and decisions their order and their time."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import aclosing, suppress
from time import monotonic, perf_counter
from typing import NamedTuple

from msgspec.structs import replace

from tickdex.engine.ticks import Ticks
from tickdex.engine.times import SECOND
from tickdex.feeds.sources.supervisor import first_of
from tickdex.service.bus import LARGEST_BATCH, Bus
from tickdex.service.clock import Clock
from tickdex.service.cluster.follower import TIME, Follower, time_of
from tickdex.service.cluster.formats import Columns, Step, pack
from tickdex.service.cluster.inbox import Inbox
from tickdex.service.cluster.jetstream import JetStream
from tickdex.service.cluster.stream import LOG, Writer
from tickdex.service.desk import Desk
from tickdex.store.entries import Decision

_CURSOR = "Tickdex-Cursor"
_MOST_BEATS = 20  # in a real second, on a clock that runs fast
_MOST_WAITING = 32  # batches
_AT_ONE_TIME = 0.02  # seconds
# For so many seconds, time waits for the broker's backlog to move.
_BACKLOG_PATIENCE = 3.0


class _Waiting(NamedTuple):
    ticks: Ticks
    age: float  # seconds, when it was queued
    queued: float
    cursor: int | None = None  # None: heard, not stored
    receipt: str = ""


class Sequencer:
    def __init__(self, jet: JetStream, desk: Desk, clock: Clock, follower: Follower, inbox: Inbox) -> None:
        self.active = False
        self.in_time = asyncio.Event()  # the log has reached the clock
        self._jet, self._desk, self._clock, self._follower, self._inbox = jet, desk, clock, follower, inbox
        self._waiting: deque[_Waiting] = deque()
        self._decisions: deque[tuple[str, Decision]] = deque()
        self._news, self._room = asyncio.Event(), asyncio.Event()
        self._time = self._cursor = 0

    async def listen(self, bus: Bus) -> None:
        """On every node, for ever."""
        echoes = self._follower.echoes
        while True:
            if self.active:
                await self._await_room()
            ticks, arrived = await bus.take()
            echoes.heard.add(ticks)
            if self.active:
                self._queue(_Waiting(echoes.without(ticks), 0, arrived))

    def decide(self, command: str, decision: Decision) -> None:
        self._decisions.append((command, decision))
        self._news.set()

    async def run(self, allowed: Callable[[], bool]) -> None:
        """One term. The log itself says how far the last one got."""
        writer = Writer(self._jet, LOG, 1, allowed)
        if last := await writer.begin():
            self._time, self._cursor = time_of(last), int(last.headers.get(_CURSOR, 0))
        await self._follower.reader.catch_up()
        self._time = max(self._time, self._follower.now())
        self._clock.skip_to(self._time)
        self._follower.own_writer = writer.id
        backlog: asyncio.Queue[bool] = asyncio.Queue()
        try:
            await first_of(self._write_all(writer), self._read_inbox(backlog), self._activate(backlog))
        finally:
            self.active = False
            self.in_time.clear()
            self._waiting.clear()
            self._decisions.clear()
            self._follower.arrivals.clear()
            self._room.set()

    async def _activate(self, backlog: asyncio.Queue[bool]) -> None:
        """Ticks that came while nobody wrote go first, each at the time when it came."""
        echoes, accepted = self._follower.echoes, self._desk.tape.latest(0).counted().ticks
        with suppress(TimeoutError):
            while self._inbox.is_ours and not await asyncio.wait_for(backlog.get(), _BACKLOG_PATIENCE):
                pass
        for ticks, when in echoes.take_over(accepted):
            self._queue(_Waiting(ticks, monotonic() - when, perf_counter()))
        self.active = True
        self._news.set()
        await asyncio.Event().wait()

    async def _read_inbox(self, backlog: asyncio.Queue[bool]) -> None:
        if not self._inbox.is_ours:
            await asyncio.Event().wait()
        async with aclosing(self._inbox.deliveries(self._cursor)) as deliveries:
            async for ticks, cursor, stored, receipt, last in deliveries:
                age = max(time.time_ns() - stored, 0) / SECOND if stored and not self.active else 0
                self._queue(_Waiting(ticks, age, perf_counter(), cursor, receipt))
                if not self.active:
                    backlog.put_nowait(last)
                await self._await_room()

    async def _write_all(self, writer: Writer) -> None:
        while True:
            self._news.clear()
            if self._decisions:
                command, decision = self._decisions.popleft()
                now = self._stamp(self._clock.now())
                await self._write(writer, Step(now, decision=replace(decision, time=now), command=command))
            elif self._waiting:
                await self._write_ticks(writer)
            elif not self.active:
                await self._news.wait()
            elif not self.in_time.is_set() or await self._is_quiet():
                await self._write(writer, Step(self._stamp(self._clock.now())))
                self.in_time.set()

    async def _is_quiet(self) -> bool:
        """Wait for news until a heartbeat is due: on the second, when periods end, or at a hold's end."""
        clock, own = self._clock, self._desk.next_due
        beat = max(SECOND, int(SECOND * clock.speed / _MOST_BEATS))
        due = (self._time // beat + 1) * beat
        with suppress(TimeoutError):
            async with asyncio.timeout(1.1):  # a clock that was set stands still at first
                await first_of(self._news.wait(), clock.sleep_until(own if self._time < own < due else due))
        return not self._news.is_set()

    async def _write_ticks(self, writer: Writer) -> None:
        group = [first := self._waiting.popleft()]
        size = len(first.ticks)
        while self._waiting and size < LARGEST_BATCH and _go_together(first, self._waiting[0]):
            group.append(self._waiting.popleft())
            size += len(group[-1].ticks)
        self._room.set()
        ticks, cursor = Ticks.join([each.ticks for each in group]), group[-1].cursor
        if len(ticks) or ticks.unreadable:
            now = self._clock.now()
            came = now - int((first.age + perf_counter() - first.queued) * self._clock.speed * SECOND)
            # Never before its own trades, which the guards would take for the future.
            now = self._stamp(min(now, int(ticks.times.max(initial=came))) if first.age else now)
            self._follower.arrivals[now] = first.queued
            await self._write(
                writer, Step(now, Columns.of(ticks, self._desk.symbols), cursor is None), cursor
            )
        if receipt := next((each.receipt for each in reversed(group) if each.receipt), None):
            await self._jet.tell(receipt)

    async def _write(self, writer: Writer, step: Step, cursor: int | None = None) -> None:
        """Ticks and the broker's number for them are stored together, so they count exactly once."""
        headers = {TIME: str(step.time), _CURSOR: str(self._cursor)}
        self._cursor = self._cursor if cursor is None else cursor
        await writer.append(pack(step), headers, {_CURSOR: str(self._cursor)})

    def _stamp(self, now: int) -> int:
        self._time = max(self._time + 1, now)
        return self._time

    def _queue(self, waiting: _Waiting) -> None:
        self._waiting.append(waiting)
        self._news.set()

    async def _await_room(self) -> None:
        while len(self._waiting) >= _MOST_WAITING:
            self._room.clear()
            await self._room.wait()


def _go_together(one: _Waiting, other: _Waiting) -> bool:
    same_time = not other.age or abs((one.queued - one.age) - (other.queued - other.age)) < _AT_ONE_TIME
    return (one.cursor is None) == (other.cursor is None) and same_time
