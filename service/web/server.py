"""The HTTP application, put together from groups of routes."""

from abc import ABC, abstractmethod

from aiohttp import web

from tickdex.service.web.responses import add_safety_headers, plain_errors
from tickdex.service.web.static import static_routes


class RouteGroup(ABC):
    @abstractmethod
    def add_to(self, app: web.Application) -> None:
        """Add its routes, and whatever must run when the application ends."""


def application(*groups: RouteGroup) -> web.Application:
    app = web.Application(middlewares=[plain_errors])
    for group in groups:
        group.add_to(app)
    app.add_routes(static_routes())
    app.on_response_prepare.append(add_safety_headers)
    return app
