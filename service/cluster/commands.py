"""Take a close or a restatement to each shard's leader, and wait until it is in this node's record."""

import asyncio
from collections.abc import Iterable
from time import monotonic
from typing import TypeVar

from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.service.closing.requests import Approval, CloseRequest, CloseResult
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.cluster.bootstrap import lease_of
from tickdex.service.cluster.command_rpc import Command
from tickdex.service.cluster.jetstream import Fenced
from tickdex.service.cluster.node import ClusterNode
from tickdex.service.cluster.peers import GRACE
from tickdex.service.cluster.shared_log import SharedLog
from tickdex.service.cluster.wire import ConfigDigest

_T = TypeVar("_T")


class ClusterCommands:
    def __init__(
        self, node: ClusterNode, log: SharedLog, scheduler: CloseScheduler, started: asyncio.Event
    ) -> None:
        self._node, self._log, self._scheduler, self._started = node, log, scheduler, started
        self._index_store = node.index_store

    async def close(self, request: CloseRequest) -> CloseResult:
        shards = [self._index_store.shard_of(request.index)] if request.index else None
        command = Command(approve=request) if isinstance(request, Approval) else Command(close=request)
        parts = await self._on_shards(shards, command, CloseResult)
        return CloseResult(
            [close for part in parts for close in part.closes],
            [day for part in parts for day in part.unclosed],
        )

    async def restate(self, request: RestateRequest) -> list[Correction]:
        shards = [self._index_store.shard_of(request.index)] if request.index else None
        parts = await self._on_shards(shards, Command(restate=request), list[Correction])
        return sorted((change for part in parts for change in part), key=lambda each: (each.date, each.index))

    async def serve(self, command: Command) -> object:
        """Carry out a command that some node has sent. Raises `Fenced` if it is not, or no longer, ours."""
        if not (self._node.publishing and self._started.is_set()):
            raise Fenced
        if command.digest is None:
            return await self._log.serve(command)
        await self._await_files(command.digest)
        await self._log.consumer.reader.catch_up()
        if command.restate:
            return await self._scheduler.restate(command.restate)
        result = await self._scheduler.close(command.approve or command.close or CloseRequest())
        if not self._node.leading:
            raise Fenced
        return result

    async def _on_shards(self, shards: Iterable[int] | None, command: Command, kind: type[_T]) -> list[_T]:
        node = self._node
        await self._scheduler.work(self._index_store.refresh)
        await self._log.flush()
        command, count = replace(command, digest=self._index_store.digest), node.shard.of
        sends = (
            node.rpc.send(lease_of(shard), f"publishes shard {shard}/{count}", command, kind)
            for shard in shards or range(1, count + 1)
        )
        parts = await asyncio.gather(*sends)
        await node.replicator.reader.catch_up()
        return parts

    async def _await_files(self, meant: ConfigDigest) -> None:
        """Prices that the operator has just put on another node may reach this one a moment later."""
        index_store, deadline = self._index_store, monotonic() + GRACE
        while True:
            await self._scheduler.work(index_store.refresh)
            parts = index_store.digest.differences(meant)
            if not parts or (parts == ["tables"] and meant.tables in index_store.earlier_tables):
                return
            if monotonic() > deadline:
                cause = (
                    f"the {' and '.join(parts)} here differ from those of {self._node.name}, which publishes"
                )
                raise InputError(cause, "Put the same files on both, then try again.")
            await asyncio.sleep(0.25)
