"""What a state folder shows of its record, outside the record itself."""

import logging
from contextlib import suppress
from pathlib import Path
from zlib import crc32

from filelock import FileLock, Timeout

from tickdex.store.journal import extents
from tickdex.store.journal_format import TICKS, Frame, frames
from tickdex.store.paths import StatePaths

log = logging.getLogger(__name__)


def count_file(record: Path) -> Path:
    return record.with_suffix(".count")


def wal_size(record: Path) -> int:
    return file_size(record.with_name(f"{record.name}-wal")) or 0


def file_size(path: Path) -> int | None:
    with suppress(FileNotFoundError):
        return path.stat().st_size
    return None


def read_count(record: Path) -> tuple[int, int]:
    """The record has had at least this many closes and decisions. A torn file says nothing."""
    with suppress(FileNotFoundError, ValueError, IndexError):
        text = count_file(record).read_bytes()
        closes, decisions = int(text.split()[0]), int(text.split()[2])
        if text == _count_text(closes, decisions):
            return closes, decisions
    return 0, 0


def write_count(record: Path, closes: int, decisions: int) -> None:
    """Call it after the commit. The count may then lag behind the record, but is never ahead of it."""
    path = count_file(record)
    try:
        with path.open("r+b" if path.exists() else "wb") as file:
            file.write(_count_text(closes, decisions))
            file.truncate()
    except OSError as error:
        log.warning("%s cannot be written: %s", path, error.strerror)


def trace_of(record: Path) -> str | None:
    """A file that is only ever written once there is a record."""
    paths = StatePaths(record.parent.parent)
    for path, _ in extents(paths.journal):
        if any(isinstance(frame, Frame) and frame.kind == TICKS for _, frame in frames(path)):
            return str(path)
    for path in paths.eod.glob("*/*.csv"):
        return str(path)
    if any(read_count(record)):
        return str(count_file(record))
    if wal_size(record) and not file_size(record):  # SQLite would delete it
        return f"{record}-wal"
    return None


def is_served(record: Path) -> bool:
    """Whether a service runs on it. A new owner of the state folder has removed the last one's endpoint."""
    paths = StatePaths(record.parent.parent)
    if not paths.endpoint.exists():
        return False
    with suppress(Timeout), FileLock(paths.lock, timeout=0):
        return False
    return True


def _count_text(closes: int, decisions: int) -> bytes:
    text = b"%d closes %d decisions" % (closes, decisions)
    return b"%s %08x\n" % (text, crc32(text))
