"""Ticks that are sent to the MQTT listener of the cluster's own NATS servers.

nats-server stores a message of QoS 1 or 2 in a stream of its own before it acknowledges it, and keeps
it while any consumer has yet to take it. Ours is durable, so it does while no node runs.
"""

import asyncio
import secrets
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import aiomqtt
import nats.errors
import orjson
from msgspec.structs import asdict
from nats.aio.msg import Msg
from paho.mqtt.client import topic_matches_sub

from tickdex.engine.ticks import Ticks
from tickdex.engine.times import SECOND
from tickdex.feeds.sources import FeedSettings, Link
from tickdex.feeds.sources.link import Decode
from tickdex.feeds.sources.mqtt import TICKS_TOPIC, MqttFeed
from tickdex.service.cluster.jetstream import PAUSE, JetStream, StoredMessage, Unavailable, retry

_STREAM, _CONSUMER, _PREFIX = "$MQTT_msgs", "tickdex", "$MQTT.msgs."
_SUBJECTS = (TICKS_TOPIC.replace("/", "."), TICKS_TOPIC.replace("/", ".") + ".>")
_CONFIG = {
    "durable_name": _CONSUMER,
    "filter_subjects": [_PREFIX + subject for subject in _SUBJECTS],
    "deliver_policy": "new",
    "ack_policy": "all",
    "ack_wait": SECOND,
    "max_ack_pending": 4000,
}
_PULL = {"batch": 500, "expires": SECOND // 4}
_AT_ONE_TIME = SECOND // 50


class Delivery(NamedTuple):
    ticks: Ticks
    cursor: int  # the broker's number of the last message
    time: int  # when the broker took it
    receipt: str = ""  # where to acknowledge it, with all before
    last: bool = False  # no more is waiting


class DurableTickConsumer:
    def __init__(self, jet: JetStream, overheard: Callable[[Ticks], Awaitable[None]]) -> None:
        """`overheard` takes ticks of QoS 0, which nobody stores."""
        self.is_ours = False
        self._jet, self._overheard = jet, overheard
        self._inlets: dict[str, tuple[Link, Decode]] = {}
        self._emitted: list[Ticks] = []
        self._lock = asyncio.Lock()
        self._reading = False

    def adopt(self, feeds: Sequence[FeedSettings]) -> list[FeedSettings]:
        """The same feeds, with those of the service's own broker read from here if they can be."""
        durable_ticks = self

        class Inlet(MqttFeed, frozen=True, kw_only=True):
            async def run(self, link: Link) -> None:
                await (
                    durable_ticks._attend(self, link) if durable_ticks.is_ours else MqttFeed.run(self, link)
                )

        return [Inlet(**asdict(feed)) if feed.is_main_inlet else feed for feed in feeds]

    async def open(self, connect: Callable[[], aiomqtt.Client]) -> None:
        self.is_ours = await retry(lambda: self._comes_through(connect()), 20)
        if self.is_ours:
            await retry(self._consumer)

    async def end(self) -> int:
        """The number of the broker's last message, on any topic."""
        return int((await retry(self._store))["state"]["last_seq"])

    async def is_taken(self, end: int) -> bool:
        """Whether all ticks up to that message have been acknowledged."""
        info = await retry(self._consumer)
        return info["ack_floor"]["stream_seq"] >= end or not info["num_pending"] + info["num_ack_pending"]

    async def deliveries(self, cursor: int) -> AsyncGenerator[Delivery, None]:
        """Each message after `cursor`, once and in order, whatever the consumer repeats or sends astray."""
        info = await retry(self._consumer, float("inf"))
        sent, count = info["delivered"]["stream_seq"], info["delivered"]["consumer_seq"]
        # A cursor beyond the end is that of a store which has since been made anew.
        cursor = max(cursor if cursor <= await self.end() else 0, info["ack_floor"]["stream_seq"])
        cursor = cursor if info["num_ack_pending"] else max(cursor, sent)
        self._reading, sure = True, True
        try:
            async for delivery in self._decoded(await self._between(cursor, sent)):
                yield delivery
            cursor = max(cursor, sent)
            yield Delivery(Ticks.join([]), cursor, 0, last=not info["num_pending"])
            async for batch in self._pulled():
                messages: list[StoredMessage] = []
                left = 0
                for message in batch:
                    tries, number, place, time, left = map(int, _receipt(message.reply))
                    sure, count = sure and tries == 1 and place == count + 1, place
                    if number > cursor:
                        messages += [] if sure else await self._between(cursor, number - 1)
                        messages.append(StoredMessage(number, message.subject, {}, message.data, time))
                        sure, cursor = True, number
                async for delivery in self._decoded(messages):
                    yield delivery
                yield Delivery(Ticks.join([]), cursor, 0, batch[-1].reply if batch else "", last=not left)
        finally:
            self._reading = False

    async def _store(self) -> dict[str, Any]:
        if not (info := await self._jet.api(f"STREAM.INFO.{_STREAM}")):
            raise Unavailable("the broker has no stream of messages")
        return info

    async def _consumer(self) -> dict[str, Any]:
        name, request = f"{_STREAM}.{_CONSUMER}", {"stream_name": _STREAM, "config": _CONFIG}
        if not (info := await self._jet.api(f"CONSUMER.INFO.{name}")):
            await self._store()
            info = await self._jet.api(f"CONSUMER.CREATE.{name}", request)
        return info

    async def _pulled(self) -> AsyncIterator[list[Msg]]:
        """An empty list is the consumer's word that it has nothing."""
        arrived: asyncio.Queue[Msg] = asyncio.Queue()
        answers = await self._jet.client.subscribe(self._jet.client.new_inbox(), cb=arrived.put)
        subject, owed = f"$JS.API.CONSUMER.MSG.NEXT.{_STREAM}.{_CONSUMER}", 0
        try:
            while True:
                if owed <= 0:
                    await self._jet.tell(subject, orjson.dumps(_PULL), answers.subject)
                    owed = _PULL["batch"]
                batch = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(0.5):
                        batch = [await arrived.get()]
                batch += [arrived.get_nowait() for _ in range(arrived.qsize())]
                messages = [message for message in batch if message.reply]
                owed = owed - len(batch) if batch and len(messages) == len(batch) else 0
                if messages or (batch and (batch[-1].headers or {}).get("Status") == "408"):
                    yield messages
                elif batch:
                    await asyncio.sleep(PAUSE)  # the consumer has no leader
        finally:
            with suppress(nats.errors.Error, OSError):
                await answers.unsubscribe()

    async def _between(self, after: int, until: int) -> list[StoredMessage]:
        """What was delivered to a node that has gone, or over a connection that broke."""
        found: list[StoredMessage] = []
        for subject in _SUBJECTS:
            number = after
            while number < until and (message := await self._after(number, _PREFIX + subject)):
                number = message.revision
                found += [message] if number <= until else []
        return sorted(found, key=lambda message: message.revision)

    async def _after(self, number: int, subject: str) -> StoredMessage | None:
        return await retry(lambda: self._jet.read(_STREAM, seq=number + 1, next_by_subj=subject))

    async def _decoded(self, messages: Sequence[StoredMessage]) -> AsyncIterator[Delivery]:
        for _, group in groupby(messages, lambda message: message.time // _AT_ONE_TIME):
            batch = list(group)
            ticks = await self._decode([(each.subject.removeprefix(_PREFIX), each.data) for each in batch])
            yield Delivery(ticks, batch[-1].revision, batch[-1].time)

    async def _decode(self, messages: Sequence[tuple[str, bytes]]) -> Ticks:
        """By way of each feed's link, which counts its ticks and knows about backups."""
        async with self._lock:
            for subject, group in groupby(messages, lambda message: message[0]):
                topic, payloads = _topic(subject), [payload for _, payload in group]
                for wanted, (link, decode) in list(self._inlets.items()):
                    if topic_matches_sub(wanted, topic):
                        last_level = topic.rpartition("/")[2]
                        await link.emit(Ticks.join([decode(payload, last_level) for payload in payloads]))
            emitted, self._emitted = self._emitted, []
        return Ticks.join(emitted)

    async def _attend(self, feed: MqttFeed, link: Link) -> None:
        async def collect(ticks: Ticks) -> None:
            self._emitted.append(ticks)

        link.context, first = replace(link.context, emit=collect), not self._inlets
        self._inlets[feed.topic] = link, link.decoder(feed.mapping)
        for subject in _SUBJECTS if first else ():
            await self._jet.client.subscribe(subject, cb=self._hear)
        with suppress(nats.errors.Error, OSError):
            await self._jet.client.flush()
        while True:
            link.health.connected = self._jet.client.is_connected
            await asyncio.sleep(0.5)

    async def _hear(self, message: Msg) -> None:
        """A node that is not reading the stored messages still counts them, for its feeds' health."""
        stored = (message.headers or {}).get("Nmqtt-Pub", "0") != "0"
        if not (stored and self._reading):
            ticks = await self._decode([(message.subject, message.data)])
            if not stored:
                await self._overheard(ticks)

    async def _comes_through(self, client: aiomqtt.Client) -> bool:
        """Whether a message sent to the broker arrives over NATS."""
        name = secrets.token_hex(8)
        probe = await self._jet.client.subscribe(f"tickdex.probe.{name}", max_msgs=1)
        # Where other nodes have found that it does, a slow answer must not pass for none.
        attempts = 20 if await self._jet.api(f"CONSUMER.INFO.{_STREAM}.{_CONSUMER}") else 2
        try:
            async with client:
                for _ in range(attempts):
                    await client.publish(f"tickdex/probe/{name}", qos=1)
                    with suppress(TimeoutError):
                        return bool(await probe.next_msg(0.4))
        except aiomqtt.MqttError as error:
            raise Unavailable(f"the broker cannot be reached: {error}") from None
        return False


def _receipt(reply: str) -> list[str]:
    """Deliveries of this message, its number, this delivery's, its time, and how many more wait."""
    words = reply.split(".")
    return words[4:9] if len(words) == 9 else words[6:11]


def _topic(subject: str) -> str:
    """nats-server writes / as a dot, a dot as //, and an empty level as /."""
    return "/".join("" if level == "/" else level.replace("//", ".") for level in subject.split("."))
