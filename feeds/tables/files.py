"""Read any table file as sheets. The format is detected from the content, not from the name."""

import gzip
import io
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.size_limits import LARGEST_TABLE, MOST_CELLS
from tickdex.feeds.tables.amendments import amended, with_constants
from tickdex.feeds.tables.delimited import delimited_sheet
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.sheet import HeadingFinder, Sheet
from tickdex.feeds.tables.unpacking import GZIP, contents, decoded, is_workbook

# Given the cells of a file's first two lines: the type of each column, if the file looks clean.
CleanSchema: TypeAlias = Callable[[Sequence[str], Sequence[str]], dict[str, pl.DataType] | None]


def read_sheets(path: Path, find: HeadingFinder, form: Format, lenient: bool = False) -> list[Sheet]:
    """With `lenient`, a bad byte or quote invalidates only its row; otherwise the whole file is refused."""
    sheets, find = [], with_constants(find, form)
    for file, data in contents(path):
        if is_workbook(data):
            from tickdex.feeds.tables.workbook import workbook_sheets

            sheets += workbook_sheets(file, data, find, form)
        elif data.startswith(b"PAR1"):
            sheets.append(frame_sheet(file, _parquet(file, data), find))
        else:
            text = decoded(data, file, form.encoding, lenient)
            sheets.append(delimited_sheet(file, text, find, lenient, form.headings))
    return [amended(sheet, form) for sheet in sheets]


def frame_sheet(file: str, frame: pl.DataFrame, find: HeadingFinder) -> Sheet:
    """A data frame as a sheet. Its row numbers, from 1, serve as line numbers."""
    sheet = Sheet.of_frame(file, frame)
    first = sheet.cells.head(5).select(pl.exclude("^_.*$").cast(pl.String).fill_null("")).rows()
    return sheet if find([frame.columns, *first]) == 0 else Sheet.unrecognised(file, [frame.columns])


def read_clean(path: Path, schema_of: CleanSchema) -> pl.DataFrame | None:
    """The fast path: plain CSV in our own columns, parsed straight into numbers. `None` for any other."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2).startswith(GZIP)
            lines = gzip.GzipFile(fileobj=file) if packed else file
            headings, first = (lines.readline(500).decode().rstrip("\r\n").split(",") for _ in range(2))
        schema = schema_of(headings, first)
        if schema is None or len(schema) != len(headings):
            return None
        source = contents(path)[0][1] if packed or path.stat().st_size > LARGEST_TABLE else path.absolute()
        return pl.read_csv(source, schema=schema, quote_char=None, glob=False)
    except (OSError, EOFError, zlib.error, UnicodeDecodeError, pl.exceptions.PolarsError):
        return None


def _parquet(file: str, data: bytes) -> pl.DataFrame:
    try:
        frame = pl.scan_parquet(io.BytesIO(data))
        if frame.select(pl.len()).collect().item() * len(frame.collect_schema()) > MOST_CELLS:
            raise InputError(f"it has more than {MOST_CELLS:,} cells", "Split it into several.", Origin(file))
        return pl.read_parquet(data)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = f"cannot be read as Parquet ({str(error).splitlines()[0]})"
        raise InputError(cause, "Write the file again.", Origin(file)) from None
