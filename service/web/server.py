"""The HTTP application, put together from groups of routes."""

import re
from abc import ABC, abstractmethod

from aiohttp import web
from aiohttp.typedefs import Middleware

from tickdex.service.web.responses import Handler, add_safety_headers, plain_errors, reply
from tickdex.service.web.static import static_routes
from tickdex.service.workspace.settings import Address, HttpSettings


class RouteGroup(ABC):
    @abstractmethod
    def add_to(self, app: web.Application) -> None:
        """Add its routes, and whatever must run when the application ends."""


def application(settings: HttpSettings, *groups: RouteGroup) -> web.Application:
    app = web.Application(middlewares=[*_host_check(settings), plain_errors])
    for group in groups:
        group.add_to(app)
    app.add_routes(static_routes())
    app.on_response_prepare.append(add_safety_headers)
    return app


def _host_check(settings: HttpSettings) -> list[Middleware]:
    """A web page can point its own name at this machine, and would then read whatever is served here."""
    loopback, allowed = Address.parse(settings.listen).is_loopback, set(map(_name, settings.hosts))

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        name = _name(request.headers.get("Host", "localhost"))
        if name in allowed or name.endswith(".localhost") or Address(name, 0).reachable.is_loopback:
            return await handler(request)
        remedy = "Behind a proxy, list its name in http.hosts."
        return reply({"error": f"this service does not answer to the host {name!r}", "remedy": remedy}, 403)

    return [check] if (loopback or allowed) and "*" not in allowed else []


def _name(host: str) -> str:
    return re.sub(r":\d*$", "", host).strip("[]").removesuffix(".").lower()
