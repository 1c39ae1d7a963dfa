"""The live service: feeds ▸ bus ▸ desk ▸ board ▸ publishers, with the steward beside them."""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from time import perf_counter
from typing import Any

from aiohttp import web
from msgspec.structs import replace

from tickdex.common.tasks import first_of, stop
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import SECOND, iso
from tickdex.feeds import decoding
from tickdex.feeds.sources import Feeds
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.publishers.level_cache import LevelCache
from tickdex.publishers.metrics import Metrics
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.publishers.plugins import PublisherHost, parse_publishers
from tickdex.publishers.snapshot import SnapshotFiles
from tickdex.service.clock import Clock
from tickdex.service.closing import commands
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import CloseRequest
from tickdex.service.closing.outbox import RecordOutbox
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.intraday.bus import Bus
from tickdex.service.intraday.disruptions import disruptions_of, still_disrupted
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.service.monitoring.health import HealthMonitor
from tickdex.service.mqtt.connection import MqttConnector, unavailable
from tickdex.service.mqtt.embedded_broker import EmbeddedBroker
from tickdex.service.pacing import collect_garbage
from tickdex.service.web import application
from tickdex.service.workspace import lock
from tickdex.service.workspace.settings import Address, period
from tickdex.store import journal_reader
from tickdex.store.journal import Journal, extents
from tickdex.store.models import Decision, OfficialClose
from tickdex.store.record import RecordError

log = logging.getLogger(__name__)

# Each run numbers its levels from a new multiple of this, so that `seq` rises across restarts.
SEQ_BLOCK = 10**9


