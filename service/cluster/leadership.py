"""A cluster's leadership: compete for the shard's lease, and publish for as long as it is held."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from time import monotonic

import aiomqtt
import numpy as np
from prometheus_client.core import Metric

from tickdex.common.mqtt_internals import BatchingClient
from tickdex.common.tasks import Job, first_of
from tickdex.feeds.sources import Feeds
from tickdex.publishers.health import Alert
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.publishers.plugins import PublisherHost
from tickdex.service.closing.requests import CloseRequest, CloseResult
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.cluster.bootstrap import check_layout, join
from tickdex.service.cluster.commands import ClusterCommands
from tickdex.service.cluster.health import ClusterHealth
from tickdex.service.cluster.jetstream import RETRY_DELAY, Unavailable
from tickdex.service.cluster.lease import LONGEST_ELECTION
from tickdex.service.cluster.mqtt_failover import FailoverConnector, fenced
from tickdex.service.cluster.node import ClusterNode
from tickdex.service.cluster.outbox import SharedOutbox
from tickdex.service.cluster.peers import HEARTBEAT_INTERVAL
from tickdex.service.cluster.shared_log import SharedLog
from tickdex.service.cluster.wire import RecordEntry
from tickdex.service.core import Core
from tickdex.service.intraday.seq_blocks import SEQ_BLOCK
from tickdex.service.leadership import Leadership

log = logging.getLogger(__name__)

# Seconds. During an election, nats-server can hold a client's messages back for five at a time.
_HELD_BACK = 6.0


class ShardLeadership(Leadership):
    broker: FailoverConnector
    outbox: SharedOutbox

    def __init__(
        self, core: Core, node: ClusterNode, event_log: SharedLog, broker: FailoverConnector
    ) -> None:
        self.node, self.broker = node, broker
        self.outbox = SharedOutbox(
            node.index_store, core.level_cache.simulated, node.replicator, broker.client
        )
        self.health = ClusterHealth(core, node, event_log)
        self.abstain_until = 0.0  # it leaves the lease to others until then, by `monotonic`
        self._core, self._log = core, event_log
        self._commands = ClusterCommands(node, event_log, core.scheduler, core.started)

    @property
    def leading(self) -> bool:
        return self.node.leading

    @property
    def publishing(self) -> bool:
        return self.node.publishing

    def connect(self, will: aiomqtt.Will) -> BatchingClient:
        self.outbox.reset()
        return fenced(self.broker.next_client(will), self.node.lease)

    def alerts(self) -> Iterable[Alert]:
        return [Alert("cluster", "", problem) for problem in self.health.problems()]

    def collect(self) -> Iterable[Metric]:
        return self.health.metrics()

    def views(self) -> Mapping[str, Callable[[], object]]:
        return {"/api/cluster": self.health.status}

    async def open(self, stack: AsyncExitStack) -> None:
        node = self.node
        stack.callback(node.replicator.record.close)
        await stack.enter_async_context(node.jet.connected())
        await node.peers.listen(node.name)
        await join(node.jet, node.index_store, node.peers, self._core.clock)
        await node.replicator.open()
        await node.rpc.listen(node.name, self._commands.serve)

    def jobs(self, mqtt: MqttPublisher, plugins: Sequence[PublisherHost]) -> list[Job]:
        lead = self.node.lease.run(self._wants_lease, partial(self._term, mqtt, plugins))
        return [lead, self._tell_peers(), self.broker.keep_warm()]

    async def wait_until_served(self, feeds: Feeds, mqtt: MqttPublisher) -> None:
        """Until this node or another publishes, or this one knows that it must not."""
        node = self.node
        await self._log.consumer.caught_up.wait()
        while not (node.ineligible_reason and node.peers.alive()):
            sequenced = self._log.sequencer.active or any(peer.sequencer for peer in node.peers.alive())
            if feeds.ready and sequenced and (mqtt.connected or node.peer_has_role("publisher")):
                break
            await asyncio.sleep(0.02)
        if node.publishing:  # close the days that have fallen due
            await self._core.scheduler.start()
            self._core.scheduler.refuse_if_nothing_runs()

    async def close(self, request: CloseRequest) -> CloseResult:
        return await self._commands.close(request)

    async def restate(self, request: RestateRequest) -> list[Correction]:
        return await self._commands.restate(request)

    def _wants_lease(self) -> bool:
        node, lease_value = self.node, self.node.lease.value
        caught_up = self._log.consumer.caught_up.is_set() or not node.past_days_closed.is_set()
        if not caught_up or node.ineligible_reason or monotonic() < self.abstain_until:
            return False
        if (
            lease_value
            and lease_value.node != node.name
            and (parts := node.index_store.digest.differences(lease_value.digest))
        ):
            log.warning("taking over with other %s than %s had", " and ".join(parts), lease_value.node)
        return True

    async def _term(self, mqtt: MqttPublisher, plugins: Sequence[PublisherHost]) -> None:
        """Cancelled when the lease is lost. While it has only lapsed, nothing gets out to subscribers."""
        node, scheduler = self.node, self._core.scheduler
        await check_layout(node.jet, node.shard)
        block = await node.replicator.begin_term(lambda: node.lease.in_term)
        try:
            node.leading = True
            if not node.past_days_closed.is_set():
                await asyncio.shield(scheduler.start())
                node.past_days_closed.set()
            await self._log.consumer.reader.catch_up()
            self._core.level_cache.first_seq = block * SEQ_BLOCK
            self._repeat_levels()
            node.publishing, node.terms = True, node.terms + 1
            log.info("%s publishes shard %s", node.name, node.shard)
            scheduler.reschedule()
            await first_of(
                mqtt.run(), self._heartbeat(block), self._watch_broker(mqtt), self._run_plugins(plugins)
            )
        finally:
            if node.publishing:
                log.info("%s no longer publishes shard %s", node.name, node.shard)
            node.publishing = node.leading = False
            scheduler.pending, scheduler.stuck = {}, {}

    def _repeat_levels(self) -> None:
        level_cache = self._core.level_cache
        numbers = np.flatnonzero(level_cache.levels["seq"])
        level_cache.repeat(numbers, level_cache.levels["time"][numbers])

    async def _run_plugins(self, plugins: Sequence[PublisherHost]) -> None:
        async def run_all() -> None:
            await asyncio.gather(asyncio.Event().wait(), *(host.run() for host in plugins))

        while True:
            await self.node.lease.until(held=True)
            await first_of(self.node.lease.until(held=False), run_all())

    async def _tell_peers(self) -> None:
        """On every node: send its state, and fetch the starting prices that other shards have changed."""
        while True:
            await self.node.peers.send_heartbeat(self.health.state())
            with suppress(Unavailable):
                for peer in self.node.peers.alive():
                    await self._log.shared_filter.load_shard(peer.shard, peer.guards)
            await asyncio.sleep(HEARTBEAT_INTERVAL)

    async def _heartbeat(self, block: int) -> None:
        """On the leader: share what the other nodes need from it."""
        node, level_cache = self.node, self._core.level_cache
        while True:
            await node.peers.send_heartbeat(self.health.state())
            await node.replicator.flush_decisions()
            if node.shard.of > 1:
                await self._log.shared_filter.share()
            if level_cache.first_seq // SEQ_BLOCK > block:
                block = level_cache.first_seq // SEQ_BLOCK
                await node.replicator.write(RecordEntry(seq_block=block))
            await asyncio.sleep(HEARTBEAT_INTERVAL / 2)

    async def _watch_broker(self, mqtt: MqttPublisher) -> None:
        """Returns, which ends the term, if this node cannot reach the broker and has a standby."""
        node = self.node
        one_broker = len(node.index_store.workspace.settings.broker.urls) == 1
        timeout = node.lease.seconds if one_broker else LONGEST_ELECTION
        reached, attempts = monotonic(), mqtt.reconnects
        after_trouble, repeat_at = reached - node.jet.last_failure < LONGEST_ELECTION, float("inf")
        while True:
            if mqtt.connected:
                if after_trouble or mqtt.reconnects > attempts:
                    # What an earlier connection sent may yet arrive, and must not be what stays retained.
                    repeat_at = monotonic() + _HELD_BACK
                reached, attempts, after_trouble = monotonic(), mqtt.reconnects, False
                if reached > repeat_at:
                    self._repeat_levels()
                    repeat_at = float("inf")
            elif (
                monotonic() - reached > timeout
                and mqtt.reconnects > attempts + 3
                and node.peer_has_role("standby")
            ):
                log.warning("%s makes way for a standby, since it cannot reach the broker", node.name)
                self.abstain_until = monotonic() + node.lease.seconds
                return
            await asyncio.sleep(RETRY_DELAY)
