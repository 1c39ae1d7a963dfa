"""Operators' commands in a cluster. Each returns once its outcome is in this node's record."""

import asyncio
from collections.abc import Iterable
from time import monotonic
from typing import TYPE_CHECKING, TypeVar

from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.service.closing import commands
from tickdex.service.closing.job import Trigger
from tickdex.service.closing.restatement import Change, Request
from tickdex.service.cluster.bootstrap import LOG_LEASE, lease_of
from tickdex.service.cluster.command_rpc import Command, Relay
from tickdex.service.cluster.jetstream import Fenced
from tickdex.service.cluster.peers import GRACE
from tickdex.service.cluster.wire import Digest
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.workspace.loader import Workspace
from tickdex.store.models import Decision

if TYPE_CHECKING:
    from tickdex.service.cluster.node import Node

_T = TypeVar("_T")


class Duties:
    def __init__(self, node: "Node") -> None:
        self.relay = Relay(node.jet, self._carry_out)
        self._node = node
        self._one_decision = asyncio.Lock()

    async def close(self, trigger: Trigger) -> commands.Closed:
        keeper = self._node.keeper
        shards = (
            {keeper.shard_of(name) for name in keeper.whole.pick(trigger.index)} if trigger.index else None
        )
        parts = await self._on_shards(shards, Command(close=trigger), commands.Closed)
        return commands.Closed(
            [close for part in parts for close in part.closes],
            [day for part in parts for day in part.unclosed],
        )

    async def restate(self, request: Request) -> list[Change]:
        parts = await self._on_shards(None, Command(restate=request), list[Change])
        return sorted((change for part in parts for change in part), key=lambda each: (each.date, each.index))

    async def decide(self, decision: Decision) -> Decision:
        decided = await self.relay.send(LOG_LEASE, "writes the log", Command(decide=decision), Decision)
        await self._node.follower.reader.catch_up()
        return decided

    async def _on_shards(self, shards: Iterable[int] | None, command: Command, kind: type[_T]) -> list[_T]:
        keeper = self._node.keeper
        await self._node.steward.work(keeper.refresh)
        await self.relay.send(LOG_LEASE, "writes the log", Command(), bool)
        command, count = replace(command, digest=keeper.digest), keeper.shard.of
        sends = (
            self.relay.send(lease_of(shard), f"publishes shard {shard}/{count}", command, kind)
            for shard in shards or range(1, count + 1)
        )
        parts = await asyncio.gather(*sends)
        await self._node.books.reader.catch_up()
        return parts

    async def _carry_out(self, command: Command) -> object:
        node = self._node
        if not (node.publishing and node.started.is_set() and (command.digest or node.sequencer.active)):
            raise Fenced
        if command.digest is None:
            await node.sequencer.flush()
            return await self._decide(command.id, command.decide) if command.decide else True
        await self._await_files(command.digest)
        await node.follower.reader.catch_up()
        if command.restate:
            return await self._restate(command.restate)
        closed = await node.steward.close(command.close or Trigger())
        if not node.steward.may_close():
            raise Fenced
        return closed

    async def _await_files(self, meant: Digest) -> None:
        """Prices that the operator has just put on another node may reach this one a moment later."""
        node, keeper, deadline = self._node, self._node.keeper, monotonic() + GRACE
        while True:
            await node.steward.work(keeper.refresh)
            parts = keeper.digest.differences(meant)
            if not parts or (parts == ["tables"] and meant.tables in keeper.earlier_tables):
                return
            if monotonic() > deadline:
                cause = f"the {' and '.join(parts)} here differ from those of {node.name}, which publishes"
                raise InputError(cause, "Put the same files on both, then try again.")
            await asyncio.sleep(0.25)

    async def _restate(self, request: Request) -> list[Change]:
        keeper, steward, now = self._node.keeper, self._node.steward, self._node.follower.now
        try:
            fresh = await asyncio.to_thread(Workspace.open, keeper.workspace.path)
            return await steward.work(lambda: commands.restate(keeper, keeper.own(fresh), request, now()))
        finally:
            steward.look_again()

    async def _decide(self, name: str, decision: Decision) -> Decision:
        node, decided = self._node, self._node.follower.decided
        async with self._one_decision:
            await node.follower.reader.catch_up()
            if not node.sequencer.active:
                raise Fenced
            if name not in decided:
                commands.check_decision(decision, node.keeper.whole, still_disrupted(node.desk.disruptions))
                if decision.is_on_price:
                    node.desk.check(decision)
                await node.sequencer.decide(name, decision)
        return decided[name]
