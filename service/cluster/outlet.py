"""The way out to subscribers: open only while the lease is held, and each close goes through it once."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import aiomqtt
import orjson
from msgspec.structs import replace
from paho.mqtt.enums import MQTTErrorCode

from tickdex.publishers.mqtt import STATUS_TOPIC
from tickdex.service.broker import BrokerLink
from tickdex.service.cluster.books import Books, key_of
from tickdex.service.cluster.formats import Key, Page
from tickdex.service.cluster.jetstream import Fenced
from tickdex.service.cluster.lease import Lease
from tickdex.service.keeper import Keeper
from tickdex.service.outbox import RecordOutbox
from tickdex.service.settings import Settings
from tickdex.store.record import RecordError

_CLOSES = "tickdex/index/+/close"
# A node that is cut off may still say `offline`, for this many seconds. One that was paused says nothing.
_FAREWELL = 0.25


class Brokers(BrokerLink):
    """The MQTT listeners of several servers that are one broker. The first that works is kept to."""

    def __init__(self, settings: Settings, workspace: Path) -> None:
        each = [replace(settings, broker=replace(settings.broker, url=url)) for url in settings.broker.urls]
        super().__init__(each[0], workspace)
        self._links = deque(BrokerLink(one, workspace) for one in each)
        self._last: aiomqtt.Client | None = None

    def client(self, will: aiomqtt.Will | None = None) -> aiomqtt.Client:
        return self._links[0].client(will)

    def next_client(self, will: aiomqtt.Will | None = None) -> aiomqtt.Client:
        """Of the next server, unless the last of these clients left in good order."""
        ended = self._last and self._last._disconnected
        if ended and (not ended.done() or ended.cancelled() or ended.exception()):
            self._links.rotate(-1)
        self.address, self._last = self._links[0].address, self.client(will)
        return self._last


def fenced(client: aiomqtt.Client, lease: Lease) -> aiomqtt.Client:
    """The lease is checked as a message is queued, and again as it is written to the socket."""
    paho, publish, write = client._client, client.publish, client._client.loop_write
    queued = False

    async def checked_publish(topic: str, payload: Any = None, *more: Any, **options: Any) -> None:
        nonlocal queued
        if (topic, payload) == (STATUS_TOPIC, "offline"):
            if monotonic() > lease.deadline + _FAREWELL:
                return
        elif lease.held:
            queued = True
        else:
            await asyncio.Event().wait()  # the term is about to be cancelled
        await publish(topic, payload, *more, **options)

    def checked_write() -> MQTTErrorCode:
        nonlocal queued
        if queued and not lease.held and isinstance(connection := paho.socket(), socket.socket):
            socket.socket.shutdown(connection, socket.SHUT_RDWR)  # below TLS, which would go on in the clear
        outcome = write()
        queued = queued and paho.want_write()
        return outcome

    client.publish, paho.loop_write = checked_publish, checked_write  # type: ignore[method-assign]
    return client


class SharedOutbox(RecordOutbox):
    """Every node of a shard owes its closes, until the books say that one has announced them.

    A node may die between the two, so a close that the broker already retains is not sent again.
    """

    def __init__(
        self, keeper: Keeper, simulated: bool, books: Books, connect: Callable[[], aiomqtt.Client]
    ) -> None:
        super().__init__(keeper, simulated)
        self._books, self._connect = books, connect
        self._retained: dict[str, bytes] | None = None  # by index, until another close of it is sent
        self._sent: dict[int, Key] = {}

    def start_over(self) -> None:
        self._retained = None

    async def waiting(self, limit: int) -> list[tuple[int, dict[str, Any]]]:
        if self._retained is None:
            self._retained = await self._ask_broker()
        with suppress(RecordError):
            while owed := self._keeper.record.outbox(limit):
                self._sent = {number: key_of(official) for number, official in owed}
                closes = [(number, self.message(official)) for number, official in owed]
                if news := [(number, close) for number, close in closes if self._is_news(close)]:
                    return news
                await self._settle(owed[-1][0])
        return []

    async def acknowledge(self, number: int) -> None:
        with suppress(RecordError):
            await self._settle(number)

    def latest(self) -> list[dict[str, Any]]:
        news = [close for close in super().latest() if self._is_news(close)]
        self._retained = {}
        return news

    def _is_news(self, close: dict[str, Any]) -> bool:
        if self._retained is None or self._retained.get(close["index"]) == orjson.dumps(close):
            return self._retained is None
        self._retained.pop(close["index"], None)
        return True

    async def _settle(self, number: int) -> None:
        with suppress(Fenced):  # the successor finds them retained
            await self._books.write(
                Page(announced=[key for each, key in self._sent.items() if each <= number])
            )
        await asyncio.to_thread(self._keeper.record.acknowledge, number)

    async def _ask_broker(self) -> dict[str, bytes]:
        """A broker sends what it retains before it answers the next request."""
        retained: dict[str, bytes] = {}

        def keep(_client: object, _userdata: object, message: Any) -> None:
            if (index := message.topic.split("/")[2]) in self._keeper.accounts:
                retained[index] = bytes(message.payload)

        client = self._connect()
        client._client.on_message = keep
        async with client:
            await client.subscribe(_CLOSES)
            await client.unsubscribe(_CLOSES)
        return retained
