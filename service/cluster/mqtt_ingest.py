"""Read the ticks that are sent to the MQTT listeners of the cluster's own NATS servers.

nats-server stores a message of QoS 1 or 2 in an internal stream before it acknowledges it, and keeps it until
every consumer has acknowledged it. Our consumer is durable, so ticks are kept even while no node runs.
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

from tickdex.common.topics import Topics
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import SECOND
from tickdex.feeds.sources import FeedSettings, Link
from tickdex.feeds.sources.link import Decode
from tickdex.feeds.sources.mqtt import MqttFeed
from tickdex.service.cluster.jetstream import RETRY_DELAY, JetStream, StoredMessage, Unavailable, retry

_STREAM, _CONSUMER, _PREFIX = "$MQTT_msgs", "tickdex", "$MQTT.msgs."
_CONFIG = {
    "durable_name": _CONSUMER,
    "deliver_policy": "new",
    "ack_policy": "all",
    "ack_wait": SECOND,
    "max_ack_pending": 4000,
}
_PULL = {"batch": 500, "expires": SECOND // 4}
_GROUPING_INTERVAL = SECOND // 50  # messages stored within one such interval form one `Delivery`


class Delivery(NamedTuple):
    ticks: Ticks
    cursor: int  # the last message's sequence number in the broker's stream
    time: int  # when the broker stored it
    ack_subject: str = ""  # publishing here acknowledges this message and all earlier ones
    last: bool = False  # no more messages are waiting


class DurableTickConsumer:
    def __init__(
        self, jet: JetStream, on_unstored: Callable[[Ticks], Awaitable[None]], topics: Topics
    ) -> None:
        """`on_unstored` receives the ticks of QoS 0, which the broker does not store."""
        self.broker_is_nats = False  # whether the broker is the cluster's own NATS
        self._jet, self._on_unstored = jet, on_unstored
        self._topics = topics
        ticks = topics.ticks.replace("/", ".")
        self._subjects = (ticks, f"{ticks}.>")
        self._feeds: dict[str, tuple[Link, Decode]] = {}
        self._emitted: list[Ticks] = []
        self._lock = asyncio.Lock()
        self._reading = False

    def adopt(self, feeds: Sequence[FeedSettings]) -> list[FeedSettings]:
        """The same feeds, but those on the service's own broker read from here if `broker_is_nats`."""
        durable_ticks = self

        class DurableMqttFeed(MqttFeed, frozen=True, kw_only=True):
            async def run(self, link: Link) -> None:
                await (
                    durable_ticks._run_feed(self, link)
                    if durable_ticks.broker_is_nats
                    else MqttFeed.run(self, link)
                )

        return [DurableMqttFeed(**asdict(feed)) if feed.is_main_inlet else feed for feed in feeds]

    async def open(self, connect: Callable[[], aiomqtt.Client]) -> None:
        self.broker_is_nats = await retry(lambda: self._reaches_nats(connect()), 20)
        if self.broker_is_nats:
            await retry(self._ensure_consumer)

    async def end(self) -> int:
        """The sequence number of the broker's last message, on any topic."""
        return int((await retry(self._stream_info))["state"]["last_seq"])

    async def is_acknowledged(self, end: int) -> bool:
        """Whether all ticks up to sequence number `end` have been acknowledged."""
        info = await retry(self._ensure_consumer)
        return info["ack_floor"]["stream_seq"] >= end or not info["num_pending"] + info["num_ack_pending"]

    async def deliveries(self, cursor: int) -> AsyncGenerator[Delivery, None]:
        """Yield each message after `cursor`, once and in order.

        The JetStream consumer may redeliver a message, or deliver one to a node that has died. Duplicates are
        skipped, and gaps are filled by reading the stream directly.
        """
        info = await retry(self._ensure_consumer, float("inf"))
        sent, count = info["delivered"]["stream_seq"], info["delivered"]["consumer_seq"]
        # A cursor beyond the end means that the broker's stream has been recreated since.
        cursor = max(cursor if cursor <= await self.end() else 0, info["ack_floor"]["stream_seq"])
        cursor = cursor if info["num_ack_pending"] else max(cursor, sent)
        self._reading, contiguous = True, True
        try:
            async for delivery in self._to_deliveries(await self._read_range(cursor, sent)):
                yield delivery
            cursor = max(cursor, sent)
            yield Delivery(Ticks.join([]), cursor, 0, last=not info["num_pending"])
            async for batch in self._pull_batches():
                messages: list[StoredMessage] = []
                pending = 0
                for message in batch:
                    tries, number, delivery_number, time, pending = map(
                        int, _parse_ack_subject(message.reply)
                    )
                    contiguous, count = (
                        contiguous and tries == 1 and delivery_number == count + 1,
                        delivery_number,
                    )
                    if number > cursor:
                        messages += [] if contiguous else await self._read_range(cursor, number - 1)
                        messages.append(StoredMessage(number, message.subject, {}, message.data, time))
                        contiguous, cursor = True, number
                async for delivery in self._to_deliveries(messages):
                    yield delivery
                yield Delivery(Ticks.join([]), cursor, 0, batch[-1].reply if batch else "", last=not pending)
        finally:
            self._reading = False

    async def _stream_info(self) -> dict[str, Any]:
        if not (info := await self._jet.api(f"STREAM.INFO.{_STREAM}")):
            raise Unavailable("the broker has no stream of messages")
        return info

    async def _ensure_consumer(self) -> dict[str, Any]:
        subjects = [_PREFIX + subject for subject in self._subjects]
        name = f"{_STREAM}.{_CONSUMER}"
        request = {"stream_name": _STREAM, "config": _CONFIG | {"filter_subjects": subjects}}
        info = await self._jet.api(f"CONSUMER.INFO.{name}")
        if not info or info["config"].get("filter_subjects") != subjects:  # or the prefix has changed
            await self._stream_info()
            info = await self._jet.api(f"CONSUMER.CREATE.{name}", request)
        return info

    async def _pull_batches(self) -> AsyncIterator[list[Msg]]:
        """Yield batches from the consumer. An empty one means that it has replied that nothing is waiting."""
        arrived: asyncio.Queue[Msg] = asyncio.Queue()
        answers = await self._jet.client.subscribe(self._jet.client.new_inbox(), cb=arrived.put)
        subject, outstanding = f"$JS.API.CONSUMER.MSG.NEXT.{_STREAM}.{_CONSUMER}", 0
        try:
            while True:
                if outstanding <= 0:
                    await self._jet.send_nowait(subject, orjson.dumps(_PULL), answers.subject)
                    outstanding = _PULL["batch"]
                batch = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(0.5):
                        batch = [await arrived.get()]
                batch += [arrived.get_nowait() for _ in range(arrived.qsize())]
                messages = [message for message in batch if message.reply]
                outstanding = outstanding - len(batch) if batch and len(messages) == len(batch) else 0
                if messages or (batch and (batch[-1].headers or {}).get("Status") == "408"):
                    yield messages
                elif batch:
                    await asyncio.sleep(RETRY_DELAY)  # NATS is electing a server for the consumer
        finally:
            with suppress(nats.errors.Error, OSError):
                await answers.unsubscribe()

    async def _read_range(self, after: int, until: int) -> list[StoredMessage]:
        """Read messages directly: those delivered to a node that died, or over a connection that broke."""
        found: list[StoredMessage] = []
        for subject in self._subjects:
            number = after
            while number < until and (message := await self._read_next(number, _PREFIX + subject)):
                number = message.revision
                found += [message] if number <= until else []
        return sorted(found, key=lambda message: message.revision)

    async def _read_next(self, number: int, subject: str) -> StoredMessage | None:
        return await retry(lambda: self._jet.read(_STREAM, seq=number + 1, next_by_subj=subject))

    async def _to_deliveries(self, messages: Sequence[StoredMessage]) -> AsyncIterator[Delivery]:
        for _, group in groupby(messages, lambda message: message.time // _GROUPING_INTERVAL):
            batch = list(group)
            ticks = await self._decode([(each.subject.removeprefix(_PREFIX), each.data) for each in batch])
            yield Delivery(ticks, batch[-1].revision, batch[-1].time)

    async def _decode(self, messages: Sequence[tuple[str, bytes]]) -> Ticks:
        """Decode through each feed's `Link`, which counts the feed's ticks and handles backup feeds."""
        async with self._lock:
            for subject, group in groupby(messages, lambda message: message[0]):
                topic, payloads = _topic(subject), [payload for _, payload in group]
                for topic_filter, (link, decode) in list(self._feeds.items()):
                    if topic_matches_sub(topic_filter, topic):
                        last_level = topic.rpartition("/")[2]
                        await link.emit(Ticks.join([decode(payload, last_level) for payload in payloads]))
            emitted, self._emitted = self._emitted, []
        return Ticks.join(emitted)

    async def _run_feed(self, feed: MqttFeed, link: Link) -> None:
        """Replaces `MqttFeed.run`: register the feed for `_decode`, and keep its health up to date."""

        async def collect(ticks: Ticks) -> None:
            self._emitted.append(ticks)

        link.context, first = replace(link.context, emit=collect), not self._feeds
        self._feeds[self._topics.moved(feed.topic)] = link, link.decoder(feed.mapping)
        for subject in self._subjects if first else ():
            await self._jet.client.subscribe(subject, cb=self._on_live_message)
        with suppress(nats.errors.Error, OSError):
            await self._jet.client.flush()
        while True:
            link.health.connected = self._jet.client.is_connected
            await asyncio.sleep(0.5)

    async def _on_live_message(self, message: Msg) -> None:
        """Pass on QoS 0 ticks. A node that is not reading stored ticks only counts them, for feed health."""
        stored = (message.headers or {}).get("Nmqtt-Pub", "0") != "0"
        if not (stored and self._reading):
            ticks = await self._decode([(message.subject, message.data)])
            if not stored:
                await self._on_unstored(ticks)

    async def _reaches_nats(self, client: aiomqtt.Client) -> bool:
        """Whether a message sent to the broker arrives over NATS, which shows that they are the same."""
        name = secrets.token_hex(8)
        probe = await self._jet.client.subscribe(f"tickdex.probe.{name}", max_msgs=1)
        # If the consumer exists, another node's probe has succeeded, so allow longer for a slow reply.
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


def _parse_ack_subject(reply: str) -> list[str]:
    """Return the delivery count, stream sequence, consumer sequence, time stored and messages pending."""
    words = reply.split(".")
    return words[4:9] if len(words) == 9 else words[6:11]


def _topic(subject: str) -> str:
    """nats-server writes / as a dot, a dot as //, and an empty level as /."""
    return "/".join("" if level == "/" else level.replace("//", ".") for level in subject.split("."))
