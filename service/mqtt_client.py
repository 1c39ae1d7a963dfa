"""aiomqtt's client, with two things mended."""

import asyncio
from collections.abc import Awaitable
from typing import Any, TypeVar

import aiomqtt

_T = TypeVar("_T")
_WINDOW = 64


class Client(aiomqtt.Client):
    _unwritten = 0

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
        """At QoS 0 only one message in a window is waited for: waiting costs more than sending."""
        self._unwritten += 1
        if qos or more or options or self._unwritten >= _WINDOW:
            self._unwritten = 0
            await super().publish(topic, payload, qos, retain, *more, **options)
        elif code := self._client.publish(topic, payload, 0, retain).rc:
            raise aiomqtt.MqttCodeError(code, "Could not publish message")

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:
        """Python 3.11's `wait_for` swallows a cancellation that comes together with the answer."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None
