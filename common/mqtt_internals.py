"""All use of the private attributes of aiomqtt and paho, the library that aiomqtt wraps.

A new release of either may change them. tests/common/test_mqtt_internals.py then names the one that changed.
Importing this module imports both libraries.
"""

import asyncio
from collections.abc import Awaitable
from typing import Any, TypeVar

import aiomqtt
import paho.mqtt.client as paho

_T = TypeVar("_T")
_MAX_UNWRITTEN = 128 << 10  # bytes that may be queued for the socket before `publish` waits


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
    """An aiomqtt client that publishes levels faster, and never loses a cancellation."""

    _unwritten = 0  # bytes
    _batch: Any = None  # the entry in paho's outgoing queue that messages are being appended to

    async def publish(
        self,
        /,
        topic: str,
        payload: Any = None,
        qos: int = 0,
        retain: bool = False,
        *more: Any,
        **options: Any,
    ) -> None:
        """Queue a QoS 0 message without waiting. Those of one event loop iteration share one socket write.

        paho would make a system call and several objects for each message.
        """
        if qos or more or options or not isinstance(payload, bytes) or self._unwritten > _MAX_UNWRITTEN:
            await super().publish(topic, payload, qos, retain, *more, **options)
            self._unwritten = 0
            return
        if self._client.socket() is None:
            raise aiomqtt.MqttError("Could not publish message: the connection is lost")
        packet, queue = _publish_packet(topic.encode(), payload, retain), self._client._out_packet
        if not (queue and queue[-1] is self._batch):
            self._batch = {"command": 0, "pos": 0, "to_process": 0, "packet": bytearray()}
            queue.append(self._batch)
            self._loop.call_soon(self._flush)
        self._batch["packet"] += packet
        self._batch["to_process"] += len(packet)
        self._unwritten += len(packet)
        # The socket is full. TLS must retry a write with the same bytes, so this batch may not grow.
        if self._client._registered_write:
            self._batch = None

    def _flush(self) -> None:
        # If aiomqtt is already waiting for the socket to be writable, it must do the write and end that wait.
        if not self._client._registered_write:
            self._batch = None
            self._client.loop_write()
            if not self._client.want_write():
                self._unwritten = 0

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:
        """aiomqtt uses `wait_for`, which in Python 3.11 loses a cancellation that comes with the result."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None


def _publish_packet(topic: bytes, payload: bytes, retain: bool) -> bytes:
    """PUBLISH at QoS 0: MQTT 3.1.1, section 3.3."""
    header, length = [0x30 | retain], 2 + len(topic) + len(payload)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes((*header, length, len(topic) >> 8, len(topic) & 255)) + topic + payload
