"""The workload: indices of 100 members over twice as many instruments, in five currencies.

The peers get plain arrays worked out here, so that agreeing with them checks tickdex.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, time
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from tickdex.engine.times import MILLISECOND, MINUTE, local_instant

USUAL = 5000
BRIEF = "TICKDEX_BENCH_BRIEF" in os.environ  # repeat nothing, and leave out the longest cases
STREAMS = {"shares only": 0, "2% FX quotes": 0.02}
MEMBERS = 100
CURRENCIES = ("USD", "EUR", "GBP", "CHF", "AUD")
PAIRS = [f"{currency}USD" for currency in CURRENCIES[1:]]
FIXINGS = np.array([1, 1.0871, 1.2743, 1.1187, 0.6652])
START, DAY = date(2024, 6, 3), date(2024, 6, 4)
OPEN = local_instant(DAY, "UTC", time(9))
TICKS_SPAN = 10 * MINUTE

_RULEBOOK = """\
id = "{id}"
currency = "{currency}"
formula = "divisor"
start_date = {start}
start_level = 100
[hours]
timezone = "UTC"
open = "09:00"
close = "{close}"
every = "{every}"
[rounding]
level = 2
price = 6
fx = 6
divisor = 6
[fee]
rate = 0.01
"""


@dataclass
class Workload:
    indices: int = USUAL
    every: str = "tick"
    close: str = "17:00"

    def __post_init__(self) -> None:
        rng = np.random.default_rng(1)
        count = max(2 * self.indices, 7 * MEMBERS)
        self.names = [f"S{number:06}" for number in range(count)] + PAIRS
        self.ids = [f"I{number:05}" for number in range(self.indices)]
        self.prices = np.round(rng.uniform(10, 300, count), 2)
        self.currency = rng.integers(0, len(CURRENCIES), count)
        self.index_currency = np.arange(self.indices) % 2
        self.members = np.array([rng.choice(count, MEMBERS, replace=False) for _ in self.ids])
        self.shares = rng.integers(1000, 100_000, self.members.shape).astype(np.float64)
        self.divisors = np.ones(self.indices)
        self.divisors = self.levels(np.append(self.prices, FIXINGS[1:])) / 100 / (1 - 0.01 / 365)

    def levels(self, quotes: Any) -> Any:
        """Unrounded, from every instrument's and pair's price."""
        rates = self.rates(quotes)[self.index_currency[:, None], self.currency[self.members]]
        return (self.shares * quotes[self.members] * rates).sum(axis=1) / self.divisors

    def rates(self, quotes: Any) -> Any:
        """By index currency, then by the member's."""
        dollars = np.append(1, quotes[-len(PAIRS) :])
        return np.round(dollars[None, :] / dollars[:2, None], 6)

    @cached_property
    def opening(self) -> Any:
        return np.append(self.prices, FIXINGS[1:])

    def after(self, numbers: Any, prices: Any) -> Any:
        quotes = self.opening.copy()
        quotes[numbers] = prices
        return self.levels(quotes)

    def ticks(self, count: int, fx_share: float = 0.0) -> tuple[Any, Any, Any]:
        """Numbers in `names`, times and prices: a random walk within the first ten minutes."""
        rng = np.random.default_rng(2)
        is_fx = rng.random(count) < fx_share
        stocks = len(self.prices)
        numbers = np.where(is_fx, stocks + rng.integers(0, len(PAIRS), count), rng.integers(0, stocks, count))
        steps = pl.DataFrame({"number": numbers, "step": rng.normal(0, np.where(is_fx, 2e-5, 4e-4))})
        walk = steps.select(pl.col("step").cum_sum().over("number")).to_series().to_numpy()
        prices = self.opening[numbers] * np.exp(walk)
        times = OPEN + np.arange(count) * (TICKS_SPAN // MILLISECOND) // count * MILLISECOND
        return numbers.astype(np.int32), times, np.where(is_fx, prices.round(5), prices.round(2))

    def frame(self, numbers: Any, times: Any, prices: Any) -> pl.DataFrame:
        return pl.DataFrame(
            {"time": times // MILLISECOND, "id": pl.Series(self.names).gather(numbers), "price": prices}
        )

    @contextmanager
    def workspace(self) -> Iterator[Path]:
        with TemporaryDirectory() as folder:
            path = Path(folder) / "ws"
            (path / "indices").mkdir(parents=True)
            (path / "data" / "prices").mkdir(parents=True)
            for name, number in zip(self.ids, self.index_currency, strict=True):
                keys = {"currency": CURRENCIES[number], "close": self.close, "every": self.every}
                (path / "indices" / f"{name}.toml").write_text(_RULEBOOK.format(id=name, start=START, **keys))
            stocks = pl.Series(self.names[: len(self.prices)])
            tables = {
                "instruments": {"id": stocks, "currency": pl.Series(CURRENCIES).gather(self.currency)},
                "fx": {"date": [START] * 4 + [DAY] * 4, "pair": PAIRS * 2, "rate": np.tile(FIXINGS[1:], 2)},
                "compositions": {
                    "date": START,
                    "index": pl.Series(self.ids).gather(np.arange(self.indices).repeat(MEMBERS)),
                    "id": stocks.gather(self.members.ravel()),
                    "shares": self.shares.ravel().astype(np.int64),
                },
            }
            for name, columns in tables.items():
                pl.DataFrame(columns).write_csv(path / "data" / f"{name}.csv")
            self.deliver_closes(path, START, self.prices)
            yield path

    def deliver_closes(self, path: Path, day: date, closes: Any) -> None:
        partial = path / "data" / "prices" / ".partial"
        pl.DataFrame({"date": day, "id": self.names[: len(closes)], "close": closes}).write_csv(partial)
        partial.rename(partial.with_name(f"{day}.csv"))


def sizes() -> list[int]:
    """The numbers of indices on the command line, or the usual one."""
    return [int(size) for size in sys.argv[1:]] or [USUAL]


def check(name: str, levels: Any, expected: Any, places: int = 2) -> None:
    """Equal but for the rounding of the level, and for an FX tie that a peer rounds to even."""
    worst = float(np.abs(np.asarray(levels) - expected).max())
    if not worst <= 0.5 * 10**-places + 1e-4:
        raise SystemExit(f"{name} disagrees with the plain sum, by up to {worst}")


def show(
    title: str, rows: dict[str, float], unit: str, ours: str = "tickdex", lower_is_better: bool = False
) -> None:
    print(f"\n{title}")
    for name, value in rows.items():
        ratio = value / rows[ours] if lower_is_better else rows[ours] / value
        verdict = (
            f"is {ratio:.2f}× as fast"
            if ratio >= 1 or not lower_is_better
            else f"takes {1 / ratio:.2f}× as long"
        )
        print(
            f"  {name:<42}{value:>14,.{3 if value < 100 else 0}f} {unit}"
            + (f"   {ours} {verdict}" if name != ours else ""),
            flush=True,
        )
