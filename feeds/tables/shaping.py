"""From sheets to tables: finding the headings, dropping notes, and unpivoting wide tables."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.tables.bank_series import has_series, named_series, pair_of_series
from tickdex.feeds.tables.bank_series import renamed as name_given
from tickdex.feeds.tables.cell_errors import clear_faults, refuse_faults
from tickdex.feeds.tables.dates import lacks_headings, readings
from tickdex.feeds.tables.files import frame_sheet, read_sheets
from tickdex.feeds.tables.formats import Format, setting
from tickdex.feeds.tables.non_data_rows import without_notes
from tickdex.feeds.tables.numbers import is_missing
from tickdex.feeds.tables.overlong_rows import overlong_error, overlong_keys, with_overlong
from tickdex.feeds.tables.problems import Problems, shown_headings
from tickdex.feeds.tables.schemas import TableSchema, key_of
from tickdex.feeds.tables.sheet import BEYOND, LINE, Rows, Sheet
from tickdex.feeds.tables.table import TEXT_COLUMNS, Table

_log = logging.getLogger(__name__)

# The headings that pandas and R give to a column of row labels.
_UNNAMED = re.compile(r"|index|unnamed_0|index_level_0")
# These headings mark one instrument's prices, rather than a wide table with a column per instrument.
_QUOTES = {"adj_close", "adjusted_close", "volume"}
_MOST_TITLES = 30
# Columns of `actions` that plainly change no level. Any other that is not read gets a warning.
_REMARKS = re.compile(
    r"(notes?|comments?|remarks?|description|name|source)|(pay\w*|record|declar\w+|announce\w+)_date"
)


def read_tables(path: Path, schema: TableSchema, form: Format, problems: Problems) -> list[Table]:
    sheets = read_sheets(path, partial(find_headings, schema, form.columns), form)
    return [shaped(sheet, schema, form, problems) for sheet in recognised(sheets, path, schema, form)]


def frame_table(
    name: str, frame: pl.DataFrame, schema: TableSchema, form: Format, problems: Problems
) -> Table:
    sheet = frame_sheet(name, frame, partial(find_headings, schema, form.columns))
    return shaped(recognised([sheet], Path(name), schema, form)[0], schema, form, problems)


def recognised(sheets: Sequence[Sheet], path: Path, schema: TableSchema, form: Format) -> list[Sheet]:
    """The sheets that have the schema's headings; there must be one."""
    found = [sheet for sheet in sheets if sheet.headings]
    others = [sheet for sheet in sheets if not sheet.headings and any(map(any, sheet.above))]
    if not found and not others:
        remedy = f"Export it again, or give it the headings {', '.join(schema.required)}."
        raise InputError("the file is empty", remedy, Origin(str(path), 1))
    if not found:
        raise _no_headings(others[0], schema, form)
    for sheet in others:
        _log.warning("%s is not read: it lacks the headings %s.", sheet.origin, ", ".join(schema.required))
    return found


def find_headings(schema: TableSchema, renamed: Mapping[str, str], rows: Rows) -> int | None:
    filled = [at for at, row in enumerate(rows) if sum(map(bool, row)) > 1]
    for at in filled:
        if not schema.lacks(schema.positions(rows[at], renamed)):
            return at
    for at, row in enumerate(rows) if schema.name == "fx" else ():
        if has_series(row, pair_of_series):
            return at
    for at in filled[:_MOST_TITLES] if schema.wide else ():
        below = [row for row in rows[at + 1 : at + 6] if any(row)]
        if _dates_across(schema, rows[at], renamed) or _is_wide(schema, rows[at], below, renamed):
            return at
    return None


def _date_column(schema: TableSchema, headings: Sequence[str], renamed: Mapping[str, str]) -> int | None:
    unnamed = (at for at, heading in enumerate(headings) if _UNNAMED.fullmatch(key_of(heading)))
    return schema.positions(headings, renamed).get("date", next(unnamed, None))


