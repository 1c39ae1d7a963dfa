"""Downloads of FX rates and interest rates: a column for each series, or a row for each series and day."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import polars as pl
from msgspec import structs

from tickdex.engine.errors import InputError, some
from tickdex.feeds.importers.contents import Choices, Rates, columns_note, counted, rows_of
from tickdex.feeds.importers.symbols import pair_in
from tickdex.feeds.tables.bank_series import (
    code_in,
    date_position,
    has_series,
    named_series,
    pair_of_series,
    rate_of_series,
    renamed,
)
from tickdex.feeds.tables.codes import pair_of
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.non_data_rows import without_notes
from tickdex.feeds.tables.numbers import is_missing
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import SCHEMAS, TableSchema, key_of
from tickdex.feeds.tables.series import read_fixings, read_rates
from tickdex.feeds.tables.shaping import shaped, within_headings
from tickdex.feeds.tables.sheet import LINE, Sheet
from tickdex.feeds.tables.table import Table

NAMING_A_SERIES = '--column "{0}=rate" for an interest rate in percent, or --column "{0}=EURUSD" for a pair'
_LONG = TableSchema(
    "series",
    ("date", "series", "rate"),
    synonyms={
        "date": "effective_date",
        "series": "rate_type key pair currency_pair series_code rate_id",
        "rate": "obs_value",
    },
)
_MULTIPLE = re.compile(r"\b10+ ?([A-Z]{3})\b|\b([A-Z]{3}) ?\(?10+\b")
_NEW_YORK_FED = "the New York Fed's rates"
_ECB_NOTE = "The ECB sets its rates in the early afternoon; they differ from the 4pm London fixing."


def _is_ecb(headings: Sequence[str]) -> bool:
    return list(map(key_of, headings[:3])) == ["date", "usd", "jpy"] and "EUR" not in headings


def _long_columns(row: Sequence[str], columns: Mapping[str, str]) -> dict[str, int] | None:
    found = _LONG.positions(row, columns)
    # An exchange's day file has a series too, beside its symbol.
    is_prices = "id" in SCHEMAS["prices"].positions(row, columns)
    return None if _LONG.lacks(found) or is_prices else found


def _name(columns: Mapping[str, str], heading: str) -> str | None:
    """The pair or the interest rate that a heading or a series' code stands for."""
    code = code_in(heading)
    given = renamed(heading, columns) or renamed(code, columns)
    if given == "rate":
        return rate_of_series(heading) or (code if code.isupper() and code in heading else heading)
    if given is not None:
        return pair_of(given)
    return pair_of_series(heading) or pair_in(heading) or rate_of_series(heading)


def is_bank_download(row: Sequence[str], columns: Mapping[str, str]) -> bool:
    prices = SCHEMAS["prices"]  # which may have an FX rate beside them
    is_wide = has_series(row, partial(_name, columns)) and prices.lacks(prices.positions(row, columns))
    return bool(_is_ecb(row) or _long_columns(row, columns) or is_wide)


def under_symbols(sheet: Sheet, columns: Mapping[str, str]) -> Sheet:
    """SIX heads each series Close, and names it in a row of symbols above."""
    symbols = next((row for row in sheet.above if row and key_of(row[0]) == "symbol"), ())
    named = {
        at: symbol
        for at, (heading, symbol) in enumerate(zip(sheet.headings, symbols, strict=False))
        if symbol and key_of(heading) == "close"
    }
    if not any(rate_of_series(each) or renamed(each, columns) == "rate" for each in named.values()):
        return sheet
    return replace(sheet, headings=[named.get(at, each) for at, each in enumerate(sheet.headings)])


def read_bank_download(sheet: Sheet, form: Format, choices: Choices, problems: Problems) -> Iterator[Rates]:
    file, notes = sheet.origin.file, list[str]()
    _check_units(sheet, form)
    if _is_ecb(sheet.headings):
        table = shaped(sheet, SCHEMAS["fx"], structs.replace(form, fx_base="EUR"), problems)
        rows = rows_of(read_fixings([table], problems))
        if rows.is_empty() and not problems:
            raise InputError("the file has no rates", "Download it again.", sheet.origin)
        yield Rates(file, "the ECB's rates", rows, notes=[_ECB_NOTE])
        return
    if columns := _long_columns(sheet.headings, form.columns):
        is_fed = key_of(sheet.headings[columns["series"]]) == "rate_type"
        source = _NEW_YORK_FED if is_fed else "a table of series"
        frame = _from_rows(sheet, columns, form, problems, notes)
    else:
        source, frame = "a table of series", _from_columns(sheet, form, problems, notes)
    if source == _NEW_YORK_FED and Table(sheet, frame, form, problems).doubtful_date:
        form = structs.replace(form, date_order="mdy")
    # The only date that shows the order may be in a row without a rate.
    form = structs.replace(form, date_order=Table(sheet, frame, form, problems).date_order)
    gaps = is_missing(frame["rate"]) | (frame["rate"].cast(pl.String) == "ND")
    if gaps.all():
        raise InputError("the file has no rates", "Download it again.", sheet.origin)
    if gaps.any():
        notes.append(f"Left out {counted(int(gaps.sum()), 'row')} with no rate, as on a holiday.")
    frame = _with_id(frame.filter(~gaps), sheet, choices)
    texts = _texts(sheet, columns)
    stated = {*map(pair_of, form.columns.values()), *map(pair_of_series, texts)}
    is_pair = pl.col("id").is_in([name for name in frame["id"].unique() if name in stated or pair_in(name)])
    if len(pairs := frame.filter(is_pair).rename({"id": "pair"})):
        rows = rows_of(read_fixings([Table(sheet, pairs, form, problems)], problems))
        yield Rates(file, source, rows, notes=notes, headings=texts)
        notes = []
    if len(rates := frame.filter(~is_pair)):
        rows = rows_of(read_rates([Table(sheet, rates, form, problems)], problems))
        yield Rates(file, source, rows, "rates", notes=notes, headings=texts)


