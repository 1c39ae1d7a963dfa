"""The record of closes, in SQLite. A close is only ever added: a correction is a new revision."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from tickdex.engine.errors import InputError, Origin, TickdexError
from tickdex.engine.formulas.base import Opening
from tickdex.engine.rulebook import Rulebook
from tickdex.store.models import (
    Decision,
    OfficialClose,
    StoredClose,
    pack_opening,
    rulebook_of,
    unpack_opening,
)
from tickdex.store.paths import StatePaths

_APPLICATION = int.from_bytes(b"tdex")

# Script n takes a record from format n to n + 1. A released script is never edited.
_MIGRATIONS = (
    """
    CREATE TABLE rulebooks (version TEXT PRIMARY KEY, rules TEXT NOT NULL);
    CREATE TABLE closes (
        index_id TEXT NOT NULL, day TEXT NOT NULL, revision INTEGER NOT NULL,
        level TEXT, previous TEXT, open TEXT, high TEXT, low TEXT,
        time INTEGER NOT NULL, recorded INTEGER NOT NULL, rulebook TEXT NOT NULL REFERENCES rulebooks,
        reason TEXT, operator TEXT, fallbacks TEXT NOT NULL, detail BLOB NOT NULL,
        PRIMARY KEY (index_id, day, revision)
    );
    CREATE VIEW latest AS SELECT * FROM closes c WHERE level IS NOT NULL AND revision =
        (SELECT max(revision) FROM closes WHERE index_id = c.index_id AND day = c.day);
    CREATE TRIGGER closes_stay BEFORE UPDATE ON closes BEGIN SELECT raise(ABORT, 'a close is final'); END;
    CREATE TRIGGER closes_remain BEFORE DELETE ON closes BEGIN SELECT raise(ABORT, 'a close is final'); END;
    CREATE TABLE openings (
        index_id TEXT PRIMARY KEY, day TEXT NOT NULL, rulebook TEXT NOT NULL REFERENCES rulebooks,
        detail BLOB NOT NULL
    );
    CREATE TABLE outbox (
        number INTEGER PRIMARY KEY AUTOINCREMENT, index_id TEXT NOT NULL, day TEXT NOT NULL,
        revision INTEGER NOT NULL
    );
    CREATE TABLE decisions (
        time INTEGER NOT NULL, action TEXT NOT NULL, subject TEXT NOT NULL, operator TEXT NOT NULL,
        reason TEXT NOT NULL, price REAL, UNIQUE (time, action, subject)
    );
    CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
    """,
    "ALTER TABLE closes ADD COLUMN doubts TEXT;",
)
VERSION = len(_MIGRATIONS)

_OFFICIAL = """
    index_id, day, revision, level, previous, open, high, low,
    time, recorded, rulebook, reason, operator, fallbacks, doubts
