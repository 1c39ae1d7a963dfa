"""Seek the shard's lease, and publish for as long as it is held."""

import asyncio
import logging
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np

from tickdex.common.tasks import first_of
from tickdex.service.app import SEQ_BLOCK
from tickdex.service.cluster.bootstrap import check_layout
from tickdex.service.cluster.jetstream import PAUSE
from tickdex.service.cluster.lease import LONGEST_ELECTION
from tickdex.service.cluster.peers import EVERY
from tickdex.service.cluster.wire import RecordEntry

if TYPE_CHECKING:
    from tickdex.service.cluster.node import ClusterNode

log = logging.getLogger(__name__)

# Seconds. In an election, nats-server holds a client's messages back for five at a time.
_HELD_BACK = 6.0


class ShardLeadership:
    def __init__(self, node: "ClusterNode") -> None:
        self.terms = 0
        self.claimed = False  # the shard's books are this node's to write
        self.abstain_until = 0.0
        self._node = node

    @property
    def ineligible_reason(self) -> str | None:
        """Why this node would not take over."""
        node, claim = self._node, self._node.lease.claim
        if node.replicator.conflict or (claim and claim.node == node.name):
            return node.replicator.conflict
        return node.peers.ineligible_reason(
            claim, node.index_store.shard.number, node.index_store.earlier_tables
        )

    async def publish(self) -> None:
        await self._node.lease.run(self._is_willing, self._term)

    async def sequence(self) -> None:
        """Only a publisher writes the log, so no node with other files does."""
        node = self._node

        async def while_publishing() -> None:
            while node.publishing:
                await asyncio.sleep(PAUSE)

        await node.log_lease.run(
            lambda: node.publishing and node.lease.held,
            lambda: first_of(node.sequencer.run(lambda: node.log_lease.in_term), while_publishing()),
        )

    def _is_willing(self) -> bool:
        node, claim = self._node, self._node.lease.claim
        in_step = node.log_consumer.caught_up.is_set() or not node.opened.is_set()
        if not in_step or self.ineligible_reason or monotonic() < self.abstain_until:
            return False
        if claim and claim.node != node.name and (parts := node.index_store.digest.differences(claim.digest)):
            log.warning("taking over with other %s than %s had", " and ".join(parts), claim.node)
        return True

    async def _term(self) -> None:
        """Cancelled when the lease is lost. While it has only lapsed, nothing gets out to subscribers."""
        node = self._node
        await check_layout(node.jet, node.index_store.shard)
        block = await node.replicator.begin_term(lambda: node.lease.in_term)
        try:
            self.claimed = True
            if not node.opened.is_set():
                await asyncio.shield(node.scheduler.start(lambda done, total: None))
                node.opened.set()
            await node.log_consumer.reader.catch_up()
            node.level_cache.first_seq = block * SEQ_BLOCK
            self._repeat_levels()
            node.publishing, self.terms = True, self.terms + 1
            log.info("%s publishes shard %s", node.name, node.index_store.shard)
            node.scheduler.reschedule()
            await first_of(node.mqtt.run(), self._tend(block), self._watch_broker(), self._plugins())
        finally:
            if node.publishing:
                log.info("%s no longer publishes shard %s", node.name, node.index_store.shard)
            node.publishing = self.claimed = False
            node.scheduler.pending = {}

    def _repeat_levels(self) -> None:
        level_cache = self._node.level_cache
        numbers = np.flatnonzero(level_cache.levels["seq"])
        level_cache.repeat(numbers, level_cache.levels["time"][numbers])

    async def _plugins(self) -> None:
        async def run_all() -> None:
            await asyncio.gather(asyncio.Event().wait(), *(host.run() for host in self._node.plugins))

        while True:
            await self._node.lease.until(held=True)
            await first_of(self._node.lease.until(held=False), run_all())

    async def _tend(self, block: int) -> None:
        node = self._node
        while True:
            await node.watch.introduce()
            await node.replicator.tend()
            if node.index_store.shard.of > 1:
                await node.tick_filter.share()
            if node.level_cache.first_seq // SEQ_BLOCK > block:
                await node.replicator.write(
                    RecordEntry(block=(block := node.level_cache.first_seq // SEQ_BLOCK))
                )
            await asyncio.sleep(EVERY / 2)

    async def _watch_broker(self) -> None:
        """Returns to make way for a standby, if this node cannot reach the broker."""
        node, mqtt = self._node, self._node.mqtt
        alone = len(node.index_store.workspace.settings.broker.urls) == 1
        patience = node.lease.seconds if alone else LONGEST_ELECTION
        reached, attempts = monotonic(), mqtt.reconnects
        troubled, repeat_at = reached - node.jet.failed < LONGEST_ELECTION, float("inf")
        while True:
            if mqtt.connected:
                if troubled or mqtt.reconnects > attempts:
                    # What an earlier connection sent may yet arrive, and must not be what stays retained.
                    repeat_at = monotonic() + _HELD_BACK
                reached, attempts, troubled = monotonic(), mqtt.reconnects, False
                if reached > repeat_at:
                    self._repeat_levels()
                    repeat_at = float("inf")
            elif (
                monotonic() - reached > patience and mqtt.reconnects > attempts + 3 and node.beside("standby")
            ):
                log.warning("%s makes way for a standby, since it cannot reach the broker", node.name)
                self.abstain_until = monotonic() + node.lease.seconds
                return
            await asyncio.sleep(PAUSE)
