"""The HTTP routes of the service itself: health, metrics, the snapshot, and operators' commands."""

import asyncio
from collections.abc import Awaitable
from hmac import compare_digest
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import msgspec
import orjson
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from tickdex.engine.errors import InputError
from tickdex.publishers.messages import snapshot
from tickdex.service.closing.job import CloseRequest
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.web.responses import reply
from tickdex.store.models import Decision

if TYPE_CHECKING:
    from tickdex.service.app import Service

_T = TypeVar("_T")


class _Wanted(msgspec.Struct, forbid_unknown_fields=True):
    action: Literal["accept", "reject", "override", "disrupt", "resume"]
    operator: str
    reason: str
    subject: str = ""
    price: float | None = None


class Routes:
    def __init__(self, service: "Service") -> None:
        self._service = service

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._alive),
            web.get("/readyz", self._ready),
            web.get("/metrics", self._metrics),
            web.get("/api/snapshot", self._snapshot),
            web.get("/api/operations", self._operations),
            web.post("/api/close", self._close),
            web.post("/api/restate", self._restate),
            web.post("/api/decisions", self._decide),
        ]

    async def _alive(self, request: web.Request) -> web.Response:
        return reply({"alive": True})

    async def _ready(self, request: web.Request) -> web.Response:
        ready = self._service.ready
        return reply({"ready": ready}, 200 if ready else 503)

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(
            body=self._service.metrics.text(), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    async def _snapshot(self, request: web.Request) -> web.Response:
        level_cache = self._service.level_cache
        state = (level_cache.newest(), level_cache.listings, level_cache.simulated, self._service.clock.now())
        body = await asyncio.to_thread(lambda: orjson.dumps(snapshot(*state)))
        return web.Response(body=body, content_type="application/json")

    async def _operations(self, request: web.Request) -> web.Response:
        return reply(self._service.watch.report())

    async def _close(self, request: web.Request) -> web.Response:
        return await self._carry_out(self._service.close(await self._command(request, CloseRequest)))

    async def _restate(self, request: web.Request) -> web.Response:
        return await self._carry_out(self._service.restate(await self._command(request, RestateRequest)))

    async def _decide(self, request: web.Request) -> web.Response:
        wanted = await self._command(request, _Wanted)
        decision = Decision(0, wanted.action, wanted.subject, wanted.operator, wanted.reason, wanted.price)
        return await self._carry_out(self._service.decide(decision))

    async def _command(self, request: web.Request, kind: type[_T]) -> _T:
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        if not compare_digest(offered, f"Bearer {self._service.token}".encode()):
            raise web.HTTPUnauthorized
        try:
            command = msgspec.json.decode(await request.read() or b"{}", type=kind)
        except msgspec.DecodeError as error:
            raise InputError(f"the request cannot be read: {error}", "Send a JSON object.") from None
        await self._service.started.wait()
        return command

    async def _carry_out(self, command: Awaitable[Any]) -> web.Response:
        """A client that hangs up does not stop a command half way."""
        return reply(await asyncio.shield(command))
