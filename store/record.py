"""The record of closes, in SQLite. A close is only ever added: a correction is a new revision.

Whatever is read is verified first, and damage raises an `InputError`. docs/record.md has the format.
"""

import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from datetime import date
from decimal import Decimal
from functools import partial
from itertools import islice
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Close, Opening
from tickdex.engine.rulebook import Rulebook
from tickdex.store.models import (
    Decision,
    OfficialClose,
    StoredClose,
    decode_opening,
    encode_opening,
    rulebook_of,
)
from tickdex.store.paths import StatePaths
from tickdex.store.record_batch import RecordBatch, add_decision, stored_openings
from tickdex.store.record_connections import RecordConnections
from tickdex.store.record_errors import DamagedRecord, RecordError, damaged
from tickdex.store.record_format import VERSION, Row, Totals, checksum, official_of
from tickdex.store.record_format_1 import Format1Reader
from tickdex.store.record_reader import RecordReader
from tickdex.store.record_startup import check_count, format_of, make_current
from tickdex.store.record_tally import Tally
from tickdex.store.record_traces import read_count, write_count
from tickdex.store.record_verification import faults

__all__ = ["VERSION", "DamagedRecord", "Record", "RecordError"]

_T = TypeVar("_T")
_OUTBOX_CHECKED = 10_000
_READ_AT_ONCE = 50  # indices, which holds the GIL for a few milliseconds


