"""The `compositions` table."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from difflib import get_close_matches
from itertools import chain, product
from typing import Any

import numpy as np

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.market import Composition
from tickdex.engine.numbers import Ints
from tickdex.feeds.tables.categorical import Categorical
from tickdex.feeds.tables.composition_runs import MEASURES, LazySizes, Measure, MemberColumns, runs_of
from tickdex.feeds.tables.fault_log import Scope
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.numbers import decimals_of
from tickdex.feeds.tables.problems import MOST_PER_FILE, Problems, conflict
from tickdex.feeds.tables.refused_rows import report_refused
from tickdex.feeds.tables.table import Table

_log = logging.getLogger(__name__)

_NOUNS = {"weight": "weight", "shares": "share count", "amount": "amount"}
# The indices and dates of bad rows. `None` could not be read.
_DoubtfulKeys = set[tuple[str | None, date | None]]


@dataclass
class _Draft:
    by: Measure
    origin: Origin
    members: LazySizes | dict[str, Decimal] = field(default_factory=dict)  # lazy ones are known to be sound
    lines: Sequence[int] | Ints = ()  # line numbers of the initial members, in the file of `origin`
    origins: dict[str, Origin] = field(default_factory=dict)  # of the members added row by row

    def add(self, name: str, by: str, size: Decimal, origin: Origin) -> None:
        if isinstance(self.members, LazySizes):
            self.members = dict(self.members.items())
        if by != self.by:
            cause = f"this row gives {by}, but its composition is by {self.by} at {self.origin}"
            raise InputError(cause, "Use one of them for all members of an index on a date.", origin)
        if size < 0:
            raise InputError(
                f"the {_NOUNS[by]} of {name} is negative", "Correct it, or remove the row.", origin
            )
        if name in self.members and self.members[name] != size:
            raise conflict(
                f"the {_NOUNS[by]} of {name}", size, self.members[name], origin, self._origin_of(name)
            )
        if name in self.members and by != "weight":  # for weights, the check of their sum catches a lost row
            _log.warning("%s: this row repeats %s and counts once.", origin, self._origin_of(name))
        self.members[name], self.origins[name] = size, origin

    def finished(self, subject: str) -> Composition:
        members = self.members
        if isinstance(members, LazySizes):
            if self.by == "weight":
                members = LazySizes(members.ids, lambda: Composition.of_weights(self.members).members)
            return Composition(self.by, members, self.origin)
        if self.by == "weight":
            return Composition.of_weights(self.members, self.origin, subject)
        if not any(self.members.values()):
            raise InputError(
                f"the size of every member of {subject} is 0",
                "Give the index something to hold.",
                self.origin,
            )
        return Composition(self.by, self.members, self.origin)

    def _origin_of(self, name: str) -> Origin:
        return self.origins.get(name) or Origin(
            self.origin.file, int(self.lines[list(self.members).index(name)])
        )


def read_compositions(
    tables: Iterable[Table], names: Names, problems: Problems
) -> dict[str, dict[date, Composition]]:
    drafts: dict[tuple[str, date], _Draft] = {}
    doubtful: _DoubtfulKeys = set()
    before, held_indices = len(problems), set[str]()
    for table in tables:
        with problems.caught(table.file):
            columns = _member_columns(table, names, doubtful)
            held_indices |= names.indices.intersection(table.distinct("id").values)
            for origin, cells in _draft_sound_runs(table, columns, drafts):
                try:  # not `problems.caught`, which would double the cost of a row
                    by, key = _measure(cells, origin), (cells["index"], cells["date"])
                    draft = drafts.get(key) or drafts.setdefault(key, _Draft(by, origin))
                    draft.add(cells["id"], by, cells[by], origin)
                except InputError as error:
                    problems.add(error, Scope.of(cells["index"], day=cells["date"]))
                    doubtful.add((cells["index"], cells["date"]))
    # A composition with a refused row is incomplete, and would only add a misleading second error.
    if not problems.lenient and len(problems) > before:
        return {}
    compositions: dict[str, dict[date, Composition]] = defaultdict(dict)
    for index, day in sorted(drafts):
        if doubtful.isdisjoint(product((index, None), (day, None))):
            draft = drafts[index, day]
            with problems.caught(draft.origin.file, Scope.of(index, day=day)):
                whole = draft.finished(f"{index} on {day}")
                held = tuple(name for name in whole.members if name in held_indices) if held_indices else ()
                compositions[index][day] = replace(whole, indices=held) if held else whole
    return dict(compositions)


def _member_columns(table: Table, names: Names, doubtful: _DoubtfulKeys) -> MemberColumns:
    if not any(name in table for name in MEASURES):
        remedy = "Add one: weight or shares or, for bonds, amount."
        raise InputError("there is no column for the size of each member", remedy, table.sheet.origin)
    ids = names.ids(table, "id", True)
    _refuse_unknown_members(table, ids, names)
    sizes = {name: table.readable_numbers(name) for name in MEASURES if name in table}
    dates, indices = table.dates("date", True), table.texts("index", True)
    if table.refusals:
        sizeless = np.all([table.column(name).is_null().to_numpy() for name in sizes], axis=0)
        shifted = ~ids.where(names.knows) & (sizeless | dates.where(lambda day: day is None))
        doubtful.update(report_refused(table, "index", indices, dates, shifted=shifted).ids_and_dates())
    return MemberColumns(indices, dates, ids, sizes)


def _refuse_unknown_members(table: Table, ids: Categorical[str], names: Names) -> None:
    def is_unknown(name: str | None) -> bool:
        return name is not None and not names.knows(name) and name not in names.indices

    def error(row: int) -> InputError:
        name = ids.values[ids.codes[row]] or ""
        near = (
            get_close_matches(name, [*names.instruments, *names.indices], 1)
            if len(table.problems) < MOST_PER_FILE
            else []
        )
        remedy = "Add it to instruments or bonds." + (f" Or did you mean {near[0]!r}?" if near else "")
        return InputError(f"unknown instrument {name!r}", remedy, table.origin(row))

    if table.problems.lenient:
        table.reject(ids.where(is_unknown), error)
    elif names.complete:  # one error for each name
        for code, name in enumerate(ids.values):
            if is_unknown(name):
                table.problems.add(error(int((ids.codes == code).argmax())))


def _draft_sound_runs(
    table: Table, columns: MemberColumns, drafts: dict[tuple[str, date], _Draft]
) -> Iterator[tuple[Origin, dict[str, Any]]]:
    """Draft in bulk each sound run that starts a composition, and yield the rows of the other runs."""

    def left_over() -> Iterator[int]:
        for key, rows, by, sizes in runs_of(columns, table.invalid):
            if by and sizes and key not in drafts:
                drafts[key] = _Draft(by, table.origin(rows.start), sizes, table.lines[rows])
            else:
                yield from range(rows.start, rows.stop)

    rows = left_over()
    if (first := next(rows, None)) is not None:
        cells: dict[str, Any] = {by: decimals_of(numbers) for by, numbers in columns.sizes.items()}
        cells |= {
            "date": columns.dates.tolist(),
            "index": columns.indices.tolist(),
            "id": columns.ids.tolist(),
        }
        yield from table.rows(cells, chain([first], rows))


def _measure(cells: Container[str], origin: Origin) -> Measure:
    given = [name for name in MEASURES if name in cells]
    if len(given) != 1:
        cause = f"the row gives both {' and '.join(given)}" if given else "the row gives no size"
        raise InputError(cause, "Fill in exactly one of weight, shares and amount.", origin)
    return given[0]
