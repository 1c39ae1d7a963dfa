"""The sequencer: the one node that writes the log, giving ticks and decisions their order and time."""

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
from tickdex.service.cluster.jetstream import RETRY_DELAY, Fenced, JetStream
from tickdex.service.cluster.log_consumer import TIME, LogConsumer, time_of
from tickdex.service.cluster.log_stream import LOG, FencedWriter
from tickdex.service.cluster.mqtt_ingest import DurableTickConsumer
from tickdex.service.cluster.wire import LogEntry, TickColumns, pack
from tickdex.service.intraday.bus import LARGEST_BATCH, Bus
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.store.models import Decision

_CURSOR = "Tickdex-Cursor"
_MAX_HEARTBEATS = 20  # per real second, when the clock runs fast
_MAX_QUEUED = 32  # batches
# Seconds. Ticks that have been queued for longer are logged with their time of arrival, not of writing.
_LATE_AFTER = 0.25
# Seconds. While the broker's stream is silent it may hold unread ticks, so heartbeats (and with them the
# log's time) are held back, up to the timeout.
_BROKER_SILENT_AFTER, _BROKER_TIMEOUT = 0.8, 15.0


class _QueuedTicks(NamedTuple):
    ticks: Ticks
    arrived: float  # by `perf_counter`
    cursor: int | None = None  # in the broker's stream; None for ticks that the broker did not store
    ack_subject: str = ""


