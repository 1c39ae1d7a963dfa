"""A service that is one node of several.

feeds ▸ sequencer ▸ LOG ▸ every node's desk ▸ the publisher of each shard ▸ subscribers
                    BOOKS ◂ that publisher's closes;  BOOKS ▸ every node's record
"""

import asyncio
import logging
import re
import secrets
import socket
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from datetime import timedelta
from functools import partial
from typing import Any

import aiomqtt
from aiohttp import web

from tickdex.engine.times import SECOND, local_instant
from tickdex.feeds.sources import Feeds
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.service.app import Service
from tickdex.service.clock import Clock
from tickdex.service.closing import commands
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.closing.job import CloseRequest
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.cluster import bootstrap
from tickdex.service.cluster.commands import ClusterCommands
from tickdex.service.cluster.disruptions import Disruptions
from tickdex.service.cluster.health import ClusterHealth
from tickdex.service.cluster.jetstream import JetStream, Unavailable, retry
from tickdex.service.cluster.leadership import ShardLeadership
from tickdex.service.cluster.lease import Lease
from tickdex.service.cluster.log_consumer import LogConsumer
from tickdex.service.cluster.mqtt_failover import FailoverConnector, fenced
from tickdex.service.cluster.mqtt_ingest import DurableTickConsumer
from tickdex.service.cluster.outbox import SharedOutbox
from tickdex.service.cluster.peers import EVERY, Peers
from tickdex.service.cluster.replicated_record import RecordReplicator
from tickdex.service.cluster.sequencer import Sequencer
from tickdex.service.cluster.shards import ShardIndexStore
from tickdex.service.cluster.shared_filter import SharedTickFilter
from tickdex.service.cluster.status import Role
from tickdex.service.web.responses import reply
from tickdex.service.workspace.settings import period
from tickdex.store.models import Decision, OfficialClose

log = logging.getLogger(__name__)


