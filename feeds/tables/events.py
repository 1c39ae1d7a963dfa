"""The `actions`, `compositions` and `calendars` tables."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from difflib import get_close_matches
from itertools import groupby, product, repeat
from operator import is_not
from typing import Any, Literal

import numpy as np

from tickdex.engine.actions import TYPES, Action, Actions
from tickdex.engine.calendars import Calendars, DayKind
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.market import Composition
from tickdex.engine.series import Series
from tickdex.feeds.exchange_cache import CACHED_EXCHANGES
from tickdex.feeds.tables.attributes import exchange_code
from tickdex.feeds.tables.categorical import Categorical
from tickdex.feeds.tables.fault_log import Scope
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.problems import MOST_PER_FILE, Problems, conflict
from tickdex.feeds.tables.refused_rows import report_refused
from tickdex.feeds.tables.schemas import key_of
from tickdex.feeds.tables.table import Table

_log = logging.getLogger(__name__)

_TYPES = {name.replace("_", ""): name for name in TYPES} | {
    "cashdividend": "dividend",
    "dividende": "dividend",
    "sonderdividende": "special_dividend",
    "stocksplit": "split",
    "aktiensplit": "split",
    "reversesplit": "split",
    "rightsissue": "rights",
    "nationalization": "nationalisation",
}
# An instrument may have several of these on one day. They all apply, and the data checks point them out.
_REPEATABLE = ("dividend", "special_dividend", "split", "stock_dividend")
_REPEATED = (
    "%s: this %s of %s is doubled: it repeats %s, and counts once. "
    "Remove the row or, if both are real, add them up in one row."
)
_MEASURES: tuple[Literal["weight", "shares", "amount"], ...] = ("weight", "shares", "amount")
_STATUSES: dict[str, DayKind] = {"closed": "closed", "holiday": "closed", "open": "open", "half": "half"}
# The date, id and type of the actions that a bad row may duplicate or replace, with that row's origin.
_DoubtfulActions = dict[tuple[date | None, str | None, str | None], Origin | None]
# The ids and dates of bad rows. `None` could not be read.
_DoubtfulKeys = set[tuple[str | None, date | None]]


def read_actions(tables: Iterable[Table], names: Names, priced: Series, problems: Problems) -> Actions:
    events: dict[tuple[object, ...], list[Action]] = defaultdict(list)
    doubtful: _DoubtfulActions = {}
    for table in tables:
        with problems.caught(table.file):
            for action in _actions(table, names, priced, doubtful):
                alike = events[action.date, action.id, action.type, action.index, action.other]
                if action in alike:
                    _log.warning(
                        _REPEATED, action.origin, action.type, action.id, alike[alike.index(action)].origin
                    )
                elif alike and action.type not in _REPEATABLE:
                    remedy = "Remove or correct one of these conflicting duplicates."
                    problems.add(
                        action.error(f"has other terms at {alike[0].origin}", remedy), _scope(action)
                    )
                    doubtful.setdefault((action.date, action.id, action.type), action.origin)
                else:
                    alike.append(action)
    for key in [key for key in events if key[:3] in doubtful] if problems.lenient else ():
        for action in events.pop(key):
            cause = f"is left out with the row at {doubtful[action.date, action.id, action.type]}"
            if action.other:  # the fault of that row may not name it
                problems.add(action.error(cause, "Correct that row."), _scope(action))
    # Sorted, so that the order of the rows never changes a level.
    return Actions(action for key in sorted(events, key=str) for action in sorted(events[key], key=_terms))


def _scope(action: Action) -> Scope:
    return Scope.of(action.id, action.other, day=action.date)


def _terms(action: Action) -> str:
    return str((action.currency, action.amount, action.ratio))


def _actions(table: Table, names: Names, priced: Series, doubtful: _DoubtfulActions) -> Iterator[Action]:
    ids = names.ids(table, "id", True)
    columns: dict[str, Any] = {
        "date": (dates := table.dates("date", True)).tolist(),
        "id": ids.tolist(),
        "type": (types := table.texts("type", True, spelling=_type)).tolist(),
        "currency": table.currencies("currency").tolist(),
        "other": (others := names.ids(table, "other")).tolist(),
        "index": table.texts("index").tolist(),
        "treatment": table.texts("treatment", spelling=lambda text: key_of(text) or text).tolist(),
    }
    columns |= {name: table.decimals(name, per_hundred=True) for name in ("amount", "new", "old", "price")}
    columns["withholding"] = table.decimals("withholding")
    if "amount" in table:
        _check_amounts(table, columns, names)
    names.warn_of_unknown_ids(table, ids, priced.__contains__, "its actions change nothing")
    if table.refusals:
        shifted = dates.where(lambda day: day is None) | types.where(lambda kind: kind not in TYPES)
        refused = report_refused(table, "id", ids, dates, names, others=others, shifted=shifted)
        for row, (name, day) in zip(refused.rows.tolist(), refused.ids_and_dates(), strict=True):
            doubtful.setdefault((day, name, columns["type"][row]), table.origin(row))
    for origin, cells in table.rows(columns):
        try:
            yield Action(**cells, origin=origin)
        except InputError as error:
            day, name, kind = cells["date"], cells["id"], cells["type"]
            doubtful.setdefault((day, name, kind), origin)
            scope = Scope.of(name, cells.get("other"), day=day)
            # If neither the id nor the type is known, a lost cell may have moved both.
            in_place = kind in TYPES or names.knows(name) or name in priced
            table.problems.add(error, scope if in_place else scope._replace(ids=None))


def _type(text: str) -> str:
    return _TYPES.get(key_of(text).replace("_", ""), text)


def _check_amounts(table: Table, columns: dict[str, Any], names: Names) -> None:
    numbers = table.numbers("amount")
    percent, types = numbers["percent"].to_numpy(), np.array(columns["type"], object)
    for row in np.flatnonzero(percent & (types == "exchange") & ~table.invalid):
        columns["amount"][row] /= 100
    in_cash = percent & (types != "exchange") & (types != "coupon_change")
    table.refuse(in_cash, "amount", "{} is a percentage", "Give the cash for each share.")
    ids = Categorical(columns["id"], np.arange(len(types)))
    names.note_units(table, numbers["unit"], ids, "amount", columns["currency"])


@dataclass
class _Draft:
    by: Literal["weight", "shares", "amount"]
    origin: Origin
    members: dict[str, Decimal] = field(default_factory=dict)
    lines: Sequence[int] = ()  # line numbers of the initial members, in the file of `origin`
    origins: dict[str, Origin] = field(default_factory=dict)  # of the members added row by row

    def add(self, name: str, by: str, size: Decimal, origin: Origin) -> None:
        if by != self.by:
            cause = f"this row gives {by}, but its composition is by {self.by} at {self.origin}"
            raise InputError(cause, "Use one of them for all members of an index on a date.", origin)
        if size < 0:
            raise InputError(f"the {by} of {name} is negative", "Correct it, or remove the row.", origin)
        if name in self.members and self.members[name] != size:
            raise conflict(f"the {by} of {name}", size, self.members[name], origin, self._origin_of(name))
        if name in self.members and by != "weight":  # for weights, the check of their sum catches a lost row
            _log.warning("%s: this row repeats %s and counts once.", origin, self._origin_of(name))
        self.members[name], self.origins[name] = size, origin

    def finished(self) -> Composition:
        if self.by == "weight":
            return Composition.of_weights(self.members, self.origin)
        if not any(self.members.values()):
            raise InputError(
                f"every member's {self.by} is 0", "Give the index something to hold.", self.origin
            )
        return Composition(self.by, self.members, self.origin)

    def _origin_of(self, name: str) -> Origin:
        return self.origins.get(name) or Origin(self.origin.file, self.lines[list(self.members).index(name)])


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
            for origin, cells in table.rows(columns, _draft_plain_runs(table, columns, drafts)):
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
                whole = draft.finished()
                held = tuple(name for name in whole.members if name in held_indices) if held_indices else ()
                compositions[index][day] = replace(whole, indices=held) if held else whole
    return dict(compositions)


def _member_columns(table: Table, names: Names, doubtful: _DoubtfulKeys) -> dict[str, Any]:
    if not any(name in table for name in _MEASURES):
        remedy = "Add one: weight or shares or, for bonds, amount."
        raise InputError("there is no column for the size of each member", remedy, table.sheet.origin)
    ids = names.ids(table, "id", True)
    _refuse_unknown_members(table, ids, names)
    columns: dict[str, Any] = {name: table.decimals(name) for name in _MEASURES if name in table}
    dates, indices = table.dates("date", True), table.texts("index", True)
    if table.refusals:
        sizeless = np.all([table.column(name).is_null().to_numpy() for name in columns], axis=0)
        shifted = ~ids.where(names.knows) & (sizeless | dates.where(lambda day: day is None))
        doubtful.update(report_refused(table, "index", indices, dates, shifted=shifted).ids_and_dates())
    return columns | {"date": dates.tolist(), "index": indices.tolist(), "id": ids.tolist()}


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


def _draft_plain_runs(
    table: Table, columns: dict[str, Any], drafts: dict[tuple[str, date], _Draft]
) -> Iterator[int]:
    """The fast path: add in bulk each run of valid rows that starts a composition. Yields the other rows."""
    first, lines, invalid = 0, table.lines.tolist(), table.invalid.tolist()
    for key, run in groupby(zip(columns["index"], columns["date"], strict=True)):
        rows = slice(first, first := first + len(list(run)))
        given = [by for by in _MEASURES if by in columns and columns[by][rows.start] is not None]
        if key not in drafts and len(given) == 1 and not any(invalid[rows]):
            sizes, others = columns[given[0]][rows], (columns.keys() & _MEASURES) - {given[0]}
            members = dict(zip(columns["id"][rows], sizes, strict=True))
            if (
                len(members) == len(sizes)
                and all(map(is_not, sizes, repeat(None)))
                and min(sizes) >= 0
                and all(size is None for by in others for size in columns[by][rows])
            ):
                drafts[key] = _Draft(given[0], table.origin(rows.start), members, lines[rows])
                continue
        yield from range(rows.start, rows.stop)


def _measure(cells: Container[str], origin: Origin) -> Literal["weight", "shares", "amount"]:
    given = [name for name in _MEASURES if name in cells]
    if len(given) != 1:
        cause = f"the row gives both {' and '.join(given)}" if given else "the row gives no size"
        raise InputError(cause, "Fill in exactly one of weight, shares and amount.", origin)
    return given[0]


def read_calendars(tables: Iterable[Table], problems: Problems) -> Calendars:
    days: dict[str, dict[date, DayKind]] = defaultdict(dict)
    origins: dict[tuple[str, date], Origin] = {}
    doubtful: _DoubtfulKeys = set()
    for table in tables:
        with problems.caught(table.file):
            remedy = "Write closed, open or half."
            columns: dict[str, Any] = {
                "calendar": (calendars := table.texts("calendar", True, spelling=exchange_code)).tolist(),
                "date": (dates := table.dates("date", True)).tolist(),
                "status": table.read(
                    "status", lambda text: _STATUSES.get(key_of(text)), "{} is not known", remedy
                ).tolist(),
            }
            # In a row that has lost a cell, the date may stand in the place of the name.
            shifted = calendars.where(lambda name: name is not None and any(map(str.isdigit, name)))
            shifted &= dates.where(lambda day: day is None)
            doubtful.update(
                report_refused(table, "calendar", calendars, dates, shifted=shifted).ids_and_dates()
            )
            for origin, cells in table.rows(columns):
                name, day, status = cells["calendar"], cells["date"], cells.get("status", "closed")
                first = origins.setdefault((name, day), origin)
                if days[name].setdefault(day, status) != status:
                    error = conflict(f"{name} on {day}", status, days[name][day], origin, first)
                    problems.add(error, Scope.of(name, day=day))
                    doubtful.add((name, day))
    for name, day in filter(doubtful.__contains__, origins):
        del days[name][day]
    return Calendars({name: changes for name, changes in days.items() if changes}, CACHED_EXCHANGES)
