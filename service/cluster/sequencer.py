"""The one node that writes the log: it gives ticks and decisions their order and their time."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import aclosing, suppress
from time import monotonic, perf_counter
from typing import NamedTuple

from msgspec.structs import replace

from tickdex.common.tasks import first_of
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import SECOND
from tickdex.service.clock import Clock
from tickdex.service.cluster.jetstream import PAUSE, Fenced, JetStream
from tickdex.service.cluster.log_consumer import TIME, LogConsumer, time_of
from tickdex.service.cluster.log_stream import LOG, FencedWriter
from tickdex.service.cluster.mqtt_ingest import DurableTickConsumer
from tickdex.service.cluster.wire import LogEntry, TickColumns, pack
from tickdex.service.intraday.bus import LARGEST_BATCH, Bus
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.store.models import Decision

_CURSOR = "Tickdex-Cursor"
_MOST_BEATS = 20  # in a real second, on a clock that runs fast
_MOST_WAITING = 32  # batches
# Seconds. Ticks that have waited longer take effect when they came, and not when they are written.
_AT_ONE_TIME = 0.25
# While the broker's store is silent it may have ticks, so time waits for it; but not for ever.
_STORE_ANSWERS_WITHIN, _STORE_PATIENCE = 0.8, 15.0


class _Waiting(NamedTuple):
    ticks: Ticks
    came: float  # by `perf_counter`
    cursor: int | None = None  # None: heard, not stored
    receipt: str = ""


class Sequencer:
    def __init__(
        self,
        jet: JetStream,
        processor: TickProcessor,
        clock: Clock,
        log_consumer: LogConsumer,
        durable_ticks: DurableTickConsumer,
    ) -> None:
        self.active = False  # the log has all that came before this term, and has reached the clock
        self._jet, self._processor, self._clock, self._log_consumer, self._durable_ticks = (
            jet,
            processor,
            clock,
            log_consumer,
            durable_ticks,
        )
        self._waiting: deque[_Waiting] = deque()
        self._decisions: deque[tuple[str, Decision]] = deque()
        self._news, self._room, self._backlog_read = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._forwarding = False
        self._time = self._cursor = 0
        self._answered = 0.0  # when the broker's store last did
        self._written = 0.0  # all that came before this is

    async def listen(self, bus: Bus) -> None:
        """On every node, for ever."""
        deduplicator = self._log_consumer.deduplicator
        while True:
            if self._forwarding:
                await self._await_room()
            ticks, arrived = await bus.take()
            deduplicator.heard.add(ticks)
            if self._forwarding:
                self._queue(_Waiting(deduplicator.without(ticks), arrived))

    async def run(self, allowed: Callable[[], bool]) -> None:
        """One term. The log itself says how far the last one got."""
        writer = FencedWriter(self._jet, LOG, 1, allowed)
        if last := await writer.begin():
            self._time, self._cursor = time_of(last), int(last.headers.get(_CURSOR, 0))
        await self._log_consumer.reader.catch_up()
        self._time, self._answered = max(self._time, self._log_consumer.now()), perf_counter()
        self._clock.skip_to(self._time)
        self._log_consumer.own_writer = writer.id
        try:
            await first_of(self._write_all(writer), self._read_inbox(), self._forward())
        finally:
            self.active = self._forwarding = False
            for each in (self._waiting, self._decisions, self._log_consumer.arrivals, self._backlog_read):
                each.clear()
            self._room.set()

    async def flush(self) -> None:
        """Wait until every tick that has been acknowledged or heard by now is in the log."""
        asked, end = perf_counter(), await self._durable_ticks.end() if self._durable_ticks.is_ours else 0
        self._news.set()
        while self._written < asked or (end and not await self._durable_ticks.is_taken(end)):
            await self._go_on()

    async def decide(self, command: str, decision: Decision) -> None:
        """Returns when this node has carried it out."""
        self._decisions.append((command, decision))
        self._news.set()
        while command not in self._log_consumer.decided:
            await self._go_on()

    async def _go_on(self) -> None:
        term = self._log_consumer.own_writer
        await asyncio.sleep(0.01)
        if not self.active or term != self._log_consumer.own_writer:
            raise Fenced("this node does not write the log")

    async def _forward(self) -> None:
        """Ticks that came while nobody wrote go first."""
        accepted = self._processor.tick_filter.latest(0).counted().ticks
        while not self._backlog_read.is_set() and perf_counter() - self._answered < _STORE_PATIENCE:
            await asyncio.sleep(0.01)
        for ticks, when in self._log_consumer.deduplicator.take_over(accepted):
            self._queue(_Waiting(ticks, perf_counter() - (monotonic() - when)))
        self._forwarding = True
        self._news.set()
        await asyncio.Event().wait()

    async def _read_inbox(self) -> None:
        if not self._durable_ticks.is_ours:
            self._backlog_read.set()
            await asyncio.Event().wait()
        async with aclosing(self._durable_ticks.deliveries(self._cursor)) as deliveries:
            async for ticks, cursor, stored, receipt, last in deliveries:
                age = (time.time_ns() - stored) / SECOND if stored else 0
                self._answered = now = perf_counter()
                if stored or receipt:
                    self._queue(_Waiting(ticks, now - age if age > _AT_ONE_TIME else now, cursor, receipt))
                if last:
                    self._backlog_read.set()
                await self._await_room()

    async def _write_all(self, writer: FencedWriter) -> None:
        while True:
            self._news.clear()
            self._written = self._waiting[0].came if self._waiting else perf_counter()
            if self._decisions:
                command, decision = self._decisions.popleft()
                now = self._stamp(self._clock.now())
                await self._write(
                    writer, LogEntry(now, decision=replace(decision, time=now), command=command)
                )
            elif self._waiting:
                await self._write_ticks(writer)
            elif not self._forwarding:
                await self._news.wait()
            elif not self.active or await self._is_quiet():
                await self._write(writer, LogEntry(self._stamp(self._clock.now())))
                self.active = True

    async def _is_quiet(self) -> bool:
        """Wait for news until a heartbeat is due: on the second, when periods end, or at a hold's end."""
        clock, own = self._clock, self._processor.next_due
        beat = max(SECOND, int(SECOND * clock.speed / _MOST_BEATS))
        due = (self._time // beat + 1) * beat
        with suppress(TimeoutError):
            async with asyncio.timeout(1.1):  # a clock that was set stands still at first
                await first_of(self._news.wait(), clock.sleep_until(own if self._time < own < due else due))
        if self._news.is_set():
            return False
        if (
            self._durable_ticks.is_ours
            and _STORE_ANSWERS_WITHIN < perf_counter() - self._answered < _STORE_PATIENCE
        ):
            return await asyncio.sleep(PAUSE, False)
        return True

    async def _write_ticks(self, writer: FencedWriter) -> None:
        group = [first := self._waiting.popleft()]
        size = len(first.ticks)
        while self._waiting and size < LARGEST_BATCH and _go_together(first, self._waiting[0]):
            group.append(self._waiting.popleft())
            size += len(group[-1].ticks)
        self._room.set()
        ticks, cursor = Ticks.join([each.ticks for each in group]), group[-1].cursor
        if len(ticks) or ticks.unreadable:
            now, waited = self._clock.now(), perf_counter() - first.came
            if waited > _AT_ONE_TIME:  # but not before their own times, which would be the future
                now = min(now, int(ticks.times.max(initial=now - int(waited * self._clock.speed * SECOND))))
            step = LogEntry(
                self._stamp(now), TickColumns.of(ticks, self._processor.symbols), heard=cursor is None
            )
            self._log_consumer.arrivals[step.time] = first.came
            await self._write(writer, step, cursor)
        if receipt := next((each.receipt for each in reversed(group) if each.receipt), None):
            await self._jet.tell(receipt)

    async def _write(self, writer: FencedWriter, step: LogEntry, cursor: int | None = None) -> None:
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
    return (one.cursor is None) == (other.cursor is None) and other.came - one.came < _AT_ONE_TIME
