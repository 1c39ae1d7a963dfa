"""Publish levels, closes and the service's status over MQTT. A broker outage blocks nothing else."""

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

# Closes that may await the broker's acknowledgement at once. More would delay ticks on the event loop.
_MAX_IN_FLIGHT = 24
_CLOSES_PER_TRANSACTION = 4 * _MAX_IN_FLIGHT
# Under full load, the event loop alternates between a batch of ticks and this many levels.
_LEVELS_PER_BATCH = 320
_RECONNECT_DELAYS = (0.1, 0.25, 0.5, 1.0, 2.0)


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
        self._retained: dict[str, bytes] = {}
        self._unsent: dict[str, bytes] = {}
        self._wakeup = asyncio.Event()

    def wake(self) -> None:
        """Signal that there are closes in the outbox."""
        self._wakeup.set()

    def retain(self, topic: str, message: dict[str, Any] | None) -> None:
        """Publish a retained message, and again after each reconnection. `None` clears the topic."""
        payload = b"" if message is None else orjson.dumps(message)
        if self._retained.get(topic) != payload:
            self._retained[topic] = self._unsent[topic] = payload
            self._wakeup.set()

    def send_last(self, level: dict[str, Any]) -> None:
        """Publish the final level of an index that has been removed from the level cache."""
        self._unsent.update([_topic_and_payload("level", level)])
        self._wakeup.set()

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                # In its own task, because Python 3.11 leaves a task marked as cancelling after its TaskGroup
                # has failed.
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
                raise asyncio.CancelledError  # an MqttError while disconnecting replaced the cancellation
            await asyncio.sleep(_RECONNECT_DELAYS[min(failures, len(_RECONNECT_DELAYS) - 1)])
            failures += 1
            self.reconnects += 1

    async def _publish_until_failure(self) -> None:
        async with self._connect(LAST_WILL) as client:
            try:
                await client.publish(STATUS_TOPIC, "online", qos=1, retain=True)
                if self.reconnects:
                    log.warning("the broker is back")
                with self._level_cache.subscribe(every_level=True) as subscription:
                    self.connected = True
                    async with asyncio.TaskGroup() as tasks:
                        tasks.create_task(self._publish_levels(client, subscription))
                        tasks.create_task(self._publish_closes(client))
                        tasks.create_task(self._keep_status_online(client))
            finally:
                # The broker discards the last will on a clean disconnect, so publish it here.
                with suppress(aiomqtt.MqttError):
                    await client.publish(STATUS_TOPIC, "offline", qos=1, retain=True, timeout=1)

    async def _keep_status_online(self, client: aiomqtt.Client) -> None:
        """Publish "online" again if another node's last will replaces it. Raises if the connection breaks."""
        await client.subscribe(STATUS_TOPIC, qos=1)
        async for message in client.messages:
            if message.payload != b"online":
                await client.publish(STATUS_TOPIC, "online", qos=1, retain=True)

    async def _publish_levels(self, client: aiomqtt.Client, subscription: Subscription) -> None:
        while True:
            messages = self._level_cache.messages(await subscription.take(_LEVELS_PER_BATCH))
            for message in messages:
                await client.publish(*_topic_and_payload("level", message), retain=True)
            self.published += len(messages)
            if (delay := subscription.delay()) is not None:
                self._observe_delay(delay)
            if not subscription.idle:
                await asyncio.sleep(0)

    async def _publish_closes(self, client: aiomqtt.Client) -> None:
        # A restarted broker may have lost what it retained.
        sent = await self._empty_outbox(client)
        await _publish_acknowledged(
            client, (_topic_and_payload("close", c) for c in self._outbox.latest() if c["index"] not in sent)
        )
        self._unsent |= self._retained
        while True:
            self._wakeup.clear()
            await self._empty_outbox(client)
            unsent, self._unsent = self._unsent, {}
            await _publish_acknowledged(client, unsent.items())
            await self._wakeup.wait()

    async def _empty_outbox(self, client: aiomqtt.Client) -> set[str]:
        sent, last = set(), 0
        while closes := [
            (n, close) for n, close in await self._outbox.waiting(_CLOSES_PER_TRANSACTION) if n > last
        ]:
            await _publish_acknowledged(client, [_topic_and_payload("close", close) for _, close in closes])
            await self._outbox.acknowledge(last := closes[-1][0])
            sent |= {close["index"] for _, close in closes}
        return sent


def _topic_and_payload(kind: str, message: dict[str, Any]) -> tuple[str, bytes]:
    return f"tickdex/index/{message['index']}/{kind}", orjson.dumps(message)


async def _publish_acknowledged(client: aiomqtt.Client, messages: Iterable[tuple[str, bytes]]) -> None:
    """Publish at QoS 1, and return once the broker has acknowledged every message."""
    rest = iter(messages)
    while sends := [client.publish(*each, qos=1, retain=True) for each in islice(rest, _MAX_IN_FLIGHT)]:
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            if outcome is not None:
                raise outcome
