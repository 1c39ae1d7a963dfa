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
from time import monotonic
from typing import Any

import aiomqtt
import numpy as np
from aiohttp import web

from tickdex.engine.times import SECOND, local_instant
from tickdex.feeds.sources import Feeds
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.feeds.sources.supervisor import first_of
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.service import commands
from tickdex.service.app import SEQ_BLOCK, Service
from tickdex.service.clock import Clock
from tickdex.service.closing import Trigger
from tickdex.service.cluster import joining
from tickdex.service.cluster.books import Books
from tickdex.service.cluster.brokers import Brokers, fenced
from tickdex.service.cluster.duties import Duties
from tickdex.service.cluster.follower import Follower
from tickdex.service.cluster.formats import Page
from tickdex.service.cluster.guards import SharedTape
from tickdex.service.cluster.inbox import Inbox
from tickdex.service.cluster.jetstream import PAUSE, JetStream, Unavailable, patiently
from tickdex.service.cluster.lease import Lease
from tickdex.service.cluster.lookout import Lookout
from tickdex.service.cluster.outbox import SharedOutbox
from tickdex.service.cluster.overview import Role
from tickdex.service.cluster.peers import EVERY, Peers
from tickdex.service.cluster.sequencer import Sequencer
from tickdex.service.cluster.shards import ShardKeeper
from tickdex.service.cluster.tasks import cancellable
from tickdex.service.end_of_day import EndOfDay
from tickdex.service.restatement import Change, Request
from tickdex.service.settings import period
from tickdex.service.steward import Steward
from tickdex.service.web.replies import reply
from tickdex.store.entries import Decision, Official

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
        self.terms = 0
        self.jet = jet = JetStream(settings.cluster, workspace.path)
        self.peers = Peers(jet, lambda: keeper.digest)
        seconds = period(settings.cluster.lease) / SECOND
        self.lease, self.log_lease = (
            Lease(jet, key, self.name, seconds, lambda: keeper.digest)
            for key in (joining.lease_of(keeper.shard.number), joining.LOG_LEASE)
        )
        self.tape = SharedTape(settings.guards.limits(), jet, desk.symbols, keeper.shard)
        desk.tape = self.tape if keeper.shard.of > 1 else desk.tape
        self.follower = Follower(jet, desk, clock, self._carry_out)
        self.steward = Steward(keeper, desk, self.follower)
        self.steward.may_close = lambda: self._claimed and self.lease.held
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
        self._claimed = False
        self._abstain_until = 0.0
        self._opened = asyncio.Event()  # past days are closed, so ticks can be judged

    @property
    def ready(self) -> bool:
        connected = self.jet.client.is_connected and (self.mqtt.connected or not self.publishing)
        return self.started.is_set() and self.feeds.ready and connected

    @property
    def objection(self) -> str | None:
        """Why this node would not take over."""
        claim, keeper = self.lease.claim, self.keeper
        if self.books.conflict or (claim and claim.node == self.name):
            return self.books.conflict
        return self.peers.objection(claim, keeper.shard.number, keeper.earlier_tables)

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
        await joining.join(self.jet, self.keeper, self.peers, self.clock)
        await self.inbox.open(self.broker.next_client)
        if not self.inbox.is_ours:
            log.warning("the broker is not the cluster's own, so ticks sent while no node runs are lost")
        await self.books.open()
        openings = [account.opening for account in self.keeper.accounts.values() if account.opening]
        first_day = min((opening.previous_day for opening in openings), default=None)
        needed = local_instant(first_day - timedelta(1), "UTC") if first_day else 0
        await self.follower.seek(self.journalled, needed)
        for shard in range(1, self.keeper.shard.of + 1):
            await patiently(partial(self.tape.learn, shard))
        await self.duties.relay.listen(self.name)

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        jobs = [
            self.lease.run(self._wants_to_lead, self._lead),
            self.log_lease.run(lambda: self.publishing and self.lease.held, self._sequence),
            self._follow(),
            self._keep_in_touch(),
            self.books.run(),
            self.broker.keep_warm(),
            self.sequencer.listen(self.bus),
            self._keep_house(),
            self.steward.run(),
            self.feeds.run(),
            self.snapshot_files.run(),
            self.end_of_day.run(self.steward.read),
        ]
        return [cancellable(job) for job in jobs]

    async def _await_connections(self) -> None:
        """Until this node publishes, or knows that it is not to. Days that are due are closed first."""
        await self.follower.caught_up.wait()
        while not (self.objection and self.peers.alive()) and not self._is_served():
            await asyncio.sleep(0.02)
        if self.publishing:
            await self.steward.start(lambda done, total: None)
            self._refuse_if_nothing_runs()

    def _is_served(self) -> bool:
        in_time = self.sequencer.in_time.is_set() or any(state.sequencer for state in self.peers.alive())
        return self.feeds.ready and in_time and (self.mqtt.connected or self._beside("publisher"))

    def _beside(self, role: Role) -> bool:
        """Whether another node of this shard has this role."""
        return (self.keeper.shard.number, role) in ((state.shard, state.role) for state in self.peers.alive())

    async def _follow(self) -> None:
        """Ticks wait for the first closes of a new cluster, since the guards start from those."""
        while not (self._opened.is_set() or all(account.close for account in self.keeper.accounts.values())):
            if self.objection or self._beside("publisher"):
                await self.books.reader.catch_up()
                break
            await asyncio.sleep(0.02)
        self._opened.set()
        await self.follower.run()

    def _wants_to_lead(self) -> bool:
        in_step = self.follower.caught_up.is_set() or not self._opened.is_set()
        if not in_step or self.objection or monotonic() < self._abstain_until:
            return False
        claim = self.lease.claim
        if claim and claim.node != self.name and (parts := self.keeper.digest.differences(claim.digest)):
            log.warning("taking over with other %s than %s had", " and ".join(parts), claim.node)
        return True

    async def _lead(self) -> None:
        """One term as the shard's publisher. It is cancelled the moment that the lease ends."""
        await joining.check_layout(self.jet, self.keeper.shard)
        block = await self.books.begin_term(lambda: self.lease.held)
        try:
            self._claimed = True
            if not self._opened.is_set():
                await asyncio.shield(self.steward.start(lambda done, total: None))
                self._opened.set()
            await self.follower.reader.catch_up()
            self.board.first_seq, numbers = block * SEQ_BLOCK, np.flatnonzero(self.board.levels["seq"])
            self.board.repeat(numbers, self.board.levels["time"][numbers])
            self.publishing, self.terms = True, self.terms + 1
            log.info("%s publishes shard %s", self.name, self.keeper.shard)
            self.steward.look_again()
            await first_of(cancellable(self.mqtt.run()), self._tend(block), self._run_plugins())
        finally:
            if self.publishing:
                log.warning("%s no longer publishes shard %s", self.name, self.keeper.shard)
            self.publishing = self._claimed = False
            self.steward.waits = {}

    async def _run_plugins(self) -> None:
        await asyncio.gather(asyncio.Event().wait(), *(host.run() for host in self.plugins))

    async def _tend(self, block: int) -> None:
        """Returns to make way for a standby, if this node cannot reach the broker."""
        reached, attempts = monotonic(), self.mqtt.reconnects
        while True:
            await self.watch.introduce()
            await self.books.tend()
            if self.keeper.shard.of > 1:
                await self.tape.share()
            if self.board.first_seq // SEQ_BLOCK > block:
                await self.books.write(Page(block=(block := self.board.first_seq // SEQ_BLOCK)))
            if self.mqtt.connected:
                reached, attempts = monotonic(), self.mqtt.reconnects
            lost = monotonic() - reached > self.lease.seconds and self.mqtt.reconnects > attempts + 3
            if lost and self._beside("standby"):
                self._abstain_until = monotonic() + self.lease.seconds
                return
            await asyncio.sleep(EVERY / 2)

    async def _sequence(self) -> None:
        async def while_publishing() -> None:
            while self.publishing:
                await asyncio.sleep(PAUSE)

        await first_of(cancellable(self.sequencer.run(lambda: self.log_lease.held)), while_publishing())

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
        super()._carry_out(decision)

    def _books_changed(self, closes: Sequence[Official]) -> None:
        super()._books_changed(closes if self._claimed else ())
