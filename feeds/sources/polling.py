"""Ticks from polling a vendor's HTTP service."""

import asyncio
from collections import deque
from time import monotonic
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import msgspec
import numpy as np

from tickdex.engine.ticks import Ticks
from tickdex.engine.times import MINUTE
from tickdex.feeds.decoding.json_split import LARGEST_MESSAGE
from tickdex.feeds.sources.link import Link, seconds
from tickdex.feeds.sources.pace import RequestPace
from tickdex.feeds.sources.vendor_settings import check_url
from tickdex.feeds.sources.web import WebFeed

if TYPE_CHECKING:
    import aiohttp

_LONGEST_RETRY_AFTER = 900  # seconds
_PAUSE_AFTER_REFUSAL = 0.5  # seconds, and as much more each time
_TOO_MANY = 429
_MOST_REFUSALS = 5  # in a row, before the feed counts as down


class PollingFeed(WebFeed, frozen=True, kw_only=True):
    """A URL with {id} is requested once per instrument; {ids} becomes a comma-separated list of them all."""

    every: str = "5s"
    rate: Annotated[float, msgspec.Meta(gt=0)] = 25  # the most requests in a second

    def __post_init__(self) -> None:
        super().__post_init__()
        check_url(self.url, "http", "https")
        seconds(self.every, "every")

    @property
    def usual_silence(self) -> float:
        return max(super().usual_silence, 3 * seconds(self.every, "every"))

    async def run(self, link: Link) -> None:
        decode, period = link.decoder(self.mapping), seconds(self.every, "every")
        repeats = link.memory.setdefault(
            "repeats", _RepeatFilter(bool(self.mapping and self.mapping.time == "$now"))
        )
        pace = link.memory.setdefault("pace", RequestPace(self.rate))
        left: deque[str] = link.memory.setdefault("left", deque())  # so that a round goes on after a failure
        refused: set[str] = set()
        async with self._session(link) as session:
            while True:
                started, requests = monotonic(), self._requests(link)
                left.extend(() if left else requests)
                while left:
                    if (name := left.popleft()) not in requests:
                        continue
                    status, body = await _get_paced(session, requests[name], pace, bool(name))
                    if status == 200:
                        link.connected()
                        refused.discard(name)
                        link.faults.withdraw(name)
                        await link.emit(repeats.new_ticks(decode(body, name), link.context.clock.now()))
                    elif not name or status not in (400, 404, 422) or refused | {name} >= set(requests):
                        left.extendleft([name] if status == _TOO_MANY else ())
                        raise ConnectionError(f"the server answers HTTP {status}")
                    else:  # one symbol that the vendor lacks must not stop the others
                        refused.add(name)
                        link.complain(f"the server answers HTTP {status} for {name}", name)
                await asyncio.sleep(max(started + period - monotonic(), 0))

    def _requests(self, link: Link) -> dict[str, str]:
        url = link.secrets.reveal_url(self.url)
        names = {name: quote(name, safe="") for name in link.vendor_names()}
        if "{id}" in url:
            return {name: url.replace("{id}", escaped) for name, escaped in names.items()}
        return {"": url.replace("{ids}", ",".join(names.values()))}


async def _get_paced(
    session: "aiohttp.ClientSession", url: str, pace: RequestPace, retries: bool
) -> tuple[int, bytes]:
    for attempt in range(_MOST_REFUSALS if retries else 1):
        await pace.wait()
        status, body = await _get(session, url)
        if status != _TOO_MANY:
            pace.speed_up()
            break
        if not attempt:
            pace.slow_down()
        await asyncio.sleep(_PAUSE_AFTER_REFUSAL * attempt)
    return status, body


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

    def __init__(self, timeless: bool) -> None:
        """`timeless` ticks are stamped on arrival, so only a change of price is news."""
        self._timeless = timeless
        self._latest: dict[int, tuple[int, set[float]]] = {}  # by slot: the time, and the prices then

    def new_ticks(self, ticks: Ticks, now: int) -> Ticks:
        fresh = []
        for row in np.argsort(ticks.times, kind="stable").tolist():  # some vendors list the newest first
            slot, time, price = int(ticks.slots[row]), int(ticks.times[row]), float(ticks.prices[row])
            latest, prices = self._latest.get(slot, (0, set()))
            if price not in prices if self._timeless or time == latest else time > latest:
                fresh.append(row)
                if time <= now + MINUTE:  # a bad future time must not block later ticks
                    self._latest[slot] = (time, {price} | prices if time == latest else {price})
        return ticks.keep(np.array(fresh, np.int64))
