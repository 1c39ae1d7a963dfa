"""How this node and the cluster are doing: what it tells its peers, its alerts and its metrics."""

from collections.abc import Iterator
from time import monotonic

from prometheus_client.core import Metric

from tickdex.engine.times import iso
from tickdex.publishers.metrics import counter, gauge
from tickdex.service.cluster.node import ClusterNode
from tickdex.service.cluster.peers import GRACE
from tickdex.service.cluster.shared_log import SharedLog
from tickdex.service.cluster.status import ClusterStatus, NodeState, Role
from tickdex.service.core import Core

_MOST_ALERTS_SHARED = 5
_LONGEST_STANDSTILL = 10.0  # seconds


class ClusterHealth:
    def __init__(self, core: Core, node: ClusterNode, log: SharedLog) -> None:
        self._core, self._node, self._log = core, node, log
        self._last_eligible = monotonic()

    def state(self) -> NodeState:
        node, log, consumer = self._node, self._log, self._log.consumer
        return NodeState(
            node.name,
            *node.shard,
            role=self._role(),
            sequencer=log.sequencer.active and log.lease.held,
            indices=len(node.index_store.states),
            time=iso(consumer.now()),
            lag=consumer.lag,
            behind=consumer.reader.behind + node.replicator.reader.behind,
            url=self._core.url,
            digest=node.index_store.digest,
            alerts=list(self.problems())[:_MOST_ALERTS_SHARED],
            guards=log.shared_filter.revision,
        )

    def status(self) -> ClusterStatus:
        return ClusterStatus.of([self.state(), *self._node.peers.alive()])

    def metrics(self) -> Iterator[Metric]:
        node, own, status = self._node, self.state(), self.status()
        publishers = {each.shard: each.publisher is not None for each in status.shards}
        standbys = {each.shard: len(each.standbys) for each in status.shards}
        log_age = monotonic() - self._log.consumer.moved
        yield gauge("cluster_shard_publishers", "Whether a node publishes the shard.", publishers, "shard")
        yield gauge("cluster_shard_standbys", "Nodes that could take the shard over.", standbys, "shard")
        for name, about, value in (
            ("nodes", "Nodes that this one hears, itself included.", len(status.nodes)),
            ("connected", "Whether this node is connected to NATS.", self._log.connected),
            ("publishing", "Whether this node publishes its shard.", own.role == "publisher"),
            ("sequencing", "Whether this node writes the log.", own.sequencer),
            ("differs", "Whether this node's files differ from another's.", any(node.peers.differences())),
            ("lag_seconds", "How far this node is behind the log, by the service's clock.", own.lag),
            ("lag_messages", "Messages of the log and the record stream not yet read here.", own.behind),
            ("log_age_seconds", "Time since this node read a message of the log.", log_age),
        ):
            yield gauge(f"cluster_{name}", about, value)
        yield counter("cluster_takeovers", "Times that this node has begun to publish.", node.terms)

    def problems(self) -> Iterator[str]:
        node, now, started = self._node, monotonic(), self._core.started.is_set()
        differences = list(node.peers.differences())
        yield from differences
        if not (reason := node.ineligible_reason):
            self._last_eligible = now
        elif differences or node.replicator.conflict or now - self._last_eligible > GRACE:
            yield reason
        if node.replicator.error:
            yield node.replicator.error
        if started and not self._log.connected:
            yield "NATS cannot be reached"
        elif started and now - self._log.consumer.moved > _LONGEST_STANDSTILL:
            yield "the log stands still: no node writes it, or JetStream has no quorum"

    def _role(self) -> Role:
        if self._node.publishing and self._node.lease.held:
            return "publisher"
        if self._node.ineligible_reason:
            return "unfit"
        return "standby" if self._log.consumer.caught_up.is_set() else "starting"
