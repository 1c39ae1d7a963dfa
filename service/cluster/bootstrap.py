"""Join a cluster: make its streams if this is the first node, and agree on the shards."""

import asyncio

from tickdex.engine.errors import InputError, TickdexError
from tickdex.service.clock import Clock
from tickdex.service.cluster.jetstream import JetStream, retry
from tickdex.service.cluster.log_stream import LOG, RECORD
from tickdex.service.cluster.peers import Peers
from tickdex.service.cluster.shards import (
    FamilySizes,
    ShardIndexStore,
    ShardMap,
    extended,
    pack_shard_map,
    unpack_shard_map,
)
from tickdex.service.cluster.wire import pack, unpack
from tickdex.service.workspace.settings import Shard

LOG_LEASE = "lease.log"
_LAYOUT = "shards"
_FIRST_START_TIMEOUT = 30.0  # seconds; servers that have just started elect a leader first


def lease_of(shard: int) -> str:
    return f"lease.{shard}"


async def join(jet: JetStream, index_store: ShardIndexStore, peers: Peers, clock: Clock) -> None:
    settings, count, loop = (
        index_store.workspace.settings.cluster,
        index_store.shard.of,
        asyncio.get_running_loop(),
    )

    async def ensure_stream() -> None:
        await asyncio.gather(
            jet.ensure_bucket(),
            LOG.ensure_stream(jet, settings.log_days),
            RECORD.ensure_stream(jet, settings.books_days),
        )

    def place(sizes: FamilySizes) -> ShardMap:
        def change(old: bytes) -> bytes:
            return pack_shard_map(extended(unpack_shard_map(old), sizes, count))

        updating = retry(lambda: jet.update(f"split.{count}", change), 15)
        return unpack_shard_map(asyncio.run_coroutine_threadsafe(updating, loop).result())

    await retry(ensure_stream, _FIRST_START_TIMEOUT)
    await _agree_on_layout(jet, index_store.shard, peers)
    await asyncio.to_thread(index_store.join, place, "real" if clock.is_real else f"set, at {clock.speed:g}")


async def check_layout(jet: JetStream, shard: Shard) -> None:
    """The cluster may have been split anew while this node was paused."""
    if (count := await _layout(jet, shard)) != shard.of:
        raise TickdexError(f"the cluster now has {count} shards; start this node with --shard I/{count}")


async def _agree_on_layout(jet: JetStream, shard: Shard, peers: Peers) -> None:
    if (count := await _layout(jet, shard)) != shard.of:
        if any(state.shards != shard.of for state in await peers.discover()):
            cause = f"this node is shard {shard}, but the running cluster has {count}"
            raise InputError(cause, f"Give --shard I/{count}, or stop every node to change the number.")
        await retry(lambda: jet.update(_LAYOUT, lambda old: pack(shard.of)))


async def _layout(jet: JetStream, shard: Shard) -> int:
    return unpack(await retry(lambda: jet.update(_LAYOUT, lambda old: old or pack(shard.of))), int)
