"""Feed the tick processor from the log. A node's levels depend on that, not on its own clock or feeds."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import monotonic, perf_counter

from tickdex.engine.errors import InputError
from tickdex.engine.times import SECOND, iso
from tickdex.service.clock import Clock
from tickdex.service.cluster.jetstream import Fenced, JetStream, StoredMessage, Unavailable, retry
from tickdex.service.cluster.log_stream import LOG, FencedWriter, StreamReader, Value
from tickdex.service.cluster.tick_dedup import TickDeduplicator
from tickdex.service.cluster.wire import LogEntry, pack, unpack
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.store.models import Decision

log = logging.getLogger(__name__)

TIME = "Tickdex-Time"
_LONGEST_TURN = 0.005  # seconds


def time_of(message: StoredMessage) -> int:
    return int(message.headers[TIME])


class LogClock:
    """The time of the last log entry that this node has applied."""

    def __init__(self) -> None:
        self._now = 0
        self._sleepers: dict[asyncio.Event, int] = {}

    def now(self) -> int:
        return self._now

    def advance(self, now: int) -> None:
        self._now = max(self._now, now)
        for alarm, instant in self._sleepers.items():
            if instant <= self._now:
                alarm.set()

    async def sleep_until(self, instant: int) -> None:
        if instant > self._now:
            self._sleepers[alarm := asyncio.Event()] = instant
            try:
                await alarm.wait()
            finally:
                del self._sleepers[alarm]


class LogConsumer:
    def __init__(
        self,
        jet: JetStream,
        processor: TickProcessor,
        clock: Clock,
        log_clock: LogClock,
        decide: Callable[[Decision], None],
    ) -> None:
        self.reader = StreamReader(jet, LOG, self._missed)
        self.deduplicator = TickDeduplicator()
        self.decided: dict[str, Decision] = {}  # by the id of the command
        self.caught_up = asyncio.Event()
        self.own_writer = ""  # the id under which this node writes the log, if it does
        # When the ticks that this node has logged arrived, by the entry's time; for the latency metric.
        self.arrivals: dict[int, float] = {}
        self.moved = monotonic()  # when an entry was last applied
        self.now = log_clock.now
        self._jet, self._processor, self._clock, self._decide = jet, processor, clock, decide
        self._log_clock = log_clock

    @property
    def lag(self) -> float:
        """Seconds of the service's clock that are in the log, and not yet calculated here."""
        newest = self.reader.newest
        return max(time_of(newest) - self.now(), 0) / SECOND if newest else 0.0

    async def end(self) -> int:
        """The time of the log's last entry, calculated here or not; the clock's, if NATS does not say."""
        with suppress(Unavailable):
            return await self._time((await retry(lambda: LOG.extent(self._jet)))[1])
        return self._clock.now()

    async def seek(self, journalled: int | None, needed: int) -> None:
        """Go on after the journal's last tick; with no journal, from the time that the open days need."""
        jet = self._jet
        writer = FencedWriter(jet, LOG, 1, lambda: True)
        if not await writer.begin():
            with suppress(Fenced):  # of nodes that start together, one sets the time
                await writer.append(pack(LogEntry(now := self._clock.now())), {TIME: str(now)})
        first, last = await retry(lambda: LOG.extent(jet))
        after, low, high = needed if journalled is None else journalled, first, last + 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if await self._time(middle) <= after else (low, middle)
        if low == first > 1 and after:
            self._missed()
        await self.reader.open(low - 1)
        self._log_clock.advance(journalled or await self._time(min(low, last)) - 1)
        self._processor.start_at(self.now())
        self._clock.skip_to(await self._time(last))

    async def run(self) -> None:
        while True:
            if not self.reader.behind:
                self.caught_up.set()
            async with self.reader.values() as values:
                turn = perf_counter()
                for value in values:
                    self._apply(value)
                    if perf_counter() - turn > _LONGEST_TURN:
                        await asyncio.sleep(0)
                        turn = perf_counter()
            self.moved = monotonic()
            if values and values[-1].live:
                self.caught_up.set()

    def _apply(self, value: Value) -> None:
        entry, processor = unpack(value.data, LogEntry), self._processor
        if value.live and value.writer != self.own_writer:
            self._clock.move_to(entry.time)  # so that time goes on smoothly, should this node take over
        if entry.decision:
            with suppress(InputError):  # the hold ended between the check and the decision
                self._decide(entry.decision)
            self.decided[entry.command] = entry.decision
        if entry.ticks:
            ticks = entry.ticks.ticks(processor.symbols)
            processor.ingest(ticks, entry.time, self.arrivals.pop(entry.time, None))
            if entry.heard:
                self.deduplicator.logged.add(ticks)
        else:
            processor.advance(entry.time)
        self._log_clock.advance(entry.time)

    async def _time(self, revision: int) -> int:
        message = await retry(partial(self._jet.read, LOG.name, seq=revision, next_by_subj=">"))
        return time_of(message) if message else 0

    def _missed(self) -> None:
        log.warning(
            "the log no longer has all ticks since %s, so a day's high and low may be incomplete here",
            iso(self.now()),
        )
