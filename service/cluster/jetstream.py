"""The NATS JetStream operations that the cluster uses.

Every write is a compare-and-set: it names the subject's last revision, and fails if there is a newer one.
"""

import asyncio
import logging
from base64 import b64decode
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

import nats.errors
import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg

from tickdex.common.error_text import error_text
from tickdex.engine.errors import TickdexError
from tickdex.engine.times import instant
from tickdex.service.mqtt.connection import tls_context
from tickdex.service.workspace.settings import ClusterSettings

log = logging.getLogger(__name__)

# nats-py makes asyncio log a harmless warning whenever a TLS connection ends.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received" not in str(record.msg))

_T = TypeVar("_T")

# MQTT's wildcards do not match a topic that begins with $, so subscribers see none of this.
ROOT = "$TICKDEX"
BUCKET = "TICKDEX"
RETRY_DELAY = 0.1  # seconds between attempts
RETRY_TIMEOUT = 60.0  # seconds

_CONNECTS_WITHIN = 2  # seconds
# A request times out after this many seconds, plus the time to send its payload at the rate below.
_REQUEST_TIMEOUT = 1.0
_BYTES_PER_SECOND = 500_000
_NO_CONSUMER, _NO_MESSAGE, _NO_STREAM, _WRONG_REVISION = 10014, 10037, 10059, 10071


class Unavailable(TickdexError):
    """NATS gave no answer, or cannot do this now. A write may or may not have happened."""


class Fenced(TickdexError):
    """This node may no longer write: another node has written since it last did, or its lease has ended."""


class StoredMessage(NamedTuple):
    revision: int
    subject: str
    headers: Mapping[str, str]
    data: bytes
    time: int = 0  # by the server's clock


