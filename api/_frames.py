"""Between users' DataFrames and ours, without pyarrow."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Literal, TypeAlias

import pandas as pd
import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.feeds.tables.ticks import frame_tick_table
from tickdex.feeds.tick_files import table_ticks

Frame: TypeAlias = pd.DataFrame | pl.DataFrame

_ZONED = pl.selectors.datetime(time_zone="*")


def table_of(name: str, frame: Frame) -> pl.DataFrame:
    """A time with a zone stands for its own local date, as an exchange's midnight does."""
    return _polars(name, frame, "date").with_columns(_ZONED.dt.replace_time_zone(None))


def ticks_in(frame: Frame, symbols: Symbols) -> Ticks:
    cells = _polars("ticks", frame, "time")
    if cells.is_empty():
        return Ticks.join([])
    if cells.select(pl.selectors.datetime()).width > cells.select(_ZONED).width:
        raise no_time_zone()
    written = _ZONED.dt.convert_time_zone("UTC").dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
    return table_ticks(frame_tick_table(cells.with_columns(written)), "ticks", symbols)


def no_time_zone() -> InputError:
    remedy = "Give it one, with tzinfo= or, for a column, dt.tz_localize or dt.replace_time_zone."
    return InputError("a time has no time zone", remedy)


def frame_of(
    rows: Sequence[Mapping[str, object]], columns: Sequence[str] = (), dates: Collection[str] = ()
) -> pd.DataFrame:
    """Decimals become floats, and the columns in `dates` timestamps."""
    frame = pd.DataFrame([plain(row) for row in rows], columns=columns or None)
    return frame.astype({name: "datetime64[ns]" for name in dates if name in frame})


def plain(row: Mapping[str, object]) -> dict[str, object]:
    return {name: float(cell) if isinstance(cell, Decimal) else cell for name, cell in row.items()}


def _polars(name: str, frame: Frame, times: Literal["date", "time"]) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame):
        return frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"{name} must be a pandas or polars DataFrame, not {type(frame).__name__}")
    columns = [(str(heading), cells) for heading, cells in frame.items()]
    for place, heading in enumerate(frame.index.names):
        labels = pd.Series(frame.index.get_level_values(place))
        if heading is None and len(labels) and isinstance(labels[0], date):
            heading = times
        if heading is not None and heading not in frame.columns:
            columns.insert(place, (str(heading), labels))
    headings = [heading for heading, _ in columns]
    if frame.columns.nlevels > 1 or len(set(headings)) < len(headings):
        raise InputError(
            "the headings are doubled or stacked", "Give each column one of its own.", Origin(name)
        )
    return pl.DataFrame([_series(cells, local=times == "date").alias(heading) for heading, cells in columns])


def _series(cells: pd.Series, local: bool) -> pl.Series:
    if cells.dtype.kind == "M":
        if local or cells.dt.tz is None:
            return pl.Series(cells.dt.tz_localize(None).to_numpy("datetime64[us]"))
        return pl.Series(cells.dt.tz_convert(None).to_numpy("datetime64[ns]")).dt.replace_time_zone("UTC")
    if cells.dtype.kind in "fiub" and (values := cells.to_numpy()).dtype != object:
        return pl.Series(values)
    return pl.Series(list(map(_text, cells.astype(object).to_numpy(na_value=None))), dtype=pl.String)


def _text(cell: object) -> str | None:
    if cell is None or isinstance(cell, str):
        return cell
    return "|".join(map(str, cell)) + "|" if isinstance(cell, list | tuple) else str(cell)
