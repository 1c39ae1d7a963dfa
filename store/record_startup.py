"""Open the record: refuse one that is lost, foreign or too new, and create or upgrade it for a writer."""

import logging
import sqlite3
from pathlib import Path

from tickdex.engine.errors import InputError, Origin
from tickdex.store import record_format_1
from tickdex.store.record_connections import RecordConnections
from tickdex.store.record_errors import Mismatch, lost
from tickdex.store.record_format import APPLICATION, VERSION, create_tables
from tickdex.store.record_reader import RecordReader
from tickdex.store.record_traces import count_file, file_size, is_served, read_count, trace_of, wal_size

log = logging.getLogger(__name__)

_PAGE = 4096
_HEADER = """SELECT user_version, application_id, page_size, (SELECT count(*) FROM sqlite_master)
    FROM pragma_user_version, pragma_application_id, pragma_page_size"""


def format_of(path: Path, connections: RecordConnections) -> int:
    """0 if no record has been completed yet. This changes nothing."""
    found = _inspect(path, connections)
    if isinstance(found, str) and (trace := trace_of(path)):
        found = _inspect(path, connections)  # a first start may have made the record and its trace meanwhile
        if isinstance(found, str):
            raise lost(path, found, trace)
    if found == "not a database":
        raise Mismatch("it is not a database")
    return 0 if isinstance(found, str) else found


def check_count(path: Path, counted: tuple[int, int], reader: RecordReader) -> None:
    """`counted` must be read before the reader's snapshot begins."""
    for name, before, now in zip(("closes", "decisions"), counted, reader.size(), strict=True):
        if now < before:
            raise Mismatch(
                f"it has {now} {name}, but {count_file(path).name} shows that it had {before}, so it is an"
                f" older copy, or {path.name}-wal was lost"
            )


def make_current(path: Path, connections: RecordConnections) -> None:
    """Each step is one transaction, so a kill leaves the record as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    connections.close()  # a connection of ours would hold up another process's upgrade
    with connections.locked():
        version = format_of(path, connections)
        if version == 0:
            connections.close()
            with connections.transaction(create=True) as database:
                create_tables(database)
        elif version == 1:
            _upgrade(path, connections)


def _upgrade(path: Path, connections: RecordConnections) -> None:
    check_count(path, read_count(path), record_format_1.Format1Reader(connections.reader()))
    if is_served(path) or not connections.is_unused():
        raise InputError(
            f"the record has to be upgraded to format {VERSION}, but another program has it open",
            "Stop that program, which may be an older tickdex, and try again.",
            Origin(str(path)),
        )
    log.warning("upgrading %s to format %d; older versions of tickdex cannot read that", path, VERSION)
    with connections.transaction() as database:
        record_format_1.upgrade(database)
    with connections.writer() as database:
        try:
            database.execute("VACUUM")
            database.execute("PRAGMA wal_checkpoint(PASSIVE)")
        except sqlite3.OperationalError as error:
            log.warning("%s is upgraded, but not shrunk (%s); new closes will use the room", path, error)


def _inspect(path: Path, connections: RecordConnections) -> int | str:
    """The format, or what is there instead of a record."""
    # Only SQLite may open the file: closing any other handle would release this process's locks on it.
    if not (size := file_size(path)):
        return "missing" if size is None else "empty"
    try:
        ((version, application, page, tables),) = connections.reader().execute(_HEADER)
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", None)
        if code == sqlite3.SQLITE_NOTADB:
            return "not a database"
        if code == sqlite3.SQLITE_READONLY_ROLLBACK and size <= _PAGE:  # killed in its very first write
            return "empty"
        raise
    if not tables:
        return "empty"
    origin = Origin(str(path))
    if application != APPLICATION:
        raise InputError("this is not a tickdex record", "Move it out of the state folder.", origin)
    if version > VERSION:
        cause = f"this record has format {version}; up to {VERSION} is known"
        raise InputError(cause, "Upgrade tickdex.", origin)
    if version < 1:
        raise Mismatch("it has lost the number of its format")
    if size % page and not wal_size(path):  # SQLite itself notices only whole pages that are missing
        raise Mismatch("its file is cut short")
    return int(version)
