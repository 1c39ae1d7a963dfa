"""Announce each close once, whichever node recorded it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import aiomqtt
import orjson

from tickdex.common.mqtt_internals import paho_client
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.outbox import RecordOutbox
from tickdex.service.cluster.jetstream import Fenced
from tickdex.service.cluster.replicated_record import RecordReplicator, key_of
from tickdex.service.cluster.wire import Key, RecordEntry
from tickdex.store.record import RecordError


class SharedOutbox(RecordOutbox):
    """Every node of a shard queues its closes, until the record stream says that they were announced.

    A leader may die after it has published a close and before it has written that to the record stream. So a
    close that the broker already retains is not sent again.
    """

    def __init__(
        self,
        index_store: IndexStore,
        simulated: bool,
        replicator: RecordReplicator,
        connect: Callable[[], aiomqtt.Client],
    ) -> None:
        super().__init__(index_store, simulated)
        self._replicator, self._connect = replicator, connect
        self._retained: dict[str, bytes] | None = None  # by index; removed once another close is sent
        self._closes = index_store.workspace.settings.broker.topics.of_index("+", "close")
        self._sent: dict[int, Key] = {}

    def reset(self) -> None:
        self._retained = None

    async def waiting(self, limit: int) -> list[tuple[int, dict[str, Any]]]:
        if self._retained is None:
            self._retained = await self._read_retained()
        with suppress(RecordError):
            while pending := await self._queued(limit):
                self._sent = {number: key_of(official) for number, official in pending}
                closes = [(number, self.message(official)) for number, official in pending]
                if unannounced := [(number, close) for number, close in closes if self._needs_sending(close)]:
                    return unannounced
                await self._dequeue(pending[-1][0])
        return []

    async def acknowledge(self, number: int) -> None:
        with suppress(RecordError):
            await self._dequeue(number)

    def latest(self) -> list[dict[str, Any]]:
        unannounced = [close for close in super().latest() if self._needs_sending(close)]
        self._retained = {}
        return unannounced

    def _needs_sending(self, close: dict[str, Any]) -> bool:
        if self._retained is None or self._retained.get(close["index"]) == orjson.dumps(close):
            return self._retained is None
        self._retained.pop(close["index"], None)
        return True

    async def _dequeue(self, number: int) -> None:
        with suppress(Fenced):  # the next leader will find them retained by the broker
            await self._replicator.write(
                RecordEntry(announced=[key for each, key in self._sent.items() if each <= number])
            )
        await asyncio.to_thread(self._index_store.record.acknowledge, number)

    async def _read_retained(self) -> dict[str, bytes]:
        """The retained closes, by index. The broker sends them all before it acknowledges the unsubscribe."""
        retained: dict[str, bytes] = {}

        def on_message(_client: object, _userdata: object, message: Any) -> None:
            if (index := message.topic.split("/")[-2]) in self._index_store.states:
                retained[index] = bytes(message.payload)

        client = self._connect()
        paho_client(client).on_message = on_message
        async with client:
            await client.subscribe(self._closes)
            await client.unsubscribe(self._closes)
        return retained
