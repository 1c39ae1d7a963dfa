"""Refuse spreadsheet errors such as #REF! in text columns. In other columns they fail to parse anyway."""

import polars as pl

from tickdex.feeds.tables.numbers import is_missing
from tickdex.feeds.tables.sheet import FAULT
from tickdex.feeds.tables.table import Table


def refuse_faults(table: Table, name: str) -> None:
    cells = table.column(name)
    if cells.dtype == pl.String and (rows := cells.str.contains(FAULT).fill_null(False)).any():
        remedy = "Mend the formula in that cell, or type its value."
        table.refuse(rows.to_numpy(), name, "{} is a spreadsheet's error", remedy)


def clear_faults(table: Table, name: str) -> None:
    """Refuse and then empty such cells, so that they do not make the other rows' numbers or dates text."""
    cells = table.column(name)
    if cells.dtype == pl.String and (rows := cells.str.contains(FAULT)).any():
        rows = rows.fill_null(False) & ~is_missing(cells)
        if rows.any():
            refuse_faults(table, name)
            table.put(cells.set(rows, None), name)
