"""User-defined attribute columns in `instruments`, `bonds` and `fundamentals`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import polars as pl

from tickdex.engine.errors import Origin
from tickdex.engine.market import Attribute, Fundamentals
from tickdex.feeds.tables.cell_errors import refuse_faults
from tickdex.feeds.tables.fault_log import Scope
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.numbers import is_missing, read_numbers
from tickdex.feeds.tables.problems import conflict, shown
from tickdex.feeds.tables.refused_rows import report_refused
from tickdex.feeds.tables.sheet import LINE
from tickdex.feeds.tables.table import DATE_COLUMNS, TEXT_COLUMNS, Table

_NUMBERS = ("market_cap", "adv", "volatility", "forward_yield", "amount", "coupon")
_TRUTH = dict.fromkeys(("true", "wahr", "yes", "ja", "vrai"), True)
_TRUTH |= dict.fromkeys(("false", "falsch", "no", "nein", "faux"), False)
_FLAGS = _TRUTH | dict.fromkeys(("1", "y", "x"), True) | dict.fromkeys(("0", "n"), False)


def attribute_columns(table: Table, besides: Iterable[str]) -> dict[str, Sequence[Attribute | None]]:
    return {name: _column(table, name) for name in table.frame.columns if name not in (LINE, *besides)}


def exchange_code(text: str) -> str:
    """A MIC in capitals; the name of a user's own calendar as it is."""
    return text.upper() if len(text) == 4 and text[0] in "xX" else text


def _column(table: Table, name: str) -> Sequence[Attribute | None]:
    if name == "currency":
        return table.currencies(name).tolist()
    if name == "exchange":
        return table.texts(name, spelling=exchange_code).tolist()
    if name == "country":
        return table.texts(name, spelling=lambda text: text.upper() if len(text) == 2 else text).tolist()
    if name == "universe" and _spells(table, name, _FLAGS):
        return [_FLAGS.get(text.casefold()) if text else None for text in table.texts(name).tolist()]
    if name in TEXT_COLUMNS or name.endswith("_id"):
        return table.texts(name).tolist()
    if name in DATE_COLUMNS or table.holds_dates(name):
        return table.dates(name).tolist()
    if name in _NUMBERS or _holds_numbers(table, name):
        return _numbers(table, name)
    if _spells(table, name, _TRUTH):
        return [_TRUTH.get(text.casefold()) if text else None for text in table.texts(name).tolist()]
    refuse_faults(table, name)
    return table.texts(name).tolist()


def _spells(table: Table, name: str, words: dict[str, bool]) -> bool:
    return all(text.casefold() in words for text in table.texts(name).values if text)


def _holds_numbers(table: Table, name: str) -> bool:
    cells = table.column(name)
    if cells.dtype != pl.String:
        return True
    filled = ~is_missing(cells)
    # A leading zero marks a code, such as 0005.
    if not filled.any() or cells.str.contains(r"^0[0-9]+$").any():
        return False
    numeric = read_numbers(cells, ".")["text"].is_not_null() | read_numbers(cells, ",")["text"].is_not_null()
    others = filled & ~numeric
    if 0 < others.sum() < numeric.sum():
        cell = shown(cells.filter(others)[0])
        table.warn(
            others.to_numpy(), f"{cell} is not a number, so the whole column {name!r} is read as text."
        )
    return not others.any()


def _numbers(table: Table, name: str) -> list[float | None]:
    """5% is 0.05, whether the sign is in the cell or in the heading; but a coupon is in percent."""
    in_heading = "%" in table.headings.get(name, "") and name != "coupon"
    values: list[Decimal | None] = table.decimals(name, per_hundred=in_heading or name == "coupon")
    return [None if value is None else float(value.scaleb(-2) if in_heading else value) for value in values]


def read_fundamentals(tables: Iterable[Table], names: Names) -> Fundamentals:
    found: dict[str, dict[str, dict[date, tuple[Attribute, Origin]]]] = defaultdict(lambda: defaultdict(dict))
    doubtful: set[tuple[str | None, date | None]] = set()
    for table in tables:
        with table.problems.caught(table.file):
            ids = names.ids(table, "id", True)
            names.warn_of_unknown_ids(table, ids, lambda name: False, "no selection sees its rows")
            dates = table.dates("date", True)
            keys: dict[str, Any] = {"date": dates.tolist(), "id": ids.tolist()}
            columns = keys | attribute_columns(table, keys)
            doubtful.update(report_refused(table, "id", ids, dates, names).ids_and_dates())
            for origin, cells in table.rows(columns):
                day, name = cells.pop("date"), cells.pop("id")
                for attribute, value in cells.items():
                    earlier, first = found[attribute][name].setdefault(day, (value, origin))
                    if earlier != value:
                        what = f"the {attribute} of {name} on {day}"
                        table.problems.add(
                            conflict(what, value, earlier, origin, first), Scope.of(name, day=day)
                        )
                        doubtful.add((name, day))
    for by_id in found.values():
        for name, day in doubtful:
            if name in by_id and day in by_id[name]:
                del by_id[name][day]
                if not by_id[name]:
                    del by_id[name]
    return Fundamentals(
        {
            attribute: {
                name: (sorted(days), [days[day][0] for day in sorted(days)]) for name, days in by_id.items()
            }
            for attribute, by_id in found.items()
            if by_id
        }
    )
