"""Tick files in table form."""

from pathlib import Path

import polars as pl

from tickdex.feeds.tables.formats import Formats


def read_tick_table(path: Path, formats: Formats | None = None) -> pl.DataFrame:
    frame = pl.read_csv(path, infer_schema=False).with_row_index("line", 2)
    epoch = pl.col("time").cast(pl.Int64, strict=False) * 1_000_000
    iso = pl.col("time").str.to_datetime("%+", time_unit="ns", strict=False).cast(pl.Int64)
    quotes = [
        (pl.col(name) if name in frame else pl.lit(None)).cast(pl.Float64, strict=False).alias(name)
        for name in ("price", "bid", "ask")
    ]
    return frame.select("id", pl.coalesce(epoch, iso).alias("time"), *quotes, "line")
