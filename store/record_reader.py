"""Read rows from one snapshot of the record, and give out none that is not as it was written."""

import sqlite3
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import date
from functools import lru_cache, partial
from itertools import zip_longest

import msgspec

from tickdex.store.models import Decision, StoredClose
from tickdex.store.record_errors import Mismatch
from tickdex.store.record_format import (
    CLOSE_FIELDS,
    CONTENTS,
    DECISION_FIELDS,
    NUMBER,
    SCHEMA,
    Row,
    Totals,
    checksum,
    close_name,
    is_sealed,
    official_of,
)
from tickdex.store.record_lists import join
from tickdex.store.record_tally import Tally

_NEWEST_FIRST = "WHERE index_id = ? AND day BETWEEN ? AND ? ORDER BY day DESC, revision DESC"
RULES = "(SELECT rules FROM rulebooks WHERE version = rulebook)"

# A close names most of its lists twice, and its price dates are mostly the next index's too.
_inflate = lru_cache(maxsize=32)(zlib.decompress)

Check = Callable[[], object]  # raises if it finds damage


class RecordReader:
    COLUMNS = f"{CLOSE_FIELDS}, doubts, closes.number, contents, checksum"

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database

    def indices(self) -> list[str]:
        rows = self.database.execute("SELECT * FROM tallies ORDER BY index_id").fetchall()
        if len(rows) != Totals.read(self.database).indices or not all(map(is_sealed, rows)):
            raise Mismatch("its list of indices is not as it was written")
        return [row[0] for row in rows]

    def newest_first(self, index: str, first: date, last: date) -> Iterator[Row]:
        """Every revision of these days. Each comes only once it is known that no newer one is missing."""
        expected = Tally.read(self.database, index).newest_first(first, last)
        rows = self.rows_of(index, first, last)
        try:
            for row, key in zip_longest(rows, expected):
                if row is not None and self.checked(row)[0] == index and row[1:3] == key:
                    yield row
                elif key is None or (row is not None and row[1:3] > key):
                    raise Mismatch(f"{close_name(row)} is not in its index's tally")
                else:
                    raise Mismatch(f"{close_name((index, *key))} is missing")
        finally:
            rows.close()  # or an error's traceback would keep this connection on an old snapshot

    def rows_of(self, index: str, first: date, last: date) -> sqlite3.Cursor:
        """Unchecked."""
        query = f"SELECT {self.COLUMNS} FROM closes {_NEWEST_FIRST}"
        return self.database.execute(query, (index, first.isoformat(), last.isoformat()))

    def checked(self, row: Row) -> Row:
        if not is_sealed(row):
            raise Mismatch(f"{close_name(row)} does not match its checksum")
        return row

    def entry(self, row: Row) -> StoredClose:
        query = f"SELECT {RULES}, lists, outline FROM closes WHERE number = ?"
        found = self.database.execute(query, (row[NUMBER],)).fetchall()
        if not found or (text := self._joined(row[CONTENTS], *found[0])) is None:
            raise Mismatch(f"{close_name(row)} has positions or rules that do not match their checksum")
        return StoredClose(official_of(row), found[0][0], text)

    def last_entries(self, indices: Collection[str]) -> dict[str, StoredClose]:
        """Each index's newest close. An index is left out if that is withdrawn or damaged."""
        query = f"""SELECT {self.COLUMNS}, {RULES}, lists, outline FROM json_each(?) CROSS JOIN closes
            ON number = (SELECT number FROM closes WHERE index_id = value ORDER BY day DESC, revision DESC)"""
        found = self.database.execute(query, (msgspec.json.encode(list(indices)).decode(),)).fetchall()
        tallies, entries = Tally.read_all(self.database, indices), {}
        stored = self._lists([lists for *_, lists, _ in found])
        for *row, rules, lists, outline in found:
            index, day, revision, level = row[:4]
            if (
                is_sealed(row)
                and level is not None
                and index in tallies
                and (day, revision) == next(tallies[index].newest_first(), None)
                and (text := self._joined(row[CONTENTS], rules, lists, outline, stored))
            ):
                entries[index] = StoredClose(official_of(row), rules, text)
        return entries

    def opening(self, index: str) -> tuple[str, str, bytes] | None:
        """Its day, rules and JSON."""
        query = f"SELECT *, {RULES} FROM openings WHERE index_id = ?"
        for row in self.database.execute(query, (index,)).fetchall():
            if not is_sealed(row[:5]) or (text := self._joined(row[3], row[7], row[5], row[6])) is None:
                raise Mismatch(f"the opening of {index} on {row[1]} does not match its checksum")
            return row[1], row[7], text
        return None

    def next_openings(self) -> Iterator[tuple[str, str, str]]:
        """Each one's index, day and rules."""
        query = """SELECT index_id, day, rulebook, contents, openings.checksum, rulebooks.*
            FROM openings LEFT JOIN rulebooks ON version = rulebook"""
        for row in self.database.execute(query).fetchall():
            if not (is_sealed(row[:5]) and is_sealed(row[5:])):
                raise Mismatch(f"the opening of {row[0]} on {row[1]} does not match its checksum")
            yield row[0], row[1], row[6]

    def rules_other_than(self, versions: Collection[str]) -> list[str]:
        query = "SELECT * FROM rulebooks WHERE version NOT IN (SELECT value FROM json_each(?))"
        rows = self.database.execute(query, (msgspec.json.encode(list(versions)).decode(),)).fetchall()
        for row in rows:
            self._check_rules(row)
        return [row[1] for row in rows]

    def decisions(self) -> list[Decision]:
        """The nth has the number n."""
        query = f"SELECT {DECISION_FIELDS}, number, checksum FROM decisions ORDER BY number"
        rows = self.database.execute(query).fetchall()
        for row in rows:
            if not is_sealed(row):
                raise Mismatch(f"decision {row[6]} ({row[1]} {row[2]}) does not match its checksum")
        if [row[6] for row in rows] != list(range(1, (written := Totals.read(self.database).decisions) + 1)):
            raise Mismatch(f"it has {len(rows)} of the {written} decisions that were recorded")
        return [Decision(*row[:6]) for row in rows]

    def size(self) -> tuple[int, int]:
        """The numbers of the newest close and the newest decision."""
        return self._newest("closes"), self._newest("decisions")

    def quick_checks(self) -> Iterator[Check]:
        """Those whose time does not grow with the days in the record."""
        yield self._check_newest
        yield self.decisions
        yield self.indices

    def full_checks(self) -> Iterator[Check]:
        yield self._check_schema
        for row in self.database.execute("SELECT * FROM rulebooks"):
            yield partial(self._check_rules, row)
        query = "SELECT index_id FROM tallies UNION SELECT index_id FROM closes"
        for (index,) in self.database.execute(query).fetchall():
            yield from self._close_checks(index)
        for (index,) in self.database.execute("SELECT index_id FROM openings").fetchall():
            yield partial(self.opening, index)
        yield from self.quick_checks()

    def _close_checks(self, index: str) -> Iterator[Check]:
        found = set()
        for row in self.rows_of(index, date.min, date.max):
            found.add(tuple(row[1:3]))
            yield partial(self._check_close, row)
        try:
            expected = set(Tally.read(self.database, index).newest_first())
        except Mismatch as error:
            yield partial(_fail, str(error))
            return
        for key in sorted(expected ^ found, key=str):
            fault = "is missing" if key in expected else "is not in its index's tally"
            yield partial(_fail, f"{close_name((index, *key))} {fault}")

    def _check_close(self, row: Row) -> None:
        self.entry(self.checked(row))

    def _check_rules(self, row: Row) -> None:
        if not is_sealed(row):
            raise Mismatch(f"the rulebook {row[0]} does not match its checksum")

    def _check_schema(self) -> None:
        found = dict(self.database.execute("SELECT name, sql FROM sqlite_master").fetchall())
        for name, statement in SCHEMA.items():
            if str(found.get(name)).split() != statement.replace("IF NOT EXISTS", "").split():
                raise Mismatch(f"the definition of `{name}` is missing or changed")

    def _check_newest(self) -> None:
        written = Totals.read(self.database).closes
        if (newest := self._newest("closes")) != written:
            raise Mismatch(f"{written} closes were recorded, but the newest that it has is number {newest}")

    def _newest(self, table: str) -> int:
        ((number,),) = self.database.execute(f"SELECT coalesce(max(rowid), 0) FROM {table}")
        return int(number)

    def _lists(self, references: Sequence[str]) -> dict[str, bytes]:
        """The compressed lists that these `lists` columns name, by the text of their numbers."""
        numbers = {number for each in references if isinstance(each, str) for number in each.split(",")}
        query = "SELECT value, items FROM json_each(?) CROSS JOIN lists ON number = value"
        return dict(self.database.execute(query, (msgspec.json.encode(numbers).decode(),)).fetchall())

    def _joined(
        self, contents: int, rules: str, lists: str, outline: bytes, stored: Mapping[str, bytes] | None = None
    ) -> bytes | None:
        """The whole JSON, if it and the rules have this checksum."""
        try:
            stored = self._lists([lists]) if stored is None else stored
            text = join(zlib.decompress(outline), [_inflate(stored[n]) for n in lists.split(",") if lists])
        except (zlib.error, ValueError, KeyError, TypeError, AttributeError, OverflowError):
            return None  # a damaged column may hold a value of any type
        return text if checksum((rules, text)) == contents else None


def _fail(cause: str) -> None:
    raise Mismatch(cause)
