"""Which closes an index has. Reads compare what they find with this, and so notice a row that has gone."""

import sqlite3
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import msgspec

from tickdex.store.record_errors import Mismatch
from tickdex.store.record_format import is_sealed, sealed

_decode = msgspec.msgpack.Decoder(tuple[int, dict[int, bytes], dict[bytes, int]]).decode


@dataclass(slots=True)
class Tally:
    start: int = 0  # the ordinal of the first day
    # By revision, a bit for each day from `start` on: 460 bytes for ten years.
    days: dict[int, int] = field(default_factory=dict)
    # The numbers of the lists in the close that was stored last, by their digests.
    lists: dict[bytes, int] = field(default_factory=dict)

    @classmethod
    def read(cls, database: sqlite3.Connection, index: str) -> "Tally":
        return cls.read_all(database, [index])[index]

    @classmethod
    def read_all(cls, database: sqlite3.Connection, indices: Collection[str]) -> dict[str, "Tally"]:
        query = "SELECT value, tallies.* FROM json_each(?) CROSS JOIN tallies ON index_id = value"
        found = {}
        for row in database.execute(query, (msgspec.json.encode(list(indices)).decode(),)).fetchall():
            if not is_sealed(row[1:]) or row[0] != row[1]:
                raise Mismatch(f"the tally of the closes of {row[0]} does not match its checksum")
            start, days, lists = _decode(row[2])
            found[row[0]] = cls(start, {number: int.from_bytes(bits) for number, bits in days.items()}, lists)
        return {index: found.get(index) or cls() for index in indices}

    @property
    def last_day(self) -> date:
        length = max(map(int.bit_length, self.days.values()), default=0)
        return date.fromordinal(self.start + length - 1) if length else date.min

    def row(self, index: str) -> tuple[Any, ...]:
        days = {revision: bits.to_bytes((bits.bit_length() + 7) // 8) for revision, bits in self.days.items()}
        return sealed(index, msgspec.msgpack.encode((self.start, days, self.lists)))

    def add(self, day: date, revision: int) -> None:
        ordinal = day.toordinal()
        if not self.days or ordinal < self.start:
            self.days = {each: bits << self.start - ordinal for each, bits in self.days.items()}
            self.start = ordinal
        self.days[revision] = self.days.get(revision, 0) | 1 << ordinal - self.start

    def newest_first(self, first: date = date.min, last: date = date.max) -> Iterator[tuple[str, int]]:
        """The day and revision of each close."""
        revisions = sorted(self.days.items(), reverse=True)
        newest = min(last, self.last_day).toordinal() - self.start
        for offset in range(newest, max(first.toordinal() - self.start, 0) - 1, -1):
            for revision, bits in revisions:
                if bits >> offset & 1:
                    yield date.fromordinal(self.start + offset).isoformat(), revision
