"""The cluster's status, as the nodes report it in heartbeats. This module imports no NATS client."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from tickdex.service.cluster.wire import ConfigDigest

# "publisher" is the leader: the node that holds its shard's lease.
Role = Literal["starting", "publisher", "standby", "unfit"]


class NodeState(Struct):
    node: str
    shard: int
    shards: int
    role: Role
    sequencer: bool
    indices: int
    time: str  # how far the node has got in the log
    lag: float  # seconds of the service's clock
    behind: int  # unread messages of the log and the record stream
    url: str
    digest: ConfigDigest
    alerts: list[str]
    guards: int = 0  # the node's `SharedTickFilter.revision`


class ShardState(Struct):
    shard: str
    publisher: str | None
    standbys: list[str]


class ClusterStatus(Struct):
    shards: list[ShardState]
    nodes: list[NodeState]

    @classmethod
    def of(cls, states: Iterable[NodeState]) -> "ClusterStatus":
        nodes = sorted(states, key=lambda state: (state.shard, state.role != "publisher", state.node))
        count = max((state.shards for state in nodes), default=0)

        def named(shard: int, role: Role) -> list[str]:
            return [state.node for state in nodes if (state.shard, state.role) == (shard, role)]

        shards = [
            ShardState(
                f"{shard}/{count}", next(iter(named(shard, "publisher")), None), named(shard, "standby")
            )
            for shard in range(1, count + 1)
        ]
        return cls(shards, nodes)