class Sequencer:
    def __init__(
        self,
        jet: JetStream,
        processor: TickProcessor,
        clock: Clock,
        log_consumer: LogConsumer,
        durable_ticks: DurableTickConsumer,
    ) -> None:
        self.active = False  # the backlog from before this term is logged, and the log has reached the clock
        self._jet, self._processor, self._clock, self._log_consumer, self._durable_ticks = (
            jet,
            processor,
            clock,
            log_consumer,
            durable_ticks,
        )
        self._queued: deque[_QueuedTicks] = deque()
        self._decisions: deque[tuple[str, Decision]] = deque()
        self._wakeup, self._has_room, self._backlog_read = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._forwarding = False
        self._time = self._cursor = 0
        self._broker_replied = 0.0  # when the broker's stream last replied
        self._written_until = 0.0  # every tick that arrived before this time is in the log

    async def listen(self, bus: Bus) -> None:
        """Runs on every node: remember the ticks from the bus, and queue them if this is the sequencer."""
        deduplicator = self._log_consumer.deduplicator
        while True:
            if self._forwarding:
                await self._await_room()
            ticks, arrived = await bus.take()
            deduplicator.heard.add(ticks)
            if self._forwarding:
                self._enqueue(_QueuedTicks(deduplicator.drop_duplicates(ticks), arrived))

    async def run(self, allowed: Callable[[], bool]) -> None:
        """Write the log for one term of its lease, continuing from the time and cursor of its last entry."""
        writer = FencedWriter(self._jet, LOG, 1, allowed)
        if last := await writer.begin():
            self._time, self._cursor = time_of(last), int(last.headers.get(_CURSOR, 0))
        await self._log_consumer.reader.catch_up()
        self._time, self._broker_replied = max(self._time, self._log_consumer.now()), perf_counter()
        self._clock.skip_to(self._time)
        self._log_consumer.own_writer = writer.id
        try:
            await first_of(self._write_all(writer), self._read_stored_ticks(), self._start_forwarding())
        finally:
            self.active = self._forwarding = False
            for each in (self._queued, self._decisions, self._log_consumer.arrivals, self._backlog_read):
                each.clear()
            self._has_room.set()

    async def flush(self) -> None:
        """Wait until every tick that has been acknowledged or received so far is in the log."""
        asked, end = (
            perf_counter(),
            await self._durable_ticks.end() if self._durable_ticks.broker_is_nats else 0,
        )
        self._wakeup.set()
        while self._written_until < asked or (end and not await self._durable_ticks.is_acknowledged(end)):
            await self._pause_or_raise()

    async def decide(self, command: str, decision: Decision) -> None:
        """Write a decision to the log, and wait until this node has applied it."""
        self._decisions.append((command, decision))
        self._wakeup.set()
        while command not in self._log_consumer.decided:
            await self._pause_or_raise()

    async def _pause_or_raise(self) -> None:
        """One step of a polling loop. Raises `Fenced` if this node's term as sequencer has ended."""
        term = self._log_consumer.own_writer
        await asyncio.sleep(0.01)
        if not self.active or term != self._log_consumer.own_writer:
            raise Fenced("this node does not write the log")

    async def _start_forwarding(self) -> None:
        """Queue the ticks that arrived while there was no sequencer, then let `listen` queue new ones."""
        accepted = self._processor.tick_filter.latest(0).counted().ticks
        while not self._backlog_read.is_set() and perf_counter() - self._broker_replied < _BROKER_TIMEOUT:
            await asyncio.sleep(0.01)
        for ticks, when in self._log_consumer.deduplicator.take_over(accepted):
            self._enqueue(_QueuedTicks(ticks, perf_counter() - (monotonic() - when)))
        self._forwarding = True
        self._wakeup.set()
        await asyncio.Event().wait()

    async def _read_stored_ticks(self) -> None:
        if not self._durable_ticks.broker_is_nats:
            self._backlog_read.set()
            await asyncio.Event().wait()
        async with aclosing(self._durable_ticks.deliveries(self._cursor)) as deliveries:
            async for ticks, cursor, stored, ack_subject, last in deliveries:
                age = (time.time_ns() - stored) / SECOND if stored else 0
                self._broker_replied = now = perf_counter()
                if stored or ack_subject:
                    self._enqueue(
                        _QueuedTicks(ticks, now - age if age > _LATE_AFTER else now, cursor, ack_subject)
                    )
                if last:
                    self._backlog_read.set()
                await self._await_room()

    async def _write_all(self, writer: FencedWriter) -> None:
        while True:
            self._wakeup.clear()
            self._written_until = self._queued[0].arrived if self._queued else perf_counter()
            if self._decisions:
                command, decision = self._decisions.popleft()
                now = self._stamp(self._clock.now())
                await self._write(
                    writer, LogEntry(now, decision=replace(decision, time=now), command=command)
                )
            elif self._queued:
                await self._write_ticks(writer)
            elif not self._forwarding:
                await self._wakeup.wait()
            elif not self.active or await self._heartbeat_is_due():
                await self._write(writer, LogEntry(self._stamp(self._clock.now())))
                self.active = True

    async def _heartbeat_is_due(self) -> bool:
        """Wait until a heartbeat is due and return True, or return False if there is other work first.

        One is due on each whole second, when publication periods can end, and when a held tick times out.
        """
        clock, next_due = self._clock, self._processor.next_due
        interval = max(SECOND, int(SECOND * clock.speed / _MAX_HEARTBEATS))
        due = (self._time // interval + 1) * interval
        with suppress(TimeoutError):
            async with asyncio.timeout(1.1):  # a clock with a set start does not run at first
                await first_of(
                    self._wakeup.wait(), clock.sleep_until(next_due if self._time < next_due < due else due)
                )
        if self._wakeup.is_set():
            return False
        if (
            self._durable_ticks.broker_is_nats
            and _BROKER_SILENT_AFTER < perf_counter() - self._broker_replied < _BROKER_TIMEOUT
        ):
            return await asyncio.sleep(RETRY_DELAY, False)
        return True

    async def _write_ticks(self, writer: FencedWriter) -> None:
        group = [first := self._queued.popleft()]
        size = len(first.ticks)
        while self._queued and size < LARGEST_BATCH and _can_share_entry(first, self._queued[0]):
            group.append(self._queued.popleft())
            size += len(group[-1].ticks)
        self._has_room.set()
        ticks, cursor = Ticks.join([each.ticks for each in group]), group[-1].cursor
        if ticks.size:
            now, waited = self._clock.now(), perf_counter() - first.arrived
            if waited > _LATE_AFTER:
                # Backdate the entry, but not before the ticks' own times, or they would be in its future.
                now = min(now, int(ticks.times.max(initial=now - int(waited * self._clock.speed * SECOND))))
            entry = LogEntry(
                self._stamp(now), TickColumns.of(ticks, self._processor.symbols), heard=cursor is None
            )
            self._log_consumer.arrivals[entry.time] = first.arrived
            await self._write(writer, entry, cursor)
        if ack_subject := next((each.ack_subject for each in reversed(group) if each.ack_subject), None):
            await self._jet.send_nowait(ack_subject)

    async def _write(self, writer: FencedWriter, entry: LogEntry, cursor: int | None = None) -> None:
        """The ticks and the broker's cursor are stored in one write, so each tick is logged exactly once."""
        headers = {TIME: str(entry.time), _CURSOR: str(self._cursor)}
        self._cursor = self._cursor if cursor is None else cursor
        await writer.append(pack(entry), headers, {_CURSOR: str(self._cursor)})

    def _stamp(self, now: int) -> int:
        self._time = max(self._time + 1, now)
        return self._time

    def _enqueue(self, queued: _QueuedTicks) -> None:
        self._queued.append(queued)
        self._wakeup.set()

    async def _await_room(self) -> None:
        while len(self._queued) >= _MAX_QUEUED:
            self._has_room.clear()
            await self._has_room.wait()


def _can_share_entry(one: _QueuedTicks, other: _QueuedTicks) -> bool:
    return (one.cursor is None) == (other.cursor is None) and other.arrived - one.arrived < _LATE_AFTER
