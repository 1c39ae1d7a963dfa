"""Text with commas, semicolons, tabs or bars between its cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.tables.sheet import BEYOND, LINE, TOP_ROWS, HeadingFinder, Sheet, numbered, trimmed

_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_BATCH = 50_000
_LONG = 100_000  # characters


def delimited_sheet(
    file: str, text: str, find: HeadingFinder, line_by_line: bool = False, given: Sequence[str] = ()
) -> Sheet:
    """Parse delimited text. With `line_by_line`, a stray quote affects only its own line.

    `given` are the headings of a file that has none.
    """
    declared = _DECLARED.match(text)
    top = text.split("\n", TOP_ROWS)
    rest = top.pop() if len(top) > TOP_ROWS else ""
    if declared:
        top[0] = ""
    splits = {
        mark: [_cells(line, mark) for line in top] for mark in (declared[1] if declared else _SEPARATORS)
    }
    if given:
        splits = _under(given, splits, file)
        top.insert(0, "")
    found = [(-len(rows[at]), at, mark) for mark, rows in splits.items() if (at := find(rows)) is not None]
    if not found:
        return Sheet.unrecognised(file, max(splits.values(), key=lambda rows: sum(map(len, rows))))
    _, at, separator = min(found)
    headings, first_line = splits[separator][at], at + 2 - bool(given)
    while not headings[-1]:
        headings.pop()
    body = "\n".join([*top[at + 1 :], rest])
    if quoted := '"' in body:
        lines = body.split("\n")
        records = (
            _single_records(lines, separator)
            if line_by_line
            else _records(lines, separator, file, first_line)
        )
        cells = _framed(records, len(headings), first_line)
    else:
        cells = _split(body, separator, len(headings), first_line)
    # If commas separate the cells and no number is quoted, the decimal mark cannot be a comma.
    decimal = "." if separator == "," and not (quoted and _has_comma(cells)) else None
    return Sheet(Origin(file, at + 1), splits[separator][:at], headings, cells, decimal, separator)


def _under(
    headings: Sequence[str], splits: dict[str, list[list[str]]], file: str
) -> dict[str, list[list[str]]]:
    """The rows by their likeliest separator, below the headings."""
    mark, rows = max(splits.items(), key=lambda each: sum(len(row) > 1 for row in each[1]))
    first = next(filter(any, rows), headings)
    if len(first) < len(headings) or any(first[len(headings) :]):
        cause = f"{len(headings)} headings are given, but the first row has {len(first)} cells"
        raise InputError(cause, "Give one for each column.", Origin(file))
    return {mark: [list(headings), *rows]}


def _cells(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [line]


def _split(body: str, separator: str, width: int, first_line: int) -> pl.DataFrame:
    names = [*map(str, range(width)), BEYOND]
    if (regular := _split_regular(body, separator, names[:-1])) is not None:
        return numbered(regular.with_columns(pl.lit(None, pl.String).alias(BEYOND)), first_line)
    lines = pl.Series([body]).str.split("\n").explode()
    cells = lines.str.splitn(separator, width + 1).struct.rename_fields(names).struct.unnest()
    cells = cells.with_columns(pl.col(BEYOND).str.replace_all(separator, " ", literal=True))
    return numbered(cells.select(trimmed(pl.col(name)) for name in names), first_line)


def _split_regular(body: str, separator: str, names: Sequence[str]) -> pl.DataFrame | None:
    """The fast path, for a long text in which every line has one cell for each name."""
    if len(body) < _LONG or separator not in _SEPARATORS:
        return None
    lines = body.count("\n") + (not body.endswith("\n"))
    if body.count(separator) != lines * (len(names) - 1) or len(names) < 2:
        return None
    schema = dict.fromkeys(names, pl.String)
    try:  # it refuses a line with too many cells, so none can have too few
        cells = pl.read_csv(
            body.encode(), has_header=False, schema=schema, separator=separator, quote_char=None
        )
    except (pl.exceptions.PolarsError, OSError):  # the second if it takes a text such as x^2 for compressed
        return None
    if len(cells) != lines:
        return None
    is_bare = body.isascii() and not any(space in body for space in " \t\r\v\f" if space != separator)
    return cells if is_bare else cells.select(trimmed(pl.col(name)) for name in names)


def _single_records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    return ((at, _cells(line, separator)) for at, line in enumerate(lines))


def _records(lines: list[str], separator: str, file: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    """Each record, paired with the number of lines before it."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for record in reader:
            if reader.line_num > start + 1:
                # An open quote swallows the rows below it, which only strict reading notices.
                spanned = lines[start : reader.line_num]
                next(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            yield start, record
            start = reader.line_num
    except csv.Error:
        remedy = "Close it or remove it; inside quotes, write a quote twice."
        raise InputError(
            "a quote is opened and not closed", remedy, Origin(file, first_line + start)
        ) from None


def _framed(records: Iterator[tuple[int, list[str]]], width: int, first_line: int) -> pl.DataFrame:
    names = [*map(str, range(width)), BEYOND]
    padding = [""] * width
    batches = []
    while batch := list(islice(records, _BATCH)):
        rows = [(*(cells + padding)[:width], " ".join(cells[width:])) for _, cells in batch]
        frame = pl.DataFrame(dict(zip(names, zip(*rows, strict=True), strict=True)))
        lines = pl.Series(LINE, [first_line + at for at, _ in batch], pl.UInt32)
        batches.append(frame.select(lines, *(trimmed(pl.col(name)) for name in names)))
    return pl.concat(batches)


def _has_comma(cells: pl.DataFrame) -> bool:
    return any(column.str.contains(r"\d,\d").any() for column in cells.drop(LINE))
