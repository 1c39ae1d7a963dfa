"""Levels as Server-Sent Events.

A stream polls the level cache a few times a second. That adds no work to a tick, and nothing piles up
for a browser that has stopped reading.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import orjson
from aiohttp import web

from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.live.dtypes import NO_LEVEL, STATUS_LABELS, Rows
from tickdex.engine.numbers import Floats
from tickdex.engine.times import EPOCH_ORDINAL, MILLISECOND, iso
from tickdex.publishers.level_cache import LevelCache
from tickdex.publishers.messages import Listing
from tickdex.service.clock import Clock
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.web.serializers import heading
from tickdex.service.web.server import RouteGroup

SHORTEST_PAUSE, _LONGEST_PAUSE = 0.25, 1.0  # seconds
_LEVELS_PER_SECOND = 4000


class LevelStream(RouteGroup):
    def __init__(
        self,
        level_cache: LevelCache,
        index_store: IndexStore,
        clock: Clock,
        started: asyncio.Event,
        alert_count: Callable[[], int],
    ) -> None:
        self._level_cache, self._index_store, self._clock = level_cache, index_store, clock
        self._started, self._alert_count = started, alert_count
        self._ended = asyncio.Event()

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/api/stream", self._stream, allow_head=False)
        app.on_shutdown.append(self._end)

    async def _end(self, app: web.Application) -> None:
        self._ended.set()

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        # The second header keeps nginx from holding events back.
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        with suppress(ConnectionError):
            await response.prepare(request)
            while not self._ended.is_set():
                await self._follow(response, self._level_cache.listings)
        return response

    async def _follow(self, response: web.StreamResponse, listings: Sequence[Listing]) -> None:
        """Until the list of indices changes, and their numbers with it."""
        level_cache = self._level_cache
        graph = self._index_store.workspace.dependencies
        await response.write(await asyncio.to_thread(_indices_event, listings, graph, level_cache.simulated))
        scales = 10.0 ** np.array([listing.places for listing in listings])
        sent = np.zeros(len(listings), np.int64)
        while level_cache.listings is listings and not self._ended.is_set():
            levels = level_cache.levels[level_cache.levels["seq"] > sent]
            sent[levels["index"]] = levels["seq"]
            state = {
                "time": iso(self._clock.now()),
                "started": self._started.is_set(),
                "alerts": self._alert_count(),
            }
            await response.write(_event("levels", state | {"levels": _columns(levels, scales)}))
            with suppress(TimeoutError):
                pause = min(max(len(levels) / _LEVELS_PER_SECOND, SHORTEST_PAUSE), _LONGEST_PAUSE)
                await asyncio.wait_for(self._ended.wait(), pause)


def _indices_event(listings: Sequence[Listing], graph: DependencyGraph, simulated: bool) -> bytes:
    indices = [
        heading(listing, graph.rulebooks.get(listing.id), graph)
        | {"provisional_day": listing.provisional_day - EPOCH_ORDINAL if listing.provisional_day else None}
        for listing in listings
    ]
    return _event("indices", {"simulated": simulated, "statuses": STATUS_LABELS, "indices": indices})


def _columns(levels: Rows, scales: Floats) -> dict[str, Any]:
    scale, single = scales[levels["index"]], levels["open"] == NO_LEVEL
    return {
        "number": levels["index"].copy(),
        "status": levels["status"].copy(),
        "day": levels["day"] - EPOCH_ORDINAL,
        "time": levels["time"] // MILLISECOND,
        "level": levels["level"] / scale,
        "previous_close": np.where(levels["previous"] == NO_LEVEL, np.nan, levels["previous"] / scale),
        **{name: np.where(single, levels["level"], levels[name]) / scale for name in ("open", "high", "low")},
    }


def _event(name: str, content: object) -> bytes:
    data = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return b"event: %s\ndata: %s\n\n" % (name.encode(), data)
