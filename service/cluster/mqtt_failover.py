"""The way out to subscribers: through any server that works, and only while the lease is held."""

import asyncio
import socket
from collections import deque
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import aiomqtt
from msgspec.structs import replace
from paho.mqtt.enums import MQTTErrorCode

from tickdex.common.mqtt_internals import ignore_disconnect_error, is_ping_unanswered, paho_client, send_ping
from tickdex.publishers.mqtt import STATUS_TOPIC
from tickdex.service.cluster.lease import Lease
from tickdex.service.mqtt.connection import MqttConnector
from tickdex.service.workspace.settings import Settings

_MOST_AHEAD = 0.05  # seconds
_WARM_EVERY = 30.0
# nats-server waits five seconds for an answer that was lost in an election. A new attempt is quicker.
_FIRST_PATIENCE = 0.75
_QUICK_ATTEMPTS = 12


class FailoverConnector(MqttConnector):
    """The MQTT listeners of several servers that are one broker. One that works is kept to."""

    def __init__(self, settings: Settings, workspace: Path) -> None:
        each = [replace(settings, broker=replace(settings.broker, url=url)) for url in settings.broker.urls]
        super().__init__(each[0], workspace)
        self._links = deque(MqttConnector(one, workspace) for one in each)
        self._failures = 0
        self._unproven = False
        self._last: aiomqtt.Client | None = None

    def client(self, will: aiomqtt.Will | None = None) -> aiomqtt.Client:
        return self._links[0].client(will)

    def next_client(self, will: aiomqtt.Will | None = None) -> aiomqtt.Client:
        """Of the next server, if the last of these never had a message acknowledged."""
        if self._last:
            paho_client(self._last).disconnect()  # an attempt that timed out has left its socket open
        self._links.rotate(-self._unproven)
        self._failures, self._unproven = self._failures + 1 if self._unproven else 0, True
        self.address, client = self._links[0].address, self.client(will)
        self._last = client
        ignore_disconnect_error(client)
        usual, publish = client.timeout, client.publish
        client.timeout = _FIRST_PATIENCE if self._failures < _QUICK_ATTEMPTS else usual

        async def proving(*message: Any, **options: Any) -> None:
            if self._unproven and options.get("timeout"):
                return  # a goodbye over a connection that never worked
            await publish(*message, **options)
            self._unproven, client.timeout = False, usual

        client.publish = proving  # type: ignore[method-assign]
        return client

    async def keep_warm(self) -> None:
        """A server looks up its streams for its first MQTT client, which is slow during an election."""
        while len(self._links) > 1:
            for link in list(self._links):
                with suppress(aiomqtt.MqttError):
                    async with link.client():
                        pass
            await asyncio.sleep(_WARM_EVERY)


class _PingThrottle:
    """Send no faster than the broker reads, which a ping shows. Levels then conflate here, instead of
    queueing in the socket of a server that has stalled, to arrive after those of a successor."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client
        self._pinged = 0.0

    async def wait(self) -> None:
        if monotonic() - self._pinged <= _MOST_AHEAD / 4:
            return
        client, paho = self._client, paho_client(self._client)
        while is_ping_unanswered(client) and monotonic() - self._pinged > _MOST_AHEAD and paho.is_connected():
            await asyncio.sleep(0.002)
        if not is_ping_unanswered(client):
            self._pinged = monotonic()
            send_ping(client)


def fenced(client: aiomqtt.Client, lease: Lease) -> aiomqtt.Client:
    """The lease is checked as a message is queued, and again as it is written to the socket."""
    paho, publish, subscribe = paho_client(client), client.publish, client.subscribe
    write, pace, queued = paho.loop_write, _PingThrottle(client), False

    async def checked_publish(topic: str, payload: Any = None, *more: Any, **options: Any) -> None:
        nonlocal queued
        if (topic, payload) == (STATUS_TOPIC, "offline"):
            if not (lease.held or lease.cut_off):
                return
        else:
            await pace.wait()
            await lease.until(held=True)
            queued = True
        await publish(topic, payload, *more, **options)

    def checked_write() -> MQTTErrorCode:
        nonlocal queued
        if queued and not lease.held and isinstance(connection := paho.socket(), socket.socket):
            socket.socket.shutdown(connection, socket.SHUT_RDWR)  # below TLS, which would go on in the clear
        outcome = write()
        queued = queued and paho.want_write()
        return outcome

    async def plain_subscribe(topic: str, **_: Any) -> Any:
        """At QoS 1 the server would have to make a consumer, which it cannot while it elects a leader."""
        return await subscribe(topic)

    client.publish, paho.loop_write = checked_publish, checked_write  # type: ignore[method-assign]
    client.subscribe = plain_subscribe  # type: ignore[method-assign,assignment]
    return client
