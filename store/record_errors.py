"""How the record fails: for a while, as on a full disk, or for good, because it is damaged."""

import sqlite3
from pathlib import Path
from types import TracebackType

from tickdex.engine.errors import InputError, Origin, TickdexError

_RESTORE = (
    "Stop the service and move the state folder aside. Then put the `state` folder of a `tickdex backup` in"
    " its place; or, in a cluster, start this node with an empty one, which it fills from the other nodes."
)
_AFRESH = " To start afresh on purpose, and publish every close anew as revision 1, put nothing in its place."
# The statements are fixed, so a plain SQLITE_ERROR means that a table or column has gone.
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class RecordError(TickdexError):
    """The record could not be read or written. Whatever was being stored is not."""


class DamagedRecord(InputError):
    """The record is not as it was written. Trying again does not help."""


class Mismatch(Exception):
    """Damage, as found by code that does not know the file's name."""


def damaged(path: Path, cause: str) -> DamagedRecord:
    return DamagedRecord(f"the record is damaged: {cause}", _RESTORE, Origin(str(path)))


def lost(path: Path, state: str, trace: str) -> DamagedRecord:
    cause = f"the record is {state}, but {trace} shows that there was one"
    return DamagedRecord(cause, _RESTORE + _AFRESH, Origin(str(path)))


def is_damage(error: BaseException | None) -> bool:
    if isinstance(error, sqlite3.Error):
        code = getattr(error, "sqlite_errorcode", None)
        if code is None:  # raised by Python's module, which does so for text that is not UTF-8
            return isinstance(error, sqlite3.OperationalError)
        return code & 0xFF in _DAMAGE_CODES
    return isinstance(error, Mismatch | UnicodeDecodeError)


class RecordErrorContext:
    """Turns what goes wrong inside it into a `DamagedRecord` or a `RecordError`."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None:
            return
        if is_damage(error):
            raise damaged(self._path, str(error)) from None
        if isinstance(error, sqlite3.Error | OSError):
            raise RecordError(f"the record {self._path} cannot be used: {error}") from None
