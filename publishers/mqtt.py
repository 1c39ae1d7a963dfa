"""Levels, closes and the service's status, out over MQTT. A dead broker holds up nothing else."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any, Protocol

import aiomqtt
import orjson

from tickdex.publishers.level_cache import LevelCache, Subscription

log = logging.getLogger(__name__)

STATUS_TOPIC = "tickdex/status"
LAST_WILL = aiomqtt.Will(STATUS_TOPIC, "offline", qos=1, retain=True)

# Closes that await the broker's answer together. Their turns of the loop hold up the ticks.
_IN_FLIGHT = 24
_CLOSES_PER_TRANSACTION = 4 * _IN_FLIGHT
# Under full load the ticks and the levels take turns, and this is the levels' share of one.
_LEVELS_PER_TURN = 320
_PAUSES = (0.1, 0.25, 0.5, 1.0, 2.0)


class Outbox(Protocol):
    """Closes wait here, across restarts, until the broker has acknowledged them."""

    async def waiting(self, limit: int) -> list[tuple[int, dict[str, Any]]]: ...

    async def acknowledge(self, number: int) -> None: ...

    def latest(self) -> Iterable[dict[str, Any]]: ...


class MqttPublisher:
    def __init__(
        self,
        connect: Callable[[aiomqtt.Will], aiomqtt.Client],
        level_cache: LevelCache,
        outbox: Outbox,
        observe_delay: Callable[[float], None],
    ) -> None:
        self.connected = False
        self.published = 0
        self.reconnects = 0
        self._connect = connect
        self._level_cache = level_cache
        self._outbox = outbox
        self._observe_delay = observe_delay
        self._notices: dict[str, bytes] = {}
        self._unsent: dict[str, bytes] = {}
        self._news = asyncio.Event()

    def wake(self) -> None:
        """There are closes in the outbox."""
        self._news.set()

    def retain(self, topic: str, message: dict[str, Any] | None) -> None:
        """Keep a message on a topic, through reconnections; `None` clears it."""
        payload = b"" if message is None else orjson.dumps(message)
        if self._notices.get(topic) != payload:
            self._notices[topic] = self._unsent[topic] = payload
            self._news.set()

    def send_last(self, level: dict[str, Any]) -> None:
        """The last level of an index that has left the board."""
        self._unsent.update([_addressed("level", level)])
        self._news.set()

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                # A task of its own: Python 3.11 leaves one marked as cancelling after its group has failed.
                await asyncio.create_task(self._publish_until_failure())
            except* aiomqtt.MqttError as errors:
                if self.connected:
                    log.error(
                        "the broker is lost (%s); calculation goes on, and it is tried again",
                        errors.exceptions[0],
                    )
                    failures = 0
            finally:
                self.connected = False
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # a failed goodbye has taken its place
            await asyncio.sleep(_PAUSES[min(failures, len(_PAUSES) - 1)])
            failures += 1
            self.reconnects += 1

    async def _publish_until_failure(self) -> None:
        async with self._connect(LAST_WILL) as client:
            try:
                await client.publish(STATUS_TOPIC, "online", qos=1, retain=True)
                if self.reconnects:
                    log.warning("the broker is back")
                with self._level_cache.reader(every_level=True) as reader:
                    self.connected = True
                    async with asyncio.TaskGroup() as tasks:
                        tasks.create_task(self._levels(client, reader))
                        tasks.create_task(self._closes(client))
                        tasks.create_task(self._watch(client))
            finally:
                # A clean disconnect cancels the will, so it is carried out by hand.
                with suppress(aiomqtt.MqttError):
                    await client.publish(STATUS_TOPIC, "offline", qos=1, retain=True, timeout=1)

    async def _watch(self, client: aiomqtt.Client) -> None:
        """Raises as soon as the connection breaks. Another node's will must not stand for this one."""
        await client.subscribe(STATUS_TOPIC, qos=1)
        async for message in client.messages:
            if message.payload != b"online":
                await client.publish(STATUS_TOPIC, "online", qos=1, retain=True)

    async def _levels(self, client: aiomqtt.Client, reader: Subscription) -> None:
        while True:
            messages = self._level_cache.messages(await reader.take(_LEVELS_PER_TURN))
            for message in messages:
                await client.publish(*_addressed("level", message), retain=True)
            self.published += len(messages)
            if (delay := reader.delay()) is not None:
                self._observe_delay(delay)
            if not reader.idle:
                await asyncio.sleep(0)

    async def _closes(self, client: aiomqtt.Client) -> None:
        # A restarted broker may have lost what it retained.
        sent = await self._empty_outbox(client)
        await _deliver(
            client, (_addressed("close", c) for c in self._outbox.latest() if c["index"] not in sent)
        )
        self._unsent |= self._notices
        while True:
            self._news.clear()
            await self._empty_outbox(client)
            unsent, self._unsent = self._unsent, {}
            await _deliver(client, unsent.items())
            await self._news.wait()

    async def _empty_outbox(self, client: aiomqtt.Client) -> set[str]:
        sent, last = set(), 0
        while closes := [
            (n, close) for n, close in await self._outbox.waiting(_CLOSES_PER_TRANSACTION) if n > last
        ]:
            await _deliver(client, [_addressed("close", close) for _, close in closes])
            await self._outbox.acknowledge(last := closes[-1][0])
            sent |= {close["index"] for _, close in closes}
        return sent


def _addressed(kind: str, message: dict[str, Any]) -> tuple[str, bytes]:
    return f"tickdex/index/{message['index']}/{kind}", orjson.dumps(message)


async def _deliver(client: aiomqtt.Client, messages: Iterable[tuple[str, bytes]]) -> None:
    """Returns once the broker has acknowledged them all."""
    rest = iter(messages)
    while sends := [client.publish(*each, qos=1, retain=True) for each in islice(rest, _IN_FLIGHT)]:
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            if outcome is not None:
                raise outcome
