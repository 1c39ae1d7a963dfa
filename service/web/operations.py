"""The routes for watching the service: health, metrics, the snapshot and the operations view."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial

import orjson
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from tickdex.publishers.level_cache import LevelCache
from tickdex.publishers.messages import snapshot
from tickdex.publishers.metrics import Metrics
from tickdex.service.clock import Clock
from tickdex.service.monitoring.health import HealthMonitor
from tickdex.service.web.responses import reply
from tickdex.service.web.server import RouteGroup


class OperationRoutes(RouteGroup):
    def __init__(
        self,
        health: HealthMonitor,
        metrics: Metrics,
        level_cache: LevelCache,
        clock: Clock,
        views: Mapping[str, Callable[[], object]],
    ) -> None:
        """`views` are further routes, each with what gives its JSON."""
        self._health, self._metrics, self._level_cache, self._clock = health, metrics, level_cache, clock
        self._views = {"/healthz": lambda: {"alive": True}, "/api/operations": health.report, **views}

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/readyz", self._ready)
        app.router.add_get("/metrics", self._scrape)
        app.router.add_get("/api/snapshot", self._snapshot)
        for route, view in self._views.items():
            app.router.add_get(route, partial(_show, view))

    async def _ready(self, request: web.Request) -> web.Response:
        ready = self._health.is_ready()
        return reply({"ready": ready}, 200 if ready else 503)

    async def _scrape(self, request: web.Request) -> web.Response:
        return web.Response(body=self._metrics.text(), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _snapshot(self, request: web.Request) -> web.Response:
        cache = self._level_cache
        now = (cache.newest(), cache.listings, cache.simulated, self._clock.now())
        body = await asyncio.to_thread(lambda: orjson.dumps(snapshot(*now)))
        return web.Response(body=body, content_type="application/json")


async def _show(view: Callable[[], object], request: web.Request) -> web.Response:
    return reply(view())
