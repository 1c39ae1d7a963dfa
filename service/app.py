"""The live service: it wires feeds, publishers and HTTP to the core, and runs them all.

    feeds ▸ bus ▸ event log ▸ tick processor ▸ level cache ▸ publishers
    tables ▸ close scheduler ▸ record ▸ outbox ▸ publishers

A single node and a node of a cluster differ only in the event log and the leadership that they are given.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from aiohttp import web
from msgspec.structs import replace

from tickdex.common.tasks import Job, stop
from tickdex.engine.live.staleness import Staleness
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.times import SECOND, iso
from tickdex.feeds import decoding
from tickdex.feeds.sources import Feeds
from tickdex.feeds.sources.context import FeedContext
from tickdex.publishers.health import Alert
from tickdex.publishers.level_cache import LevelCache
from tickdex.publishers.level_packets import LevelPackets
from tickdex.publishers.metrics import Metrics
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.publishers.plugins import PublisherHost, parse_publishers
from tickdex.publishers.snapshot import SnapshotFiles
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.core import Core
from tickdex.service.downloads.daily import DailyDownloads
from tickdex.service.event_log import EventLog
from tickdex.service.intraday.cancellations import tick_to_strike
from tickdex.service.intraday.seq_blocks import SEQ_BLOCK, next_block
from tickdex.service.leadership import Leadership
from tickdex.service.monitoring import alerts
from tickdex.service.monitoring.clock_watch import ClockWatch
from tickdex.service.monitoring.health import HealthMonitor
from tickdex.service.mqtt.connection import unavailable
from tickdex.service.pacing import collect_garbage
from tickdex.service.web.commands import CommandRoutes
from tickdex.service.web.factsheets import FactsheetRoutes
from tickdex.service.web.indices import IndexRoutes
from tickdex.service.web.operations import OperationRoutes
from tickdex.service.web.server import application
from tickdex.service.web.sse import LevelStream
from tickdex.service.workspace.lock import identity, write_endpoint
from tickdex.service.workspace.settings import Address, period
from tickdex.store import journal_reader
from tickdex.store.journal import extents
from tickdex.store.models import Decision, OfficialClose
from tickdex.store.paths import StatePaths
from tickdex.store.record import RecordError


class Service:
    """`async with service.running():` has it up for the length of the block."""

    def __init__(self, core: Core, event_log: EventLog, leadership: Leadership) -> None:
        self.event_log, self.leadership, self.broker = event_log, leadership, leadership.broker
        self.index_store, self.scheduler, self.clock = core.index_store, core.scheduler, core.clock
        self.processor, self.level_cache = core.processor, core.level_cache
        self._core = core
        workspace, settings = self.index_store.workspace, self.index_store.workspace.settings
        self.token = settings.http.token or secrets.token_urlsafe(24)
        self.feeds = Feeds(event_log.adopt(core.feed_settings), self._feed_context())
        self.mqtt = MqttPublisher(
            leadership.connect,
            self.level_cache,
            leadership.outbox,
            lambda delay: self.metrics.delay.observe(delay),
            settings.broker.topics,
            self.broker.may_write if settings.broker.verify else None,
            lambda: self.feeds.ready,
        )
        self.plugins = [
            PublisherHost(each, self.level_cache) for each in parse_publishers(settings.publishers)
        ]
        self.snapshot_files = SnapshotFiles(
            StatePaths(workspace.path).folder, self.level_cache, self.clock.now
        )
        self.eod_writer = EndOfDayWriter(self.index_store, self.mqtt.retain)
        self.downloads = DailyDownloads(lambda: self.index_store.whole, self.clock)
        self.index_store.data_expected = self.downloads.expected
        self.clock_watch = ClockWatch(self.clock, lambda: self.processor.now)
        self.health = HealthMonitor(core, self.feeds, self.mqtt, self._is_ready, self._alerts)
        self.metrics: Metrics = Metrics(self.health.report, self.level_cache, settings.metrics.indices)
        self.metrics.registry.register(leadership)
        self.scheduler.may_close = lambda: leadership.leading
        self.scheduler.listeners.append(self._announce)
        self.scheduler.on_stored = self.mqtt.wake

    @property
    def url(self) -> str:
        return self._core.url

    @asynccontextmanager
    async def running(
        self, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            stack.callback(self.processor.journal.close)
            await self._listen(stack)
            await self.leadership.open(stack)
            await self.event_log.open()
            await asyncio.gather(self.scheduler.start(progress), asyncio.to_thread(_warm_up))
            self.scheduler.refuse_if_nothing_runs()
            stack.callback(self.event_log.finish)
            group = await stack.enter_async_context(asyncio.TaskGroup())
            stack.push_async_callback(stop, [group.create_task(job) for job in self._jobs()])
            await self.leadership.wait_until_served(self.feeds, self.mqtt)
            self.clock.begin()
            self._core.started.set()
            yield

    def application(self) -> web.Application:
        core, leadership, health = self._core, self.leadership, self.health
        return application(
            self.index_store.workspace.settings.http,
            OperationRoutes(health, self.metrics, self.level_cache, self.clock, leadership.views()),
            CommandRoutes(self.token, core.started, leadership.close, leadership.restate, self._decide),
            FactsheetRoutes(self.index_store, self.scheduler.record_watch),
            IndexRoutes(self.index_store, self.processor, self.clock, self.eod_writer.pro_formas),
            LevelStream(self.level_cache, self.index_store, self.clock, core.started, health.attention_count),
        )

    async def _decide(self, decision: Decision) -> Decision:
        if decision.action != "strike":
            return await self.event_log.decide(decision)
        processor = self.processor
        self._core.decisions.check(decision, self.index_store.whole)
        name = processor.symbols.names[processor.slot_of(decision.subject)]
        sought = (name, decision.price or 0, decision.tick_time or None, processor.now)
        time = await asyncio.to_thread(tick_to_strike, processor.journal.folder, *sought)
        reason = f"{decision.reason} (the tick of {iso(time)})"
        done = await self.event_log.decide(replace(decision, tick_time=time, reason=reason))
        await self.scheduler.work(lambda: None)  # so that the levels are right when the operator is answered
        return done

    def _feed_context(self) -> FeedContext:
        workspace, processor = self.index_store.workspace, self.processor
        return FeedContext(
            workspace.path,
            processor.symbols,
            self.clock,
            market=lambda: self.index_store.reloader.market,
            emit=self._core.bus.put,
            broker=self.broker.client,
            wanted=processor.wanted,
            received=partial(
                journal_reader.progress, extents(processor.journal.folder)[-2:], processor.symbols
            ),
            formats=workspace.settings.tables,
            topics=workspace.settings.broker.topics,
            identity=identity(workspace.path),
            writes_log=lambda: self.event_log.writes,
        )

    async def _listen(self, stack: AsyncExitStack) -> None:
        workspace = self.index_store.workspace
        address = Address.parse(workspace.settings.http.listen)
        runner = web.AppRunner(
            self.application(), access_log=None, shutdown_timeout=0.5, handler_cancellation=True
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise unavailable(address, "HTTP", "--http", error) from None
        self._core.url = f"http://{address._replace(port=runner.addresses[0][1]).reachable}"
        write_endpoint(workspace.path, self.url, self.token)

    def _jobs(self) -> list[Job]:
        return [
            *self.event_log.jobs(),
            self._housekeeping(),
            self.scheduler.run(),
            self.feeds.run(),
            self.downloads.run(self.scheduler.reschedule),
            *self.leadership.jobs(self.mqtt, self.plugins),
            self.snapshot_files.run(),
            self.eod_writer.run(self.scheduler.read),
            self.scheduler.record_watch.run(self.scheduler.read),
            self._core.decisions.writer.run(),
        ]

    async def _housekeeping(self) -> None:
        journal, level_cache = self.processor.journal, self.level_cache
        every = period(self.index_store.workspace.settings.journal.sync) / SECOND
        while True:
            self.health.log_new_alerts()
            await asyncio.sleep(min(max(every, 0.01), 1))
            if not (
                self.processor.calculator.in_hours or self.scheduler.busy or self.event_log.serves_other_nodes
            ):
                collect_garbage()
            if journal.error:
                journal.retry()
            if journal.unsynced:
                await asyncio.to_thread(journal.sync)
            if (highest := level_cache.highest_seq()) > level_cache.first_seq + SEQ_BLOCK // 2:
                with suppress(RecordError):
                    block = await asyncio.to_thread(next_block, self.index_store.record, highest // SEQ_BLOCK)
                    level_cache.first_seq = block * SEQ_BLOCK

    def _announce(self, closes: Sequence[OfficialClose]) -> None:
        """Wake the publishers after the scheduler has changed the indices' states."""
        self.eod_writer.wake()
        while self.scheduler.session_switcher.final_levels:
            self.mqtt.send_last(self.scheduler.session_switcher.final_levels.pop())
        if closes and self.leadership.leading:
            self.mqtt.wake()
            for host in self.plugins:
                host.announce([self.leadership.outbox.message(official) for official in closes])

    def _is_ready(self) -> bool:
        connected = self.event_log.connected and not self._has_lost_broker()
        return self._core.started.is_set() and self.feeds.ready and connected

    def _has_lost_broker(self) -> bool:
        return self._core.started.is_set() and self.leadership.publishing and not self.mqtt.connected

    def _alerts(self) -> Iterator[Alert]:
        yield from self.clock_watch.alerts()
        yield from alerts.of_workspace(self.index_store, self.processor.now)
        yield from alerts.of_indices(self.scheduler, self.eod_writer)
        yield from alerts.of_ticks(self.processor)
        yield from alerts.of_feeds(self.feeds)
        yield from self.downloads.alerts()
        yield from alerts.of_closes(self.scheduler)
        if error := self._core.decisions.writer.error:
            yield Alert("record", "", error)
        yield from alerts.of_files(self.processor.journal, self.snapshot_files, self.eod_writer)
        if self._has_lost_broker() and (topic := self.mqtt.refused):
            remedy = "Let this user write and read it. If it may only write, set broker.verify = false"
            yield Alert("broker", "", f"the broker does not pass on what is published on {topic}. {remedy}")
        elif self._has_lost_broker():
            yield Alert("broker", "", f"the broker at {self.broker.address} cannot be reached")
        yield from alerts.of_plugins(self.plugins)
        yield from self.leadership.alerts()


def _warm_up() -> None:
    for part in (decoding, TickFilter, LevelCache, LevelPackets, Staleness):
        part.warm_up()
