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
from tickdex.service.closing.eod_files import EndOfDay
from tickdex.service.closing.job import Trigger
from tickdex.service.closing.restatement import Change, Request
from tickdex.service.closing.scheduler import Steward
from tickdex.service.cluster import bootstrap
from tickdex.service.cluster.commands import Duties
from tickdex.service.cluster.disruptions import Disruptions
from tickdex.service.cluster.health import Lookout
from tickdex.service.cluster.jetstream import JetStream, Unavailable, patiently
from tickdex.service.cluster.leadership import Office
from tickdex.service.cluster.lease import Lease
from tickdex.service.cluster.log_consumer import Follower
from tickdex.service.cluster.mqtt_failover import Brokers, fenced
from tickdex.service.cluster.mqtt_ingest import Inbox
from tickdex.service.cluster.outbox import SharedOutbox
from tickdex.service.cluster.peers import EVERY, Peers
from tickdex.service.cluster.replicated_record import Books
from tickdex.service.cluster.sequencer import Sequencer
from tickdex.service.cluster.shards import ShardKeeper
from tickdex.service.cluster.shared_filter import SharedTape
from tickdex.service.cluster.status import Role
from tickdex.service.web.responses import reply
from tickdex.service.workspace.settings import period
from tickdex.store.models import Decision, Official

log = logging.getLogger(__name__)


class Node(Service):
    keeper: ShardKeeper
    broker: Brokers
    _broker_link = Brokers

    def __init__(self, keeper: ShardKeeper, clock: Clock) -> None:
        super().__init__(keeper, clock)
        workspace, settings, desk = keeper.workspace, keeper.workspace.settings, self.desk
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())[:32]}-{secrets.token_hex(3)}"
        self.publishing = False
        self.office = Office(self)
        self.jet = jet = JetStream(settings.cluster, workspace.path)
        self.peers = Peers(jet, lambda: keeper.digest)
        seconds = period(settings.cluster.lease) / SECOND
        self.lease, self.log_lease = (
            Lease(jet, key, self.name, seconds, lambda: keeper.digest)
            for key in (bootstrap.lease_of(keeper.shard.number), bootstrap.LOG_LEASE)
        )
        self.tape = SharedTape(settings.guards.limits(), jet, desk.symbols, keeper.shard)
        desk.tape = self.tape if keeper.shard.of > 1 else desk.tape
        self.follower = Follower(jet, desk, clock, self._carry_out)
        self.disruptions = Disruptions(desk, self.follower, keeper.record)
        self.steward = Steward(keeper, desk, self.follower)
        self.steward.may_close = lambda: self.office.claimed
        self.steward.listeners.append(self._books_changed)
        self.books = Books(jet, keeper, self.steward)
        self.inbox = Inbox(jet, self.bus.put)
        self.feeds = Feeds(self.inbox.adopt(parse_feeds(settings.feeds)), self.feed_context)
        self.sequencer = Sequencer(jet, desk, clock, self.follower, self.inbox)
        self.duties = Duties(self)
        self.outbox: SharedOutbox = SharedOutbox(keeper, self.board.simulated, self.books, self.broker.client)
        self.mqtt = MqttPublisher(self._connect, self.board, self.outbox, self.metrics.delay.observe)
        self.end_of_day = EndOfDay(keeper, self.mqtt.retain)
        self.watch: Lookout = Lookout(self)
        self.metrics.vitals = self.watch.vitals
        self.metrics.registry.register(self.watch)
        self.opened = asyncio.Event()  # past days are closed, so ticks can be judged

    @property
    def ready(self) -> bool:
        connected = self.jet.client.is_connected and (self.mqtt.connected or not self.publishing)
        return self.started.is_set() and self.feeds.ready and connected

    async def close(self, trigger: Trigger) -> commands.Closed:
        return await self.duties.close(trigger)

    async def restate(self, request: Request) -> list[Change]:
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
        stack.callback(self.books.record.close)
        await stack.enter_async_context(self.jet.connected())
        await self.peers.listen(self.name)
        await bootstrap.join(self.jet, self.keeper, self.peers, self.clock)
        await self.inbox.open(self.broker.next_client)
        if not self.inbox.is_ours:
            log.warning("the broker is not the cluster's own, so ticks sent while no node runs are lost")
        await self.books.open()
        openings = [account.opening for account in self.keeper.accounts.values() if account.opening]
        first_day = min((opening.previous_day for opening in openings), default=None)
        needed = local_instant(first_day - timedelta(1), "UTC") if first_day else 0
        await self.follower.seek(self.journalled, needed)
        await self.disruptions.learn(calculating=False)
        for shard in range(1, self.keeper.shard.of + 1):
            await patiently(partial(self.tape.learn, shard))
        await self.duties.relay.listen(self.name)

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [
            self.office.publish(),
            self.office.sequence(),
            self._follow(),
            self._keep_in_touch(),
            self.books.run(self.disruptions.learn),
            self.broker.keep_warm(),
            self.sequencer.listen(self.bus),
            self._keep_house(),
            self.steward.run(),
            self.feeds.run(),
            self.snapshot_files.run(),
            self.end_of_day.run(self.steward.read),
        ]

    async def _await_connections(self) -> None:
        """Until this node publishes, or knows that it is not to. Days that are due are closed first."""
        await self.follower.caught_up.wait()
        while not (self.office.objection and self.peers.alive()) and not self._is_served():
            await asyncio.sleep(0.02)
        if self.publishing:
            await self.steward.start(lambda done, total: None)
            self._refuse_if_nothing_runs()

    def _is_quiet(self) -> bool:
        """The sequencer serves the other shards too, whose hours may differ."""
        return super()._is_quiet() and not (self.sequencer.active and self.keeper.shard.of > 1)

    def _is_served(self) -> bool:
        in_time = self.sequencer.active or any(state.sequencer for state in self.peers.alive())
        return self.feeds.ready and in_time and (self.mqtt.connected or self.beside("publisher"))

    def beside(self, role: Role) -> bool:
        """Whether another node of this shard has this role."""
        return (self.keeper.shard.number, role) in ((state.shard, state.role) for state in self.peers.alive())

    async def _follow(self) -> None:
        """Ticks wait for the first closes of a new cluster, since the guards start from those."""
        while not (self.opened.is_set() or all(account.close for account in self.keeper.accounts.values())):
            if self.office.objection or self.beside("publisher"):
                await self.books.reader.catch_up()
                break
            await asyncio.sleep(0.02)
        self.opened.set()
        await self.follower.run()

    async def _keep_in_touch(self) -> None:
        while True:
            await self.watch.introduce()
            with suppress(Unavailable):
                for state in self.peers.alive():
                    await self.tape.learn(state.shard, state.guards)
            await asyncio.sleep(EVERY)

    def _connect(self, will: aiomqtt.Will) -> aiomqtt.Client:
        self.outbox.start_over()
        return fenced(self.broker.next_client(will), self.lease)

    def _carry_out(self, decision: Decision) -> None:
        self.books.note(decision)
        if decision.is_on_price:
            super()._carry_out(decision)
            return
        # Unlike a single node's, this record may have later decisions, which must keep their times.
        self.disruptions.follow(decision)
        self.desk.advance(decision.time)
        self.steward.look_again()
        log.info("%s: %s %s (%s)", decision.operator, decision.action, decision.subject, decision.reason)

    def _books_changed(self, closes: Sequence[Official]) -> None:
        super()._books_changed(closes if self.office.claimed else ())
