"""The `actions` and `calendars` tables."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any

import numpy as np

from tickdex.engine.actions import TYPES, Action, Actions
from tickdex.engine.calendars import Calendars, DayKind
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.series import Series
from tickdex.feeds.exchange_cache import CACHED_EXCHANGES
from tickdex.feeds.tables.attributes import exchange_code
from tickdex.feeds.tables.categorical import Categorical
from tickdex.feeds.tables.fault_log import Scope
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.problems import Problems, conflict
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
_STATUSES: dict[str, DayKind] = {"closed": "closed", "holiday": "closed", "open": "open", "half": "half"}
# The date, id and type of the actions that a bad row may duplicate or replace, with that row's origin.
_DoubtfulActions = dict[tuple[date | None, str | None, str | None], Origin | None]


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


def read_calendars(tables: Iterable[Table], problems: Problems) -> Calendars:
    days: dict[str, dict[date, DayKind]] = defaultdict(dict)
    origins: dict[tuple[str, date], Origin] = {}
    doubtful: set[tuple[str | None, date | None]] = set()  # of bad rows. `None` could not be read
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