class Record:
    """Any thread may use it. Writes take turns, and a long one holds up no reader."""

    def __init__(self, path: Path, read_only: bool = False) -> None:
        self.path = path
        self._connections = RecordConnections(path, read_only)
        try:
            with self._connections.errors:
                self._format = format_of(path, self._connections)
                if self._format < VERSION and not read_only:
                    make_current(path, self._connections)
                    self._format = VERSION
            if self._format:
                self._read(partial(self._check_quickly, read_count(path)))
            if not read_only:
                self.outbox(_OUTBOX_CHECKED)  # to refuse now what would stop the publisher later
                if self._read(RecordReader.size) != read_count(path):
                    with self._adding():
                        pass  # the count is behind, or missing as in a backup
        except BaseException:
            self.close()
            raise

    @classmethod
    def of(cls, workspace: Path) -> "Record":
        """For the owner of the state folder. It creates the record, or upgrades it, if need be."""
        return cls(StatePaths(workspace).record)

    @classmethod
    def existing(cls, workspace: Path) -> "Record | None":
        """For readers. It creates no record, and leaves an older format to the service that may run on it."""
        record = cls(StatePaths(workspace).record, read_only=True)
        if record._format:
            return record
        record.close()
        return None

    def close(self) -> None:
        self._connections.close()

    def store(
        self,
        entries: Sequence[StoredClose],
        openings: Iterable[tuple[Rulebook, Opening[Any]]] = (),
        announce: Iterable[OfficialClose] = (),
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        """Closes, the rolls that follow them and their messages in the outbox: all or nothing.

        `pause` is called between the steps that come before the transaction.
        """
        closed, rolls = {entry.official.index for entry in entries}, list(openings)
        unclosed = [rulebook.id for rulebook, _ in rolls if rulebook.id not in closed]
        stored, changed = self._read(lambda reader: stored_openings(reader.database, unclosed)), []
        for rulebook, opening in rolls:  # at a start, no opening has changed
            pause()
            text = encode_opening(rulebook, opening)
            if rulebook.id not in stored or stored[rulebook.id] != checksum((rulebook.text, text)):
                changed.append((rulebook, str(opening.day), text))
        names = closed | {rulebook.id for rulebook, *_ in changed}
        batch = self._read(lambda reader: RecordBatch(reader.database, names))
        for entry in entries:
            pause()
            batch.add_close(entry)
        for rulebook, day, text in changed:
            pause()
            batch.add_opening(rulebook.id, day, rulebook.version, rulebook.text, text)
        queued = [(official.index, str(official.day), official.revision) for official in announce]
        with self._adding() as database:
            batch.write(database)
            database.executemany("INSERT INTO outbox (index_id, day, revision) VALUES (?, ?, ?)", queued)

    def indices(self) -> list[str]:
        return self._read(lambda reader: reader.indices())

    def closes(
        self, index: str, first: date = date.min, last: date = date.max, limit: int = -1
    ) -> list[OfficialClose]:
        """The latest revision of each day, oldest first; with a limit, the newest days."""

        def read(reader: RecordReader) -> list[OfficialClose]:
            rows = _latest(reader.newest_first(index, first, last))
            return [official_of(row) for row in islice(rows, None if limit < 0 else limit)]

        return self._read(read)[::-1]

    def revisions(self, index: str, first: date = date.min, last: date = date.max) -> list[OfficialClose]:
        return self._read(lambda reader: list(map(official_of, reader.newest_first(index, first, last))))[
            ::-1
        ]

    def last_days(self, indices: Collection[str]) -> dict[str, date]:
        """The newest day of which each index has any revision, even one that withdraws it."""
        tallies = self._read(lambda reader: Tally.read_all(reader.database, indices))
        return {index: tally.last_day for index, tally in tallies.items()}

    def level(self, index: str, day: date) -> Decimal | None:
        return next((official.level for official in self.closes(index, day, day)), None)

    def entry(self, index: str, day: date, revision: int | None = None) -> StoredClose | None:
        if revision is None:
            return self._entry(index, day, day, _latest)
        return self._entry(index, day, day, lambda rows: (row for row in rows if row[2] == revision))

    def last_entry(self, index: str, until: date = date.max) -> StoredClose | None:
        return self._entry(index, date.min, until, _latest)

    def last_entries(self, indices: Sequence[str]) -> Iterator[StoredClose | None]:
        """`last_entry` of each, several times as fast."""
        for first in range(0, len(indices), _READ_AT_ONCE):
            some = indices[first : first + _READ_AT_ONCE]
            found = self._read(methodcaller("last_entries", some))
            yield from (found.get(index) or self.last_entry(index) for index in some)

    def opening(self, index: str, day: date | None = None) -> tuple[Rulebook, Opening[Any]] | None:
        """How the index went into a recorded day; or into the day after the last close."""
        if day is not None and (entry := self.entry(index, day)):
            opening = entry.unpack()[0]
            return (entry.rulebook, opening) if opening else None
        if stored := self._read(lambda reader: reader.opening(index)):
            stored_day, rules, text = stored
            if day is None or str(day) == stored_day:
                return rulebook_of(rules), decode_opening(rulebook_of(rules), text)
        return None

    def next_openings(self) -> dict[str, tuple[date, str]]:
        """By index, the day that it was last rolled into, and the rules that it was rolled under."""
        rows = self._read(lambda reader: list(reader.next_openings()))
        return {index: (date.fromisoformat(day), rules) for index, day, rules in rows}

    def rulebooks_other_than(self, versions: Collection[str]) -> Iterator[Rulebook]:
        return map(rulebook_of, self._read(lambda reader: reader.rules_other_than(versions)))

    def revised_since(self, mark: int) -> tuple[list[tuple[str, date]], int]:
        """The days that were restated after an earlier call gave `mark` (0: ever), and the next mark."""

        def read(reader: RecordReader) -> tuple[list[tuple[str, date]], int]:
            query = f"SELECT {reader.COLUMNS} FROM closes WHERE rowid > ? AND reason NOT NULL"
            with closing(reader.database.execute(query, (mark,))) as rows:
                revised = (official_of(reader.checked(row)) for row in rows)
                return list(dict.fromkeys((each.index, each.day) for each in revised)), reader.size()[0]

        return self._read(read)

    def close_numbered(self, mark: int) -> str:
        """Identifies the close at a mark of `revised_since`. A restored record may have another there."""
        rows = self._rows("SELECT index_id, day, revision, level, recorded FROM closes WHERE rowid = ?", mark)
        return " ".join(map(str, rows[0])) if rows else ""

    def verify(self) -> list[InputError]:
        """Everything that is damaged in the record, up to a limit. It reads the whole file."""
        counted = read_count(self.path)
        with closing(RecordConnections(self.path, read_only=True)) as uncached:
            try:
                causes = self._read(
                    lambda reader: faults(reader, partial(check_count, self.path, counted, reader)), uncached
                )
            except DamagedRecord as error:
                return [error]
        return [damaged(self.path, cause) for cause in causes]

    def outbox(self, limit: int) -> list[tuple[int, OfficialClose]]:
        """The closes that no broker has acknowledged yet, oldest first."""

        def read(reader: RecordReader) -> list[tuple[int, OfficialClose]]:
            queued = "outbox JOIN closes USING (index_id, day, revision)"
            query = f"SELECT outbox.number, {reader.COLUMNS} FROM {queued} ORDER BY 1 LIMIT ?"
            rows = reader.database.execute(query, (limit,)).fetchall()
            return [(row[0], official_of(reader.checked(row[1:]))) for row in rows]

        return self._read(read)

    def acknowledge(self, number: int) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM outbox WHERE number <= ?", (number,))

    def stored_close(self, index: str, day: date) -> Close[Any] | None:
        entry = self.entry(index, day)
        return entry.close() if entry and entry.official.level is not None else None

    def add_decision(self, decision: Decision) -> None:
        with self._adding() as database:
            add_decision(database, msgspec.structs.astuple(decision)[:-1])

    def decisions(self) -> list[Decision]:
        return self._read(lambda reader: reader.decisions())

    def next_counter(self, name: str, at_least: int = 0) -> int:
        """A number that is higher each time it is asked for, in any process."""
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO counters VALUES (?, 0)", (name,))
            database.execute("UPDATE counters SET value = max(value + 1, ?) WHERE name = ?", (at_least, name))
            return int(database.execute("SELECT value FROM counters WHERE name = ?", (name,)).fetchone()[0])

    def copy_to(self, path: Path) -> None:
        with self._connections.errors, closing(sqlite3.connect(path)) as copy:
            self._connections.reader().backup(copy)

    def _check_quickly(self, counted: tuple[int, int], reader: RecordReader) -> None:
        check_count(self.path, counted, reader)
        for check in reader.quick_checks():
            check()

    def _entry(
        self, index: str, first: date, last: date, choose: Callable[[Iterator[Row]], Iterator[Row]]
    ) -> StoredClose | None:
        def read(reader: RecordReader) -> StoredClose | None:
            row = next(choose(reader.newest_first(index, first, last)), None)
            return None if row is None else reader.entry(row)

        return self._read(read)

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._connections.errors:
            return self._connections.reader().execute(query, values).fetchall()

    def _read(self, read: Callable[[RecordReader], _T], connections: RecordConnections | None = None) -> _T:
        """All its queries see the record at one moment."""
        with self._connections.errors:
            database = (connections or self._connections).reader()
            database.execute("BEGIN")
            try:
                # The format is asked each time, since the owner may upgrade the record between two reads.
                is_old = self._format == 1 and database.execute("PRAGMA user_version").fetchall() == [(1,)]
                return read(Format1Reader(database) if is_old else RecordReader(database))
            finally:
                database.rollback()

    def _transaction(self) -> AbstractContextManager[sqlite3.Connection]:
        return self._connections.transaction()

    @contextmanager
    def _adding(self) -> Iterator[sqlite3.Connection]:
        """A transaction that may add closes or decisions, which are then counted outside the record too."""
        with self._connections.locked():
            with self._transaction() as database:
                yield database
                totals = Totals.read(database)
            write_count(self.path, totals.closes, totals.decisions)


def _latest(newest_first: Iterator[Row]) -> Iterator[Row]:
    """The newest revision of each day, unless it withdraws the day."""
    day = None
    for row in newest_first:
        if row[1] != day and row[3] is not None:
            yield row
        day = row[1]
