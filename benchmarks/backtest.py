"""The `history` command on 20 gross indices with a fee, beside the first release and a numpy script.

Each holds 100 of 1,000 names for ten years, with quarterly dividends and rebalances.
Whole processes are timed.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import polars as pl

from benchmarks import released
from benchmarks.workload import BRIEF, check, show

NAMES, MEMBERS, INDICES, QUARTER, FEE = 1000, 100, 20, 63, 0.01
ROUNDS = 1 if BRIEF else 4  # the contenders take turns, and the fastest run of each counts
_RULEBOOK = """\
id = "{id}"
currency = "USD"
formula = "{formula}"
return_type = "gross"
start_date = 2014-01-01
start_level = 100
[fee]
rate = {fee}
"""


def write(path: Path, formula: str) -> None:
    random = np.random.default_rng(1)
    days = np.busday_offset("2014-01-01", np.arange(40 * QUARTER))
    names = pl.Series([f"S{number:03}" for number in range(NAMES)])
    closes = (100 * np.exp(random.normal(0.0003, 0.015, (len(days), NAMES)).cumsum(axis=0))).round(2)
    day, name = np.indices(closes.shape).reshape(2, -1)
    pays = (day > 0) & (day % QUARTER == name % QUARTER)
    ids = [f"I{number:02}" for number in range(INDICES)]
    tables = {
        "instruments": pl.DataFrame({"id": names, "currency": "USD"}),
        "prices": pl.DataFrame({"date": days[day], "id": names.gather(name), "close": closes.ravel()}),
        "actions": pl.DataFrame(
            {
                "date": days[day[pays]],
                "id": names.gather(name[pays]),
                "type": "dividend",
                "amount": (closes.ravel()[pays] * 0.005).round(4),
            }
        ),
        "compositions": pl.concat(
            pl.DataFrame({"id": names.gather(random.choice(NAMES, MEMBERS, replace=False))}).with_columns(
                date=each.item(), index=pl.lit(index), weight=1 / MEMBERS
            )
            for index in ids
            for each in days[::QUARTER]
        ),
    }
    for folder in ("data", "indices"):
        (path / folder).mkdir(parents=True)
    for table, frame in tables.items():
        frame.write_csv(path / "data" / f"{table}.csv")
    for index in ids:
        (path / "indices" / f"{index}.toml").write_text(_RULEBOOK.format(id=index, formula=formula, fee=FEE))


def in_floats(path: Path, formula: str, out: Path) -> None:
    """What a user would write: it knows these events alone, checks nothing, and sums a quarter at a time."""
    prices, actions, compositions = (
        pl.read_csv(path / "data" / f"{name}.csv", try_parse_dates=True)
        for name in ("prices", "actions", "compositions")
    )
    closes, days = prices["close"].to_numpy().reshape(-1, NAMES), prices["date"].to_numpy()[::NAMES]
    number = pl.col("id").str.slice(1).cast(int)
    paid = np.zeros_like(closes)
    paid[days.searchsorted(actions["date"]), actions.select(number).to_series()] = actions["amount"]
    ex_prices, fees = closes[:-1] - paid[1:], 1 - FEE * np.diff(days).astype(int) / 365
    chosen = compositions.select(number).to_numpy().reshape(INDICES, -1, MEMBERS)
    levels = np.full((len(days), INDICES), 100.0)
    for index, quarter in np.ndindex(chosen.shape[:2]):
        held, first = chosen[index, quarter], quarter * QUARTER
        span = slice(first, first + QUARTER)
        after, before, shares = closes[1:][span, held], ex_prices[span, held], 1 / closes[first, held]
        if formula == "divisor":
            growth = ((after @ shares) / (before @ shares)).cumprod()
        else:
            growth = (after / before).cumprod(axis=0).mean(axis=1)
        levels[1:][span, index] = levels[first, index] * growth * fees[span].cumprod()
    pl.DataFrame({"date": days.repeat(INDICES), "level": levels.ravel()}).write_csv(out)


def main() -> None:
    for formula in ("divisor",) if BRIEF else ("divisor", "units"):
        with TemporaryDirectory() as folder:
            path, out = Path(folder) / "ws", Path(folder) / "levels.csv"
            write(path, formula)
            history = ["tickdex", "history", path, "--out", out]
            runs = {name: (history, variables) for name, variables in released.versions().items()}
            loading = dict.fromkeys(runs, np.inf)
            runs["numpy, in floats"] = (["benchmarks.backtest", path, formula, out], {})
            seconds, levels = dict.fromkeys(runs, np.inf), {}
            for name, (line, variables) in list(runs.items()) * ROUNDS:
                # Run to the start date only, the command does little but start and read the tables.
                if name in loading:
                    loading[name] = min(loading[name], _timed([*line, "--to", "2014-01-01"], variables))
                seconds[name] = min(seconds[name], _timed(line, variables))
                levels[name] = pl.read_csv(out)["level"].to_numpy()
            check("history", levels["tickdex"], levels["numpy, in floats"])
            if not np.array_equal(levels["tickdex"], levels[released.COMMIT]):
                raise SystemExit("history differs from the first release's")
            show(f"history of {INDICES} {formula} indices", seconds, "s", lower_is_better=True)
            each_index = {name: (seconds[name] - spent) / INDICES for name, spent in loading.items()}
            show(
                "the same for each index, net of starting and reading", each_index, "s", lower_is_better=True
            )


def _timed(line: list[Any], variables: dict[str, str]) -> float:
    started = perf_counter()
    subprocess.run([sys.executable, "-m", *line], env=os.environ | variables, check=True)
    return perf_counter() - started


if __name__ == "__main__":
    in_floats(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3])) if sys.argv[1:] else main()
