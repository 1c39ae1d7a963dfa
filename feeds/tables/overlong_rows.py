"""Rows with more cells than there are headings."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.tables.problems import shown
from tickdex.feeds.tables.sheet import BEYOND, LINE
from tickdex.feeds.tables.table import Table

_KEYS = ("date", "id", "index", "base", "pair", "calendar")
_ALIASES = ("aliases", "isin", "ric", "ticker", "symbol")


def overlong_error(extra: str, origin: Origin) -> InputError:
    return InputError(
        f"the row has more cells than there are headings: {shown(extra)} is left over",
        "Give every column a heading, and put quotes around a value that holds the separator.",
        origin,
    )


def overlong_keys(cells: pl.DataFrame, columns: Mapping[str, int]) -> pl.DataFrame:
    """The overlong rows, with only the cells that still say what each is about.

    A stray separator moves every cell after it, so those are the keys at the start of the row.
    """
    places, width = {at: name for name, at in columns.items()}, cells.width - 2
    leading = next((at for at in range(width) if places.get(at) not in _KEYS), width)
    kept = [places[at] for at in range(leading)]
    # Where a line end was lost, the rest of a second row is left over, and that may be about anything.
    if "currency" in columns and "date" not in columns:
        kept += [name for name in _ALIASES if name in columns]
        joined = pl.col(BEYOND).str.contains(r"(?:^|\s)(?:[A-Z]{3}|GBp|ZAc)(?:\s|$)")
    else:
        joined = pl.col(BEYOND).str.contains(r"\s") | (width <= 2)
    keys = {name: pl.when(~joined).then(pl.col(str(columns[name]))) for name in kept}
    return cells.filter(pl.col(BEYOND).is_not_null()).select(LINE, BEYOND, **keys)


def with_overlong(table: Table, keys: pl.DataFrame) -> Table:
    """The table with these rows added and refused, so that a lenient read can tell what they concern."""
    first, extras = len(table.lines), keys[BEYOND]
    frame = pl.concat([table.frame, keys.drop(BEYOND)], how="diagonal_relaxed")
    longer = Table(table.sheet, frame, table.form, table.problems, table.headings)
    longer.is_wide = table.is_wide
    longer.reject(
        np.arange(len(frame)) >= first,
        lambda row: overlong_error(extras[row - first], longer.origin(row)),
        "other" if "other" in table else None,  # an action's second id may have moved
    )
    return longer
