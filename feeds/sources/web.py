"""Ticks from a vendor's WebSocket stream, or from polling its HTTP service."""

import asyncio
import json
from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING
from urllib.parse import quote, urlsplit

import numpy as np

from tickdex.common.tasks import first_of
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import MINUTE
from tickdex.feeds.decoding.json_split import LARGEST_MESSAGE
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.sources.link import Link, seconds
from tickdex.feeds.sources.vendor_settings import VendorSettings, check_url

if TYPE_CHECKING:
    import aiohttp

_TIMEOUT = 15.0  # seconds
_PING_EVERY = 20.0
_LONGEST_RETRY_AFTER = 900
_MESSAGES_PER_TURN = 64
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


class _WebFeed(VendorSettings, frozen=True, kw_only=True):
    url: str
    headers: dict[str, str] = {}  # noqa: RUF012 (msgspec copies an empty default)
    ca_file: str | None = None
    mapping: TickMapping | None = None

    def _session(self, link: Link) -> "aiohttp.ClientSession":
        import aiohttp

        host = urlsplit(link.secrets.reveal_url(self.url)).hostname
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=link.tls(self.ca_file) if self.ca_file else True),
            headers={name: link.secrets.reveal(value) for name, value in self.headers.items()},
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
            trust_env=host not in _THIS_MACHINE,  # for HTTPS_PROXY
        )


class WebSocketFeed(_WebFeed, frozen=True, kw_only=True):
    reconnects_when_silent = True

    # Sent in order. One with {id} is sent for each instrument; {ids} becomes a JSON list of them all.
    subscribe: str | tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_url(self.url, "ws", "wss")

    async def run(self, link: Link) -> None:
        import aiohttp

        url = link.secrets.reveal_url(self.url)
        try:
            async with (
                self._session(link) as session,
                session.ws_connect(
                    url,
                    heartbeat=_PING_EVERY,
                    max_msg_size=LARGEST_MESSAGE,
                    timeout=aiohttp.ClientWSTimeout(ws_close=1.0),
                ) as socket,
            ):
                link.connected()
                await first_of(self._listen(socket, link), self._subscribe(socket, link))
        except aiohttp.ClientResponseError as error:
            raise ConnectionError(f"the server answers HTTP {error.status}") from None

    async def _listen(self, socket: "aiohttp.ClientWebSocketResponse", link: Link) -> None:
        decode, count = link.decoder(self.mapping), 0
        async for message in socket:
            if isinstance(data := message.data, Exception):
                raise data
            await link.emit(decode(data.encode() if isinstance(data, str) else data))
            if (count := count + 1) % _MESSAGES_PER_TURN == 0:
                await asyncio.sleep(0)  # yield to the event loop: reading buffered messages never does
        raise ConnectionError(f"the server closed the connection (code {socket.close_code})")

    async def _subscribe(self, socket: "aiohttp.ClientWebSocketResponse", link: Link) -> None:
        given = [self.subscribe] if isinstance(self.subscribe, str) else self.subscribe
        templates = [link.secrets.reveal(template) for template in given]
        general = [template for template in templates if "{id}" not in template and "{ids}" not in template]
        for message in general:
            await socket.send_str(message)
        async for names in link.subscriptions():
            for template in templates:
                for message in () if template in general else _filled(template, names):
                    await socket.send_str(message)


def _filled(template: str, names: list[str]) -> Iterator[str]:
    if "{ids}" in template:
        yield template.replace('"{ids}"', "{ids}").replace("{ids}", json.dumps(names))
    else:
        yield from (template.replace("{id}", json.dumps(name)[1:-1]) for name in names)


class PollingFeed(_WebFeed, frozen=True, kw_only=True):
    """A URL with {id} is requested once per instrument; {ids} becomes a comma-separated list of them all."""

    every: str = "5s"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_url(self.url, "http", "https")
        seconds(self.every, "every")

    @property
    def usual_silence(self) -> float:
        return max(super().usual_silence, 3 * seconds(self.every, "every"))

    async def run(self, link: Link) -> None:
        decode, period = link.decoder(self.mapping), seconds(self.every, "every")
        repeats = link.memory.setdefault("repeats", _RepeatFilter())
        refused: set[str] = set()
        async with self._session(link) as session:
            while True:
                started, requests = monotonic(), self._requests(link)
                for name, url in requests.items():
                    status, body = await _get(session, url)
                    if status == 200:
                        link.connected()
                        refused.discard(name)
                        await link.emit(repeats.new_ticks(decode(body, name), link.context.clock.now()))
                    elif not name or status not in (400, 404, 422) or refused | {name} >= set(requests):
                        raise ConnectionError(f"the server answers HTTP {status}")
                    else:  # one symbol that the vendor lacks must not stop the others
                        refused.add(name)
                        link.complain(f"the server answers HTTP {status} for {name}")
                await asyncio.sleep(max(started + period - monotonic(), 0))

    def _requests(self, link: Link) -> dict[str, str]:
        url = link.secrets.reveal_url(self.url)
        names = {name: quote(name, safe="") for name in link.vendor_names()}
        if "{id}" in url:
            return {name: url.replace("{id}", escaped) for name, escaped in names.items()}
        return {"": url.replace("{ids}", ",".join(names.values()))}


async def _get(session: "aiohttp.ClientSession", url: str) -> tuple[int, bytes]:
    # Following a redirect would send the secrets in the headers to its target.
    async with session.get(url, allow_redirects=False) as response:
        body = bytearray()
        async for block in response.content.iter_any():
            body += block
            if len(body) > LARGEST_MESSAGE:
                break
        wait = response.headers.get("Retry-After", "")
    if response.status in (429, 503) and wait.isdecimal():
        await asyncio.sleep(min(int(wait), _LONGEST_RETRY_AFTER))
    return response.status, bytes(body)


class _RepeatFilter:
    """Drops trades that an earlier poll returned. Counted as ticks, they would hide a frozen vendor."""

    def __init__(self) -> None:
        self._latest: dict[int, tuple[int, set[float]]] = {}  # by slot: the time, and the prices then

    def new_ticks(self, ticks: Ticks, now: int) -> Ticks:
        fresh = []
        for row in np.argsort(ticks.times, kind="stable").tolist():  # some vendors list the newest first
            slot, time, price = int(ticks.slots[row]), int(ticks.times[row]), float(ticks.prices[row])
            latest, prices = self._latest.get(slot, (0, set()))
            if time > latest or (time == latest and price not in prices):
                fresh.append(row)
                if time <= now + MINUTE:  # a bad future time must not block later ticks
                    self._latest[slot] = (time, {price} | prices if time == latest else {price})
        new = ticks.take(np.array(fresh, np.int64))
        return Ticks(new.slots, new.times, new.prices, ticks.unreadable)
