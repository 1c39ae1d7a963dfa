"""Create clients for the MQTT broker, with the configured address, login and TLS."""

import logging
import os
import secrets
import socket
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import aiomqtt

from tickdex.common.mqtt_internals import BatchingClient, ignore_disconnect_error, paho_client
from tickdex.engine.errors import InputError, TickdexError
from tickdex.service.workspace.settings import Address, ConnectionSettings, Settings

log = logging.getLogger(__name__)

# Disabled, because aiomqtt and paho log tracebacks for errors that the service reports in one line.
_QUIET = logging.getLogger("tickdex.paho")
_QUIET.disabled = True


class MqttConnector:
    """Creates clients for the external broker if one is set, and otherwise for the embedded one."""

    def __init__(self, settings: Settings, workspace: Path) -> None:
        broker, url = settings.broker, urlsplit(settings.broker.url or "")
        secure = url.scheme == "mqtts" or bool(broker.url and (broker.ca_file or broker.cert_file))
        self.address = Address.parse(settings.mqtt.listen).reachable
        if url.hostname:
            self.address = Address(url.hostname, url.port or (8883 if secure else 1883))
            if settings.mqtt.websocket:
                log.warning("mqtt.websocket has no effect: it is for the embedded broker only")
        self.username = unquote(url.username or "") or broker.username
        self.password = unquote(url.password or "") or broker.password
        if not broker.url:  # only this process ever learns the embedded broker's login for publishing
            self.username, self.password = "engine", secrets.token_hex(24)
        self._tls = tls_context(broker, workspace) if secure else None

    def client(self, will: aiomqtt.Will | None = None, name: str = "", clean: bool = True) -> BatchingClient:
        return self._client(will=will, identifier=name or _new_name(), clean_session=clean)

    async def may_write(self, topic: str, payload: bytes) -> bool | None:
        """Send a message again by MQTT 5, which unlike 3.1.1 says whether the broker's ACL allows it."""
        client, allowed = self._client(identifier=_new_name(), protocol=aiomqtt.ProtocolVersion.V5), []
        paho = paho_client(client)
        acknowledge: Any = paho.on_publish

        def on_publish(*arguments: Any) -> None:
            allowed.append(not arguments[3].is_failure)
            acknowledge(*arguments)

        paho.on_publish = on_publish
        ignore_disconnect_error(client)
        with suppress(aiomqtt.MqttError):
            async with client:
                await client.publish(topic, payload, qos=1)
        return any(allowed) if allowed else None

    def _client(self, **options: Any) -> BatchingClient:
        return BatchingClient(
            *self.address,
            username=self.username,
            password=self.password,
            tls_context=self._tls,
            keepalive=15,
            logger=_QUIET,
            max_inflight_messages=200,
            # Without this, a small message can wait 40 ms for the acknowledgement of the one before.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )

    async def probe(self) -> None:
        try:
            async with self.client():
                pass
        except aiomqtt.MqttError as error:
            raise TickdexError(f"the broker at {self.address} cannot be reached: {error}") from None


def _new_name() -> str:
    return f"tickdex-{secrets.token_hex(6)}"


def tls_context(connection: ConnectionSettings, workspace: Path) -> ssl.SSLContext:
    files = (connection.ca_file, connection.cert_file, connection.key_file)
    authority, certificate, key = (name and workspace / name for name in files)
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            context.load_cert_chain(certificate, key)
    except OSError as error:
        cause = f"the TLS files ({', '.join(filter(None, files))}) cannot be used: {error.strerror or error}"
        raise InputError(cause, "Give PEM files, by paths relative to the workspace.") from None
    return context


def unavailable(address: Address, purpose: str, flag: str, error: OSError) -> TickdexError:
    cause = os.strerror(error.errno).lower() if error.errno and error.errno > 0 else error.strerror
    return TickdexError(f"cannot listen on {address} for {purpose}: {cause}; choose another with {flag}")
