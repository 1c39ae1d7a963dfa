"""Proof that what is published arrives. A broker may acknowledge a message that its ACL then drops."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import TypeAlias

from tickdex.common.mqtt_internals import BatchingClient, paho_client

PATIENCE = 2.0  # seconds without any echo

MayWrite: TypeAlias = Callable[[str, bytes], Awaitable[bool | None]]  # None: it cannot be told


class Unheard(Exception):
    """What was published on this topic has not come back."""


class Echo:
    """Hears a client's own messages, on the topics that it subscribes to."""

    def __init__(self, client: BatchingClient, status_topic: str, may_write: MayWrite | None) -> None:
        """`may_write` is asked about a message that is not heard. Without it, nothing is checked."""
        self.offline = asyncio.Event()  # set when someone has published that status
        self._client, self._status_topic, self._may_write = client, status_topic, may_write
        self._awaited: dict[str, bytes] = {}
        self._write_only: set[str] = set()  # kinds of topic, by their last level
        self._heard = asyncio.Event()
        paho_client(client).on_message = lambda _, __, m: self._receive(m.topic, bytes(m.payload), m.retain)
        client.on_live_message = self._receive

    async def listen(self, *topics: str) -> None:
        """At QoS 0: for QoS 1, nats-server needs a consumer, which it cannot create during an election."""
        await self._client.subscribe(
            [(topic, 0) for topic in topics if self._may_write or topic == self._status_topic]
        )

    def expect(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Call this before publishing."""
        if self._may_write:
            self._awaited.update(each for each in messages if _kind(each[0]) not in self._write_only)

    async def confirm(self, *topics: str) -> None:
        """Wait for the messages on these topics, which are of one kind."""
        while unheard := [topic for topic in topics if topic in self._awaited]:
            self._heard.clear()
            if await self._hears_more(PATIENCE) or await self._hears_more(
                PATIENCE / 10
            ):  # after a stall of our own
                continue
            payload = self._awaited.get(topic := unheard[0], b"")
            if not (self._may_write and await self._may_write(topic, payload)):
                raise Unheard(topic)
            self._write_only.add(_kind(topic))
            self._awaited = {key: each for key, each in self._awaited.items() if _kind(key) != _kind(topic)}

    @property
    def unheard(self) -> tuple[str, bytes] | None:
        return next(iter(self._awaited.items()), None)

    async def until_disconnected(self) -> None:
        await anext(self._client.messages)  # it can only raise, since messages go to `_receive`

    async def _hears_more(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._heard.wait()
        return self._heard.is_set()

    def _receive(self, topic: str, payload: bytes, retained: bool = False) -> None:
        if topic == self._status_topic and payload != b"online":
            self.offline.set()
        elif retained:  # an old one, sent because of the subscription; ours queue behind those
            self._heard.set()
        elif topic in self._awaited:
            del self._awaited[topic]
            self._heard.set()


def _kind(topic: str) -> str:
    return topic.rpartition("/")[2]
