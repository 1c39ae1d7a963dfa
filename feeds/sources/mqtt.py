"""Ticks from an MQTT broker: the service's own, or a vendor's."""

import asyncio
import re
import socket
from collections import deque
from contextlib import suppress
from hashlib import sha256
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from tickdex.common.tasks import first_of
from tickdex.common.topics import Topics
from tickdex.engine.schema import BadKey
from tickdex.engine.ticks import Ticks
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.sources.link import Decode, Link
from tickdex.feeds.sources.vendor_settings import VendorSettings, check_password, check_url

if TYPE_CHECKING:
    import aiomqtt
    import paho.mqtt.client as paho

TICKS_TOPIC = Topics().ticks
INBOX_BYTES = 128 * 2**20
_MESSAGE_OVERHEAD = 200  # bytes that a waiting message costs besides its payload
# The most that is read or decoded in one iteration of the event loop, so that other tasks are not held up.
_BATCH_BYTES = 2**19
_OF_OWN_BROKER = ("username", "password", "ca_file", "cert_file", "key_file")
_HANDOVER = 1.0  # seconds that a stop waits for room on the bus

_TOPIC_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*(#|\+|[^/+#\0]*)")


class MqttFeed(VendorSettings, frozen=True, kw_only=True):
    topic: str = f"{TICKS_TOPIC}/#"
    url: str | None = None
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None  # our certificate, and its key unless that is in `key_file`
    key_file: str | None = None
    client_id: str | None = None
    mapping: TickMapping | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_password(self.password)
        if self.url:
            check_url(self.url, "mqtt", "mqtts")
        elif key := next((key for key in _OF_OWN_BROKER if getattr(self, key)), None):
            raise BadKey((key,), f"{key} is for a feed with a broker of its own", "Add url, or remove it.")
        if self.key_file and not self.cert_file:
            raise BadKey(("key_file",), "a key needs its certificate", "Add cert_file.")
        if self.cert_file and (self.url or "").startswith("mqtt://"):
            raise BadKey(("cert_file",), "a certificate needs TLS", "Begin url with mqtts://.")
        if not self.topic or not _TOPIC_FILTER.fullmatch(self.topic):
            remedy = "Use + for one whole level, and # only as the last."
            raise BadKey(("topic",), f"{self.topic!r} is not an MQTT topic", remedy)

    @property
    def is_main_inlet(self) -> bool:
        return not self.url and f"{self.topic}/".startswith(f"{TICKS_TOPIC}/")

    @property
    def _timeless(self) -> bool:
        """Ticks are stamped on arrival, so an old message would pass for a new one."""
        return bool(self.mapping and self.mapping.time == "$now")

    async def run(self, link: Link) -> None:
        import aiomqtt

        from tickdex.common.mqtt_internals import paho_client

        client = self._new_client(link)
        # aiomqtt's own queue is either unbounded or drops messages uncounted, and it costs a task per
        # message.
        queue = _MessageQueue(link, link.decoder(self.mapping), paho_client(client), self._timeless)
        topic = self.topic if self.url else link.context.topics.moved(self.topic)
        try:
            async with client:
                granted = await client.subscribe(topic, qos=1)
                if any(code == 0x80 or getattr(code, "is_failure", False) for code in granted):
                    raise ConnectionError(f"the broker refuses a subscription to {topic}")
                link.connected()
                try:
                    await first_of(queue.deliver(), queue.watch_disconnect(client))
                except asyncio.CancelledError:
                    await queue.hand_over()
                    raise
        except aiomqtt.MqttError as error:
            raise ConnectionError(f"cannot use the broker ({error})") from None

    def _new_client(self, link: Link) -> "aiomqtt.Client":
        import aiomqtt

        # The broker keeps a session, and the ticks that come meanwhile, under a name that outlasts a restart.
        digest = sha256(f"{link.context.identity} {self.name} {self.topic}".encode()).hexdigest()
        name = link.secrets.reveal(self.client_id or "") or f"tickdex-{digest[:14]}"
        clean = self._timeless or not (self.client_id or link.context.identity)
        if not self.url:
            return link.context.broker(name=name, clean=clean)
        url = urlsplit(link.secrets.reveal_url(self.url))
        secure = url.scheme == "mqtts"
        return aiomqtt.Client(
            url.hostname or "",
            url.port or (8883 if secure else 1883),
            username=link.secrets.reveal(self.username or "") or unquote(url.username or "") or None,
            password=link.secrets.reveal(self.password or "") or unquote(url.password or "") or None,
            identifier=name,
            clean_session=clean,
            tls_context=link.tls(self.ca_file, self.cert_file, self.key_file) if secure else None,
            keepalive=30,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


class _MessageQueue:
    """A bounded queue of the messages that wait for the engine.

    The socket is always read, because a broker silently drops messages for a slow reader. If the queue
    exceeds `INBOX_BYTES`, the oldest messages are dropped and counted.
    """

    def __init__(self, link: Link, decode: Decode, client: "paho.Client", timeless: bool) -> None:
        self._timeless = timeless
        self._link, self._decode, self._client = link, decode, client
        self._messages: deque[tuple[bytes, str]] = deque()
        self._bytes = self._received = 0
        self._open, self._overflowing = True, False
        self._arrival = asyncio.Event()
        self._wants_topic = isinstance(link.settings, MqttFeed) and link.settings.mapping is not None
        client.on_message = self._receive

    def _receive(self, _client: object, _userdata: object, message: "paho.MQTTMessage") -> None:
        if message.retain and self._timeless:
            return
        topic = ""
        if self._wants_topic:
            with suppress(UnicodeDecodeError):
                topic = message.topic.rpartition("/")[2]
        self._messages.append((bytes(message.payload), topic))
        self._bytes += len(message.payload) + _MESSAGE_OVERHEAD
        self._received += 1
        self._arrival.set()
        while self._bytes > INBOX_BYTES:
            self._take()
            self._link.health.dropped += 1
            if not self._overflowing:
                self._overflowing = True
                self._link.warn("the engine is too far behind; the oldest messages are being dropped")

    def _take(self) -> tuple[bytes, str]:
        message = self._messages.popleft()
        self._bytes -= len(message[0]) + _MESSAGE_OVERHEAD
        return message

    async def deliver(self) -> None:
        """Emit queued messages. Raises once the connection is lost and the queue is empty."""
        while self._open or self._messages:
            await self._arrival.wait()
            self._read_ahead()
            await self._deliver_batch()
            if self._messages:
                await asyncio.sleep(0)
            else:
                self._arrival.clear()
                self._overflowing = False
        raise ConnectionError("lost the broker")

    async def hand_over(self) -> None:
        """At a stop: emit what is acknowledged, and acknowledge no more, so that the broker keeps it."""
        self._client.manual_ack_set(True)
        with suppress(TimeoutError):
            async with asyncio.timeout(_HANDOVER):
                while self._messages:
                    await self._deliver_batch()

    async def watch_disconnect(self, client: "aiomqtt.Client") -> None:
        import aiomqtt

        with suppress(aiomqtt.MqttError):
            await anext(client.messages)  # only raises on a disconnect: messages go to `_receive`
        self._open = self._link.health.connected = False
        self._arrival.set()
        await asyncio.Event().wait()

    def _read_ahead(self) -> None:
        """Read more of what the socket holds. aiomqtt alone reads one message per event loop iteration."""
        limit, received = self._bytes + _BATCH_BYTES, -1
        while (
            self._open and received != self._received and self._bytes < min(limit, INBOX_BYTES - _BATCH_BYTES)
        ):
            received = self._received
            self._client.loop_read()

    async def _deliver_batch(self) -> None:
        batches, stop_at = [], self._bytes - _BATCH_BYTES
        while self._messages and self._bytes > stop_at:
            batches.append(self._decode(*self._take()))
        await self._link.emit(Ticks.join(batches))
