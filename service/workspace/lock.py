"""The lock on a workspace's state, and the file that tells commands where its service listens."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
from filelock import FileLock, Timeout

from tickdex.engine.errors import TickdexError
from tickdex.store.paths import StatePaths


class InUse(TickdexError):
    pass


class ServiceEndpoint(msgspec.Struct):
    url: str
    token: str
    pid: int


@contextmanager
def locked(workspace: Path, timeout: float = 0.0) -> Iterator[Path]:
    """Own the state folder. The system releases the lock when the process ends, even by kill -9."""
    state = StatePaths(workspace).folder
    state.mkdir(exist_ok=True)
    lock = FileLock(StatePaths(workspace).lock)
    try:
        lock.acquire(timeout=timeout)
    except Timeout:
        other = read_endpoint(workspace)
        owner = f"the service at {other.url} (process {other.pid})" if other else "another tickdex"
        raise InUse(f"{state} is in use by {owner}; a state folder serves only one") from None
    try:
        StatePaths(workspace).endpoint.unlink(missing_ok=True)
        yield state
    finally:
        StatePaths(workspace).endpoint.unlink(missing_ok=True)
        lock.release()


def identity(workspace: Path) -> str:
    """Text that stays the same from run to run, and differs for a copy. Empty if it cannot be stored."""
    path = StatePaths(workspace).folder / "identity"
    try:
        if not (path.exists() and path.stat().st_size):
            path.write_text(secrets.token_hex(16))
        return f"{path.read_text(errors='replace')} {workspace.resolve()}"
    except OSError:
        return ""


def write_endpoint(workspace: Path, url: str, token: str) -> None:
    """Only the service's own user can read the token, and so command it."""
    file = os.open(StatePaths(workspace).endpoint, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    with os.fdopen(file, "wb") as endpoint:
        endpoint.write(msgspec.json.encode(ServiceEndpoint(url, token, os.getpid())))


def read_endpoint(workspace: Path) -> ServiceEndpoint | None:
    with suppress(OSError, msgspec.DecodeError):
        return msgspec.json.decode(StatePaths(workspace).endpoint.read_bytes(), type=ServiceEndpoint)
    return None
