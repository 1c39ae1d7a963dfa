"""Rows and files that could not be read, and what may depend on them."""

from dataclasses import dataclass
from datetime import date

from tickdex.engine.errors import InputError


@dataclass(frozen=True)
class TableFault:
    """What was left out of one table. Where a field is `None`, it is not known, and may be anything."""

    table: str
    error: InputError  # the first, with its file and line
    # Instruments, bonds, FX pairs or calendars, by their ids. For `compositions`, the indices.
    ids: frozenset[str] | None = None
    first: date | None = None
    last: date | None = None

    def concerns(self, name: str) -> bool:
        return self.ids is None or name in self.ids

    def overlaps(self, first: date, last: date) -> bool:
        return (self.first or date.min) <= last and first <= (self.last or date.max)