def _is_wide(schema: TableSchema, headings: Sequence[str], below: Rows, renamed: Mapping[str, str]) -> bool:
    at, found = _date_column(schema, headings, renamed), schema.positions(headings, renamed)
    if at is None or any(readings(heading) for heading in headings if not heading.isdigit()):
        return False
    # Among many tickers, one may happen to be spelt like a column: LOW, DATA, RIC.
    named = [headings[found[name]] for name in schema.required[1:] if name in found]
    if named and (len(headings) < 10 or not all(map(str.isupper, named))):
        return False
    if {key_of(heading) for heading in headings} & _QUOTES:
        return False
    if not below:
        return "date" in found
    # Try the second row too, since the first may be a bad row, unless the first is the real header.
    rows = below[:1] if "date" in schema.positions(below[0], renamed) or "date" not in found else below[:2]
    return any(at < len(row) and readings(row[at]) for row in rows)


def _dates_across(schema: TableSchema, headings: Sequence[str], renamed: Mapping[str, str]) -> bool:
    first = schema.positions(headings[:1], renamed)
    return (
        schema.required[1] in first and len(headings) > 2 and all(map(readings, filter(None, headings[1:])))
    )


def _no_headings(sheet: Sheet, schema: TableSchema, form: Format) -> InputError:
    def merit(at: int) -> tuple[int, bool]:
        return -len(schema.lacks(schema.positions(sheet.above[at], form.columns))), any(sheet.above[at])

    at = max(range(len(sheet.above)), key=merit)
    lacking = schema.lacks(schema.positions(sheet.above[at], form.columns))
    file = sheet.origin.file
    remedy = f"Give it the columns {', '.join(schema.required)}, or "
    remedy += setting(f'columns = {{ "Your heading" = "{lacking[0]}" }}', file)
    if lacks_headings(sheet.above):
        listed = ", ".join(f'"{name}"' for name in schema.required)
        remedy += f" If it has no row of headings, set headings = [{listed}, ...] for it, in its order."
    if lacking[0] in ("id", "index", "type", "currency", "pair", "date") and len(lacking) < len(
        schema.required
    ):
        values = ", ".join(f'{name} = "..."' for name in lacking)
        remedy += f" For a value that is the same in every row, set constants = {{ {values} }} for this file."
    if schema.name in ("prices", "actions") and "id" in lacking:
        remedy += " `tickdex import` adds a download of one instrument."
    elif schema.name == "ticks" and lacking == ["id"]:
        remedy += " `tickdex replay` takes it as --id."
    cause = f"the {schema.name} table has no column {' or '.join(map(repr, lacking))}"
    return InputError(f"{cause} among {shown_headings(sheet.above[at])}", remedy, Origin(file, at + 1))


def shaped(sheet: Sheet, schema: TableSchema, form: Format, problems: Problems) -> Table:
    found = schema.positions(sheet.headings, form.columns)
    if not schema.lacks(found):
        cells = without_notes(sheet, found.get("date"), found.get("currency"), len(schema.required))
        columns = _columns(sheet, schema, found)
        frame = within_headings(cells, sheet, problems).select(
            LINE, **{n: str(at) for n, at in columns.items()}
        )
        headings = {name: sheet.headings[at] for name, at in columns.items()}
        return _checked(Table(sheet, frame, form, problems, headings), schema, cells, columns)
    assert schema.wide
    across, value = schema.wide
    if schema.name == "fx" and has_series(sheet.headings, pair_of_series):
        sheet = named_series(
            sheet, lambda heading: name_given(heading, form.columns) or pair_of_series(heading)
        )
    if _dates_across(schema, sheet.headings, form.columns):
        at, cells, names = 0, sheet.cells, (across, "date", value)
    else:
        at = _date_column(schema, sheet.headings, form.columns) or 0
        cells, names = without_notes(sheet, at, None, 2), ("date", across, value)
        given = [name_given(heading, form.columns) for heading in sheet.headings]
        unread = [pl.lit(None).alias(str(place)) for place, name in enumerate(given) if name == ""]
        titles = [own if name is None else name for own, name in zip(sheet.headings, given, strict=True)]
        sheet, cells = replace(sheet, headings=titles), cells.with_columns(unread)
    table = Table(sheet, _long(within_headings(cells, sheet, problems), sheet, at, names), form, problems)
    table.is_wide = True
    return _checked(table, schema, cells, {names[0]: at})


