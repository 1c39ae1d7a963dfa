"""Read a record of format 1 as it is, and upgrade it.

It has no checksums of its own. Damage shows only where SQLite, zlib or a rulebook's version reveals it.
"""

import sqlite3
import zlib
from collections.abc import Collection, Iterator
from datetime import date
from functools import partial
from hashlib import sha256

from tickdex.store.models import Decision, StoredClose
from tickdex.store.record_batch import RecordBatch, add_decision, add_rules
from tickdex.store.record_errors import Mismatch
from tickdex.store.record_format import (
    CLOSE_FIELDS,
    NUMBER,
    Row,
    close_name,
    create_tables,
    official_of,
)
from tickdex.store.record_reader import RULES, Check, RecordReader

_REWRITTEN = ("closes", "openings", "decisions", "rulebooks")
_ROWS_PER_BATCH = 200


class Format1Reader(RecordReader):
    COLUMNS = f"{CLOSE_FIELDS}, NULL, closes.rowid"

    def indices(self) -> list[str]:
        return [name for (name,) in self.database.execute("SELECT DISTINCT index_id FROM closes ORDER BY 1")]

    def newest_first(self, index: str, first: date, last: date) -> Iterator[Row]:
        return self.rows_of(index, first, last)

    def checked(self, row: Row) -> Row:
        return row

    def entry(self, row: Row) -> StoredClose:
        query = f"SELECT {RULES}, detail FROM closes WHERE rowid = ?"
        ((rules, detail),) = self.database.execute(query, (row[NUMBER],))
        return _entry(row, rules, detail)

    def last_entries(self, indices: Collection[str]) -> dict[str, StoredClose]:
        return {}

    def opening(self, index: str) -> tuple[str, str, bytes] | None:
        query = f"SELECT day, rulebook, {RULES}, detail FROM openings WHERE index_id = ?"
        for day, version, rules, detail in self.database.execute(query, (index,)).fetchall():
            return day, rules, _text(f"the opening of {index} on {day}", version, rules, detail)
        return None

    def next_openings(self) -> Iterator[tuple[str, str, str]]:
        return self.database.execute(f"SELECT index_id, day, {RULES} FROM openings")

    def decisions(self) -> list[Decision]:
        return [Decision(*row) for row in self.database.execute("SELECT * FROM decisions ORDER BY rowid")]

    def quick_checks(self) -> Iterator[Check]:
        yield self.size

    def full_checks(self) -> Iterator[Check]:
        for table in ("closes", "decisions"):
            yield partial(_check_numbers, self.database, table)
        for row in self.database.execute(f"SELECT {self.COLUMNS} FROM closes"):
            yield partial(self.entry, row)
        for index, _, _ in self.next_openings():
            yield partial(self.opening, index)


def upgrade(database: sqlite3.Connection) -> None:
    """Within the caller's transaction. Rows keep their numbers, which a cluster's counters refer to."""
    if (found := database.execute("PRAGMA integrity_check(1)").fetchall()[0][0]) != "ok":
        raise Mismatch(" ".join(found.split()))
    for table in ("closes", "decisions"):
        _check_numbers(database, table)
    for statement in ("VIEW latest", "TRIGGER IF EXISTS closes_stay", "TRIGGER IF EXISTS closes_remain"):
        database.execute(f"DROP {statement}")
    for table in _REWRITTEN:
        database.execute(f"ALTER TABLE {table} RENAME TO old_{table}")
    create_tables(database)

    rules = "(SELECT rules FROM old_rulebooks WHERE version = rulebook)"
    closes = f"SELECT {CLOSE_FIELDS}, NULL, {rules}, detail FROM old_closes ORDER BY rowid"
    for batch, row in _batched(database, closes):
        batch.add_close(_entry(row, *row[-2:]))
    openings = f"SELECT index_id, day, rulebook, {rules}, detail FROM old_openings"
    for batch, (index, day, version, text, detail) in _batched(database, openings):
        name = f"the opening of {index} on {day}"
        batch.add_opening(index, day, version, text, _text(name, version, text, detail))
    for row in database.execute("SELECT * FROM old_rulebooks"):
        add_rules(database, [row])
    for row in database.execute("SELECT * FROM old_decisions ORDER BY rowid"):
        add_decision(database, row)
    for table in _REWRITTEN:
        database.execute(f"DROP TABLE old_{table}")


def _batched(database: sqlite3.Connection, query: str) -> Iterator[tuple[RecordBatch, Row]]:
    """Each row, with a batch to add it to. Only one batch is in memory at a time."""
    cursor = database.execute(query)
    while rows := cursor.fetchmany(_ROWS_PER_BATCH):
        batch = RecordBatch(database, {row[0] for row in rows})
        yield from ((batch, row) for row in rows)
        batch.write(database)


def _check_numbers(database: sqlite3.Connection, table: str) -> None:
    """No row was ever deleted, so a gap is damage."""
    ((count, newest),) = database.execute(f"SELECT count(*), coalesce(max(rowid), 0) FROM {table}")
    if count != newest:
        raise Mismatch(f"it has {count} of the {newest} {table} that were recorded")


def _entry(row: Row, rules: str, detail: bytes) -> StoredClose:
    is_withdrawal = row[3] is None and detail == b""
    text = b"" if is_withdrawal else _text(close_name(row), row[10], rules, detail)
    return StoredClose(official_of(row), rules, text)


def _text(name: str, version: str, rules: object, detail: bytes) -> bytes:
    if not isinstance(rules, str) or sha256(rules.encode()).hexdigest()[:12] != version:
        raise Mismatch(f"{name} has rules that do not match their version")
    try:
        return zlib.decompress(detail)
    except (zlib.error, TypeError):
        raise Mismatch(f"{name} has positions that cannot be read") from None
