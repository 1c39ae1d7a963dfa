"""Turn closes, openings and decisions into rows, and keep the tallies and totals in step with them."""

import json
import sqlite3
from collections.abc import Collection, Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple

from tickdex.store.compression import deflate, uncompressed
from tickdex.store.models import OfficialClose, StoredClose
from tickdex.store.record_format import DECISION_FIELDS, Row, Totals, checksum, fields_of, sealed
from tickdex.store.record_lists import split
from tickdex.store.record_tally import Tally

# An opening is replaced every day, so compressing a short one would cost time and save little.
_SHORT_OPENING = 2048

_deflate_list = lru_cache(maxsize=8)(deflate)  # one index's price dates are mostly the next one's too


class _Compacted(NamedTuple):
    contents: int  # the checksum of the rules and the whole JSON
    lists: list[int]
    outline: bytes


class RecordBatch:
    """Does the slow work before the transaction begins. Add the closes first, then the openings.

    A new list has no number until then: −n stands for the nth new one.
    """

    def __init__(self, database: sqlite3.Connection, indices: Collection[str]) -> None:
        """`indices` are all those whose closes or openings will be added."""
        self._totals, self._stored_tallies = Totals.read(database), Tally.read_all(database, indices)
        self._tallies: dict[str, Tally] = {}
        self._rules: dict[str, str] = {}
        self._new_lists: list[bytes] = []
        self._closes: list[tuple[OfficialClose, _Compacted]] = []
        self._openings: dict[str, tuple[str, str, _Compacted]] = {}

    def add_close(self, entry: StoredClose) -> None:
        official, text = entry.official, entry.text
        tally = self._tallies[official.index] = self._stored_tallies[official.index]
        earlier, tally.lists = tally.lists, {}

        def number_of(items: bytes) -> int:
            digest = _digest(items)
            if not (number := earlier.get(digest) or tally.lists.get(digest)):
                self._new_lists.append(_deflate_list(items))
                number = -len(self._new_lists)
            tally.lists[digest] = number
            return number

        outline, lists = split(text, number_of)
        self._rules[official.rulebook] = entry.rules
        self._closes.append((official, _Compacted(checksum((entry.rules, text)), lists, deflate(outline))))

    def add_opening(self, index: str, day: str, version: str, rules: str, text: bytes) -> None:
        """It shares the lists of the last close, and keeps any others within itself."""
        known = self._stored_tallies[index].lists
        outline, lists = split(text, lambda items: known.get(_digest(items)))
        packed = uncompressed(outline) if len(outline) < _SHORT_OPENING else deflate(outline)
        self._rules[version] = rules
        self._openings[index] = (day, version, _Compacted(checksum((rules, text)), lists, packed))

    def write(self, database: sqlite3.Connection) -> None:
        totals = Totals.read(database)

        def placed(number: int) -> int:
            return number if number > 0 else totals.lists - number

        def row(fields: Row, compacted: _Compacted) -> tuple[Any, ...]:
            lists = ",".join([str(placed(number)) for number in compacted.lists])
            return (*sealed(*fields, compacted.contents), lists, compacted.outline)

        for index, tally in self._tallies.items():
            tally.lists = {digest: placed(number) for digest, number in tally.lists.items()}
            if totals.closes != self._totals.closes:  # another thread has stored closes meanwhile
                current = Tally.read(database, index)
                tally.start, tally.days = current.start, current.days
        new_indices = sum(not tally.days for tally in self._tallies.values())
        closes = []
        for number, (official, compacted) in enumerate(self._closes, totals.closes + 1):
            self._tallies[official.index].add(official.day, official.revision)
            closes.append(row((*fields_of(official), number), compacted))

        add_rules(database, list(self._rules.items()))
        database.executemany("INSERT INTO lists VALUES (?, ?)", enumerate(self._new_lists, totals.lists + 1))
        database.executemany(f"INSERT INTO closes VALUES ({', '.join('?' * 20)})", closes)
        # Unlike REPLACE, an update writes no page if nothing has changed.
        database.executemany(
            "INSERT INTO tallies VALUES (?1, ?2, ?3)"
            " ON CONFLICT (index_id) DO UPDATE SET tally = ?2, checksum = ?3",
            [tally.row(index) for index, tally in self._tallies.items()],
        )
        database.executemany(
            "DELETE FROM openings WHERE index_id = ?",
            [(index,) for index in self._tallies if index not in self._openings],
        )
        database.executemany(
            "INSERT INTO openings VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) ON CONFLICT (index_id) DO UPDATE"
            " SET day = ?2, rulebook = ?3, contents = ?4, checksum = ?5, lists = ?6, outline = ?7",
            [row((index, day, version), each) for index, (day, version, each) in self._openings.items()],
        )
        Totals(
            totals.closes + len(closes),
            totals.decisions,
            totals.lists + len(self._new_lists),
            totals.indices + new_indices,
        ).write(database)


def stored_openings(database: sqlite3.Connection, indices: Sequence[str]) -> dict[str, int]:
    """The checksum of each one's rules and JSON."""
    query = "SELECT index_id, contents FROM openings WHERE index_id IN (SELECT value FROM json_each(?))"
    return dict(database.execute(query, (json.dumps(indices),)))


def add_rules(database: sqlite3.Connection, rulebooks: Sequence[tuple[str, str]]) -> None:
    rows = [sealed(version, rules) for version, rules in rulebooks]
    database.executemany("INSERT OR IGNORE INTO rulebooks VALUES (?, ?, ?)", rows)


def add_decision(database: sqlite3.Connection, fields: Row) -> None:
    """One that is there already is left as it is."""
    totals = Totals.read(database)
    number = totals.decisions + 1
    insert = "INSERT INTO decisions VALUES (?, ?, ?, ?, ?, ?, ?, 0)"
    if database.execute(
        f"{insert} ON CONFLICT (time, action, subject) DO NOTHING", (*fields, number)
    ).rowcount:
        # The checksum is of the values as SQLite gives them back: a price of 64 has become 64.0.
        query = f"SELECT {DECISION_FIELDS}, number FROM decisions WHERE number = ?"
        (stored,) = database.execute(query, (number,))
        database.execute("UPDATE decisions SET checksum = ? WHERE number = ?", (checksum(stored), number))
        totals._replace(decisions=number).write(database)


def _digest(items: bytes) -> bytes:
    return sha256(items).digest()[:16]
