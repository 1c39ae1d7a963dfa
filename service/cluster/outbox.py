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

_CLOSES = "tickdex/index/+/close"


class SharedOutbox(RecordOutbox):
    """Every node of a shard owes its closes, until the books say that one has announced them.

    A node may die between the two, so a close that the broker already retains is not sent again.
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
        self._retained: dict[str, bytes] | None = None  # by index, until another close of it is sent
        self._sent: dict[int, Key] = {}

    def start_over(self) -> None:
        self._retained = None

    async def waiting(self, limit: int) -> list[tuple[int, dict[str, Any]]]:
        if self._retained is None:
            self._retained = await self._ask_broker()
        with suppress(RecordError):
            while owed := self._index_store.record.outbox(limit):
                self._sent = {number: key_of(official) for number, official in owed}
                closes = [(number, self.message(official)) for number, official in owed]
                if news := [(number, close) for number, close in closes if self._is_news(close)]:
                    return news
                await self._dequeue(owed[-1][0])
        return []

    async def acknowledge(self, number: int) -> None:
        with suppress(RecordError):
            await self._dequeue(number)

    def latest(self) -> list[dict[str, Any]]:
        news = [close for close in super().latest() if self._is_news(close)]
        self._retained = {}
        return news

    def _is_news(self, close: dict[str, Any]) -> bool:
        if self._retained is None or self._retained.get(close["index"]) == orjson.dumps(close):
            return self._retained is None
        self._retained.pop(close["index"], None)
        return True

    async def _dequeue(self, number: int) -> None:
        with suppress(Fenced):  # the successor finds them retained
            await self._replicator.write(
                RecordEntry(announced=[key for each, key in self._sent.items() if each <= number])
            )
        await asyncio.to_thread(self._index_store.record.acknowledge, number)

    async def _ask_broker(self) -> dict[str, bytes]:
        """A broker sends what it retains before it answers the next request."""
        retained: dict[str, bytes] = {}

        def keep(_client: object, _userdata: object, message: Any) -> None:
            if (index := message.topic.split("/")[2]) in self._index_store.states:
                retained[index] = bytes(message.payload)

        client = self._connect()
        paho_client(client).on_message = keep
        async with client:
            await client.subscribe(_CLOSES)
            await client.unsubscribe(_CLOSES)
        return retained
