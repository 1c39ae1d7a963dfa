"""Write to a JetStream stream with a revision check, and read all of it in order.

There are two streams: the log, with ticks and decisions, and the record stream, with closes. A value too
large for one message is written in parts, and readers ignore it unless its last part was written.
"""

import asyncio
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import nats.errors
import orjson
from nats.aio.msg import Msg

from tickdex.engine.errors import TickdexError
from tickdex.engine.times import DAY
from tickdex.service.cluster.jetstream import (
    RETRY_DELAY,
    ROOT,
    Fenced,
    JetStream,
    StoredMessage,
    Unavailable,
    retry,
)

_WRITER, _PART = "Tickdex-Writer", "Tickdex-Part"
_IDLE_TIMEOUT = 1.5  # seconds without a message, after which a reader checks whether it missed one
_FETCH = {"batch": 2000, "max_bytes": 8 << 20, "next_by_subj": ">"}
_MAX_LIVE_MESSAGES = 128  # pushed by the server and not yet read; older ones are fetched again


class Stream(NamedTuple):
    name: str
    subject: str

    async def ensure_stream(self, jet: JetStream, days: int) -> None:
        """NATS republishes each stored message on a live subject, so readers need no JetStream consumer."""
        subjects = f"{ROOT}.{self.subject}.*"
        live = {"src": subjects, "dest": f"{ROOT}.live.{self.subject}.{{{{wildcard(1)}}}}"}
        await jet.ensure_stream(self.name, subjects=[subjects], max_age=days * DAY, republish=live)

    async def extent(self, jet: JetStream) -> tuple[int, int]:
        """The oldest revision that is still stored, and the last that was written."""
        if not (info := await jet.api(f"STREAM.INFO.{self.name}")):
            raise Unavailable(f"the stream {self.name} is gone; restart the nodes to make it again")
        return max(info["state"]["first_seq"], 1), info["state"]["last_seq"]


LOG = Stream("TICKDEX_LOG", "log")
RECORD = Stream("TICKDEX_BOOKS", "books")


class FencedWriter:
    """Appends to one subject of a stream. Once another writer has written there, every append is refused.

    Each write names this writer's previous revision, so a node that has lost its lease cannot write after its
    successor has.
    """

    def __init__(self, jet: JetStream, stream: Stream, partition: int, allowed: Callable[[], bool]) -> None:
        self.id = secrets.token_hex(4)
        self.revision = 0
        self._jet, self._stream, self._allowed = jet, stream, allowed
        self._subject = f"{ROOT}.{stream.subject}.{partition}"
        self._lock = asyncio.Lock()
        self._incomplete = False

    def check(self) -> None:
        """Raise `Fenced` if an append has failed or was cancelled."""
        if self._incomplete and not self._lock.locked():
            raise Fenced("another node has taken over")

    async def begin(self) -> StoredMessage | None:
        """Continue after the subject's last message, and return that message."""
        last = await retry(self._last)
        self.revision = last.revision if last else 0
        return last

    async def append(
        self, data: bytes, headers: Mapping[str, str] = {}, final_headers: Mapping[str, str] = {}
    ) -> None:
        size = self._jet.max_payload
        parts = [data[start : start + size] for start in range(0, len(data), size)]
        async with self._lock:
            if self._incomplete:
                raise Fenced("another node has taken over")
            self._incomplete = True  # stays set after a failure, when it is unknown which parts were written
            for number, part in enumerate(parts, 1):
                part_headers = {_WRITER: self.id, _PART: f"{number}/{len(parts)}"}
                await self._write(
                    part, {**headers, **(final_headers if number == len(parts) else {}), **part_headers}
                )
            self._incomplete = False

    async def _write(self, data: bytes, headers: Mapping[str, str]) -> None:
        while self._allowed():
            with suppress(Unavailable, Fenced):
                self.revision = await self._jet.write(self._subject, data, self.revision, headers)
                return
            with suppress(Unavailable):
                last = await self._last()
                if last and last.revision != self.revision:
                    if last.headers.get(_WRITER) != self.id:
                        raise Fenced("another node has taken over")
                    # The write succeeded, and only its acknowledgement was lost.
                    self.revision = last.revision
                    return
                self.revision = self.revision if last else 0  # 0: the subject's messages have all expired
            await asyncio.sleep(RETRY_DELAY)
        raise Fenced("this node's lease has ended")

    async def _last(self) -> StoredMessage | None:
        return await self._jet.read(self._stream.name, last_by_subj=self._subject)


class Value(NamedTuple):
    writer: str
    data: bytes
    live: bool  # pushed by the server just after it was written, rather than fetched later