def _check_units(sheet: Sheet, form: Format) -> None:
    """A pair that the user has named must not be upside down, or quoted for 100 units."""
    pairs = {heading: pair for heading, name in form.columns.items() if (pair := pair_of(name))}
    for heading, pair in pairs.items():
        if (known := pair_of_series(heading)) and known != pair:
            cause = f"{heading} is {known}, and not {pair}"
            raise InputError(cause, "Leave its name out: a pair serves in both directions.", sheet.origin)
        if (found := _MULTIPLE.search(heading)) and (found[1] or found[2]) in (pair[:3], pair[3:]):
            cause = f"the rates under {heading!r} are not for one unit"
            raise InputError(cause, "Convert them, and rename the column.", sheet.origin)
    keys = list(map(key_of, sheet.headings))
    if pairs and "unit_mult" in keys:
        powers = sheet.cells[str(keys.index("unit_mult"))].cast(pl.Float64, strict=False)
        if (powers != 0).any():
            cause = "its UNIT_MULT is not 0, so these rates are not for one unit"
            raise InputError(cause, "Choose other rows with --where, or convert them.", sheet.origin)


def _texts(sheet: Sheet, columns: Mapping[str, int] | None) -> Sequence[str]:
    """The series as the file names them. An id alone does not show a pair: ECBDFR is none."""
    if not columns:
        return sheet.headings
    return sheet.cells[str(columns["series"])].cast(pl.String).drop_nulls().unique().to_list()


def _with_id(frame: pl.DataFrame, sheet: Sheet, choices: Choices) -> pl.DataFrame:
    names = frame["id"].unique().sort().to_list()
    if choices.id and len(names) > 1:
        raise InputError(f"the file holds several series: {some(names)}", "Leave --id out.", sheet.origin)
    if choices.id and pair_in(names[0]) and pair_of(choices.id) != names[0]:
        cause = f"these are rates of {names[0]}, and not of {choices.id}"
        raise InputError(cause, "Leave --id out: a pair serves in both directions.", sheet.origin)
    if not choices.id and key_of(names[0]) in ("rate", "value"):
        raise InputError("the file does not name its rate", "Give it an id with --id.", sheet.origin)
    return frame.with_columns(id=pl.lit(choices.id)) if choices.id else frame


def _from_rows(
    sheet: Sheet, columns: Mapping[str, int], form: Format, problems: Problems, notes: list[str]
) -> pl.DataFrame:
    cells = within_headings(without_notes(sheet, columns["date"], None, 2), sheet, problems)
    frame = cells.select(LINE, **{name: str(at) for name, at in columns.items()})
    table, kind = Table(sheet, frame, form, problems), key_of(sheet.headings[columns["series"]])
    codes = table.texts("series", True).tolist()
    names = {
        code: _name(form.columns, code) or (code if kind in ("rate_type", "rate_id") else None)
        for code in dict.fromkeys(filter(None, codes))
    }
    notes.append(columns_note(sheet.headings, columns))
    if unknown := [code for code, name in names.items() if not name]:
        remedy = f"Say what it is with {NAMING_A_SERIES.format(unknown[0])}."
        if len(unknown) == len(names):
            raise InputError(f"the series {some(unknown)} is not known", remedy, sheet.origin)
        notes.append(f"The series {some(unknown)} is not known, and not read. {remedy}")
    if changed := [f"{code} as {name}" for code, name in names.items() if name and name != code]:
        notes.append(f"Read {some(changed)}.")
    ids = pl.Series([names.get(code or "") for code in codes], dtype=pl.String)
    return frame.select(LINE, "date", "rate", id=ids).drop_nulls("id")


def _from_columns(sheet: Sheet, form: Format, problems: Problems, notes: list[str]) -> pl.DataFrame:
    name_of = partial(_name, form.columns)
    headings = [re.sub(r"\s+", " ", each) for each in sheet.headings]
    read = {name: at for at, heading in enumerate(sheet.headings) if (name := name_of(heading))}
    read["date"] = date_position(sheet.headings, name_of) or 0
    notes.append(columns_note([headings[0] or "the first column", *headings[1:]], read))
    sheet = named_series(sheet, name_of)
    cells = within_headings(without_notes(sheet, 0, None, 2), sheet, problems)
    parts = (
        cells.select(LINE, date="0", rate=str(at), id=pl.lit(name))
        for at, name in enumerate(sheet.headings[1:], 1)
    )
    return pl.concat(parts, how="vertical_relaxed")
