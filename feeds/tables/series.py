"""The `prices` and `fx` tables, which are large: nothing here works row by row."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.series import RowOrigins, Series
from tickdex.feeds.tables.categorical import Categorical
from tickdex.feeds.tables.codes import currency_of, pair_of, unit_in
from tickdex.feeds.tables.dates import readings
from tickdex.feeds.tables.files import read_clean
from tickdex.feeds.tables.formats import Format, setting
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.problems import MOST_PER_FILE, Problems, conflict
from tickdex.feeds.tables.refused_rows import RefusedRows, ordinals, report_refused, scopes
from tickdex.feeds.tables.schemas import TableSchema
from tickdex.feeds.tables.sheet import Sheet, numbered
from tickdex.feeds.tables.table import Table

_log = logging.getLogger(__name__)
_Array = TypeVar("_Array", Ints, Floats)

_LAST_DAY = date(2099, 12, 31)  # history is calculated up to the last price
_EXTRAS = ("open", "high", "low", "volume", "ask")
_DAY_BITS = 22


class _Part(NamedTuple):
    """One file's valid rows."""

    file: str
    lines: Ints
    ids: Categorical[str]
    days: Ints
    columns: dict[str, Floats]
    refused: RefusedRows


def clean_series(path: Path, schema: TableSchema, form: Format, problems: Problems) -> Table | None:
    """The fast path for a plain CSV file with our own headings. `None` if it needs the tolerant reader."""
    keys = schema.required[:2]

    def column_types(headings: Sequence[str], _: Sequence[str]) -> dict[str, pl.DataType] | None:
        if form.reshapes or not set(schema.required) <= set(headings) <= {*schema.required, *_EXTRAS}:
            return None
        return {name: pl.String() if name in keys else pl.Float64() for name in headings}

    frame = read_clean(path, column_types)
    if frame is None:
        return None
    cells = numbered(frame, 2)
    if frame["date"].has_nulls():
        cells = cells.filter(pl.any_horizontal(pl.col(frame.columns).is_not_null()))
    table = Table(Sheet(Origin(str(path), 1), (), frame.columns, cells, "."), cells, form, problems)
    days, ids = (filter(None, table.distinct(name).values) for name in keys)
    # An id that begins with # may be a spreadsheet's error.
    plain = all(name == name.strip(' \t"').lstrip("#") and name.isprintable() for name in ids) and all(
        map(readings, days)
    )
    return table if plain and not cells["date"].has_nulls() else None


def read_prices(tables: Iterable[Table], names: Names, problems: Problems) -> Series:
    parts = []
    for table in tables:
        with problems.caught(table.file):
            ids = names.ids(table, "id", True)
            names.warn_of_unknown_ids(
                table, ids, lambda name: not names.similar_id(name), "no member gets its closes"
            )
            extras = {name: _extra(table, name) for name in _EXTRAS if name in table}
            parts.append(_part(table, ids, "close", extras, names))
            if table.column("close").dtype == pl.String or unit_in(table.headings.get("close", "")):
                names.note_units(table, table.numbers("close")["unit"], ids, "close")
            if "currency" in table:
                names.note_units(table, table.column("currency").cast(pl.String), ids, "close")
    return _joined(parts, "close", problems)


def read_fixings(tables: Iterable[Table], problems: Problems) -> Series:
    parts = []
    for table in tables:
        with problems.caught(table.file):
            parts.append(_part(table, _pairs(table), "rate", {}))
    return _joined(parts, "rate", problems)


def read_rates(tables: Iterable[Table], problems: Problems) -> Series:
    parts = []
    for table in tables:
        with problems.caught(table.file):
            parts.append(_part(table, table.texts("id", True), "rate", {}, signed=True))
    return _joined(parts, "rate", problems)


def _extra(table: Table, name: str) -> Floats:
    values = table.floats(name)
    if values.min(initial=1) > 0:
        return values
    table.refuse(values < 0, name, "{} is negative", "Correct it, or leave it empty.")
    # Vendors write 0 for a missing price.
    return values if name == "volume" or values.all() else np.where(values == 0, np.nan, values)


def _part(
    table: Table,
    ids: Categorical[str],
    name: str,
    extras: dict[str, Floats],
    names: Names | None = None,
    signed: bool = False,
) -> _Part:
    dates = table.dates("date", True)
    days = ordinals(dates)
    table.refuse(days > _LAST_DAY.toordinal(), "date", f"{{}} is after {_LAST_DAY}", "Correct the year.")
    values = table.floats(name)
    table.refuse((values <= 0) & (not signed), name, "{} is not positive", "Correct it, or remove the row.")
    gaps = np.isnan(values) & ~table.invalid
    if len(gaps) and table.column(name).null_count() == len(gaps) and (gaps.any() or not table.refusals):
        raise InputError(f"the {name} is empty in every row", "Export the file again.", table.sheet.origin)
    if gaps.any():
        empty = table.column(name).is_null().to_numpy()
        table.refuse(gaps & ~empty, name, "{} is not a number", "Correct it, or remove the row.")
        table.warn(gaps & empty, f"the {name} is empty, so the one before it is carried.")
    refused = report_refused(table, "id" if name == "close" or signed else "pair", ids, dates, names)
    unusable = gaps | table.invalid
    kept = ~unusable if unusable.any() else slice(None)
    columns = {column: cells[kept] for column, cells in ({"close": values} | extras).items()}
    if unusable.any():
        present = set(np.unique(ids.codes[kept]).tolist())
        ids = Categorical(
            [name if code in present else None for code, name in enumerate(ids.values)], ids.codes[kept]
        )
    return _Part(table.file, table.lines[kept], ids, days[kept], columns, refused)


