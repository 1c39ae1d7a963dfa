"""The `actions`, `compositions` and `calendars` tables."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from difflib import get_close_matches
from itertools import groupby
from typing import Any, Literal

import numpy as np

from tickdex.engine.actions import TYPES, Action, Actions
from tickdex.engine.calendars import Calendars, DayKind
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.market import Composition
from tickdex.engine.series import Series
from tickdex.feeds.exchange_cache import CACHED_EXCHANGES
from tickdex.feeds.tables.attributes import exchange_code
from tickdex.feeds.tables.names import Names, warn_of_units
from tickdex.feeds.tables.problems import MOST_PER_FILE, Problems, conflict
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


def read_actions(tables: Iterable[Table], names: Names, priced: Series, problems: Problems) -> Actions:
    events: dict[tuple[object, ...], list[Action]] = defaultdict(list)
    for table in tables:
        with problems.caught():
            for action in _actions(table, names, priced):
                alike = events[action.date, action.id, action.type, action.index, action.other]
                if action in alike:
                    _log.warning(
                        _REPEATED, action.origin, action.type, action.id, alike[alike.index(action)].origin
                    )
                elif alike and action.type not in _REPEATABLE:
                    remedy = "Remove or correct one of these conflicting duplicates."
                    problems.add(action.error(f"has other terms at {alike[0].origin}", remedy))
                else:
                    alike.append(action)
    # Sorted, so that the order of the rows never changes a level.
    return Actions(action for key in sorted(events, key=str) for action in sorted(events[key], key=_terms))


def _terms(action: Action) -> str:
    return str((action.currency, action.amount, action.ratio))


def _actions(table: Table, names: Names, priced: Series) -> Iterator[Action]:
    ids = names.ids(table, "id", True)
    columns: dict[str, Any] = {
        "date": table.dates("date", True).tolist(),
        "id": ids.tolist(),
        "type": table.texts("type", True, spelling=_type).tolist(),
        "currency": table.currencies("currency").tolist(),
        "other": names.ids(table, "other").tolist(),
        "index": table.texts("index").tolist(),
        "treatment": table.texts("treatment", spelling=lambda text: key_of(text) or text).tolist(),
    }
    columns |= {name: table.decimals(name, per_hundred=True) for name in ("amount", "new", "old", "price")}
    if "amount" in table:
        _check_amounts(table, columns, names)
    names.warn_of_unknown_ids(table, ids, priced.__contains__, "its actions change nothing")
    for origin, cells in table.rows(columns):
        try:
            yield Action(**cells, origin=origin)
        except InputError as error:
            table.problems.add(error)


def _type(text: str) -> str:
    return _TYPES.get(key_of(text).replace("_", ""), text)


def _check_amounts(table: Table, columns: dict[str, Any], names: Names) -> None:
    numbers = table.numbers("amount")
    percent, types = numbers["percent"].to_numpy(), np.array(columns["type"], object)
    for row in np.flatnonzero(percent & (types == "exchange") & ~table.invalid):
        columns["amount"][row] /= 100
    in_cash = percent & (types != "exchange") & (types != "coupon_change")
    table.refuse(in_cash, "amount", "{} is a percentage", "Give the cash for each share.")
    pairs = zip(columns["currency"], columns["id"], strict=True)
    warn_of_units(table, numbers["unit"], [given or names.currency(name) for given, name in pairs], "amount")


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
    before = len(problems)
    for table in tables:
        with problems.caught():
            columns = _member_columns(table, names)
            for origin, cells in table.rows(columns, _draft_plain_runs(table, columns, drafts)):
                try:  # not `problems.caught`, which would double the cost of a row
                    by, key = _measure(cells, origin), (cells["index"], cells["date"])
                    draft = drafts.get(key) or drafts.setdefault(key, _Draft(by, origin))
                    draft.add(cells["id"], by, cells[by], origin)
                except InputError as error:
                    problems.add(error)
    # A composition with a refused row is incomplete, and would only add a misleading second error.
    if len(problems) > before:
        return {}
    compositions: dict[str, dict[date, Composition]] = defaultdict(dict)
    for index, day in sorted(drafts):
        with problems.caught():
            compositions[index][day] = drafts[index, day].finished()
    return dict(compositions)


def _member_columns(table: Table, names: Names) -> dict[str, Any]:
    if not any(name in table for name in _MEASURES):
        remedy = "Add one: weight or shares or, for bonds, amount."
        raise InputError("there is no column for the size of each member", remedy, table.sheet.origin)
    ids = names.ids(table, "id", True)
    for code, name in enumerate(ids.values) if names.complete else ():
        if name is not None and name not in names.instruments:
            near = (
                get_close_matches(name, names.instruments, 1) if len(table.problems) < MOST_PER_FILE else []
            )
            remedy = "Add it to instruments or bonds." + (f" Or did you mean {near[0]!r}?" if near else "")
            origin = table.origin(int((ids.codes == code).argmax()))
            table.problems.add(InputError(f"unknown instrument {name!r}", remedy, origin))
    columns: dict[str, Any] = {name: table.decimals(name) for name in _MEASURES if name in table}
    columns |= {"date": table.dates("date", True).tolist(), "index": table.texts("index", True).tolist()}
    return columns | {"id": ids.tolist()}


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
                and all(size is not None and size >= 0 for size in sizes)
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
    for table in tables:
        with problems.caught():
            remedy = "Write closed, open or half."
            columns: dict[str, Any] = {
                "calendar": table.texts("calendar", True, spelling=exchange_code).tolist(),
                "date": table.dates("date", True).tolist(),
                "status": table.read(
                    "status", lambda text: _STATUSES.get(key_of(text)), "{} is not known", remedy
                ).tolist(),
            }
            for origin, cells in table.rows(columns):
                name, day, status = cells["calendar"], cells["date"], cells.get("status", "closed")
                first = origins.setdefault((name, day), origin)
                if days[name].setdefault(day, status) != status:
                    problems.add(conflict(f"{name} on {day}", status, days[name][day], origin, first))
    return Calendars(dict(days), CACHED_EXCHANGES)
