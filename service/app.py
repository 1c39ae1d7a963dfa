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

from tickdex.engine.live.tick_filter import Tape
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import SECOND, iso
from tickdex.feeds import decoding
from tickdex.feeds.sources import Feeds
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.feeds.sources.supervisor import first_of, stop
from tickdex.publishers.level_cache import Board
from tickdex.publishers.metrics import Metrics
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.publishers.plugins import PublisherHost, parse_publishers
from tickdex.publishers.snapshot import SnapshotFiles
from tickdex.service.clock import Clock
from tickdex.service.closing import commands
from tickdex.service.closing.eod_files import EndOfDay
from tickdex.service.closing.index_store import Keeper
from tickdex.service.closing.job import Trigger
from tickdex.service.closing.outbox import RecordOutbox
from tickdex.service.closing.restatement import Change, Request
from tickdex.service.closing.scheduler import Steward
from tickdex.service.intraday.bus import Bus
from tickdex.service.intraday.disruptions import disruptions_of, still_disrupted
from tickdex.service.intraday.tick_processor import Desk
from tickdex.service.monitoring.health import Watch
from tickdex.service.mqtt.connection import BrokerLink, unavailable
from tickdex.service.mqtt.embedded_broker import EmbeddedBroker
from tickdex.service.pacing import tidy_up
from tickdex.service.web import application
from tickdex.service.workspace import lock
from tickdex.service.workspace.settings import Address, period
from tickdex.store import journal_reader
from tickdex.store.journal import Journal, extents
from tickdex.store.models import Decision, Official
from tickdex.store.record import RecordError

log = logging.getLogger(__name__)

# Each run numbers its levels from a new multiple of this, so that `seq` rises across restarts.
SEQ_BLOCK = 10**9


