"""This node's place in the cluster: its name, its connection, its peers and its role."""

import asyncio
import re
import secrets
import socket

from tickdex.engine.times import SECOND
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.cluster.bootstrap import lease_of
from tickdex.service.cluster.command_rpc import CommandRpc
from tickdex.service.cluster.jetstream import JetStream
from tickdex.service.cluster.lease import Lease
from tickdex.service.cluster.peers import Peers
from tickdex.service.cluster.replicated_record import RecordReplicator
from tickdex.service.cluster.shards import ShardIndexStore
from tickdex.service.cluster.status import Role
from tickdex.service.workspace.settings import period


class ClusterNode:
    def __init__(self, jet: JetStream, index_store: ShardIndexStore, scheduler: CloseScheduler) -> None:
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())[:32]}-{secrets.token_hex(3)}"
        self.jet = jet
        self.index_store = index_store
        self.shard = index_store.shard
        self.peers = Peers(jet, lambda: index_store.digest)
        self.rpc = CommandRpc(jet)
        self.replicator = RecordReplicator(jet, index_store, scheduler)
        self.lease = self.new_lease(lease_of(self.shard.number))
        self.leading = False  # it holds the shard's lease, and has taken over writing its closes
        self.publishing = False  # it leads, and has caught up with the log
        self.terms = 0  # how often it has begun to publish
        self.past_days_closed = asyncio.Event()  # the guards start from those closes, so ticks wait for them

    def new_lease(self, key: str) -> Lease:
        seconds = period(self.index_store.workspace.settings.cluster.lease) / SECOND
        return Lease(self.jet, key, self.name, seconds, lambda: self.index_store.digest)

    @property
    def ineligible_reason(self) -> str | None:
        """Why this node must not become its shard's leader, if it must not."""
        lease_value = self.lease.value
        if self.replicator.conflict or (lease_value and lease_value.node == self.name):
            return self.replicator.conflict
        return self.peers.ineligible_reason(lease_value, self.shard.number, self.index_store.earlier_tables)

    def peer_has_role(self, role: Role) -> bool:
        """Whether another node of this shard has this role."""
        return any((peer.shard, peer.role) == (self.shard.number, role) for peer in self.peers.alive())
