"""aiomqtt's client, made quick for levels and sure to stop when cancelled."""

import asyncio
from collections.abc import Awaitable
from typing import Any, TypeVar

import aiomqtt

_T = TypeVar("_T")
_WINDOW = 128 << 10  # bytes that may wait for the socket


class BatchingClient(aiomqtt.Client):
    _unwritten = 0
    _joined: Any = None  # the entry in paho's queue that messages are being added to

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
        """Messages of QoS 0 that come together leave in one write, and are not waited for.

        paho would make a system call and several objects for each.
        """
        if qos or more or options or not isinstance(payload, bytes) or self._unwritten > _WINDOW:
            await super().publish(topic, payload, qos, retain, *more, **options)
            self._unwritten = 0
            return
        if self._client.socket() is None:
            raise aiomqtt.MqttError("Could not publish message: the connection is lost")
        packet, queue = _packet(topic.encode(), payload, retain), self._client._out_packet
        if not (queue and queue[-1] is self._joined):
            self._joined = {"command": 0, "pos": 0, "to_process": 0, "packet": bytearray()}
            queue.append(self._joined)
            self._loop.call_soon(self._write)
        self._joined["packet"] += packet
        self._joined["to_process"] += len(packet)
        self._unwritten += len(packet)
        if self._client._registered_write:  # the socket is full, and TLS must be offered the same bytes again
            self._joined = None

    def _write(self) -> None:
        # With a write registered, aiomqtt does it, and has to be the one to take the registration back.
        if not self._client._registered_write:
            self._joined = None
            self._client.loop_write()
            if not self._client.want_write():
                self._unwritten = 0

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:
        """Python 3.11's `wait_for` swallows a cancellation that comes together with the answer."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None


def _packet(topic: bytes, payload: bytes, retain: bool) -> bytes:
    """PUBLISH at QoS 0: MQTT 3.1.1, section 3.3."""
    header, length = [0x30 | retain], 2 + len(topic) + len(payload)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes((*header, length, len(topic) >> 8, len(topic) & 255)) + topic + payload