def _checked(table: Table, schema: TableSchema, cells: pl.DataFrame, columns: Mapping[str, int]) -> Table:
    """`cells` are the sheet's with its overlong rows, and `columns` the table's positions in them."""
    lenient = table.problems.lenient
    if lenient and BEYOND in cells and cells[BEYOND].count():
        table = with_overlong(table, overlong_keys(cells, columns))
    for name in table.frame.columns:
        # Currencies and pairs are validated when they are parsed, which catches spreadsheet errors too.
        if (name in TEXT_COLUMNS or name.endswith("_id")) and name not in ("currency", "pair"):
            refuse_faults(table, name)
        elif lenient and schema.attributes:
            clear_faults(table, name)
    return table


def _columns(sheet: Sheet, schema: TableSchema, found: Mapping[str, int]) -> dict[str, int]:
    columns = dict(found)
    spellings = {sheet.headings[at].casefold(): at for at in found.values()}
    absent = [name for name in schema.optional if name not in found]
    for at, heading in enumerate(sheet.headings):
        key = key_of(heading)
        if at in found.values() or not key or _UNNAMED.fullmatch(key):
            continue
        twin = spellings.get(heading.casefold(), columns.get(key) if schema.attributes else None)
        if twin is not None and not sheet.cells[str(at)].equals(sheet.cells[str(twin)]):
            raise InputError(f"two columns are headed {heading!r}", "Remove or rename one.", sheet.origin)
        if schema.attributes:
            columns[key] = at
        elif near := get_close_matches(key, absent, 1, 0.8):
            _log.warning("%s: the column %r is not read. Did you mean %r?", sheet.origin, heading, near[0])
        elif schema.name == "actions" and sheet.cells[str(at)].count() and not _REMARKS.fullmatch(key):
            known = ", ".join(schema.optional)
            _log.warning("%s: the column %r is ignored. Actions have: %s.", sheet.origin, heading, known)
    return columns


def within_headings(cells: pl.DataFrame, sheet: Sheet, problems: Problems) -> pl.DataFrame:
    """Without the overlong rows. They are reported here or, in a lenient read, by `shaped`."""
    if BEYOND not in cells:
        return cells
    if not problems.lenient:
        for line, extra in cells.select(LINE, BEYOND).drop_nulls().iter_rows():
            problems.add(overlong_error(extra, Origin(sheet.origin.file, line)))
    return cells.filter(pl.col(BEYOND).is_null())


def _long(cells: pl.DataFrame, sheet: Sheet, key: int, names: tuple[str, str, str]) -> pl.DataFrame:
    """One row for each filled cell; `names` are for the key column, the headings and the cells."""
    headed = {str(at): heading for at, heading in enumerate(sheet.headings) if at != key and heading}
    for at in range(key + 1, len(sheet.headings)):
        if not sheet.headings[at] and cells[str(at)].count():
            raise InputError(f"column {at + 1} has values and no heading", "Give it one.", sheet.origin)
    numeric = all(cells[column].dtype.is_numeric() for column in headed)
    cells = cells.cast(dict.fromkeys(headed, pl.Float64 if numeric else pl.String))
    long = cells.unpivot(list(headed), index=[LINE, str(key)])
    long = long.filter(~is_missing(long["value"]))
    heading = pl.col("variable").replace_strict(headed, return_dtype=pl.String)
    return long.select(
        LINE, pl.col(str(key)).alias(names[0]), heading.alias(names[1]), pl.col("value").alias(names[2])
    )