class Service:
    """`async with service.running():` has it up for the length of the block."""

    _broker_link = BrokerLink

    def __init__(self, keeper: Keeper, clock: Clock) -> None:
        workspace, settings = keeper.workspace, keeper.workspace.settings
        state, symbols, feeds = workspace.path / "state", Symbols(), parse_feeds(settings.feeds)
        self.keeper = keeper
        self.clock = clock
        self.token = settings.http.token or secrets.token_urlsafe(24)
        self.url = ""
        self.started = asyncio.Event()
        self.publishing = True
        self.bus = Bus()
        self.board = Board(
            keeper.record.count("runs") * SEQ_BLOCK, any(feed.type == "simulated" for feed in feeds)
        )
        journal = Journal(state / "journal", symbols)
        self.journalled = _resumed(journal, clock)
        self.began = max(clock.now(), self.journalled or 0)
        self.desk = Desk(symbols, journal, self.board, settings.guards, self.began)
        self.desk.disrupt(disruptions_of(keeper.record.decisions(), self.began))
        self.steward = Steward(keeper, self.desk, clock)
        self.broker = self._broker_link(settings, workspace.path)
        self.watch = Watch(self)
        self.metrics = Metrics(self.watch.vitals, self.board, settings.metrics.indices)
        self.outbox = RecordOutbox(keeper, self.board.simulated)
        self.mqtt = MqttPublisher(self.broker.client, self.board, self.outbox, self.metrics.delay.observe)
        self.snapshot_files = SnapshotFiles(state, self.board, clock.now)
        self.end_of_day = EndOfDay(keeper, self.mqtt.retain)
        self.plugins = [PublisherHost(each, self.board) for each in parse_publishers(settings.publishers)]
        self.feed_context = FeedContext(
            workspace.path,
            symbols,
            clock,
            market=lambda: keeper.workspace.market,
            emit=self.bus.put,
            broker=self.broker.client,
            wanted=self.desk.wanted,
            received=partial(journal_reader.progress, extents(journal.folder)[-2:], symbols),
            formats=settings.tables,
        )
        self.feeds = Feeds(feeds, self.feed_context)
        self.steward.listeners.append(self._books_changed)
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
            stack.callback(self.desk.journal.close)
            await self._listen(stack)
            embedded = await self._reach_broker(stack)
            await asyncio.gather(self.steward.start(progress), asyncio.to_thread(_warm_up))
            self._refuse_if_nothing_runs()
            group = await stack.enter_async_context(asyncio.TaskGroup())
            jobs = (*self._jobs(), *([embedded.keep_running()] if embedded else []))
            stack.push_async_callback(stop, [group.create_task(job) for job in jobs])
            await self._await_connections()
            self.clock.begin()
            self.started.set()
            yield

    async def close(self, trigger: Trigger) -> commands.Closed:
        return await self.steward.close(trigger)

    async def restate(self, request: Request) -> list[Change]:
        return await self.steward.restate(request)

    async def decide(self, decision: Decision) -> Decision:
        """Recorded first, carried out second, with no tick in between."""
        desk = self.desk
        desk.advance(self.clock.now())
        # Strictly after every tick so far, so that a replay keeps the order.
        decision = replace(decision, time=desk.now + 1)
        commands.check_decision(decision, self.keeper.workspace, still_disrupted(desk.disruptions))
        if decision.is_on_price:
            desk.check(decision)
        self._carry_out(decision)
        return decision

    def _carry_out(self, decision: Decision) -> None:
        desk = self.desk
        self.keeper.record.note(decision)
        if decision.is_on_price:
            desk.decide(decision)
        else:
            desk.disrupt(disruptions_of(self.keeper.record.decisions(), decision.time))
            desk.advance(decision.time)
            self.steward.look_again()
        self._rearm.set()
        log.info("%s: %s %s (%s)", decision.operator, decision.action, decision.subject, decision.reason)

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [
            self._calculate(),
            self._keep_time(),
            self._keep_house(),
            self.steward.run(),
            self.feeds.run(),
            self.mqtt.run(),
            self.snapshot_files.run(),
            self.end_of_day.run(self.steward.read),
            *(host.run() for host in self.plugins),
        ]

    async def _calculate(self) -> None:
        desk = self.desk
        try:
            while True:
                ticks, arrived = await self.bus.take()
                started = perf_counter()
                desk.ingest(ticks, self.clock.now(), arrived)
                self.bus.note_pace(len(ticks), perf_counter() - started)
                if desk.next_due < self._armed:
                    self._rearm.set()
        except asyncio.CancelledError:
            while self.bus.depth:  # the next run finds these in the journal
                desk.ingest(self.bus.take_now()[0], self.clock.now())
            raise

    async def _keep_time(self) -> None:
        while True:
            self.desk.advance(self.clock.now())
            self._armed = self.desk.next_due
            self._rearm.clear()
            await first_of(self.clock.sleep_until(self._armed), self._rearm.wait())

    async def _keep_house(self) -> None:
        journal, every = self.desk.journal, period(self.keeper.workspace.settings.journal.sync) / SECOND
        while True:
            self.watch.log_news()
            await asyncio.sleep(min(max(every, 0.01), 1))
            if self._is_quiet():
                tidy_up()
            if journal.error:
                journal.retry()
            if journal.unsynced:
                await asyncio.to_thread(journal.sync)
            if self.board.highest_seq() % SEQ_BLOCK > SEQ_BLOCK // 2:
                with suppress(RecordError):
                    self.board.first_seq = (
                        await asyncio.to_thread(self.keeper.record.count, "runs") * SEQ_BLOCK
                    )

    def _is_quiet(self) -> bool:
        return not (self.desk.calculator.in_hours or self.steward.busy)

    def _books_changed(self, closes: Sequence[Official]) -> None:
        self._rearm.set()
        self.end_of_day.wake()
        while self.steward.handover.farewells:
            self.mqtt.send_last(self.steward.handover.farewells.pop())
        if closes:
            self.mqtt.wake()
            for host in self.plugins:
                host.announce([self.outbox.message(official) for official in closes])

    def _application(self) -> web.Application:
        return application(self)

    async def _listen(self, stack: AsyncExitStack) -> None:
        workspace = self.keeper.workspace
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
        lock.announce(workspace.path, self.url, self.token)

    async def _reach_broker(self, stack: AsyncExitStack) -> EmbeddedBroker | None:
        workspace = self.keeper.workspace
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
        errors = [wait.error for wait in self.steward.waits.values() if wait.error]
        accounts = self.keeper.accounts.values()
        if errors and not any(account.close for account in accounts):
            raise errors[0]


def _warm_up() -> None:
    for warm_up in (decoding.warm_up, Tape.warm_up, Board.warm_up):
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