def _pairs(table: Table) -> Categorical[str]:
    """The currency pairs, either as written or built from a column of currencies and a base currency."""
    if "base" in table and not any(pair_of(text) for text in table.distinct("pair").values if text):
        table.put(table.column("base").cast(pl.String) + table.column("pair").cast(pl.String), "pair")
    texts = [text.upper() for text in table.distinct("pair").values if text]
    base = _base(table, texts) if texts and all(map(currency_of, texts)) else ""
    remedy = "Write two different currencies, like EURUSD, with GBP for pence."
    if table.is_wide and texts and not any(pair_of(base + text) for text in texts):
        heading = next(filter(None, table.distinct("pair").values))
        how = setting(f'columns = {{ "{heading}" = "EURUSD" }}', table.file)
        raise InputError(
            f"the heading {heading!r} is not a currency pair", f"To name its pair, {how}", table.sheet.origin
        )
    return table.read("pair", lambda text: pair_of(base + text), "{} is not a currency pair", remedy, True)


def _base(table: Table, currencies: Sequence[str]) -> str:
    if table.form.fx_base:
        return table.form.fx_base
    how = setting('fx_base = "EUR" (or the currency of which one unit buys these amounts)', table.file)
    listed = set(map(currency_of, currencies))
    if "EUR" in listed or "USD" not in listed:
        cause = "the rates are by currency, and what they are quoted against is ambiguous"
        raise InputError(cause, f"Name them as pairs, like EURUSD, or {how}", table.sheet.origin)
    if list(table.sheet.headings[:4]) != ["Date", "USD", "JPY", "BGN"]:  # the ECB's own file
        _log.warning(
            "%s: the rates are read as amounts for 1 EUR. To confirm or change it, %s", table.file, how
        )
    return "EUR"


def _joined(parts: Sequence[_Part], what: str, problems: Problems) -> Series:
    if not parts:
        return Series.of()
    ids = sorted({name for part in parts for name in part.ids.values if name})
    places = {name: place for place, name in enumerate(ids)}
    codes = _chain(
        [np.array([places.get(name or "", 0) for name in p.ids.values])[p.ids.codes] for p in parts]
    )
    days = _chain([part.days for part in parts])
    names = dict.fromkeys(name for part in parts for name in part.columns)
    columns = {
        name: _chain([p.columns[name] if name in p.columns else np.full(len(p.days), np.nan) for p in parts])
        for name in names
    }
    origins = RowOrigins.of([part.file for part in parts], [part.lines for part in parts])
    keys = codes << _DAY_BITS | days
    refused = _refused_keys(parts, places)
    if not len(refused) and np.all(keys[1:] > keys[:-1]):
        return Series(ids, codes, days, columns, origins)
    order = _order(codes, days, len(ids))
    keys = keys[order]
    merged = {name: values[order] for name, values in columns.items()}
    if not len(refused) and np.all(keys[1:] > keys[:-1]):
        return Series(ids, keys >> _DAY_BITS, days[order], merged, origins.take(order))
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    firsts = order[starts]
    # A row that was refused may have contradicted its duplicate.
    doubtful = np.isin(keys[starts], refused)

    def clash(name: str, group: int) -> InputError:
        rows = order[starts[group] : starts[group + 1] if group + 1 < len(starts) else None]
        day = date.fromordinal(days[rows[0]])
        subject = f"the {what if name == 'close' else name} of {ids[codes[rows[0]]]} on {day}"
        return _clash(subject, rows, columns[name], origins)

    for name, values in merged.items():
        # Rows for one id and day fill each other's gaps, and must agree in the rest.
        merged[name] = np.fmax.reduceat(values, starts)
        clashes = np.flatnonzero(merged[name] > np.fmin.reduceat(values, starts))
        if not problems.lenient:
            for group in clashes[~doubtful[clashes]][: MOST_PER_FILE + 1]:  # one error for a row
                problems.add(clash(name, group))
            doubtful[clashes] = True
        elif len(clashes):
            named = Categorical[str]([*ids, None], codes[firsts])
            for group, scope in scopes(clashes, [named], days[firsts], np.zeros(len(starts), bool)):
                problems.add(clash(name, group), scope)
            doubtful[clashes] = True
    if not doubtful.any():
        return Series(ids, codes[firsts], days[firsts], merged, origins.take(firsts))
    sound = firsts[~doubtful]
    left, codes = np.unique(codes[sound], return_inverse=True)
    merged = {name: values[~doubtful] for name, values in merged.items()}
    return Series([ids[code] for code in left], codes, days[sound], merged, origins.take(sound))


def _refused_keys(parts: Sequence[_Part], places: Mapping[str, int]) -> Ints:
    """The keys of the refused rows whose id has sound rows too."""
    keys: Ints = _chain(
        [
            np.array([places.get(name or "", -1) for name in ids.values])[ids.codes] << _DAY_BITS | days
            for _, ids, days in (part.refused for part in parts)
        ]
    )
    return keys[keys >= 0]


def _order(codes: Ints, days: Ints, count: int) -> Ints:
    """By id and day. On 16-bit keys numpy sorts by radix, in linear time."""
    first = days.min()
    if max(count, days.max() - first) >= 1 << 16:
        return np.lexsort((days, codes))
    by_day = np.argsort((days - first).astype(np.uint16), kind="stable")
    return by_day[np.argsort(codes.astype(np.uint16)[by_day], kind="stable")]


def _chain(arrays: Sequence[_Array]) -> _Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _clash(subject: str, rows: Ints, values: Floats, origins: RowOrigins) -> InputError:
    first, *later = (row for row in rows.tolist() if not np.isnan(values[row]))
    second = next(row for row in later if values[row] != values[first])
    return conflict(subject, values[second], values[first], origins.at(second), origins.at(first))
