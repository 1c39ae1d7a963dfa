"""A cluster's event log: one node writes ticks and decisions to a stream, and every node reads it."""

import asyncio
import logging
from collections.abc import Sequence
from datetime import timedelta
from functools import partial

from tickdex.common.tasks import Job, first_of
from tickdex.engine.times import NEVER, local_instant
from tickdex.feeds.sources import FeedSettings
from tickdex.service.cluster.bootstrap import LOG_LEASE
from tickdex.service.cluster.command_rpc import Command
from tickdex.service.cluster.jetstream import RETRY_DELAY, Fenced, retry
from tickdex.service.cluster.log_consumer import LogClock, LogConsumer
from tickdex.service.cluster.mqtt_failover import FailoverConnector
from tickdex.service.cluster.mqtt_ingest import DurableTickConsumer
from tickdex.service.cluster.node import ClusterNode
from tickdex.service.cluster.sequencer import Sequencer
from tickdex.service.cluster.shared_filter import SharedTickFilter
from tickdex.service.core import Core
from tickdex.service.event_log import EventLog
from tickdex.store.models import Decision

log = logging.getLogger(__name__)


class SharedLog(EventLog):
    def __init__(
        self,
        core: Core,
        node: ClusterNode,
        log_clock: LogClock,
        shared_filter: SharedTickFilter,
        broker: FailoverConnector,
    ) -> None:
        self.shared_filter = shared_filter
        self.lease = node.new_lease(LOG_LEASE)
        self.consumer = LogConsumer(node.jet, core.processor, core.clock, log_clock, self._apply)
        self.durable_ticks = DurableTickConsumer(
            node.jet, core.bus.put, node.index_store.workspace.settings.broker.topics
        )
        self.sequencer = Sequencer(node.jet, core.processor, core.clock, self.consumer, self.durable_ticks)
        self._core, self._node, self._broker = core, node, broker
        self._one_decision = asyncio.Lock()

    @property
    def connected(self) -> bool:
        return self._node.jet.client.is_connected

    @property
    def serves_other_nodes(self) -> bool:
        return self.sequencer.active and self._node.shard.of > 1

    @property
    def writes(self) -> bool:
        return self.sequencer.active

    def adopt(self, feeds: Sequence[FeedSettings]) -> Sequence[FeedSettings]:
        return self.durable_ticks.adopt(feeds)

    async def open(self) -> None:
        await self.durable_ticks.open(self._broker.next_client)
        if not self.durable_ticks.broker_is_nats:
            log.warning("the broker is not the cluster's own, so ticks sent while no node runs are lost")
        openings = [state.opening for state in self._node.index_store.states.values() if state.opening]
        first_day = min((opening.previous_day for opening in openings), default=None)
        needed = local_instant(first_day - timedelta(1), "UTC") if first_day else 0
        await self.consumer.seek(self._core.last_journalled, needed)
        await self._load_decisions(calculating=False)
        for shard in range(1, self._node.shard.of + 1):
            await retry(partial(self.shared_filter.load_shard, shard))

    def jobs(self) -> list[Job]:
        return [
            self._write(),
            self._read(),
            self._node.replicator.run(self._load_decisions),
            self.sequencer.listen(self._core.bus),
        ]

    async def decide(self, decision: Decision) -> Decision:
        decided = await self._node.rpc.send(LOG_LEASE, "writes the log", Command(decide=decision), Decision)
        await self.consumer.reader.catch_up()
        await self._core.decisions.writer.flush()
        return decided

    async def flush(self) -> None:
        """Wait until every tick that the cluster has received by now is in the log."""
        await self._node.rpc.send(LOG_LEASE, "writes the log", Command(), bool)

    async def serve(self, command: Command) -> object:
        """The sequencer's side of `decide` and `flush`."""
        if not self.sequencer.active:
            raise Fenced
        await self.sequencer.flush()
        if command.decide is None:
            return True
        async with self._one_decision:
            await self.consumer.reader.catch_up()
            if not self.sequencer.active:
                raise Fenced
            if command.id not in self.consumer.decided:  # the sender may be asking again after a takeover
                self._core.decisions.check(command.decide, self._node.index_store.whole)
                await self.sequencer.decide(command.id, command.decide)
        return self.consumer.decided[command.id]

    async def _write(self) -> None:
        """Only a node that publishes may be the sequencer, which rules out any whose files differ."""
        node = self._node

        async def while_publishing() -> None:
            while node.publishing:
                await asyncio.sleep(RETRY_DELAY)

        await self.lease.run(
            lambda: node.publishing and node.lease.held,
            lambda: first_of(self.sequencer.run(lambda: self.lease.in_term), while_publishing()),
        )

    async def _read(self) -> None:
        """In a new cluster, wait for the first closes: this node's own, or another's through the record."""
        node = self._node
        while not (node.past_days_closed.is_set() or all(s.close for s in node.index_store.states.values())):
            if node.ineligible_reason or node.peer_has_role("publisher"):
                await node.replicator.reader.catch_up()
                break
            await asyncio.sleep(0.02)
        node.past_days_closed.set()
        await self.consumer.run()

    def _apply(self, decision: Decision) -> None:
        self._node.replicator.share(decision.as_recorded)
        self._core.decisions.apply(decision)

    async def _load_decisions(self, calculating: bool = True) -> None:
        """What is in the record holds by the log's end at the latest, and never in the processor's past."""
        recorded = self._node.index_store.record.decisions()
        end = await self.consumer.end()
        soonest = self._core.processor.now + 1
        self._core.decisions.load(recorded, max(end, soonest), soonest if calculating else -NEVER)
