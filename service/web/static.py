"""The dashboard's files and the API documents, from the installed package."""

from collections.abc import Iterator
from hashlib import sha256
from importlib.resources import files
from importlib.resources.abc import Traversable

from aiohttp import web

from tickdex.service.web.responses import Handler

# `mimetypes` is not used: on Windows it reads the registry, which can map scripts to text/plain.
_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "json": "application/json",
    "svg": "image/svg+xml",
    "txt": "text/plain",
}


def static_routes() -> Iterator[web.RouteDef]:
    """One route for each file, so that no part of a request is ever used as a file path."""
    dashboard, specs = (files("tickdex.publishers") / name for name in ("dashboard", "specs"))
    yield web.get("/", _file_handler(dashboard / "index.html"))
    yield from _folder_routes("/static", dashboard)
    yield from _folder_routes("/api", specs)


def _folder_routes(route: str, folder: Traversable) -> Iterator[web.RouteDef]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _folder_routes(f"{route}/{entry.name}", entry)
        elif entry.name.rpartition(".")[2] in _TYPES:
            yield web.get(f"{route}/{entry.name}", _file_handler(entry))


def _file_handler(file: Traversable) -> Handler:
    body, kind = file.read_bytes(), _TYPES[file.name.rpartition(".")[2]]
    headers = {"ETag": f'"{sha256(body).hexdigest()[:16]}"'}

    async def send(request: web.Request) -> web.Response:
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=headers)

    return send
