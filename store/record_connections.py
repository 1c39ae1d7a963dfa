"""The connections to the record: one for each thread that reads, and one that writes.

SQLite before 3.51.3 can lose a commit if one connection writes while another checkpoints (its "WAL-reset
bug"). Here a connection that can do either is used only under the file's write lock, which is held across
threads and processes. Checkpoints happen within a commit or on closing, so the lock covers them too.
All other connections are read-only, never checkpoint, and take no lock of ours.
"""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from weakref import WeakValueDictionary

from filelock import FileLock

from tickdex.store.record_errors import Mismatch, RecordError, RecordErrorContext

_TIMEOUT = 30  # seconds
_UNUSED_TIMEOUT = 5
_WAL_LIMIT = 64 << 20  # bytes that the write-ahead log keeps after a large transaction


class _WriteLock:
    """Threads queue on the first lock, so that only other processes have to poll for the second."""

    def __init__(self, path: Path) -> None:
        self.threads = threading.RLock()
        self.processes = FileLock(f"{path}.lock")


_locks: WeakValueDictionary[Path, _WriteLock] = WeakValueDictionary()
_locks_guard = threading.Lock()


class RecordConnections:
    def __init__(self, path: Path, read_only: bool) -> None:
        self.errors = RecordErrorContext(path)
        self._path, self._read_only = path.resolve(), read_only
        self._local = threading.local()
        self._readers: list[sqlite3.Connection] = []
        self._writer: sqlite3.Connection | None = None
        self._inode = 0
        with _locks_guard:
            self._lock = _locks.setdefault(self._path, _WriteLock(self._path))

    def reader(self) -> sqlite3.Connection:
        if not hasattr(self._local, "database"):
            self._local.database = self._connect("ro")
            self._readers.append(self._local.database)
        database: sqlite3.Connection = self._local.database
        return database

    @contextmanager
    def locked(self) -> Iterator[None]:
        if self._read_only:
            raise RecordError(f"the record {self._path} is open only for reading")
        with self.errors, self._lock.threads, self._lock.processes:
            yield

    @contextmanager
    def writer(self, create: bool = False) -> Iterator[sqlite3.Connection]:
        with self.locked():
            if self._writer is None:
                database = self._connect("rwc" if create else "rw")
                try:
                    for pragma in ("synchronous = FULL", "journal_mode = WAL", "secure_delete = OFF"):
                        database.execute(f"PRAGMA {pragma}")
                    database.execute(f"PRAGMA journal_size_limit = {_WAL_LIMIT}")
                    self._inode = self._path.stat().st_ino
                except BaseException:
                    database.close()
                    raise
                self._writer = database
            self._check_file()
            yield self._writer

    @contextmanager
    def transaction(self, create: bool = False) -> Iterator[sqlite3.Connection]:
        with self.writer(create) as database, database:
            database.execute("BEGIN IMMEDIATE")
            yield database

    def is_unused(self) -> bool:
        """Whether all other connections to the file, in any process, end within a few seconds."""
        self.close()
        with self.locked(), closing(self._connect("rw", _UNUSED_TIMEOUT)) as database:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            try:
                database.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY:
                    return False
                raise
            return True

    def close(self) -> None:
        """The writer is last, so that it can move the write-ahead log into the file."""
        while self._readers:
            self._readers.pop().close()
        self._local = threading.local()
        if writer := self._writer:
            # Closing checkpoints only if no other connection is left, so it needs no lock on processes.
            with self._lock.threads:
                writer.close()
                self._writer = None

    def _check_file(self) -> None:
        """SQLite would go on committing to a file that has no name any more."""
        with suppress(FileNotFoundError):
            found = self._path.stat()
            if found.st_ino == self._inode and found.st_size:
                return
        raise Mismatch("its file was deleted, emptied or replaced while in use")

    def _connect(self, mode: str, timeout: float = _TIMEOUT) -> sqlite3.Connection:
        uri = f"{self._path.as_uri()}?mode={mode}"
        return sqlite3.connect(uri, timeout, isolation_level=None, check_same_thread=False, uri=True)