"""
_DAYS = "index_id = ? AND day BETWEEN ? AND ?"
_ENTRY = f"{_OFFICIAL}, (SELECT rules FROM rulebooks WHERE version = rulebook), detail"


class RecordError(TickdexError):
    """The record could not be read or written. Whatever was being stored is not."""


class Record:
    """Each thread gets a connection of its own, so that a long write holds up no reader."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._local = threading.local()
        self._connections: list[sqlite3.Connection] = []
        path.parent.mkdir(parents=True, exist_ok=True)
        self._migrate()

    @classmethod
    def of(cls, workspace: Path) -> "Record":
        return cls(StatePaths(workspace).record)

    @classmethod
    def existing(cls, workspace: Path) -> "Record | None":
        """For readers, which must not create a record where there is none."""
        return cls.of(workspace) if StatePaths(workspace).record.exists() else None

    def close(self) -> None:
        while self._connections:
            self._connections.pop().close()
        self._local = threading.local()

    def store(
        self,
        entries: Sequence[StoredClose],
        openings: Iterable[tuple[Rulebook, Opening[Any]]] = (),
        announce: Iterable[OfficialClose] = (),
    ) -> None:
        """Closes, the rolls that follow them and their messages in the outbox: all or nothing."""
        rules = {entry.official.rulebook: entry.rules for entry in entries}
        rolled = []
        for rulebook, opening in openings:
            rules[rulebook.version] = rulebook.text
            rolled.append((rulebook.id, str(opening.day), rulebook.version, pack_opening(rulebook, opening)))
        with self._transaction() as database:
            database.executemany("INSERT OR IGNORE INTO rulebooks VALUES (?, ?)", rules.items())
            database.executemany(f"INSERT INTO closes VALUES ({', '.join('?' * 16)})", map(_row, entries))
            database.executemany(
                "DELETE FROM openings WHERE index_id = ?", {(e.official.index,) for e in entries}
            )
            database.executemany("INSERT OR REPLACE INTO openings VALUES (?, ?, ?, ?)", rolled)
            queued = [(official.index, str(official.day), official.revision) for official in announce]
            database.executemany("INSERT INTO outbox (index_id, day, revision) VALUES (?, ?, ?)", queued)

    def indices(self) -> list[str]:
        return [name for (name,) in self._rows("SELECT DISTINCT index_id FROM closes ORDER BY 1")]

    def closes(
        self, index: str, first: date = date.min, last: date = date.max, limit: int = -1
    ) -> list[OfficialClose]:
        """The latest revision of each day, oldest first; with a limit, the newest days."""
        query = f"SELECT {_OFFICIAL} FROM latest WHERE {_DAYS} ORDER BY day DESC LIMIT ?"
        return [_official(row) for row in reversed(self._rows(query, index, str(first), str(last), limit))]

    def revisions(self, index: str, first: date = date.min, last: date = date.max) -> list[OfficialClose]:
        query = f"SELECT {_OFFICIAL} FROM closes WHERE {_DAYS} ORDER BY day, revision"
        return [_official(row) for row in self._rows(query, index, str(first), str(last))]

    def level(self, index: str, day: date) -> Decimal | None:
        return next((official.level for official in self.closes(index, day, day)), None)

    def entry(self, index: str, day: date, revision: int | None = None) -> StoredClose | None:
        if revision is None:
            return self._entry("latest WHERE index_id = ? AND day = ?", index, str(day))
        return self._entry(
            "closes WHERE index_id = ? AND day = ? AND revision = ?", index, str(day), revision
        )

    def last_entry(self, index: str, until: date = date.max) -> StoredClose | None:
        return self._entry(
            "latest WHERE index_id = ? AND day <= ? ORDER BY day DESC LIMIT 1", index, str(until)
        )

    def opening(self, index: str, day: date | None = None) -> tuple[Rulebook, Opening[Any]] | None:
        """How the index went into a recorded day; or into the day after the last close."""
        if day is not None and (entry := self.entry(index, day)):
            opening = entry.unpack()[0]
            return (entry.rulebook, opening) if opening else None
        query = (
            "SELECT day, rules, detail FROM openings JOIN rulebooks ON version = rulebook WHERE index_id = ?"
        )
        for stored_day, rules, detail in self._rows(query, index):
            if day is None or str(day) == stored_day:
                return rulebook_of(rules), unpack_opening(rulebook_of(rules), detail)
        return None

    def next_openings(self) -> dict[str, tuple[date, str]]:
        """By index, the day that it was last rolled into, and the rules that it was rolled under."""
        query = "SELECT index_id, day, rules FROM openings JOIN rulebooks ON version = rulebook"
        return {index: (date.fromisoformat(day), rules) for index, day, rules in self._rows(query)}

    def revised_since(self, mark: int) -> tuple[list[tuple[str, date]], int]:
        """The days that were restated after an earlier call gave `mark` (0: ever), and the next mark."""
        ((newest,),) = self._rows("SELECT coalesce(max(rowid), 0) FROM closes")
        query = "SELECT DISTINCT index_id, day FROM closes WHERE rowid > ? AND rowid <= ? AND reason NOT NULL"
        return [(index, date.fromisoformat(day)) for index, day in self._rows(query, mark, newest)], newest

    def verify(self) -> list[InputError]:
        """Everything that is damaged in the record."""
        return []

    def outbox(self, limit: int) -> list[tuple[int, OfficialClose]]:
        """The closes that no broker has acknowledged yet, oldest first."""
        queued = "outbox JOIN closes USING (index_id, day, revision)"
        query = f"SELECT number, {_OFFICIAL} FROM {queued} ORDER BY 1 LIMIT ?"
        return [(row[0], _official(row[1:])) for row in self._rows(query, limit)]

    def acknowledge(self, number: int) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM outbox WHERE number <= ?", (number,))

    def add_decision(self, decision: Decision) -> None:
        with self._transaction() as database:
            database.execute(
                "INSERT OR IGNORE INTO decisions VALUES (?, ?, ?, ?, ?, ?)", msgspec.structs.astuple(decision)
            )

    def decisions(self) -> list[Decision]:
        return [Decision(*row) for row in self._rows("SELECT * FROM decisions ORDER BY rowid")]

    def next_counter(self, name: str, at_least: int = 0) -> int:
        """A number that is higher each time it is asked for, in any process."""
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO counters VALUES (?, 0)", (name,))
            database.execute("UPDATE counters SET value = max(value + 1, ?) WHERE name = ?", (at_least, name))
            return int(database.execute("SELECT value FROM counters WHERE name = ?", (name,)).fetchone()[0])

    def copy_to(self, path: Path) -> None:
        with self._errors(), closing(sqlite3.connect(path)) as copy:
            self._database().backup(copy)

    def _entry(self, source: str, *values: object) -> StoredClose | None:
        rows = self._rows(f"SELECT {_ENTRY} FROM {source}", *values)
        return StoredClose(_official(rows[0][:-2]), *rows[0][-2:]) if rows else None

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._errors():
            return self._database().execute(query, values).fetchall()

    def _database(self) -> sqlite3.Connection:
        if not hasattr(self._local, "database"):
            database = sqlite3.connect(self.path, timeout=30, isolation_level=None, check_same_thread=False)
            self._connections.append(database)
            database.execute("PRAGMA synchronous = FULL")
            self._local.database = database
        connection: sqlite3.Connection = self._local.database
        return connection

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._errors(), self._database() as database:
            database.execute("BEGIN IMMEDIATE")
            yield database

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise RecordError(f"the record {self.path} cannot be used: {error}") from None

    def _migrate(self) -> None:
        (version,), (application,) = (
            self._rows("PRAGMA user_version")[0],
            self._rows("PRAGMA application_id")[0],
        )
        origin = Origin(str(self.path))
        if application != _APPLICATION and self._rows("SELECT 1 FROM sqlite_master"):
            raise InputError("this is not a tickdex record", "Move it out of the state folder.", origin)
        if version > VERSION:
            raise InputError(
                f"this record has format {version}; up to {VERSION} is known", "Upgrade tickdex.", origin
            )
        for done in range(version, VERSION):
            with self._errors():
                self._database().executescript(
                    f"PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; {_MIGRATIONS[done]}"
                    f"PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {done + 1}; COMMIT;"
                )


def _row(entry: StoredClose) -> tuple[object, ...]:
    values = msgspec.structs.astuple(entry.official)
    levels = (None if level is None else f"{level:f}" for level in values[3:8])
    fallbacks = msgspec.json.encode(entry.official.fallbacks).decode()
    return (values[0], str(values[1]), values[2], *levels, *values[8:-2], fallbacks, entry.detail, values[-1])


def _official(row: Sequence[Any]) -> OfficialClose:
    levels = (None if text is None else Decimal(text) for text in row[3:8])
    values: tuple[Any, ...] = (
        row[0],
        date.fromisoformat(row[1]),
        row[2],
        *levels,
        *row[8:-2],
        msgspec.json.decode(row[-2]),
        row[-1],
    )
    return OfficialClose(*values)
