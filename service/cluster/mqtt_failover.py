"""The leader's MQTT connection: it fails over between servers, and sends only while the lease is held."""

import asyncio
import socket
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import aiomqtt
from msgspec.structs import replace
from paho.mqtt.enums import MQTTErrorCode

from tickdex.common.mqtt_internals import (
    BatchingClient,
    ignore_disconnect_error,
    is_ping_unanswered,
    paho_client,
    send_ping,
)
from tickdex.service.cluster.lease import Lease
from tickdex.service.mqtt.connection import MqttConnector
from tickdex.service.workspace.settings import Settings

_MAX_PING_WAIT = 0.05  # seconds for which publishing may continue while a ping is unanswered
_BATCH_BYTES = 48 << 10  # a replicated broker is slow, and closes and the status queue behind levels
_WARM_UP_INTERVAL = 30.0  # seconds
# Seconds. nats-server waits five seconds for an internal reply that was lost in an election, so it is quicker
# to time out early and connect again.
_SHORT_TIMEOUT = 0.75
_SHORT_TIMEOUT_ATTEMPTS = 12


class FailoverConnector(MqttConnector):
    """Connects to one of several servers that form one broker, and stays with it while it works."""

    def __init__(self, settings: Settings, workspace: Path) -> None:
        each = [replace(settings, broker=replace(settings.broker, url=url)) for url in settings.broker.urls]
        super().__init__(each[0], workspace)
        self._connectors = deque(MqttConnector(one, workspace) for one in each)
        self._failures = 0
        self._unconfirmed = False  # no publish has succeeded yet on the last client
        self._last_client: BatchingClient | None = None

    def client(self, will: aiomqtt.Will | None = None, name: str = "", clean: bool = True) -> BatchingClient:
        return self._connectors[0].client(will, name, clean)

    async def may_write(self, topic: str, payload: bytes) -> bool | None:
        return await self._connectors[0].may_write(topic, payload)

    def next_client(self, will: aiomqtt.Will | None = None) -> BatchingClient:
        """A new client. It uses the next server if the previous client never had a message acknowledged."""
        if self._last_client:
            paho_client(self._last_client).disconnect()  # an attempt that timed out has left its socket open
        self._connectors.rotate(-self._unconfirmed)
        self._failures, self._unconfirmed = self._failures + 1 if self._unconfirmed else 0, True
        self.address, client = self._connectors[0].address, self.client(will)
        self._last_client, client.batch_bytes = client, _BATCH_BYTES
        ignore_disconnect_error(client)
        usual_timeout, publish, publish_all = client.timeout, client.publish, client.publish_all
        client.timeout = _SHORT_TIMEOUT if self._failures < _SHORT_TIMEOUT_ATTEMPTS else usual_timeout

        async def confirming_publish(*message: Any, **options: Any) -> None:
            if self._unconfirmed and options.get("timeout"):
                return  # skip the final "offline" status on a connection that never worked
            await publish(*message, **options)
            if options.get("qos"):
                self._unconfirmed, client.timeout = False, usual_timeout

        async def confirming_publish_all(messages: Collection[tuple[str, bytes]]) -> None:
            await publish_all(messages)
            if messages:
                self._unconfirmed, client.timeout = False, usual_timeout

        client.publish, client.publish_all = confirming_publish, confirming_publish_all  # type: ignore[method-assign]
        return client

    async def keep_warm(self) -> None:
        """Connect to every server now and then, so that a failover is never a server's first MQTT client.

        A server looks up its streams for its first client, which is slow during an election.
        """
        while len(self._connectors) > 1:
            for connector in list(self._connectors):
                with suppress(aiomqtt.MqttError):
                    async with connector.client():
                        pass
            await asyncio.sleep(_WARM_UP_INTERVAL)


class _PingThrottle:
    """Uses pings to send no faster than the broker reads.

    If a server stalls, levels are then conflated in the level cache. Otherwise they would queue in its
    socket, and could reach subscribers after the newer levels of the next leader.
    """

    def __init__(self, client: BatchingClient) -> None:
        self._client = client
        self._pinged = 0.0

    async def wait(self) -> None:
        if monotonic() - self._pinged <= _MAX_PING_WAIT / 4:
            return
        client, paho = self._client, paho_client(self._client)
        while (
            is_ping_unanswered(client) and monotonic() - self._pinged > _MAX_PING_WAIT and paho.is_connected()
        ):
            await asyncio.sleep(0.002)
        if not is_ping_unanswered(client):
            self._pinged = monotonic()
            send_ping(client)


def fenced(client: BatchingClient, lease: Lease) -> BatchingClient:
    """Make `client` check the lease when it queues a message, and again when it writes to the socket."""
    paho, publish, send = paho_client(client), client.publish, client.send
    write, throttle, queued = paho.loop_write, _PingThrottle(client), False

    async def until_allowed() -> None:
        nonlocal queued
        await throttle.wait()
        await lease.until(held=True)
        queued = True

    async def checked_send(packets: bytes) -> None:
        await until_allowed()
        await send(packets)

    async def checked_publish(topic: str, payload: Any = None, *more: Any, **options: Any) -> None:
        if payload != "offline":
            await until_allowed()
        elif not (lease.held or lease.cut_off):
            return
        await publish(topic, payload, *more, **options)

    def checked_write() -> MQTTErrorCode:
        nonlocal queued
        if queued and not lease.held and isinstance(connection := paho.socket(), socket.socket):
            # Not `SSLSocket.shutdown`, which removes TLS so that later writes would be in clear text.
            socket.socket.shutdown(connection, socket.SHUT_RDWR)
        outcome = write()
        queued = queued and paho.want_write()
        return outcome

    client.publish, client.send, paho.loop_write = checked_publish, checked_send, checked_write  # type: ignore[method-assign]
    return client
