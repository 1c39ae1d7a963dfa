"""What a node finds in JetStream, or puts there if it is the first."""

import asyncio

from tickdex.engine.errors import InputError, TickdexError
from tickdex.service.clock import Clock
from tickdex.service.cluster.jetstream import JetStream, patiently
from tickdex.service.cluster.log_stream import BOOKS, LOG
from tickdex.service.cluster.peers import Peers
from tickdex.service.cluster.shards import Families, ShardKeeper, Split, extended, pack_split, unpack_split
from tickdex.service.cluster.wire import pack, unpack
from tickdex.service.workspace.settings import Shard

LOG_LEASE = "lease.log"
_LAYOUT = "shards"
_FOUNDING_PATIENCE = 30.0  # seconds; servers that have just started elect a leader first


def lease_of(shard: int) -> str:
    return f"lease.{shard}"


async def join(jet: JetStream, keeper: ShardKeeper, peers: Peers, clock: Clock) -> None:
    settings, count, loop = keeper.workspace.settings.cluster, keeper.shard.of, asyncio.get_running_loop()

    async def provide() -> None:
        await asyncio.gather(
            jet.provide_bucket(), LOG.provide(jet, settings.log_days), BOOKS.provide(jet, settings.books_days)
        )

    def place(sizes: Families) -> Split:
        def change(old: bytes) -> bytes:
            return pack_split(extended(unpack_split(old), sizes, count))

        updating = patiently(lambda: jet.update(f"split.{count}", change), 15)
        return unpack_split(asyncio.run_coroutine_threadsafe(updating, loop).result())

    await patiently(provide, _FOUNDING_PATIENCE)
    await _agree_on_layout(jet, keeper.shard, peers)
    await asyncio.to_thread(keeper.join, place, "real" if clock.is_real else f"set, at {clock.speed:g}")


async def check_layout(jet: JetStream, shard: Shard) -> None:
    """The cluster may have been split anew while this node was paused."""
    if (count := await _layout(jet, shard)) != shard.of:
        raise TickdexError(f"the cluster now has {count} shards; start this node with --shard I/{count}")


async def _agree_on_layout(jet: JetStream, shard: Shard, peers: Peers) -> None:
    if (count := await _layout(jet, shard)) != shard.of:
        if any(state.shards != shard.of for state in await peers.census()):
            cause = f"this node is shard {shard}, but the running cluster has {count}"
            raise InputError(cause, f"Give --shard I/{count}, or stop every node to change the number.")
        await patiently(lambda: jet.update(_LAYOUT, lambda old: pack(shard.of)))


async def _layout(jet: JetStream, shard: Shard) -> int:
    return unpack(await patiently(lambda: jet.update(_LAYOUT, lambda old: old or pack(shard.of))), int)
