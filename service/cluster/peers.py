"""The other nodes, and whether this one would calculate as they do."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic

from nats.aio.msg import Msg

from tickdex.service.cluster.jetstream import ROOT, JetStream
from tickdex.service.cluster.status import NodeState
from tickdex.service.cluster.wire import ConfigDigest, LeaseValue, pack, unpack

EVERY = 0.5  # seconds
# A file reaches the nodes a moment apart, and that is no difference.
GRACE = 10.0
_GONE_AFTER = 3.0
_FORGOTTEN_AFTER = 86_400.0
_SUBJECT = f"{ROOT}.nodes"


@dataclass
class _Peer:
    state: NodeState
    heard: float
    agreed: float = -float("inf")  # when it last had this node's digest

    @property
    def differs(self) -> bool:
        return self.heard - self.agreed > GRACE


class Peers:
    def __init__(
        self,
        jet: JetStream,
        digest: Callable[[], ConfigDigest] = ConfigDigest,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self._jet, self._digest, self._clock = jet, digest, clock
        self._peers: dict[str, _Peer] = {}
        self._since = clock()

    async def listen(self, own: str = "") -> None:
        async def hear(message: Msg) -> None:
            if (state := unpack(message.data, NodeState)).node != own:
                self.hear(state)

        await self._jet.client.subscribe(_SUBJECT, cb=hear)
        self._since = self._clock()

    async def introduce(self, state: NodeState) -> None:
        await self._jet.tell(_SUBJECT, pack(state))

    async def census(self) -> list[NodeState]:
        """The live nodes, once each has had time to speak."""
        await asyncio.sleep(max(self._since + 3 * EVERY - self._clock(), 0))
        return self.alive()

    def hear(self, state: NodeState) -> None:
        now = self._clock()
        if state.node not in self._peers:
            self._peers = {n: peer for n, peer in self._peers.items() if now - peer.heard < _FORGOTTEN_AFTER}
        peer = self._peers.setdefault(state.node, _Peer(state, now))
        peer.state, peer.heard = state, now
        peer.agreed = now if state.digest == self._digest() else peer.agreed

    def alive(self) -> list[NodeState]:
        return [peer.state for peer in self._peers.values() if self._clock() - peer.heard < _GONE_AFTER]

    def differences(self) -> Iterator[str]:
        for state in self.alive():
            if self._peers[state.node].differs and (parts := self._digest().differences(state.digest)):
                yield f"this node's {_listed(parts)} differ from those of {state.node}"

    def ineligible_reason(self, claim: LeaseValue | None, shard: int, earlier_tables: set[str]) -> str | None:
        """Why this node must not follow the holder of a lease, if it must not."""
        if claim is None or not (parts := self._digest().differences(claim.digest)):
            return None
        if holder := self._peers.get(claim.node):
            if parts == ["tables"] and claim.digest.tables in earlier_tables and not holder.differs:
                return None  # it had the same, and has had newer since
        elif self._clock() - self._since > 3 * EVERY and not any(
            (state.shard, state.digest) == (shard, claim.digest) for state in self.alive()
        ):
            return None  # started since, and no node has the old files
        return (
            f"this node will not take over, since its {_listed(parts)} differ from those of {claim.node}."
            " Make them the same; or, if that node has gone and these are right, restart this one"
        )


def _listed(parts: list[str]) -> str:
    return " and ".join(parts).replace("settings", "settings or clock")
