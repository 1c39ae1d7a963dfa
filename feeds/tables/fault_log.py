"""Collecting what a lenient read leaves out, as a bounded number of faults."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

from tickdex.engine.errors import InputError
from tickdex.engine.table_faults import TableFault

# Above these numbers, faults are merged.
MOST_FAULTS_PER_FILE = 20
_MOST_PER_TABLE = 200


class Scope(NamedTuple):
    """What a problem concerns. `None` is not known, and may be anything."""

    ids: frozenset[str] | None = None
    first: date | None = None
    last: date | None = None

    @classmethod
    def of(cls, *ids: str | None, day: date | None = None) -> "Scope":
        """Of these ids, less any `None`, on one day."""
        return cls(frozenset(filter(None, ids)), day, day)


class _Merged:
    """Faults of one table as at most four, so that an unknown id or date widens only its like."""

    def __init__(self, faults: Iterable[TableFault]) -> None:
        self._kinds: dict[tuple[bool, bool], tuple[TableFault, set[str], set[date]]] = {}
        for fault in faults:
            self.add(fault)

    def add(self, fault: TableFault) -> None:
        kind = fault.ids is None, fault.first is None
        _, ids, days = self._kinds.setdefault(kind, (fault, set(), set()))
        ids.update(fault.ids or ())
        days.update(filter(None, (fault.first, fault.last)))

    def faults(self) -> list[TableFault]:
        return [
            TableFault(
                first.table,
                first.error,
                None if first.ids is None else frozenset(ids),
                min(days, default=None),
                max(days, default=None),
            )
            for first, ids, days in self._kinds.values()
        ]


class FaultLog:
    def __init__(self) -> None:
        self.unreadable: set[str] = set()  # the tables that lack a whole file
        self._files: dict[tuple[str, str], dict[Scope, TableFault] | _Merged] = defaultdict(dict)

    def add(self, table: str, error: InputError, scope: Scope | None) -> None:
        """With no `scope`, the whole file could not be read."""
        if scope is None:
            self.unreadable.add(table)
            scope = Scope()
        # A traceback would keep the file's cells in memory.
        fault = TableFault(table, InputError(error.cause, error.remedy, error.origin), *scope)
        file = table, error.origin.file if error.origin else ""
        found = self._files[file]
        if isinstance(found, _Merged):
            found.add(fault)
            return
        found.setdefault(scope, fault)
        if len(found) > MOST_FAULTS_PER_FILE:
            self._files[file] = _Merged(found.values())

    def faults(self) -> list[TableFault]:
        tables: dict[str, list[TableFault]] = defaultdict(list)
        for (table, _), found in self._files.items():
            faults = found.faults() if isinstance(found, _Merged) else found.values()
            tables[table] += sorted(faults, key=_line)
        return [
            fault
            for faults in tables.values()
            for fault in (_Merged(faults).faults() if len(faults) > _MOST_PER_TABLE else faults)
        ]


def _line(fault: TableFault) -> int:
    return (fault.error.origin.line or 0) if fault.error.origin else 0
