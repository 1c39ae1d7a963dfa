"""Levels as Server-Sent Events.

A stream looks at the board a few times a second and is told of nothing, so it costs a tick no work, and
nothing piles up for a browser that has stopped reading.
"""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson
from aiohttp import web

from tickdex.engine.live.dtypes import NO_LEVEL, STATUS_LABELS, Rows
from tickdex.engine.numbers import Floats
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import EPOCH_ORDINAL, MILLISECOND, iso
from tickdex.publishers.messages import Listing
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.web.serializers import heading

if TYPE_CHECKING:
    from tickdex.service.app import Service

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.25, 1.0  # seconds
_LEVELS_PER_SECOND = 4000


class LevelStream:
    def __init__(self, service: "Service") -> None:
        self._service = service
        self._ended = asyncio.Event()

    def table(self) -> list[web.RouteDef]:
        return [web.get("/api/stream", self._stream, allow_head=False)]

    async def end(self, app: web.Application) -> None:
        self._ended.set()

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        # The second header keeps nginx from holding events back.
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        with suppress(ConnectionError):
            await response.prepare(request)
            while not self._ended.is_set():
                await self._follow(response, self._service.level_cache.listings)
        return response

    async def _follow(self, response: web.StreamResponse, listings: Sequence[Listing]) -> None:
        """Until the list of indices changes, and their numbers with it."""
        service, level_cache = self._service, self._service.level_cache
        rulebooks = service.index_store.workspace.rulebooks
        await response.write(
            await asyncio.to_thread(_indices_event, listings, rulebooks, level_cache.simulated)
        )
        scales = 10.0 ** np.array([listing.places for listing in listings])
        sent = np.zeros(len(listings), np.int64)
        while level_cache.listings is listings and not self._ended.is_set():
            levels = level_cache.levels[level_cache.levels["seq"] > sent]
            sent[levels["index"]] = levels["seq"]
            state = {
                "time": iso(service.clock.now()),
                "started": service.started.is_set(),
                "alerts": len([*service.watch.alerts(), *still_disrupted(service.processor.disruptions)]),
            }
            await response.write(_event("levels", state | {"levels": _columns(levels, scales)}))
            with suppress(TimeoutError):
                pause = min(max(len(levels) / _LEVELS_PER_SECOND, _SHORTEST_PAUSE), _LONGEST_PAUSE)
                await asyncio.wait_for(self._ended.wait(), pause)


def _indices_event(listings: Sequence[Listing], rulebooks: Mapping[str, Rulebook], simulated: bool) -> bytes:
    indices = [heading(listing, rulebooks.get(listing.id)) for listing in listings]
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
