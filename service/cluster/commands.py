"""Operators' commands in a cluster. Each returns once its outcome is in this node's record."""

import asyncio
from collections.abc import Iterable
from time import monotonic
from typing import TYPE_CHECKING, TypeVar

from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.service.closing import commands
from tickdex.service.closing.job import CloseRequest
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.cluster.bootstrap import LOG_LEASE, lease_of
from tickdex.service.cluster.command_rpc import Command, CommandRpc
from tickdex.service.cluster.jetstream import Fenced
from tickdex.service.cluster.peers import GRACE
from tickdex.service.cluster.wire import ConfigDigest
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.models import Decision

if TYPE_CHECKING:
    from tickdex.service.cluster.node import ClusterNode

_T = TypeVar("_T")


class ClusterCommands:
    def __init__(self, node: "ClusterNode") -> None:
        self.rpc = CommandRpc(node.jet, self._carry_out)
        self._node = node
        self._one_decision = asyncio.Lock()

    async def close(self, request: CloseRequest) -> commands.CloseResult:
        index_store = self._node.index_store
        shards = (
            {index_store.shard_of(name) for name in index_store.whole.with_dependencies(request.index)}
            if request.index
            else None
        )
        parts = await self._on_shards(shards, Command(close=request), commands.CloseResult)
        return commands.CloseResult(
            [close for part in parts for close in part.closes],
            [day for part in parts for day in part.unclosed],
        )

    async def restate(self, request: RestateRequest) -> list[Correction]:
        parts = await self._on_shards(None, Command(restate=request), list[Correction])
        return sorted((change for part in parts for change in part), key=lambda each: (each.date, each.index))

    async def decide(self, decision: Decision) -> Decision:
        decided = await self.rpc.send(LOG_LEASE, "writes the log", Command(decide=decision), Decision)
        await self._node.log_consumer.reader.catch_up()
        return decided

    async def _on_shards(self, shards: Iterable[int] | None, command: Command, kind: type[_T]) -> list[_T]:
        index_store = self._node.index_store
        await self._node.scheduler.work(index_store.refresh)
        await self.rpc.send(LOG_LEASE, "writes the log", Command(), bool)
        command, count = replace(command, digest=index_store.digest), index_store.shard.of
        sends = (
            self.rpc.send(lease_of(shard), f"publishes shard {shard}/{count}", command, kind)
            for shard in shards or range(1, count + 1)
        )
        parts = await asyncio.gather(*sends)
        await self._node.replicator.reader.catch_up()
        return parts

    async def _carry_out(self, command: Command) -> object:
        node = self._node
        if not (node.publishing and node.started.is_set() and (command.digest or node.sequencer.active)):
            raise Fenced
        if command.digest is None:
            await node.sequencer.flush()
            return await self._decide(command.id, command.decide) if command.decide else True
        await self._await_files(command.digest)
        await node.log_consumer.reader.catch_up()
        if command.restate:
            return await self._restate(command.restate)
        closed = await node.scheduler.close(command.close or CloseRequest())
        if not node.scheduler.may_close():
            raise Fenced
        return closed

    async def _await_files(self, meant: ConfigDigest) -> None:
        """Prices that the operator has just put on another node may reach this one a moment later."""
        node, index_store, deadline = self._node, self._node.index_store, monotonic() + GRACE
        while True:
            await node.scheduler.work(index_store.refresh)
            parts = index_store.digest.differences(meant)
            if not parts or (parts == ["tables"] and meant.tables in index_store.earlier_tables):
                return
            if monotonic() > deadline:
                cause = f"the {' and '.join(parts)} here differ from those of {node.name}, which publishes"
                raise InputError(cause, "Put the same files on both, then try again.")
            await asyncio.sleep(0.25)

    async def _restate(self, request: RestateRequest) -> list[Correction]:
        index_store, scheduler, now = (
            self._node.index_store,
            self._node.scheduler,
            self._node.log_consumer.now,
        )
        try:
            fresh = await asyncio.to_thread(WorkspaceData.open, index_store.workspace.path)
            return await scheduler.work(
                lambda: commands.restate(index_store, index_store.own(fresh), request, now())
            )
        finally:
            scheduler.reschedule()

    async def _decide(self, name: str, decision: Decision) -> Decision:
        node, decided = self._node, self._node.log_consumer.decided
        async with self._one_decision:
            await node.log_consumer.reader.catch_up()
            if not node.sequencer.active:
                raise Fenced
            if name not in decided:
                commands.check_decision(
                    decision, node.index_store.whole, still_disrupted(node.processor.disruptions)
                )
                if decision.is_on_price:
                    node.processor.check(decision)
                await node.sequencer.decide(name, decision)
        return decided[name]
