"""The record's format: its tables, the layout of their rows, and their checksums. See docs/record.md."""

import sqlite3
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from hashlib import sha256
from typing import Any, NamedTuple

import msgspec

from tickdex.store.models import OfficialClose
from tickdex.store.record_errors import Mismatch

VERSION = 2
APPLICATION = int.from_bytes(b"tdex")

# A record is compared with these statements word for word, so a change to one needs a new format.
SCHEMA = {
    "rulebooks": """CREATE TABLE rulebooks (
        version TEXT PRIMARY KEY, rules TEXT NOT NULL, checksum INTEGER NOT NULL
    )""",
    "closes": """CREATE TABLE closes (
        index_id TEXT NOT NULL, day TEXT NOT NULL, revision INTEGER NOT NULL,
        level TEXT, previous TEXT, open TEXT, high TEXT, low TEXT,
        time INTEGER NOT NULL, recorded INTEGER NOT NULL, rulebook TEXT NOT NULL REFERENCES rulebooks,
        reason TEXT, operator TEXT, fallbacks TEXT NOT NULL, doubts TEXT,
        number INTEGER PRIMARY KEY, contents INTEGER NOT NULL, checksum INTEGER NOT NULL,
        lists TEXT NOT NULL, outline BLOB NOT NULL,
        UNIQUE (index_id, day, revision)
    )""",
    "latest": """CREATE VIEW latest AS SELECT * FROM closes c WHERE level IS NOT NULL AND revision =
        (SELECT max(revision) FROM closes WHERE index_id = c.index_id AND day = c.day)""",
    "lists": "CREATE TABLE lists (number INTEGER PRIMARY KEY, items BLOB NOT NULL)",
    **{
        f"{table}_{name}": f"CREATE TRIGGER {table}_{name} BEFORE {change} ON {table}"
        " BEGIN SELECT raise(ABORT, 'a close is final'); END"
        for table in ("closes", "lists")
        for name, change in (("stay", "UPDATE"), ("remain", "DELETE"))
    },
    "tallies": """CREATE TABLE tallies (
        index_id TEXT PRIMARY KEY, tally BLOB NOT NULL, checksum INTEGER NOT NULL
    )""",
    "totals": """CREATE TABLE totals (
        closes INTEGER NOT NULL, decisions INTEGER NOT NULL, lists INTEGER NOT NULL,
        indices INTEGER NOT NULL, checksum INTEGER NOT NULL
    )""",
    "openings": """CREATE TABLE openings (
        index_id TEXT PRIMARY KEY, day TEXT NOT NULL, rulebook TEXT NOT NULL REFERENCES rulebooks,
        contents INTEGER NOT NULL, checksum INTEGER NOT NULL, lists TEXT NOT NULL, outline BLOB NOT NULL
    )""",
    "decisions": """CREATE TABLE decisions (
        time INTEGER NOT NULL, action TEXT NOT NULL, subject TEXT NOT NULL, operator TEXT NOT NULL,
        reason TEXT NOT NULL, price REAL, number INTEGER PRIMARY KEY, checksum INTEGER NOT NULL,
        UNIQUE (time, action, subject)
    )""",
    "outbox": """CREATE TABLE IF NOT EXISTS outbox (
        number INTEGER PRIMARY KEY AUTOINCREMENT, index_id TEXT NOT NULL, day TEXT NOT NULL,
        revision INTEGER NOT NULL
    )""",
    "counters": "CREATE TABLE IF NOT EXISTS counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL)",
}

# The columns of a close that both formats have, and those of a decision.
CLOSE_FIELDS = """
    index_id, day, revision, level, previous, open, high, low,
    time, recorded, rulebook, reason, operator, fallbacks
"""
DECISION_FIELDS = "time, action, subject, operator, reason, price"

Row = Sequence[Any]
# A close is read as those columns, its doubts, and then these.
NUMBER, CONTENTS, CHECKSUM = 15, 16, 17

_encode = msgspec.msgpack.Encoder().encode


def checksum(values: Row) -> int:
    """The first 8 bytes of the SHA-256 of the values as a MessagePack array."""
    return int.from_bytes(sha256(_encode(values)).digest()[:8], signed=True)


def sealed(*values: object) -> tuple[Any, ...]:
    return (*values, checksum(values))


def is_sealed(row: Row) -> bool:
    """Whether the last value is the checksum of the others."""
    return bool(checksum(row[:-1]) == row[-1])


def create_tables(database: sqlite3.Connection) -> None:
    for statement in SCHEMA.values():
        database.execute(statement)
    Totals().write(database)
    database.execute(f"PRAGMA application_id = {APPLICATION}")
    database.execute(f"PRAGMA user_version = {VERSION}")


class Totals(NamedTuple):
    """How many of each the record has. Closes, decisions and lists are numbered from 1, without gaps."""

    closes: int = 0
    decisions: int = 0
    lists: int = 0
    indices: int = 0

    @classmethod
    def read(cls, database: sqlite3.Connection) -> "Totals":
        rows = database.execute("SELECT * FROM totals").fetchall()
        if len(rows) != 1 or not is_sealed(rows[0]):
            raise Mismatch("its totals do not match their checksum")
        return cls(*rows[0][:-1])

    def write(self, database: sqlite3.Connection) -> None:
        database.execute("DELETE FROM totals")
        database.execute("INSERT INTO totals VALUES (?, ?, ?, ?, ?)", sealed(*self))


def fields_of(official: OfficialClose) -> tuple[Any, ...]:
    values = msgspec.structs.astuple(official)
    levels = (None if level is None else f"{level:f}" for level in values[3:8])
    fallbacks = msgspec.json.encode(official.fallbacks).decode()
    return (values[0], str(values[1]), values[2], *levels, *values[8:13], fallbacks, official.doubts)


def official_of(row: Row) -> OfficialClose:
    try:
        levels = [None if text is None else Decimal(text) for text in row[3:8]]
        day, fallbacks = date.fromisoformat(row[1]), msgspec.json.decode(row[13])
    except (ValueError, TypeError, ArithmeticError, msgspec.DecodeError):  # format 1 has no checksums
        raise Mismatch(f"{close_name(row)} cannot be read") from None
    values: tuple[Any, ...] = (row[0], day, row[2], *levels, *row[8:13], fallbacks, row[14])
    return OfficialClose(*values)


def close_name(row: Row) -> str:
    return f"the close of {row[0]} on {row[1]}, revision {row[2]},"
