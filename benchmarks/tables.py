"""What tolerance costs a clean prices file, and how reading grows with the file.

python -m benchmarks.tables
"""

import tempfile
import time
from collections.abc import Callable, Mapping
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.workload import BRIEF
from tickdex.engine.series import Series
from tickdex.engine.times import EPOCH_ORDINAL
from tickdex.feeds.tables import read_market

DAYS, NAMES = 1250, 500
NUMBERS = ("high", "low", "close", "volume")


def prices(names: int) -> pl.DataFrame:
    """Five years of random walks, day by day as a growing file has them."""
    random = np.random.default_rng(1)
    closes = 50 * np.exp(random.normal(0, 0.015, (DAYS, names)).cumsum(axis=0)).ravel()
    days = np.busday_offset(date(2015, 1, 1), np.arange(DAYS))
    return pl.DataFrame(
        {
            "date": np.repeat(days, names),
            "id": pl.Series([f"S{number:04}" for number in range(names)]).gather(
                np.tile(np.arange(names), DAYS)
            ),
            "high": (closes * 1.01).round(2),
            "low": (closes * 0.99).round(2),
            "close": closes.round(2),
            "volume": random.integers(10**4, 10**7, len(closes)),
        }
    )


def strictly(folder: Path) -> Series:
    """The least that gives the same result: one form of file, and no checks."""
    schema = {"date": pl.Date, "id": pl.String} | dict.fromkeys(NUMBERS, pl.Float64)
    frame = pl.read_csv(folder / "prices.csv", schema=schema)
    ids = frame["id"].unique().sort()
    codes = frame["id"].cast(pl.Enum(ids)).to_physical().to_numpy().astype(np.int64)
    days = frame["date"].cast(pl.Int64).to_numpy() + EPOCH_ORDINAL
    return Series(ids.to_list(), codes, days, {name: frame[name].to_numpy() for name in NUMBERS})


def seconds(runs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The least processor time of each, taken in turns so that a busy machine slows all alike."""
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.process_time()
            run()
            best[name] = min(best[name], time.process_time() - start)
    return best


def written(folder: Path, frame: pl.DataFrame, german: bool = False) -> Path:
    folder.mkdir()
    if german:
        frame.write_csv(folder / "prices.csv", separator=";", decimal_comma=True, date_format="%d.%m.%Y")
    else:
        frame.write_csv(folder / "prices.csv")
    return folder


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        root, small, large = Path(scratch), prices(NAMES), prices(10 * NAMES)
        for order, frame in (("day", small), ("id", small.sort("id", "date"))):
            folder = written(root / order, frame)
            assert np.array_equal(strictly(folder).close, read_market(folder).prices.close, equal_nan=True)
            took = seconds({"strict": partial(strictly, folder), "ours": partial(read_market, folder)}, 7)
            ratio = took["ours"] / took["strict"]
            print(
                f"{len(frame):,} clean rows by {order}: {took['ours']:.2f} s, {ratio:.2f} × a strict reader"
            )
        for form, german in () if BRIEF else (("clean", False), ("German", True)):
            folders = {
                size: written(root / f"{form}{size}", f, german) for size, f in (("1", small), ("10", large))
            }
            took = seconds(
                {size: partial(read_market, folder) for size, folder in folders.items()}, 1 if german else 2
            )
            ratio = took["10"] / took["1"]
            print(
                f"{len(large):,} {form} rows: {took['10']:.2f} s, {ratio:.1f} × the time of a tenth of them"
            )


if __name__ == "__main__":
    main()
