"""Parse queries and build responses: JSON with exact decimals, CSV, and errors with a remedy."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import msgspec
from aiohttp import web

from tickdex.engine.errors import InputError, TickdexError, suggest
from tickdex.publishers.csv_text import csv_text

log = logging.getLogger(__name__)

_Query = TypeVar("_Query", bound=msgspec.Struct)
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

encode = msgspec.json.Encoder(decimal_format="number").encode

_SAFETY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
        " worker-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


class NotFound(InputError):
    """The request is well formed, but names something that is not there."""


def reply(content: object, status: int = 200) -> web.Response:
    return web.Response(body=encode(content), status=status, content_type="application/json")


def download(
    name: str, rows: Iterable[Mapping[str, object]], columns: Sequence[str] | None = None
) -> web.Response:
    return attachment(name, csv_text(rows, columns).encode())


def attachment(name: str, table: bytes) -> web.Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return web.Response(body=table, content_type="text/csv", charset="utf-8", headers=headers)


def query(request: web.Request, kind: type[_Query]) -> _Query:
    known = kind.__struct_encode_fields__
    for name in request.query:
        if name not in known:
            raise InputError(f"unknown parameter {name!r}", suggest(name, known))
    try:
        return msgspec.convert(dict(request.query), kind, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"a parameter cannot be used: {error}", "/api/openapi.json describes it.") from None


@web.middleware
async def plain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        place = f"{error.origin}: " if error.origin else ""
        status = 404 if isinstance(error, NotFound) else 400
        return reply({"error": f"{place}{error.cause}", "remedy": error.remedy}, status)
    except (TickdexError, OSError) as error:
        return reply({"error": str(error)}, 503)
    except web.HTTPUnauthorized:
        answer = reply(
            {"error": "this needs the service's token", "remedy": "Send it as a bearer token."}, 401
        )
        answer.headers["WWW-Authenticate"] = "Bearer"
        return answer
    except web.HTTPClientError as error:
        cause = f"{request.method} {request.path}: {error.reason.lower()}"
        answer = reply({"error": cause, "remedy": "/api/openapi.json lists the routes."}, error.status)
        answer.headers.extend((name, value) for name, value in error.headers.items() if name == "Allow")
        return answer
    except Exception:
        log.exception("%s %r failed", request.method, request.path)
        return reply({"error": "the service failed to answer; see its log"}, 500)


async def add_safety_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _SAFETY_HEADERS.items():
        response.headers.setdefault(name, value)
