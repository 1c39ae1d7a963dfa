"""Excel and OpenDocument workbooks."""

import io
import logging
import re
import zipfile
import zlib
from collections.abc import Iterator

import fastexcel
import polars as pl

from tickdex.engine.errors import InputError, Origin, suggest
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.numbers import DecimalMarkEvidence, ambiguous_number
from tickdex.feeds.tables.sheet import TOP_ROWS, HeadingFinder, Sheet, numbered, trimmed
from tickdex.feeds.tables.sheet_extent import check_extent

_log = logging.getLogger(__name__)

# How to turn error cells into text. Each entry has patterns for the archive's members, for detecting error
# cells and for the cells themselves, and then the replacement.
_AS_TEXT = (
    (r"xl/.*\.xml", rb"""t=["']e["']""", rb"""(<(?:\w+:)?c\s[^>]*?)\bt=["']e["']""", rb'\1t="str"'),
    (
        r"content\.xml",
        rb'value-type="error"',
        rb'( )office:string-value=""(?=[^>]*value-type="error")',
        rb"\1",
    ),
)


def workbook_sheets(file: str, data: bytes, find: HeadingFinder, form: Format) -> list[Sheet]:
    try:
        check_extent(file, data)
        readable = _with_errors_as_text(data)
        book = fastexcel.read_excel(readable or data)
        names = book.sheet_names
        if form.sheet and form.sheet not in names:
            raise InputError(f"there is no sheet {form.sheet!r}", suggest(form.sheet, names), Origin(file))
        sheets = [
            _sheet(f"{file} ({name})" if len(names) > 1 else file, book, name, find, form)
            for name in ([form.sheet] if form.sheet else names)
        ]
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        cause = f"cannot be read as a workbook ({(str(error) or repr(error)).splitlines()[0]})"
        raise InputError(cause, "Save it again as .xlsx, without a password.", Origin(file)) from None
    if readable is None and any(column.has_nulls() for sheet in sheets for column in sheet.cells):
        _log.warning("%s: in this format, an error such as #REF! reads as empty. Save it as .xlsx.", file)
    return sheets


def _with_errors_as_text(data: bytes) -> bytes | None:
    """Rewrite error cells as text, as in CSV, since fastexcel reads them as empty.

    `None` for a binary format.
    """
    if not data.startswith(b"PK"):
        return None
    archive, changed = zipfile.ZipFile(io.BytesIO(data)), {}
    if "xl/workbook.bin" in (names := dict.fromkeys(archive.namelist())):
        return None
    for parts, sign, cell, as_text in _AS_TEXT:
        for name in names:
            if re.fullmatch(parts, name) and re.search(sign, xml := archive.read(name)):
                changed[name] = re.sub(cell, as_text, xml)
    if not changed:
        return data
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as patched:
        for name in names:
            patched.writestr(name, changed.get(name) or archive.read(name))
    return copy.getvalue()


def _sheet(file: str, book: fastexcel.ExcelReader, name: str, find: HeadingFinder, form: Format) -> Sheet:
    texts, numbers = _load(book, name)
    top = [[cell or "" for cell in row] for row in texts.head(TOP_ROWS).rows()]
    at = find(top)
    if at is None:
        return Sheet.unrecognised(file, top)
    texts, numbers = texts[at + 1 :], numbers[at + 1 :]
    typed = texts.select(pl.when(column.is_null()).then(column.name) for column in numbers)
    mark = form.decimal or _mark(typed, file, at + 2)
    # Format numeric cells like the numbers that were typed as text, so that one parser handles both.
    cells = pl.DataFrame(_spelt(typed, numbers, mark))
    return Sheet(Origin(file, at + 1), top[:at], top[at], numbered(cells, at + 2), mark)


def _load(book: fastexcel.ExcelReader, name: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Every cell as text, and the numeric cells in full: as text they have only nine decimals."""
    texts, floats, flags = (
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        for kind in ("string", "float", "boolean")
    )
    # Loaded as booleans, text and date cells are null. That distinguishes the number 5 from the text 0005.
    numbers = pl.select(
        pl.when(flag.is_not_null() & ~text.is_in(["true", "false"])).then(number).alias(str(at))
        for at, (text, number, flag) in enumerate(zip(texts, floats, flags, strict=True))
    )
    cells = (trimmed(pl.nth(at)).replace("#N/A", None).alias(str(at)) for at in range(texts.width))
    return texts.select(cells), numbers


def _mark(typed: pl.DataFrame, file: str, first_line: int) -> str:
    evidence = sum(map(DecimalMarkEvidence.of, typed), DecimalMarkEvidence())
    if evidence.mark is None and evidence.open_commas:
        column = next(column for column in typed if DecimalMarkEvidence.of(column).open_commas)
        raise ambiguous_number(column, file, range(first_line, first_line + len(column)), ",")
    return evidence.mark or "."


def _spelt(typed: pl.DataFrame, numbers: pl.DataFrame, mark: str) -> Iterator[pl.Series]:
    for text, number in zip(typed, numbers, strict=True):
        yield text.fill_null(
            number.cast(pl.String).str.strip_suffix(".0").str.replace(".", mark, literal=True)
        )