class StreamReader:
    """Reads a stream in order: from the live subject while it keeps up, and by fetching when it is behind."""

    def __init__(self, jet: JetStream, stream: Stream, missed: Callable[[], None]) -> None:
        """`missed` is called when messages have expired before they were read."""
        self.position = 0  # the last revision that has been processed
        self.reading = 0  # the last revision of the batch that is being processed
        self.newest: StoredMessage | None = None
        self._jet, self._stream, self._on_missed = jet, stream, missed
        self._live: deque[StoredMessage] = deque(maxlen=_MAX_LIVE_MESSAGES)
        self._parts: dict[str, list[bytes]] = {}
        self._end = 0  # the newest revision that is known to exist
        self._wakeup, self._advanced = asyncio.Event(), asyncio.Event()

    @property
    def behind(self) -> int:
        return max(self._end - self.position, 0)

    @property
    def between_values(self) -> bool:
        return not self._parts

    async def open(self, position: int) -> None:
        self.position = position
        await self._jet.client.subscribe(f"{ROOT}.live.{self._stream.subject}.*", cb=self._on_live_message)
        await self._refresh_end()

    @asynccontextmanager
    async def values(self) -> AsyncIterator[list[Value]]:
        """Wait for the next batch of values. `position` advances when the `with` block ends."""
        messages, live = await self._next()
        if messages[0].revision > self.position + 1:
            self._on_missed()
        self.reading = messages[-1].revision
        yield [value for message in messages if (value := self._assemble(message, live))]
        self.position = self.reading
        self._advanced.set()

    async def catch_up(self) -> None:
        """Wait until everything that has been written so far is processed."""
        last = await self._refresh_end()
        while self.position < last:
            self._advanced.clear()
            await self._advanced.wait()

    async def _refresh_end(self) -> int:
        """Ask NATS for the stream's last revision, and return it."""
        known = self.position
        first, last = await retry(lambda: self._stream.extent(self._jet))
        if last < known:
            raise TickdexError(f"the stream {self._stream.name} has lost its messages; restart this node")
        if self.position < last < first:
            self._on_missed()
            self.position = last
        self._end = max(self._end, last)
        self._wakeup.set()
        return last

    async def _on_live_message(self, message: Msg) -> None:
        self.newest = stored = _as_stored(message)
        self._end = max(self._end, stored.revision)
        self._live.append(stored)
        self._wakeup.set()

    async def _next(self) -> tuple[list[StoredMessage], bool]:
        while True:
            self._wakeup.clear()
            messages: list[StoredMessage] = []
            while self._live and self._live[0].revision <= self.position + len(messages) + 1:
                if (message := self._live.popleft()).revision > self.position + len(messages):
                    messages.append(message)
            if messages:
                return messages, True
            if not self.behind:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_IDLE_TIMEOUT):
                        await self._wakeup.wait()
                    continue
            if messages := await self._fetch():
                return messages, False
            await asyncio.sleep(RETRY_DELAY if self.behind else 0)

    async def _fetch(self) -> list[StoredMessage]:
        """Fetch the messages after `position`. Any replica may answer: one that lags just returns fewer."""
        client, messages = self._jet.client, list[StoredMessage]()
        if not client.is_connected:
            return messages
        with suppress(nats.errors.Error, OSError):
            answers = await client.subscribe(client.new_inbox())
            try:
                request = orjson.dumps(_FETCH | {"seq": self.position + 1})
                await self._jet.send_nowait(
                    f"$JS.API.DIRECT.GET.{self._stream.name}", request, answers.subject
                )
                while "Status" not in ((answer := await answers.next_msg(1)).headers or {"Status": ""}):
                    stored = _as_stored(answer)
                    if messages and stored.revision != messages[-1].revision + 1:
                        break
                    messages.append(stored)
            finally:
                await answers.unsubscribe()
        return messages

    def _assemble(self, message: StoredMessage, live: bool) -> Value | None:
        """Return the whole value if this message is its last part."""
        number, count = map(int, message.headers[_PART].split("/"))
        parts = self._parts.pop(message.subject, [])
        parts = [*(parts if number > 1 else ()), message.data]
        if len(parts) == count:
            return Value(message.headers[_WRITER], b"".join(parts), live)
        if len(parts) == number:
            self._parts[message.subject] = parts
        return None


def _as_stored(message: Msg) -> StoredMessage:
    headers = message.headers or {}
    return StoredMessage(int(headers["Nats-Sequence"]), headers["Nats-Subject"], headers, message.data)
