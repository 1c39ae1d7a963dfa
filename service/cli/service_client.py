"""Carry out a command on the running service if there is one, and otherwise directly on the record."""

import http.client
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from tickdex.engine.errors import InputError, TickdexError
from tickdex.service.workspace.lock import InUse, ServiceEndpoint, locked, read_endpoint

_T = TypeVar("_T")
# A service that holds the lock may still be reading its tables.
_LOCK_TIMEOUT = 120.0


def run_command(path: Path, route: str, command: object, kind: type[_T], offline: Callable[[], _T]) -> _T:
    """With no service, `offline` runs instead, with the state folder locked."""
    deadline = time.monotonic() + _LOCK_TIMEOUT
    while True:
        try:
            with locked(path):
                return offline()
        except InUse:
            if service := read_endpoint(path):
                return _send(service, route, command, kind)
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def _send(service: ServiceEndpoint, route: str, command: object, kind: type[_T]) -> _T:
    headers = {"Authorization": f"Bearer {service.token}", "Content-Type": "application/json"}
    try:
        with closing(http.client.HTTPConnection(urlsplit(service.url).netloc)) as connection:
            connection.request("POST", route, msgspec.json.encode(command), headers)
            response = connection.getresponse()
            body = response.read()
    except (OSError, http.client.HTTPException) as error:
        raise TickdexError(
            f"the service at {service.url} did not answer ({error}); see its log, then try again"
        ) from None
    if response.status == 200:
        return msgspec.json.decode(body, type=kind)
    problem = (
        msgspec.json.decode(body)
        if body.startswith(b"{")
        else {"error": f"the service failed: {response.reason}"}
    )
    if response.status == 400:
        raise InputError(problem["error"], problem["remedy"])
    raise TickdexError(problem["error"])