class ClusterNode(Service):
    index_store: ShardIndexStore
    broker: FailoverConnector
    _broker_link = FailoverConnector

    def __init__(self, index_store: ShardIndexStore, clock: Clock) -> None:
        super().__init__(index_store, clock)
        workspace, settings, processor = index_store.workspace, index_store.workspace.settings, self.processor
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())[:32]}-{secrets.token_hex(3)}"
        self.publishing = False
        self.office = ShardLeadership(self)
        self.jet = jet = JetStream(settings.cluster, workspace.path)
        self.peers = Peers(jet, lambda: index_store.digest)
        seconds = period(settings.cluster.lease) / SECOND
        self.lease, self.log_lease = (
            Lease(jet, key, self.name, seconds, lambda: index_store.digest)
            for key in (bootstrap.lease_of(index_store.shard.number), bootstrap.LOG_LEASE)
        )
        self.tick_filter = SharedTickFilter(
            settings.guards.limits(), jet, processor.symbols, index_store.shard
        )
        processor.tick_filter = self.tick_filter if index_store.shard.of > 1 else processor.tick_filter
        self.log_consumer = LogConsumer(jet, processor, clock, self._carry_out)
        self.disruptions = Disruptions(processor, self.log_consumer, index_store.record)
        self.scheduler = CloseScheduler(index_store, processor, self.log_consumer)
        self.scheduler.may_close = lambda: self.office.claimed
        self.scheduler.listeners.append(self._books_changed)
        self.replicator = RecordReplicator(jet, index_store, self.scheduler)
        self.durable_ticks = DurableTickConsumer(jet, self.bus.put)
        self.feeds = Feeds(self.durable_ticks.adopt(parse_feeds(settings.feeds)), self.feed_context)
        self.sequencer = Sequencer(jet, processor, clock, self.log_consumer, self.durable_ticks)
        self.duties = ClusterCommands(self)
        self.outbox: SharedOutbox = SharedOutbox(
            index_store, self.level_cache.simulated, self.replicator, self.broker.client
        )
        self.mqtt = MqttPublisher(self._connect, self.level_cache, self.outbox, self.metrics.delay.observe)
        self.eod_writer = EndOfDayWriter(index_store, self.mqtt.retain)
        self.watch: ClusterHealth = ClusterHealth(self)
        self.metrics.report = self.watch.report
        self.metrics.registry.register(self.watch)
        self.opened = asyncio.Event()  # past days are closed, so ticks can be judged

    @property
    def ready(self) -> bool:
        connected = self.jet.client.is_connected and (self.mqtt.connected or not self.publishing)
        return self.started.is_set() and self.feeds.ready and connected

    async def close(self, request: CloseRequest) -> commands.CloseResult:
        return await self.duties.close(request)

    async def restate(self, request: RestateRequest) -> list[Correction]:
        return await self.duties.restate(request)

    async def decide(self, decision: Decision) -> Decision:
        return await self.duties.decide(decision)

    def _application(self) -> web.Application:
        async def overview(request: web.Request) -> web.Response:
            return reply(self.watch.overview())

        app = super()._application()
        app.router.add_get("/api/cluster", overview)
        return app

    async def _reach_broker(self, stack: AsyncExitStack) -> None:
        """Join the cluster, as far as can be done before the first look at the books."""
        stack.callback(self.replicator.record.close)
        await stack.enter_async_context(self.jet.connected())
        await self.peers.listen(self.name)
        await bootstrap.join(self.jet, self.index_store, self.peers, self.clock)
        await self.durable_ticks.open(self.broker.next_client)
        if not self.durable_ticks.is_ours:
            log.warning("the broker is not the cluster's own, so ticks sent while no node runs are lost")
        await self.replicator.open()
        openings = [state.opening for state in self.index_store.states.values() if state.opening]
        first_day = min((opening.previous_day for opening in openings), default=None)
        needed = local_instant(first_day - timedelta(1), "UTC") if first_day else 0
        await self.log_consumer.seek(self.journalled, needed)
        await self.disruptions.learn(calculating=False)
        for shard in range(1, self.index_store.shard.of + 1):
            await retry(partial(self.tick_filter.learn, shard))
        await self.duties.rpc.listen(self.name)

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [
            self.office.publish(),
            self.office.sequence(),
            self._follow(),
            self._keep_in_touch(),
            self.replicator.run(self.disruptions.learn),
            self.broker.keep_warm(),
            self.sequencer.listen(self.bus),
            self._keep_house(),
            self.scheduler.run(),
            self.feeds.run(),
            self.snapshot_files.run(),
            self.eod_writer.run(self.scheduler.read),
        ]

    async def _await_connections(self) -> None:
        """Until this node publishes, or knows that it is not to. Days that are due are closed first."""
        await self.log_consumer.caught_up.wait()
        while not (self.office.ineligible_reason and self.peers.alive()) and not self._is_served():
            await asyncio.sleep(0.02)
        if self.publishing:
            await self.scheduler.start(lambda done, total: None)
            self._refuse_if_nothing_runs()

    def _is_quiet(self) -> bool:
        """The sequencer serves the other shards too, whose hours may differ."""
        return super()._is_quiet() and not (self.sequencer.active and self.index_store.shard.of > 1)

    def _is_served(self) -> bool:
        in_time = self.sequencer.active or any(state.sequencer for state in self.peers.alive())
        return self.feeds.ready and in_time and (self.mqtt.connected or self.beside("publisher"))

    def beside(self, role: Role) -> bool:
        """Whether another node of this shard has this role."""
        return (self.index_store.shard.number, role) in (
            (state.shard, state.role) for state in self.peers.alive()
        )

    async def _follow(self) -> None:
        """Ticks wait for the first closes of a new cluster, since the guards start from those."""
        while not (self.opened.is_set() or all(state.close for state in self.index_store.states.values())):
            if self.office.ineligible_reason or self.beside("publisher"):
                await self.replicator.reader.catch_up()
                break
            await asyncio.sleep(0.02)
        self.opened.set()
        await self.log_consumer.run()

    async def _keep_in_touch(self) -> None:
        while True:
            await self.watch.introduce()
            with suppress(Unavailable):
                for state in self.peers.alive():
                    await self.tick_filter.learn(state.shard, state.guards)
            await asyncio.sleep(EVERY)

    def _connect(self, will: aiomqtt.Will) -> aiomqtt.Client:
        self.outbox.start_over()
        return fenced(self.broker.next_client(will), self.lease)

    def _carry_out(self, decision: Decision) -> None:
        self.replicator.note(decision)
        if decision.is_on_price:
            super()._carry_out(decision)
            return
        # Unlike a single node's, this record may have later decisions, which must keep their times.
        self.disruptions.follow(decision)
        self.processor.advance(decision.time)
        self.scheduler.reschedule()
        log.info("%s: %s %s (%s)", decision.operator, decision.action, decision.subject, decision.reason)

    def _books_changed(self, closes: Sequence[OfficialClose]) -> None:
        super()._books_changed(closes if self.office.claimed else ())
