"""All use of the private attributes of aiomqtt and paho, the library that aiomqtt wraps.

A new release of either may change them. tests/common/test_mqtt_internals.py then names the one that changed.
Importing this module imports both libraries.
"""

import asyncio
import io
from collections.abc import Awaitable, Callable, Collection
from itertools import islice
from typing import Any, TypeVar

import aiomqtt
import paho.mqtt.client as paho

_T = TypeVar("_T")
MAX_IN_FLIGHT = 250  # messages that await the broker's acknowledgement at once
_BATCHES_AHEAD = 4  # of what the broker has read
_PINGREQ = b"\xc0\x00"
_PUBLISH, _PUBACK = 0x30, 0x40
_READ_SIZE = 16 << 10  # bytes; the packets of one read are handled without a pause


def paho_client(client: aiomqtt.Client) -> paho.Client:
    """The paho client inside an aiomqtt client. Callers use only its public methods and callbacks."""
    return client._client


def ignore_disconnect_error(client: aiomqtt.Client) -> None:
    """Stop asyncio from logging "exception was never retrieved" if this client loses its connection."""
    client._disconnected.add_done_callback(lambda ended: ended.cancelled() or ended.exception())


def send_ping(client: aiomqtt.Client) -> None:
    """Queue a PINGREQ. The broker answers it only after reading everything that was sent before it."""
    client._client._send_pingreq()


def is_ping_unanswered(client: aiomqtt.Client) -> bool:
    return bool(client._client._ping_t)


class BatchingClient(aiomqtt.Client):
    """An aiomqtt client that writes and reads many packets at once, and never loses a cancellation.

    paho would make several objects and system calls for each.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.batch_bytes = 384 << 10  # about how much should be sent at once
        # If set, it may get a topic and payload in place of paho's `on_message`, which is far slower.
        self.on_live_message: Callable[[str, bytes], None] | None = None
        self._since_ping = 0  # bytes
        self._pings = 0  # unanswered
        self._unacknowledged: set[int] = set()
        self._received = io.BytesIO()
        self._has_read = asyncio.Event()
        inner: Any = self._client
        self._paho_recv, inner._sock_recv = inner._sock_recv, self._buffered_recv
        self._paho_read, inner.loop_read = inner.loop_read, self._read_all
        self._paho_acknowledge, inner._handle_pubackcomp = inner._handle_pubackcomp, self._acknowledge
        self._paho_pong, inner._handle_pingresp = inner._handle_pingresp, self._pong

    async def send(self, packets: bytes) -> None:
        """Write whole packets. It does not wait for them, but `keep_pace` does."""
        self._write_packets(packets)
        self._since_ping += len(packets)

    async def keep_pace(self) -> None:
        """Wait if the broker is far behind. The sockets would hold megabytes of levels that grow old."""
        if self._since_ping >= self.batch_bytes // 2:
            self._since_ping, self._pings = 0, self._pings + 1
            self._write_packets(_PINGREQ)  # it is answered only when all before it has been read
            await self._read_until(lambda: self._pings < _BATCHES_AHEAD)

    async def publish_all(self, messages: Collection[tuple[str, bytes]]) -> None:
        """Publish retained messages at QoS 1, and return once the broker has acknowledged them all."""
        rest = iter(messages)
        while numbered := {self._client._mid_generate(): each for each in islice(rest, MAX_IN_FLIGHT)}:
            self._unacknowledged.update(numbered)
            await self.send(b"".join([retained_packet(*each, number) for number, each in numbered.items()]))
            await self._read_until(lambda: not self._unacknowledged)

    def _write_packets(self, packets: bytes) -> None:
        if self._client.socket() is None:
            raise aiomqtt.MqttError("Could not publish message: the connection is lost")
        entry: Any = {"command": 0, "pos": 0, "to_process": len(packets), "packet": packets}
        self._client._out_packet.append(entry)
        # If aiomqtt is already waiting for the socket to be writable, it must do the write and end that wait.
        if not self._client._registered_write:
            self._client.loop_write()

    async def _read_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._has_read.clear()
            await self._wait_for(self._has_read.wait(), None)

    def _buffered_recv(self, size: int) -> bytes:
        if data := self._received.read(size):
            return data
        self._received = io.BytesIO(self._paho_recv(max(size, _READ_SIZE)))
        return self._received.read(size)

    def _read_all(self) -> Any:
        """The socket will not call again for what is already in the buffer."""
        while not (outcome := self._paho_read()) and self._read_simple_packets():
            pass
        self._has_read.set()
        return outcome

    def _read_simple_packets(self) -> bool:
        """Handle the acknowledgements and echoes that come next in the buffer. Gives whether more is left."""
        data, start = self._received.getvalue(), self._received.tell()
        while start + 4 <= len(data) and not self._client._in_packet["command"]:
            kind, length, body = data[start], data[start + 1], start + 2
            if length > 127:
                length, body = length & 127 | data[body] << 7, body + 1
            if (end := body + length) > len(data) or length >= 1 << 14:
                break
            head = int.from_bytes(data[body : body + 2])  # a PUBACK's number, or the length of a topic
            if kind == _PUBACK and head in self._unacknowledged:
                self._unacknowledged.remove(head)
            elif kind == _PUBLISH and self.on_live_message:  # at QoS 0, and not retained
                topic_end = body + 2 + head
                self.on_live_message(data[body + 2 : topic_end].decode(errors="replace"), data[topic_end:end])
            else:
                break
            start = end
        return self._received.seek(start) < len(data)

    def _acknowledge(self, kind: str) -> Any:
        if (number := int.from_bytes(self._client._in_packet["packet"][:2])) not in self._unacknowledged:
            return self._paho_acknowledge(kind)
        self._unacknowledged.remove(number)
        return paho.MQTT_ERR_SUCCESS

    def _pong(self) -> Any:
        self._pings = max(self._pings - 1, 0)  # paho sends pings too
        return self._paho_pong()

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:
        """aiomqtt uses `wait_for`, which in Python 3.11 loses a cancellation that comes with the result."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None


def retained_packet(topic: str, payload: bytes, number: int = 0) -> bytes:
    """PUBLISH, by section 3.3 of MQTT 3.1.1: at QoS 1 if it has a number, or else at QoS 0."""
    name = topic.encode()
    body = b"".join((len(name).to_bytes(2), name, number.to_bytes(2) if number else b"", payload))
    header, length = [0x33 if number else 0x31], len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes((*header, length)) + body
