"""A node's alerts and metrics about the cluster, beside those of any service."""

from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING

from prometheus_client.core import Metric

from tickdex.engine.times import iso
from tickdex.publishers.health import Alert
from tickdex.publishers.metrics import counter, gauge
from tickdex.service.cluster.peers import GRACE
from tickdex.service.cluster.status import ClusterStatus, NodeState, Role
from tickdex.service.monitoring.health import HealthMonitor

if TYPE_CHECKING:
    from tickdex.service.cluster.node import ClusterNode

_ALERTS_TOLD = 5
_LONGEST_STANDSTILL = 10.0  # seconds


class ClusterHealth(HealthMonitor):
    def __init__(self, node: "ClusterNode") -> None:
        super().__init__(node)
        self._node = node
        self._willing = monotonic()  # when it last had no objection to taking over

    def alerts(self) -> Iterator[Alert]:
        yield from super().alerts()
        yield from (Alert("cluster", "", problem) for problem in self._problems())

    def state(self) -> NodeState:
        node, index_store, log_consumer = self._node, self._node.index_store, self._node.log_consumer
        return NodeState(
            node.name,
            *index_store.shard,
            role=self._role(),
            sequencer=node.sequencer.active and node.log_lease.held,
            indices=len(index_store.states),
            time=iso(log_consumer.now()),
            lag=log_consumer.lag,
            behind=log_consumer.reader.behind + node.replicator.reader.behind,
            url=node.url,
            digest=index_store.digest,
            alerts=list(self._problems())[:_ALERTS_TOLD],
            guards=node.tick_filter.revision,
        )

    async def introduce(self) -> None:
        await self._node.peers.introduce(self.state())

    def overview(self) -> ClusterStatus:
        return ClusterStatus.of([self.state(), *self._node.peers.alive()])

    def collect(self) -> Iterator[Metric]:
        node, own, overview = self._node, self.state(), self.overview()
        publishers = {each.shard: each.publisher is not None for each in overview.shards}
        standbys = {each.shard: len(each.standbys) for each in overview.shards}
        yield gauge("cluster_shard_publishers", "Whether a node publishes the shard.", publishers, "shard")
        yield gauge("cluster_shard_standbys", "Nodes that could take the shard over.", standbys, "shard")
        for name, about, value in (
            ("nodes", "Nodes that this one hears, itself included.", len(overview.nodes)),
            ("connected", "Whether this node is connected to NATS.", node.jet.client.is_connected),
            ("publishing", "Whether this node publishes its shard.", own.role == "publisher"),
            ("sequencing", "Whether this node writes the log.", own.sequencer),
            ("differs", "Whether this node's files differ from another's.", any(node.peers.differences())),
            ("lag_seconds", "How far this node is behind the log, by the service's clock.", own.lag),
            ("lag_messages", "Messages of the log and the books that this node has yet to take.", own.behind),
            (
                "log_age_seconds",
                "Time since this node took one of the log.",
                monotonic() - node.log_consumer.moved,
            ),
        ):
            yield gauge(f"cluster_{name}", about, value)
        yield counter("cluster_takeovers", "Times that this node has begun to publish.", node.office.terms)

    def _role(self) -> Role:
        node = self._node
        if node.publishing and node.lease.held:
            return "publisher"
        if node.office.ineligible_reason:
            return "unfit"
        return "standby" if node.log_consumer.caught_up.is_set() else "starting"

    def _problems(self) -> Iterator[str]:
        node, now = self._node, monotonic()
        differences = list(node.peers.differences())
        yield from differences
        if not (ineligible_reason := node.office.ineligible_reason):
            self._willing = now
        elif differences or node.replicator.conflict or now - self._willing > GRACE:
            yield ineligible_reason
        if node.replicator.error:
            yield node.replicator.error
        if node.started.is_set() and not node.jet.client.is_connected:
            yield "NATS cannot be reached"
        elif node.started.is_set() and now - node.log_consumer.moved > _LONGEST_STANDSTILL:
            yield "the log stands still: no node writes it, or JetStream has no quorum"