class JetStream:
    def __init__(self, settings: ClusterSettings, workspace: Path) -> None:
        self.client = Client()
        self.last_failure = -float("inf")  # when a request last failed, by `monotonic`
        self._settings = settings
        self._workspace = workspace
        self._error: Exception | None = None

    @property
    def max_payload(self) -> int:
        """The largest payload, in bytes, that leaves room for headers in one message."""
        return min(self.client.max_payload, 1 << 20) - 1024

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        urls = [urlsplit(url) for url in self._settings.urls]
        names = [url.netloc.rpartition("@")[2] for url in urls]
        connecting = self.client.connect(
            [f"{url.scheme}://{name}" for url, name in zip(urls, names, strict=True)], **self._options()
        )
        try:
            await asyncio.wait_for(connecting, _CONNECTS_WITHIN * (1 + len(urls)))
        except (nats.errors.Error, OSError) as error:
            cause = error_text(self._error or error).removeprefix("nats: ")
            raise TickdexError(f"NATS at {', '.join(names)} cannot be reached: {cause}") from None
        self._error = None
        try:
            yield
        finally:
            with suppress(nats.errors.Error, OSError):
                await asyncio.wait_for(self.client.close(), 1)

    async def send_nowait(self, subject: str, data: bytes = b"", reply: str = "") -> None:
        """Publish without awaiting a reply. While disconnected, drop the message: it would arrive stale."""
        if self.client.is_connected:
            with suppress(nats.errors.Error):
                await self.client.publish(subject, data, reply)

    async def request_reply(
        self, subject: str, data: bytes = b"", headers: dict[str, str] | None = None
    ) -> Msg:
        """Send a request and return its reply. Raises `Unavailable` if there is none."""
        timeout, cause = _REQUEST_TIMEOUT + len(data) / _BYTES_PER_SECOND, "there is no connection to NATS"
        try:
            if self.client.is_connected:
                return await _keeping_cancellation(
                    self.client.request(subject, data, timeout, headers=headers)
                )
        except nats.errors.NoRespondersError:
            cause = "JetStream is not enabled, or has no quorum"
        except (nats.errors.Error, OSError):
            cause = "JetStream does not answer"
        self.last_failure = monotonic()
        raise Unavailable(cause)

    async def api(self, name: str, request: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Call the JetStream API. The result is empty if the stream or consumer does not exist."""
        answer = await self.request_reply(f"$JS.API.{name}", orjson.dumps(request) if request else b"")
        return _parse_reply(answer, _NO_CONSUMER, _NO_STREAM)

    async def write(self, subject: str, data: bytes, after: int, headers: Mapping[str, str] = {}) -> int:
        """Return the new revision. Raises `Fenced` unless `after` is the subject's last revision."""
        expected = {**headers, "Nats-Expected-Last-Subject-Sequence": str(after)}
        return int(_parse_reply(await self.request_reply(subject, data, expected))["seq"])

    async def read(self, stream: str, **which: int | str) -> StoredMessage | None:
        """Read one message from the NATS server that leads the stream, so the result is never stale."""
        answer = await self.request_reply(f"$JS.API.STREAM.MSG.GET.{stream}", orjson.dumps(which))
        if not (message := _parse_reply(answer, _NO_MESSAGE).get("message")):
            return None
        lines = b64decode(message.get("hdrs", "")).decode(errors="replace").splitlines()[1:]
        headers = {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}
        data, time = b64decode(message.get("data", "")), instant(datetime.fromisoformat(message["time"]))
        return StoredMessage(message["seq"], message["subject"], headers, data, time)

    async def get(self, key: str) -> StoredMessage | None:
        return await self.read(f"KV_{BUCKET}", last_by_subj=f"$KV.{BUCKET}.{key}")

    async def put(self, key: str, data: bytes, after: int) -> int:
        return await self.write(f"$KV.{BUCKET}.{key}", data, after)

    async def update(self, key: str, change: Callable[[bytes], bytes]) -> bytes:
        """Apply `change` to a key's value, retrying if another node writes first. A new key is empty."""
        while True:
            stored = await self.get(key)
            revision, old = (stored.revision, stored.data) if stored else (0, b"")
            with suppress(Fenced):
                if (new := await asyncio.to_thread(change, old)) != old:
                    await self.put(key, new, revision)
                return new

    async def ensure_stream(self, name: str, **config: Any) -> None:
        """Create a stream unless it exists. By default it has three replicas if NATS is clustered."""
        if not await self.api(f"STREAM.INFO.{name}"):
            # nats-py has no public way to ask whether the server is part of a cluster.
            replicas = self._settings.replicas or (3 if self.client._server_info.get("cluster") else 1)
            config |= {"name": name, "storage": "file", "num_replicas": replicas, "allow_direct": True}
            await self.api(f"STREAM.CREATE.{name}", config)

    async def ensure_bucket(self) -> None:
        rules = {"max_msgs_per_subject": 1, "discard": "new", "deny_delete": True, "allow_rollup_hdrs": True}
        await self.ensure_stream(f"KV_{BUCKET}", subjects=[f"$KV.{BUCKET}.>"], **rules)

    def _options(self) -> dict[str, Any]:
        settings, url = self._settings, urlsplit(self._settings.urls[0])
        user = unquote(url.username or "") or settings.username
        password = unquote(url.password or "") or settings.password
        options: dict[str, Any] = (
            {"user": user, "password": password} if user and password else {"token": user or password}
        )
        if url.scheme == "tls" or settings.ca_file or settings.cert_file:
            options["tls"] = tls_context(settings, self._workspace)
        return options | {
            "name": "tickdex",
            "error_cb": self._on_error,
            "connect_timeout": _CONNECTS_WITHIN,
            "reconnect_time_wait": 0.25,
            "max_reconnect_attempts": -1,
            # Move to another server after three seconds without a reply to a ping.
            "ping_interval": 1,
            "max_outstanding_pings": 3,
        }

    async def _on_error(self, error: Exception) -> None:
        if isinstance(error, nats.errors.SlowConsumerError) or "permissions" in str(error):
            (log.debug if type(error) is type(self._error) else log.error)("%s", error)
        # Keep an authorization error: it explains more than the broken connection that follows it.
        self._error = self._error if "Authorization" in str(self._error) else error


async def retry(attempt: Callable[[], Awaitable[_T]], patience: float = RETRY_TIMEOUT) -> _T:
    """Retry for up to `patience` seconds while NATS is unavailable, as it is during its elections."""
    deadline = monotonic() + patience
    while True:
        try:
            return await attempt()
        except Unavailable:
            if monotonic() > deadline:
                raise
        await asyncio.sleep(RETRY_DELAY)


async def _keeping_cancellation(request: Awaitable[_T]) -> _T:
    """nats-py uses `wait_for`, which before Python 3.12 loses a cancellation that comes with the result."""
    task = asyncio.current_task()
    assert task is not None
    before, answer = task.cancelling(), await request
    if task.cancelling() > before:
        raise asyncio.CancelledError
    return answer


def _parse_reply(message: Msg, *absent: int) -> dict[str, Any]:
    answer: dict[str, Any] = orjson.loads(message.data)
    if not (error := answer.get("error")):
        return answer
    if error.get("err_code") in absent:
        return {}
    if error.get("err_code") == _WRONG_REVISION:
        raise Fenced("another node has taken over")
    raise Unavailable(f"JetStream refuses: {error.get('description')}")
