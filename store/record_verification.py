"""Run every check on a record, going on after each fault."""

import sqlite3
from collections.abc import Iterator
from itertools import islice

from tickdex.store.record_errors import Mismatch, is_damage
from tickdex.store.record_reader import Check, RecordReader

MOST_FAULTS = 20
_MOST_FROM_SQLITE = 5
_FAILURES = (Mismatch, sqlite3.Error, UnicodeDecodeError)


def faults(reader: RecordReader, also: Check) -> list[str]:
    reader.database.text_factory = lambda text: text.decode(errors="replace")  # so that its row is named
    try:
        found = list(islice(_faults(reader, also), MOST_FAULTS + 1))
    finally:
        reader.database.text_factory = str
    if found[MOST_FAULTS:]:
        found[-1] = f"it has more faults than these {MOST_FAULTS}"
    return list(dict.fromkeys(found))


def _faults(reader: RecordReader, also: Check) -> Iterator[str]:
    def integrity() -> None:
        rows = reader.database.execute(f"PRAGMA integrity_check({_MOST_FROM_SQLITE})").fetchall()
        if rows != [("ok",)]:
            raise Mismatch(f"SQLite reports: {'; '.join(' '.join(text.split()) for (text,) in rows)}")

    for checks in (iter((integrity, also)), reader.full_checks()):
        while True:
            try:
                if (check := next(checks, None)) is None:  # a generator that has raised is at its end
                    break
                check()
            except _FAILURES as error:
                if not is_damage(error):
                    raise
                yield str(error)
