"""Which ids and dates a table's refused rows concern, as far as their cells can be trusted."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from tickdex.engine.numbers import Flags, Ints
from tickdex.feeds.tables.categorical import Categorical
from tickdex.feeds.tables.fault_log import MOST_FAULTS_PER_FILE, Scope
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.table import Table

_NO_ROWS: Ints = np.zeros(0, np.int64)


class RefusedRows(NamedTuple):
    """Each row's id and its date's ordinal. One that is not known is `None` or 0."""

    rows: Ints = _NO_ROWS
    ids: Categorical[str] = Categorical([None], _NO_ROWS)
    days: Ints = _NO_ROWS

    def ids_and_dates(self) -> Iterator[tuple[str | None, date | None]]:
        return zip(self.ids.tolist(), map(_date, self.days.tolist()), strict=True)


def report_refused(
    table: Table,
    column: str,
    ids: Categorical[str],
    dates: Categorical[date] | None = None,
    names: Names | None = None,
    *,
    others: Categorical[str] | None = None,
    shifted: Flags | None = None,
) -> RefusedRows:
    """In a lenient read, add faults that cover all refused rows. Call it once every column has been read.

    `ids` are from `column`, and `others` from the column `other`. In `shifted` rows, by default those without
    a date, a lost cell may have moved the rest: there, only an id that is known from elsewhere counts.
    """
    if not table.refusals:
        return RefusedRows()
    days = np.zeros(len(table.lines), np.int64)
    unknown = table.refused_in(column) | ids.where(lambda name: name is None)
    if dates:
        days = np.where(table.refused_in("date"), 0, ordinals(dates))
        seen = {ids.values[code] for code in np.unique(ids.codes[~table.invalid]).tolist()}
        strange = ids.where(lambda name: name not in seen and not (names and names.knows(name)))
        if not table.is_wide:
            unknown |= strange & (days == 0 if shifted is None else shifted)
    named, open_ended = ([ids, others], unknown | table.refused_in("other")) if others else ([ids], unknown)
    pending = table.invalid.copy()
    for refusal in table.refusals:
        rows = refusal.rows[pending[refusal.rows]]
        pending[rows] = False
        for row, scope in scopes(rows, named, days, open_ended):
            table.problems.add(refusal.error(row), names.widened(scope) if names else scope)
    table.refusals.clear()  # they refer to the table, and that cycle would keep its cells in memory
    rows = np.flatnonzero(table.invalid)
    codes = np.where(unknown, len(ids.values) - 1, ids.codes)
    return RefusedRows(rows, Categorical(ids.values, codes[rows]), days[rows])


def ordinals(dates: Categorical[date]) -> Ints:
    """0 where there is no date."""
    return np.array([day.toordinal() if day else 0 for day in dates.values], np.int64)[dates.codes]


def scopes(
    rows: Ints, named: Sequence[Categorical[str]], days: Ints, unknown: Flags
) -> Iterator[tuple[int, Scope]]:
    """A scope for each row or, if they are many, a few for them all. Each comes with its first row."""
    if len(rows) <= MOST_FAULTS_PER_FILE:
        groups = [rows[at : at + 1] for at in range(len(rows))]
    else:
        kinds = 2 * unknown[rows] + (days[rows] == 0)
        groups = [rows[kinds == kind] for kind in np.unique(kinds)]
    for group in groups:
        found = (ids.values[code] for ids in named for code in np.unique(ids.codes[group]).tolist())
        concerned = None if unknown[group[0]] else frozenset(filter(None, found))
        yield int(group[0]), Scope(concerned, _date(days[group].min()), _date(days[group].max()))


def _date(ordinal: int) -> date | None:
    return date.fromordinal(ordinal) if ordinal else None
