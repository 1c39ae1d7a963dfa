"""Changes to a sheet before it is interpreted: the `where` and `constants` settings, and unheaded cells."""

import logging
from dataclasses import replace
from difflib import get_close_matches

import polars as pl

from tickdex.engine.errors import InputError, suggest
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.non_data_rows import without_blanks
from tickdex.feeds.tables.schemas import key_of
from tickdex.feeds.tables.sheet import BEYOND, LINE, HeadingFinder, Sheet

_log = logging.getLogger(__name__)


def with_constants(find: HeadingFinder, form: Format) -> HeadingFinder:
    """A finder for which the columns that `constants` supplies are not missing."""
    if not form.constants:
        return find
    return lambda rows: find([[*row, *form.constants] if any(row) else row for row in rows])


def amended(sheet: Sheet, form: Format) -> Sheet:
    if not sheet.headings:
        return sheet
    sheet = _without_unheaded_column(sheet)
    for heading, wanted in form.where.items():
        sheet = _filtered(sheet, heading, [wanted] if isinstance(wanted, str) else list(wanted))
    for name, value in form.constants.items():
        if name not in map(key_of, sheet.headings):
            sheet = _with_constant(sheet, name, str(value))
    return sheet


def _without_unheaded_column(sheet: Sheet) -> Sheet:
    """Some exchanges end every row with a cell that has no heading.

    Between commas that is not assumed, since decimal commas would look the same.
    """
    if sheet.separator in (",", None) or (extra := sheet.cells[BEYOND]).count() < 2:
        return sheet
    if extra.count() < len(without_blanks(sheet)) or extra.str.contains(r"\s").any():
        return sheet
    _log.warning("%s: every row ends with a cell that has no heading, which is not read.", sheet.origin)
    return replace(sheet, cells=sheet.cells.with_columns(pl.lit(None, pl.String).alias(BEYOND)))


def _filtered(sheet: Sheet, heading: str, wanted: list[str]) -> Sheet:
    keys = list(map(key_of, sheet.headings))
    if key_of(heading) not in keys:
        # The setting may be for other files.
        if near := get_close_matches(key_of(heading), keys, 1, 0.8):
            meant = sheet.headings[keys.index(near[0])]
            _log.warning("%s: `where` names no column here. Is %r meant by %r?", sheet.origin, meant, heading)
        return sheet
    column = pl.col(str(keys.index(key_of(heading)))).cast(pl.String).str.to_lowercase()
    cells = sheet.cells.filter(column.is_in([value.lower() for value in wanted]))
    if cells.is_empty() and len(without_blanks(sheet)):
        cause = f"no row has {' or '.join(map(repr, wanted))} under {heading!r}"
        values = sheet.cells[str(keys.index(key_of(heading)))].cast(pl.String).drop_nulls().unique()
        raise InputError(cause, f"Correct `where`. {suggest(wanted[0], values)}", sheet.origin)
    return replace(sheet, cells=cells)


def _with_constant(sheet: Sheet, name: str, value: str) -> Sheet:
    filled = pl.sum_horizontal(pl.exclude(LINE).is_not_null())
    # A footer stays a lone cell, by which it is recognised.
    is_data = (filled > 1) | pl.col("0").cast(pl.String).str.contains(r"^\d") | (len(sheet.headings) == 1)
    constant = pl.when(is_data).then(pl.lit(value)).alias(str(len(sheet.headings)))
    cells = without_blanks(sheet).with_columns(constant)
    ordered = cells.select(pl.exclude(BEYOND), pl.col(f"^{BEYOND}$"))
    return replace(sheet, headings=[*sheet.headings, name], cells=ordered)
