"""All that the service offers over HTTP."""

from typing import TYPE_CHECKING

from aiohttp import web

from tickdex.service.web.indices import IndexRoutes
from tickdex.service.web.operations import Routes
from tickdex.service.web.responses import add_safety_headers, plain_errors
from tickdex.service.web.sse import LevelStream
from tickdex.service.web.static import static_routes

if TYPE_CHECKING:
    from tickdex.service.app import Service


def application(service: "Service") -> web.Application:
    indices, stream = IndexRoutes(service), LevelStream(service)
    app = web.Application(middlewares=[plain_errors])
    app.add_routes([*Routes(service).table(), *indices.table(), *stream.table(), *static_routes()])
    app.on_response_prepare.append(add_safety_headers)
    app.on_shutdown.append(stream.end)
    app.on_cleanup.append(indices.end)
    return app
