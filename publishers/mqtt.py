"""Publish levels, closes and the service's status over MQTT. A broker outage blocks nothing else."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from itertools import islice
from time import monotonic
from typing import Any, Protocol

import aiomqtt
import orjson

from tickdex.common.mqtt_internals import MAX_IN_FLIGHT, BatchingClient
from tickdex.common.tasks import first_of
from tickdex.common.topics import Topics
from tickdex.publishers.level_cache import LevelCache, Subscription
from tickdex.publishers.level_packets import LevelPackets
from tickdex.publishers.mqtt_echo import Echo, MayWrite, Unheard

log = logging.getLogger(__name__)

# Under full load, the event loop alternates between a batch of ticks and one of levels.
_LEVEL_BYTES = 256  # about
_SLOW_BROKER = 0.5  # seconds of waiting for it, after which even a short queue of levels is too old
_RECONNECT_DELAYS = (0.1, 0.25, 0.5, 1.0, 2.0)
_REFUSED_DELAYS = (0.5, 2.0, 10.0, 60.0)  # before it connects again, to see if the broker's ACL has changed
_SUSPECT_AFTER = 2  # connections that fail in a row
_FEEDS_PATIENCE = 10.0  # seconds


class Outbox(Protocol):
    """Closes wait here, across restarts, until the broker has acknowledged them."""

    async def waiting(self, limit: int) -> list[tuple[int, dict[str, Any]]]: ...

    async def acknowledge(self, number: int) -> None: ...

    def latest(self) -> Iterable[dict[str, Any]]: ...


class MqttPublisher:
    def __init__(
        self,
        connect: Callable[[aiomqtt.Will], BatchingClient],
        level_cache: LevelCache,
        outbox: Outbox,
        observe_delay: Callable[[float], None],
        topics: Topics = Topics(),  # noqa: B008
        may_write: MayWrite | None = None,
        feeds_ready: Callable[[], bool] = lambda: True,
    ) -> None:
        """With `may_write`, the service is online only while its messages are heard to arrive."""
        self.refused: str | None = None  # a topic on which they are not
        self._refusals = 0
        self._echo: Echo | None = None  # of the last connection
        self._topics, self._may_write, self._feeds_ready = topics, may_write, feeds_ready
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

    def retain(self, index: str, kind: str, message: dict[str, Any] | None) -> None:
        """Publish a retained message, and again after each reconnection. `None` clears the topic."""
        topic = self._topics.of_index(index, kind)
        payload = b"" if message is None else orjson.dumps(message)
        if self._retained.get(topic) != payload:
            self._retained[topic] = self._unsent[topic] = payload
            self._wakeup.set()

    def send_last(self, level: dict[str, Any]) -> None:
        """Publish the final level of an index that has been removed from the level cache."""
        self._unsent.update([self._topic_and_payload("level", level)])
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
            if failures >= _SUSPECT_AFTER and not self.refused:
                await self._ask_if_refused()
            await asyncio.sleep(_RECONNECT_DELAYS[min(failures, len(_RECONNECT_DELAYS) - 1)])
            failures += 1
            self.reconnects += 1

    async def _publish_until_failure(self) -> None:
        status = self._topics.status
        async with self._connect(aiomqtt.Will(status, "offline", qos=1, retain=True)) as client:
            try:
                await self._await_feeds()
                echo, closes_arrive = Echo(client, status, self._may_write), asyncio.Event()
                self._echo = echo
                shown = self._level_cache.messages(self._level_cache.newest()[:1])
                levels = dict(self._topic_and_payload("level", level) for level in shown)
                await echo.listen(status, self._topics.of_index("+", "close"), *levels)
                echo.expect(levels.items())
                with self._level_cache.subscribe(every_level=True) as subscription:
                    async with asyncio.TaskGroup() as tasks:
                        tasks.create_task(self._publish_levels(client, subscription))
                        tasks.create_task(echo.until_disconnected())
                        try:
                            await first_of(
                                self._publish_closes(client, echo, closes_arrive),
                                self._keep_online(client, echo, closes_arrive, list(levels)),
                            )
                        except Unheard as unheard:
                            await self._go_offline(client, str(unheard))
            finally:
                # The broker discards the last will on a clean disconnect, so publish it here.
                with suppress(aiomqtt.MqttError):
                    await client.publish(status, "offline", qos=1, retain=True, timeout=1)

    async def _ask_if_refused(self) -> None:
        """Some versions of Mosquitto hang up on a client whose messages they refuse."""
        unheard, self._echo = self._echo and self._echo.unheard, None
        if unheard and self._may_write and await self._may_write(*unheard) is False:
            self._note_refusal(unheard[0])

    def _note_refusal(self, topic: str) -> None:
        if not self.refused:
            log.error("the broker does not pass on what is published on %s", topic)
        self.connected, self.refused, self._refusals = False, topic, self._refusals + 1

    async def _await_feeds(self) -> None:
        """Senders take our messages as the sign that their ticks will be received."""
        for _ in range(int(_FEEDS_PATIENCE / 0.01)):
            if self._feeds_ready():
                return
            await asyncio.sleep(0.01)

    async def _keep_online(
        self, client: BatchingClient, echo: Echo, closes_arrive: asyncio.Event, level_topics: list[str]
    ) -> None:
        """Say "online" once messages arrive, and again if another node's last will replaces it."""
        await echo.confirm(*level_topics)
        if level_topics:
            await client.unsubscribe(level_topics)
        await closes_arrive.wait()
        while True:
            echo.offline.clear()
            echo.expect([(self._topics.status, b"online")])
            await client.publish(self._topics.status, "online", qos=1, retain=True)
            await echo.confirm(self._topics.status)
            if self.reconnects and not self.connected:
                log.warning("the broker is back")
            self.connected, self.refused, self._refusals = True, None, 0
            await echo.offline.wait()

    async def _go_offline(self, client: BatchingClient, topic: str) -> None:
        """Levels go on meanwhile. Closes stay in the outbox."""
        self._note_refusal(topic)
        await client.publish(self._topics.status, "offline", qos=1, retain=True)
        await asyncio.sleep(_REFUSED_DELAYS[min(self._refusals, len(_REFUSED_DELAYS)) - 1])
        raise aiomqtt.MqttError(f"nothing arrives on {topic}")

    async def _publish_levels(self, client: BatchingClient, subscription: Subscription) -> None:
        level_cache = self._level_cache
        packets = LevelPackets(level_cache.listings, self._topics, level_cache.simulated)
        while True:
            levels = await subscription.take(client.batch_bytes // _LEVEL_BYTES)
            if packets.listings is not level_cache.listings:
                packets = LevelPackets(level_cache.listings, self._topics, level_cache.simulated)
            started = monotonic()
            await client.send(packets.of(levels))
            self.published += len(levels)
            if (delay := subscription.delay()) is not None:
                self._observe_delay(delay)
            await client.keep_pace()
            if monotonic() - started > _SLOW_BROKER:
                subscription.skip_to_newest()
            if not subscription.idle:
                await asyncio.sleep(0)

    async def _publish_closes(self, client: BatchingClient, echo: Echo, arrive: asyncio.Event) -> None:
        async def send(closes: Iterable[dict[str, Any]]) -> None:
            rest = (self._topic_and_payload("close", close) for close in closes)
            while messages := list(islice(rest, MAX_IN_FLIGHT)):
                echo.expect(messages)
                await client.publish_all(messages)
                await echo.confirm(*dict(messages))
                arrive.set()

        # A restarted broker may have lost what it retained.
        sent = await self._empty_outbox(send)
        await send(close for close in self._outbox.latest() if close["index"] not in sent)
        arrive.set()
        self._unsent |= self._retained
        while True:
            self._wakeup.clear()
            await self._empty_outbox(send)
            unsent, self._unsent = self._unsent, {}
            await client.publish_all(unsent.items())
            await self._wakeup.wait()

    async def _empty_outbox(self, send: Callable[[Iterable[dict[str, Any]]], Awaitable[None]]) -> set[str]:
        sent, last = set(), 0
        while closes := [(n, close) for n, close in await self._outbox.waiting(MAX_IN_FLIGHT) if n > last]:
            await send(close for _, close in closes)
            await self._outbox.acknowledge(last := closes[-1][0])
            sent |= {close["index"] for _, close in closes}
        return sent

    def _topic_and_payload(self, kind: str, message: dict[str, Any]) -> tuple[str, bytes]:
        return self._topics.of_index(message["index"], kind), orjson.dumps(message)
