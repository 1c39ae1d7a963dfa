"""Track the other nodes by their heartbeats, and compare their configuration with this node's."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic

from nats.aio.msg import Msg

from tickdex.service.cluster.jetstream import ROOT, JetStream
from tickdex.service.cluster.status import NodeState
from tickdex.service.cluster.wire import ConfigDigest, LeaseValue, pack, unpack

HEARTBEAT_INTERVAL = 0.5  # seconds between heartbeats
# Seconds for which digests may differ unreported, because a new file reaches the nodes at different times.
GRACE = 10.0
_DEAD_AFTER = 3.0
_FORGOTTEN_AFTER = 86_400.0
_SUBJECT = f"{ROOT}.nodes"


@dataclass
class _Peer:
    state: NodeState
    last_seen: float
    last_agreed: float = -float("inf")  # when it last had this node's digest

    @property
    def differs(self) -> bool:
        return self.last_seen - self.last_agreed > GRACE


class Peers:
    def __init__(
        self,
        jet: JetStream,
        digest: Callable[[], ConfigDigest] = ConfigDigest,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self._jet, self._digest, self._clock = jet, digest, clock
        self._peers: dict[str, _Peer] = {}
        self._listening_since = clock()

    async def listen(self, own: str = "") -> None:
        async def on_heartbeat(message: Msg) -> None:
            if (state := unpack(message.data, NodeState)).node != own:
                self.on_heartbeat(state)

        await self._jet.client.subscribe(_SUBJECT, cb=on_heartbeat)
        self._listening_since = self._clock()

    async def send_heartbeat(self, state: NodeState) -> None:
        """Send this node's heartbeat."""
        await self._jet.send_nowait(_SUBJECT, pack(state))

    async def discover(self) -> list[NodeState]:
        """The live nodes, after listening long enough to have had a heartbeat from each."""
        await asyncio.sleep(max(self._listening_since + 3 * HEARTBEAT_INTERVAL - self._clock(), 0))
        return self.alive()

    def on_heartbeat(self, state: NodeState) -> None:
        """Record another node's heartbeat."""
        now = self._clock()
        if state.node not in self._peers:
            self._peers = {
                n: peer for n, peer in self._peers.items() if now - peer.last_seen < _FORGOTTEN_AFTER
            }
        peer = self._peers.setdefault(state.node, _Peer(state, now))
        peer.state, peer.last_seen = state, now
        peer.last_agreed = now if state.digest == self._digest() else peer.last_agreed

    def alive(self) -> list[NodeState]:
        return [peer.state for peer in self._peers.values() if self._clock() - peer.last_seen < _DEAD_AFTER]

    def differences(self) -> Iterator[str]:
        for state in self.alive():
            if self._peers[state.node].differs and (parts := self._digest().differences(state.digest)):
                yield f"this node's {_describe(parts)} differ from those of {state.node}"

    def ineligible_reason(self, lease: LeaseValue | None, shard: int, earlier_tables: set[str]) -> str | None:
        """Why this node must not take over from the lease's last holder, or None if it may."""
        if lease is None or not (parts := self._digest().differences(lease.digest)):
            return None
        if holder := self._peers.get(lease.node):
            if parts == ["tables"] and lease.digest.tables in earlier_tables and not holder.differs:
                return None  # this node had the holder's tables, and has loaded newer ones since
        elif self._clock() - self._listening_since > 3 * HEARTBEAT_INTERVAL and not any(
            (state.shard, state.digest) == (shard, lease.digest) for state in self.alive()
        ):
            return None  # this node started after the holder died, and no live node has the holder's files
        return (
            f"this node will not take over, since its {_describe(parts)} differ from those of {lease.node}."
            " Make them the same; or, if that node has gone and these are right, restart this one"
        )


def _describe(parts: list[str]) -> str:
    return " and ".join(parts).replace("settings", "settings or clock")