class Service:
    """`async with service.running():` has it up for the length of the block."""

    _broker_link = MqttConnector

    def __init__(self, index_store: IndexStore, clock: Clock) -> None:
        workspace, settings = index_store.workspace, index_store.workspace.settings
        state, symbols, feeds = workspace.path / "state", Symbols(), parse_feeds(settings.feeds)
        self.index_store = index_store
        self.clock = clock
        self.token = settings.http.token or secrets.token_urlsafe(24)
        self.url = ""
        self.started = asyncio.Event()
        self.publishing = True
        self.bus = Bus()
        self.level_cache = LevelCache(
            index_store.record.count("runs") * SEQ_BLOCK, any(feed.type == "simulated" for feed in feeds)
        )
        journal = Journal(state / "journal", symbols)
        self.journalled = _resumed(journal, clock)
        self.began = max(clock.now(), self.journalled or 0)
        self.processor = TickProcessor(symbols, journal, self.level_cache, settings.guards, self.began)
        self.processor.disrupt(disruptions_of(index_store.record.decisions(), self.began))
        self.scheduler = CloseScheduler(index_store, self.processor, clock)
        self.broker = self._broker_link(settings, workspace.path)
        self.watch = HealthMonitor(self)
        self.metrics = Metrics(self.watch.report, self.level_cache, settings.metrics.indices)
        self.outbox = RecordOutbox(index_store, self.level_cache.simulated)
        self.mqtt = MqttPublisher(
            self.broker.client, self.level_cache, self.outbox, self.metrics.delay.observe
        )
        self.snapshot_files = SnapshotFiles(state, self.level_cache, clock.now)
        self.eod_writer = EndOfDayWriter(index_store, self.mqtt.retain)
        self.plugins = [
            PublisherHost(each, self.level_cache) for each in parse_publishers(settings.publishers)
        ]
        self.feed_context = FeedContext(
            workspace.path,
            symbols,
            clock,
            market=lambda: index_store.workspace.market,
            emit=self.bus.put,
            broker=self.broker.client,
            wanted=self.processor.wanted,
            received=partial(journal_reader.progress, extents(journal.folder)[-2:], symbols),
            formats=settings.tables,
        )
        self.feeds = Feeds(feeds, self.feed_context)
        self.scheduler.listeners.append(self._books_changed)
        self._rearm = asyncio.Event()
        self._armed = 0

    @property
    def ready(self) -> bool:
        return self.started.is_set() and self.feeds.ready and self.mqtt.connected

    @asynccontextmanager
    async def running(
        self, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            stack.callback(self.processor.journal.close)
            await self._listen(stack)
            embedded = await self._reach_broker(stack)
            await asyncio.gather(self.scheduler.start(progress), asyncio.to_thread(_warm_up))
            self._refuse_if_nothing_runs()
            group = await stack.enter_async_context(asyncio.TaskGroup())
            jobs = (*self._jobs(), *([embedded.keep_running()] if embedded else []))
            stack.push_async_callback(stop, [group.create_task(job) for job in jobs])
            await self._await_connections()
            self.clock.begin()
            self.started.set()
            yield

    async def close(self, request: CloseRequest) -> commands.CloseResult:
        return await self.scheduler.close(request)

    async def restate(self, request: RestateRequest) -> list[Correction]:
        return await self.scheduler.restate(request)

    async def decide(self, decision: Decision) -> Decision:
        """Recorded first, carried out second, with no tick in between."""
        processor = self.processor
        processor.advance(self.clock.now())
        # Strictly after every tick so far, so that a replay keeps the order.
        decision = replace(decision, time=processor.now + 1)
        commands.check_decision(decision, self.index_store.workspace, still_disrupted(processor.disruptions))
        if decision.is_on_price:
            processor.check(decision)
        self._carry_out(decision)
        return decision

    def _carry_out(self, decision: Decision) -> None:
        processor = self.processor
        self.index_store.record.note(decision)
        if decision.is_on_price:
            processor.decide(decision)
        else:
            processor.disrupt(disruptions_of(self.index_store.record.decisions(), decision.time))
            processor.advance(decision.time)
            self.scheduler.reschedule()
        self._rearm.set()
        log.info("%s: %s %s (%s)", decision.operator, decision.action, decision.subject, decision.reason)

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [
            self._calculate(),
            self._keep_time(),
            self._keep_house(),
            self.scheduler.run(),
            self.feeds.run(),
            self.mqtt.run(),
            self.snapshot_files.run(),
            self.eod_writer.run(self.scheduler.read),
            *(host.run() for host in self.plugins),
        ]

    async def _calculate(self) -> None:
        processor = self.processor
        try:
            while True:
                ticks, arrived = await self.bus.take()
                started = perf_counter()
                processor.ingest(ticks, self.clock.now(), arrived)
                self.bus.note_pace(len(ticks), perf_counter() - started)
                if processor.next_due < self._armed:
                    self._rearm.set()
        except asyncio.CancelledError:
            while self.bus.depth:  # the next run finds these in the journal
                processor.ingest(self.bus.take_now()[0], self.clock.now())
            raise

    async def _keep_time(self) -> None:
        while True:
            self.processor.advance(self.clock.now())
            self._armed = self.processor.next_due
            self._rearm.clear()
            await first_of(self.clock.sleep_until(self._armed), self._rearm.wait())

    async def _keep_house(self) -> None:
        journal, every = (
            self.processor.journal,
            period(self.index_store.workspace.settings.journal.sync) / SECOND,
        )
        while True:
            self.watch.log_news()
            await asyncio.sleep(min(max(every, 0.01), 1))
            if self._is_quiet():
                collect_garbage()
            if journal.error:
                journal.retry()
            if journal.unsynced:
                await asyncio.to_thread(journal.sync)
            if self.level_cache.highest_seq() % SEQ_BLOCK > SEQ_BLOCK // 2:
                with suppress(RecordError):
                    self.level_cache.first_seq = (
                        await asyncio.to_thread(self.index_store.record.count, "runs") * SEQ_BLOCK
                    )

    def _is_quiet(self) -> bool:
        return not (self.processor.calculator.in_hours or self.scheduler.busy)

    def _books_changed(self, closes: Sequence[OfficialClose]) -> None:
        self._rearm.set()
        self.eod_writer.wake()
        while self.scheduler.session_switcher.final_levels:
            self.mqtt.send_last(self.scheduler.session_switcher.final_levels.pop())
        if closes:
            self.mqtt.wake()
            for host in self.plugins:
                host.announce([self.outbox.message(official) for official in closes])

    def _application(self) -> web.Application:
        return application(self)

    async def _listen(self, stack: AsyncExitStack) -> None:
        workspace = self.index_store.workspace
        address = Address.parse(workspace.settings.http.listen)
        app = self._application()
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise unavailable(address, "HTTP", "--http", error) from None
        self.url = f"http://{address._replace(port=runner.addresses[0][1]).reachable}"
        lock.write_endpoint(workspace.path, self.url, self.token)

    async def _reach_broker(self, stack: AsyncExitStack) -> EmbeddedBroker | None:
        workspace = self.index_store.workspace
        if workspace.settings.broker.url:
            await self.broker.probe()
            return None
        embedded = EmbeddedBroker(workspace.settings, self.broker, workspace.path / "state" / "broker")
        stack.callback(embedded.stop)
        await embedded.start()
        return embedded

    async def _await_connections(self) -> None:
        """A clock that was set waits for this, so that it cannot run past an open that nobody hears."""
        for _ in range(500):
            if self.feeds.ready and self.mqtt.connected:
                return
            await asyncio.sleep(0.01)

    def _refuse_if_nothing_runs(self) -> None:
        errors = [wait.error for wait in self.scheduler.pending.values() if wait.error]
        states = self.index_store.states.values()
        if errors and not any(state.close for state in states):
            raise errors[0]


def _warm_up() -> None:
    for warm_up in (decoding.warm_up, TickFilter.warm_up, LevelCache.warm_up):
        warm_up()


def _resumed(journal: Journal, clock: Clock) -> int | None:
    """Repair the journal, and give the time of its last tick, before which the clock never goes back."""
    damage, last = journal.repair()
    for each in damage:
        if each.at_end:
            log.warning("%s (a torn tail), and were cut off", each)
    if last is not None and last > clock.now():
        outcome = "time stands still until then" if clock.is_real else "the clock starts there"
        log.warning("the journal goes up to %s, so %s", iso(last), outcome)
        clock.skip_to(last)
    return last
