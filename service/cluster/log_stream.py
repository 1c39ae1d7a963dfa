"""Write to a stream behind a revision check, and read all of it in order.

A value too large for one message is written in parts, and counts only if its last part is there.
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
    PAUSE,
    ROOT,
    Fenced,
    JetStream,
    StoredMessage,
    Unavailable,
    retry,
)

_WRITER, _PART = "Tickdex-Writer", "Tickdex-Part"
_LONGEST_SILENCE = 1.5  # seconds, after which a reader asks whether it has missed something
_FETCH = {"batch": 2000, "max_bytes": 8 << 20, "next_by_subj": ">"}
_KEPT = 128  # messages that have come by themselves, and wait to be read


class Stream(NamedTuple):
    name: str
    subject: str

    async def ensure_stream(self, jet: JetStream, days: int) -> None:
        """What is stored is also sent to whoever listens, so a reader needs no consumer on a server."""
        subjects = f"{ROOT}.{self.subject}.*"
        live = {"src": subjects, "dest": f"{ROOT}.live.{self.subject}.{{{{wildcard(1)}}}}"}
        await jet.ensure_stream(self.name, subjects=[subjects], max_age=days * DAY, republish=live)

    async def extent(self, jet: JetStream) -> tuple[int, int]:
        """The first revision that is still there, and the last that was written."""
        if not (info := await jet.api(f"STREAM.INFO.{self.name}")):
            raise Unavailable(f"the stream {self.name} is gone; restart the nodes to make it again")
        return max(info["state"]["first_seq"], 1), info["state"]["last_seq"]


LOG = Stream("TICKDEX_LOG", "log")
RECORD = Stream("TICKDEX_BOOKS", "books")


class FencedWriter:
    """Each write follows this writer's last. Once another has written to the subject, all are refused."""

    def __init__(self, jet: JetStream, stream: Stream, lane: int, allowed: Callable[[], bool]) -> None:
        self.id = secrets.token_hex(4)
        self.revision = 0
        self._jet, self._stream, self._allowed = jet, stream, allowed
        self._subject = f"{ROOT}.{stream.subject}.{lane}"
        self._lock = asyncio.Lock()
        self._broken = False

    def check(self) -> None:
        if self._broken and not self._lock.locked():
            raise Fenced("another node has taken over")

    async def begin(self) -> StoredMessage | None:
        """Go on from the subject's last message, and give it."""
        last = await retry(self._last)
        self.revision = last.revision if last else 0
        return last

    async def append(
        self, data: bytes, headers: Mapping[str, str] = {}, final_headers: Mapping[str, str] = {}
    ) -> None:
        size = self._jet.largest
        parts = [data[start : start + size] for start in range(0, len(data), size)]
        async with self._lock:
            if self._broken:
                raise Fenced("another node has taken over")
            self._broken = True  # stays so, if it is not known how far this got
            for number, part in enumerate(parts, 1):
                own = {_WRITER: self.id, _PART: f"{number}/{len(parts)}"}
                await self._write(part, {**headers, **(final_headers if number == len(parts) else {}), **own})
            self._broken = False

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
                    self.revision = last.revision  # only the answer was lost
                    return
                self.revision = self.revision if last else 0  # it has aged out
            await asyncio.sleep(PAUSE)
        raise Fenced("this node's lease has ended")

    async def _last(self) -> StoredMessage | None:
        return await self._jet.read(self._stream.name, last_by_subj=self._subject)


class Value(NamedTuple):
    writer: str
    data: bytes
    live: bool  # it was written a moment ago


class StreamReader:
    def __init__(self, jet: JetStream, stream: Stream, missed: Callable[[], None]) -> None:
        """`missed` is called where messages have aged out before they were read."""
        self.position = 0  # the last revision that has been dealt with
        self.reading = 0  # the last of those being dealt with
        self.newest: StoredMessage | None = None
        self._jet, self._stream, self._missed = jet, stream, missed
        self._live: deque[StoredMessage] = deque(maxlen=_KEPT)
        self._parts: dict[str, list[bytes]] = {}
        self._wanted = 0
        self._news, self._moved = asyncio.Event(), asyncio.Event()

    @property
    def behind(self) -> int:
        return max(self._wanted - self.position, 0)

    @property
    def between_values(self) -> bool:
        return not self._parts

    async def open(self, position: int) -> None:
        self.position = position
        await self._jet.client.subscribe(f"{ROOT}.live.{self._stream.subject}.*", cb=self._hear)
        await self._aim()

    @asynccontextmanager
    async def values(self) -> AsyncIterator[list[Value]]:
        """Wait for the next. `position` moves when the block ends."""
        messages, live = await self._next()
        if messages[0].revision > self.position + 1:
            self._missed()
        self.reading = messages[-1].revision
        yield [value for message in messages if (value := self._joined(message, live))]
        self.position = self.reading
        self._moved.set()

    async def catch_up(self) -> None:
        """Wait until all that has been written by now is dealt with."""
        last = await self._aim()
        while self.position < last:
            self._moved.clear()
            await self._moved.wait()

    async def _aim(self) -> int:
        known = self.position
        first, last = await retry(lambda: self._stream.extent(self._jet))
        if last < known:
            raise TickdexError(f"the stream {self._stream.name} has lost its messages; restart this node")
        if self.position < last < first:
            self._missed()
            self.position = last
        self._wanted = max(self._wanted, last)
        self._news.set()
        return last

    async def _hear(self, message: Msg) -> None:
        self.newest = stored = _stored(message)
        self._wanted = max(self._wanted, stored.revision)
        self._live.append(stored)
        self._news.set()

    async def _next(self) -> tuple[list[StoredMessage], bool]:
        while True:
            self._news.clear()
            messages: list[StoredMessage] = []
            while self._live and self._live[0].revision <= self.position + len(messages) + 1:
                if (message := self._live.popleft()).revision > self.position + len(messages):
                    messages.append(message)
            if messages:
                return messages, True
            if not self.behind:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LONGEST_SILENCE):
                        await self._news.wait()
                    continue
            if messages := await self._fetch():
                return messages, False
            await asyncio.sleep(PAUSE if self.behind else 0)

    async def _fetch(self) -> list[StoredMessage]:
        """Any copy of the stream may answer: one that lags gives less, but nothing else."""
        client, messages = self._jet.client, list[StoredMessage]()
        if not client.is_connected:
            return messages
        with suppress(nats.errors.Error, OSError):
            answers = await client.subscribe(client.new_inbox())
            try:
                request = orjson.dumps(_FETCH | {"seq": self.position + 1})
                await self._jet.tell(f"$JS.API.DIRECT.GET.{self._stream.name}", request, answers.subject)
                while "Status" not in ((answer := await answers.next_msg(1)).headers or {"Status": ""}):
                    stored = _stored(answer)
                    if messages and stored.revision != messages[-1].revision + 1:
                        break
                    messages.append(stored)
            finally:
                await answers.unsubscribe()
        return messages

    def _joined(self, message: StoredMessage, live: bool) -> Value | None:
        number, count = map(int, message.headers[_PART].split("/"))
        parts = self._parts.pop(message.subject, [])
        parts = [*(parts if number > 1 else ()), message.data]
        if len(parts) == count:
            return Value(message.headers[_WRITER], b"".join(parts), live)
        if len(parts) == number:
            self._parts[message.subject] = parts
        return None


def _stored(message: Msg) -> StoredMessage:
    headers = message.headers or {}
    return StoredMessage(int(headers["Nats-Sequence"]), headers["Nats-Subject"], headers, message.data)
