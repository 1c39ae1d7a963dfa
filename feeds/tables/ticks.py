"""Tick files in table form."""

import re
from collections.abc import Container, Mapping, Sequence
from functools import partial
from pathlib import Path

import polars as pl
from msgspec import structs

from tickdex.engine.errors import InputError
from tickdex.feeds.tables.codes import tidy
from tickdex.feeds.tables.files import frame_sheet, read_clean, read_sheets
from tickdex.feeds.tables.formats import Format, Formats
from tickdex.feeds.tables.instants import epoch_instants, iso_instants, read_instants
from tickdex.feeds.tables.non_data_rows import without_blanks
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import TableSchema
from tickdex.feeds.tables.shaping import recognised
from tickdex.feeds.tables.sheet import BEYOND, LINE, Rows, Sheet, numbered
from tickdex.feeds.tables.table import Table

_QUOTES = ("price", "bid", "ask")
_TICKS = TableSchema(
    "ticks",
    ("time", "id"),
    (*_QUOTES, "date"),
    {
        "time": "timestamp datetime trade_time ts zeit uhrzeit zeitstempel"
        " gmt_time utc_time time_utc local_time date datum",
        "id": "symbol ticker pair",
        "price": "last last_price trade_price px_last close close_last",
    },
)


def read_tick_table(path: Path, formats: Formats | None = None, known: Container[str] = ()) -> pl.DataFrame:
    """The columns `id`, `time` (nanoseconds), `price`, `bid`, `ask` and `line`, in the file's order.

    No tick is dropped. An unreadable time is null; a price is null if empty and NaN if unreadable.
    Of several columns that could be the id, the one with the most `known` names is.
    """
    form = (formats or Formats()).of(path)
    if not form.reshapes and (clean := _clean(path)) is not None:
        return clean
    sheets = read_sheets(path, partial(_find_headings, form.columns), form, lenient=True)
    return pl.concat(_ticks(sheet, form, known) for sheet in recognised(sheets, path, _TICKS, form))


def frame_tick_table(frame: pl.DataFrame) -> pl.DataFrame:
    """Like `read_tick_table`, from a data frame."""
    sheet = frame_sheet("ticks", frame, partial(_find_headings, {}))
    return _ticks(recognised([sheet], Path("ticks"), _TICKS, Format())[0], Format())


def _clean(path: Path) -> pl.DataFrame | None:
    frame = read_clean(path, _clean_schema)
    if frame is None or frame["time"].has_nulls() or frame["id"].has_nulls():
        return None
    if any(name != tidy(name).strip(' \t"') for name in frame["id"].unique()):
        return None
    times = epoch_instants(frame["time"]) if frame["time"].dtype == pl.Int64 else iso_instants(frame["time"])
    return None if times.has_nulls() else _arranged(numbered(frame, 2).with_columns(time=times))


def _clean_schema(headings: Sequence[str], first: Sequence[str]) -> dict[str, pl.DataType] | None:
    if list(headings) not in (["time", "id", "price"], ["time", "id", *_QUOTES]):
        return None
    keys = {"time": pl.Int64() if first[0].isdigit() else pl.String(), "id": pl.String()}
    return keys | dict.fromkeys(headings[2:], pl.Float64())


def _find_headings(renamed: Mapping[str, str], rows: Rows) -> int | None:
    return next(
        (
            at
            for at, row in enumerate(rows)
            if len(row) > 1 and not _TICKS.lacks(_TICKS.positions(row, renamed))
        ),
        None,
    )


def _id_column(sheet: Sheet, usual: int, known: Container[str]) -> int:
    """Beside a symbol, `id` is often the number of the trade."""
    others = [at for at, heading in enumerate(sheet.headings) if "id" in _TICKS.positions([heading], {})]
    return max(
        [usual, *others], key=lambda at: sum(str(cell) in known for cell in sheet.cells[str(at)].head(1000))
    )


def _ticks(sheet: Sheet, form: Format, known: Container[str] = ()) -> pl.DataFrame:
    found = _TICKS.positions(sheet.headings, form.columns)
    if "id" not in form.columns.values():
        found["id"] = _id_column(sheet, found["id"], known)
    if not form.timezone and re.search(r"(?i)(?<![a-z])(gmt|utc)(?![a-z+-])", sheet.headings[found["time"]]):
        form = structs.replace(form, timezone="UTC")
    if "price" not in found and not {"bid", "ask"} <= found.keys():
        raise InputError("the ticks have no column 'price'", "Add it, or both bid and ask.", sheet.origin)
    cells = without_blanks(sheet)
    table = Table(
        sheet, cells.select(LINE, **{name: str(at) for name, at in found.items()}), form, Problems()
    )
    times = table.column("time")
    if "date" in table and times.dtype == pl.String:
        days = table.column("date").cast(pl.String).str.strip_suffix(" 00:00:00")
        clock = times.str.replace(r"^1899-12-3[01] ", "")  # a workbook's time of day
        times = (days + " " + clock).zip_with(clock.str.contains(r"^\d\d?:").fill_null(False), times)
    names, codes = table.distinct("id")
    # In a row with extra cells, a number may have been split in two, so its prices are unreadable.
    whole = cells[BEYOND].is_null() if BEYOND in cells else pl.lit(True)
    quotes = {name: _quotes(table, name, whole) for name in _QUOTES if name in table}
    ids = pl.Series([name or "" for name in names], dtype=pl.String).gather(codes)
    instants = read_instants(times, form, table.file, cells[LINE])
    return _arranged(cells.select(LINE, id=ids, time=instants, **quotes))


def _quotes(table: Table, name: str, whole: pl.Series | pl.Expr) -> pl.Expr:
    numbers = table.numbers(name)
    value = pl.when(whole).then(numbers["value"])
    # For a bid or an ask, "n/a" is no more than an empty cell.
    empty = table.column(name).is_null() if name == "price" else numbers["missing"]
    return pl.when(~empty).then(value.fill_null(float("nan")))


def _arranged(ticks: pl.DataFrame) -> pl.DataFrame:
    absent = {name: pl.lit(None, pl.Float64) for name in _QUOTES if name not in ticks}
    return ticks.with_columns(**absent).select("id", "time", *_QUOTES, line=LINE)
