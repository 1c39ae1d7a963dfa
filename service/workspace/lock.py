"""The lock on a workspace's state, and the note that tells commands where its service listens."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
from filelock import FileLock, Timeout

from tickdex.engine.errors import TickdexError


class InUse(TickdexError):
    pass


class ServiceEndpoint(msgspec.Struct):
    url: str
    token: str
    pid: int


@contextmanager
def locked(workspace: Path, patience: float = 0.0) -> Iterator[Path]:
    """Own the state folder. The system lets go of the lock when a process dies, however it does."""
    state = workspace / "state"
    state.mkdir(exist_ok=True)
    lock = FileLock(state / "lock")
    try:
        lock.acquire(timeout=patience)
    except Timeout:
        other = read_endpoint(workspace)
        owner = f"the service at {other.url} (process {other.pid})" if other else "another tickdex"
        raise InUse(f"{state} is in use by {owner}; a state folder serves only one") from None
    try:
        _endpoint_file(workspace).unlink(missing_ok=True)
        yield state
    finally:
        _endpoint_file(workspace).unlink(missing_ok=True)
        lock.release()


def write_endpoint(workspace: Path, url: str, token: str) -> None:
    """Only the service's own user can read the token, and so command it."""
    file = os.open(_endpoint_file(workspace), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    with os.fdopen(file, "wb") as note:
        note.write(msgspec.json.encode(ServiceEndpoint(url, token, os.getpid())))


def read_endpoint(workspace: Path) -> ServiceEndpoint | None:
    with suppress(OSError, msgspec.DecodeError):
        return msgspec.json.decode(_endpoint_file(workspace).read_bytes(), type=ServiceEndpoint)
    return None


def _endpoint_file(workspace: Path) -> Path:
    return workspace / "state" / "service.json"
