"""Read a third party's index closes: a vendor's download, a table like ours, or one column per series."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl
from msgspec import structs

from tickdex.engine.errors import InputError, Origin, suggest
from tickdex.engine.numbers import decimal_of
from tickdex.feeds.importers.contents import Choices, Quotes
from tickdex.feeds.importers.quotes import is_stacked, read_quotes
from tickdex.feeds.tables.dates import readings
from tickdex.feeds.tables.files import read_sheets
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.problems import Problems, conflict
from tickdex.feeds.tables.schemas import TableSchema, key_of
from tickdex.feeds.tables.sheet import LINE, Rows, Sheet

_log = logging.getLogger(__name__)

_LEVELS = TableSchema(
    "levels",
    ("date", "close"),
    ("id",),
    {
        "date": "observation_date effective_date",
        "close": "level index_level index_value index_close closing_level indexstand zamkniecie",
        "id": "index index_id index_code index_name",
    },
)


def read_levels(path: Path, form: Format, index: str, series: str | None = None) -> dict[date, Decimal]:
    """Read the closes.

    If the file has several series, take `series`, or else the one named like the index.
    """
    sheets = [
        _with_headings(one) for one in read_sheets(path, partial(_find_headings, form), form) if one.headings
    ]
    if not sheets:
        remedy = "Give it a row of headings such as date,level."
        raise InputError(
            "the file has no column of dates with levels beside it", remedy, Origin(str(path), 1)
        )
    problems, levels = Problems(), dict[date, Decimal]()
    found = [_quotes(sheet, form, _SeriesChooser(index, series, sheet.origin), problems) for sheet in sheets]
    problems.refuse()
    for sheet, quotes in zip(sheets, found, strict=True):
        for note in quotes.notes:
            _log.warning("%s: %s", quotes.file, note.replace("an index uses them", "comparing them"))
        for day, close in quotes.rows.select("date", "close").iter_rows():
            level = Decimal(int(close)) if close.is_integer() else decimal_of(close)
            if levels.setdefault(day, level) != level:
                raise conflict(f"the level of {day}", level, levels[day], sheet.origin, sheets[0].origin)
    return levels


class _SeriesChooser(NamedTuple):
    own: str  # the index's id
    series: str | None
    origin: Origin

    def among(self, names: Sequence[str]) -> str:
        wanted = self.series or self.own
        if alike := [name for name in names if name.casefold() == wanted.casefold()]:
            return alike[0]
        if len(names) == 1 and not self.series:
            return names[0]
        remedy = f"Choose with --series. {suggest(wanted, names)}"
        cause = f"no series {wanted!r}" if self.series else f"several series, and none is called {wanted!r}"
        raise InputError(f"the file has {cause}", remedy, self.origin)


def _find_headings(form: Format, rows: Rows) -> int | None:
    beside_dates = None
    for at, (row, below) in enumerate(zip(rows, [*rows[1:], []], strict=False)):
        found = _LEVELS.positions(row, form.columns)
        if not _LEVELS.lacks(found) or is_stacked(row, below):
            return at
        dated = found.get("date", len(below))
        if beside_dates is None and sum(map(bool, row)) > 1 and any(map(readings, below[dated : dated + 1])):
            beside_dates = at
    filled = next((at for at, row in enumerate(rows) if any(row)), None)
    return (
        filled
        if beside_dates is None and filled is not None and _is_date_and_level(rows[filled])
        else beside_dates
    )


def _is_date_and_level(row: Sequence[str]) -> bool:
    return len(row) == 2 and bool(readings(row[0]))


def _with_headings(sheet: Sheet) -> Sheet:
    """Handle a two-column file without a header: the supposed header is its first date and level."""
    if not _is_date_and_level(sheet.headings):
        return sheet
    first = pl.DataFrame({LINE: [sheet.origin.line or 1], "0": [sheet.headings[0]], "1": [sheet.headings[1]]})
    return replace(
        sheet, headings=("date", "level"), cells=pl.concat([first, sheet.cells], how="diagonal_relaxed")
    )


def _quotes(sheet: Sheet, form: Format, chooser: _SeriesChooser, problems: Problems) -> Quotes:
    keys, found = list(map(key_of, sheet.headings)), _LEVELS.positions(sheet.headings, form.columns)
    if "date" not in found or ("close" in found and keys.count(keys[found["close"]]) > 1):
        # Bloomberg and yfinance put securities side by side, each under its name.
        named = {each.symbol.name: each for each in read_quotes(sheet, form, Choices(), problems)}
        return named[chooser.among(list(named))]
    others = [heading for at, heading in enumerate(sheet.headings) if heading and at != found["date"]]
    by_column = (chooser.series or "").casefold() in map(str.casefold, others)
    if "close" not in found or by_column or (chooser.series and "id" not in found):
        found["close"] = sheet.headings.index(chooser.among(others))
    if found.get("id", found["close"]) != found["close"]:
        # --series has either named the column of levels or names the rows.
        sheet = _own_rows(sheet, found, chooser._replace(series=None) if by_column else chooser)
    # Keep the other headings: they identify the vendor, and so the order of day and month.
    columns = {sheet.headings[found[name]]: name for name in ("date", "close")}
    cells = sheet.cells.with_columns(_without_dots(sheet.cells[str(found["close"])]))
    form = structs.replace(form, columns=columns)
    return _first(read_quotes(replace(sheet, cells=cells), form, Choices(chooser.own), problems), problems)


def _first(found: list[Quotes], problems: Problems) -> Quotes:
    problems.refuse()
    return found[0]


def _own_rows(sheet: Sheet, found: Mapping[str, int], chooser: _SeriesChooser) -> Sheet:
    ids, levels = sheet.cells[str(found["id"])].cast(pl.String), sheet.cells[str(found["close"])]
    names = ids.filter(levels.is_not_null()).drop_nulls().unique().to_list()
    if not names:
        return sheet
    # If the file has only one series, rows without an id belong to it.
    own = (ids == chooser.among(names)).fill_null(len(names) == 1)
    return replace(sheet, cells=sheet.cells.filter(own))


def _without_dots(levels: pl.Series) -> pl.Series:
    """Statistics offices write a dot for a holiday."""
    return levels.replace(".", None) if levels.dtype == pl.String else levels
