"""A file's raw cells under their headings, before they are interpreted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from tickdex.engine.errors import Origin

Rows: TypeAlias = Sequence[Sequence[str]]
# Given a file's first rows: which of them holds the headings, if any does.
HeadingFinder: TypeAlias = Callable[[Rows], int | None]

TOP_ROWS = 200
# Columns of our own. No heading's key starts with an underscore.
LINE = "_line"
BEYOND = "_beyond"
# What a spreadsheet shows for a formula that failed, in any language. #N/A counts as a missing value instead.
FAULT = r"^(?:#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_]+[!?]|#GETTING_DATA|Err:[0-9]{3})$"


@dataclass(frozen=True)
class Sheet:
    """`cells` has a column "0", "1", ... for each heading, and LINE; text files have BEYOND too,
    for what a row holds to the right of the headings. Text is trimmed, and an empty cell is null.

    Where no headings were found there are no cells, and `above` holds the first rows.
    """

    origin: Origin
    above: Rows
    headings: Sequence[str]
    cells: pl.DataFrame
    # The decimal mark, if the file's format determines it.
    decimal: str | None = None
    separator: str | None = None

    @classmethod
    def unrecognised(cls, file: str, top: Rows) -> "Sheet":
        return cls(Origin(file), top, (), pl.DataFrame())

    @classmethod
    def of_frame(cls, file: str, frame: pl.DataFrame, first_line: int = 1) -> "Sheet":
        """Numbers stay numbers; everything else becomes text."""
        columns = [_plain(column).alias(str(at)) for at, column in enumerate(frame)]
        return cls(Origin(file), (), frame.columns, numbered(pl.DataFrame(columns), first_line))


def numbered(frame: pl.DataFrame, first_line: int) -> pl.DataFrame:
    return frame.with_row_index(LINE, first_line)


def trimmed(text: pl.Expr) -> pl.Expr:
    bare = text.str.strip_chars()
    return pl.when(bare != "").then(bare)


def _plain(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():
        # Through text, a single-precision 12.34 stays 12.34.
        exact = column if column.dtype == pl.Float64 else column.cast(pl.String).cast(pl.Float64)
        return exact.fill_nan(None)
    if column.dtype.is_numeric():
        return column
    if column.dtype == pl.List(pl.String):
        column = column.list.join("|") + "|"
    elif column.dtype.is_nested() or column.dtype in (pl.Object, pl.Duration, pl.Binary):
        column = pl.Series(
            [None if cell is None else str(cell) for cell in column.to_list()], dtype=pl.String
        )
    return pl.select(trimmed(pl.lit(column.cast(pl.String)))).to_series()
