"""The routes for operators' commands, which need the service's token."""

import asyncio
from collections.abc import Awaitable, Callable
from hmac import compare_digest
from typing import Any

import msgspec
from aiohttp import web

from tickdex.engine.errors import InputError
from tickdex.feeds.decoding.values import time_of
from tickdex.service.closing.requests import Approval, CloseRequest
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.web.responses import Handler, reply
from tickdex.service.web.server import RouteGroup
from tickdex.store.models import Action, Decision


class _DecisionRequest(msgspec.Struct, forbid_unknown_fields=True):
    action: Action
    operator: str
    reason: str
    subject: str = ""
    price: float | None = None
    tick_time: str | None = None

    def decision(self) -> Decision:
        time = time_of(self.tick_time)
        if self.tick_time is not None and time is None:
            raise InputError(f"{self.tick_time!r} is no time", "Write it like 2024-06-04T09:30:00.250Z.")
        return Decision(
            0, self.action, self.subject, self.operator, self.reason, self.price, time or msgspec.UNSET
        )


class _Nothing(msgspec.Struct, forbid_unknown_fields=True):
    pass


async def _confirm(request: _Nothing) -> object:
    """Lets the dashboard try a token without commanding anything."""
    return {"valid": True}


class CommandRoutes(RouteGroup):
    def __init__(
        self,
        token: str,
        started: asyncio.Event,
        close: Callable[[CloseRequest], Awaitable[object]],
        restate: Callable[[RestateRequest], Awaitable[object]],
        decide: Callable[[Decision], Awaitable[object]],
    ) -> None:
        self._token, self._started = token, started
        self._routes = {
            "/api/token": self._handler(_Nothing, _confirm),
            "/api/close": self._handler(CloseRequest, close),
            "/api/approve": self._handler(Approval, close),
            "/api/restate": self._handler(RestateRequest, restate),
            "/api/decisions": self._handler(_DecisionRequest, lambda request: decide(request.decision())),
        }

    def add_to(self, app: web.Application) -> None:
        for route, handler in self._routes.items():
            app.router.add_post(route, handler)

    def _handler(self, kind: type, run: Callable[[Any], Awaitable[object]]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            offered = request.headers.get("Authorization", "").encode(errors="replace")
            if not compare_digest(offered, f"Bearer {self._token}".encode()):
                raise web.HTTPUnauthorized
            try:
                command: object = msgspec.json.decode(await request.read() or b"{}", type=kind)
            except msgspec.DecodeError as error:
                raise InputError(f"the request cannot be read: {error}", "Send a JSON object.") from None
            await self._started.wait()
            # Shielded, so that a client that hangs up does not stop a command half way.
            return reply(await asyncio.shield(run(command)))

        return handle
