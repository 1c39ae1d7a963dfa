"""`tickdex history` through 48 selections, against the time that pandas takes to read the prices.

    python -m benchmarks.selection [WORKSPACE] [--profile]

With no workspace, it makes one: 500 US shares over five years, under three shipped rulebooks.
"""

import argparse
import cProfile
import logging
import time
from collections.abc import Callable
from datetime import date
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import timeit

import numpy as np
import pandas as pd

from tickdex.engine.formulas.registry import rebalancer_of
from tickdex.service.cli.calculate import history_command
from tickdex.service.workspace.loader import WorkspaceData

TARGET = 10
SHARES = 500
ROUNDS = 3
STARTS = {"SOLHDLV": "2016-01-15", "SOLHDLVT": "2016-01-15", "DAEDI": "2016-01-29"}


def make_workspace(folder: Path) -> Path:
    chance = np.random.default_rng(1)
    days = pd.bdate_range("2014-12-01", "2019-11-15").strftime("%Y-%m-%d")
    ids = [f"S{number:03}" for number in range(SHARES)]
    moves = chance.normal(0.0003, chance.uniform(0.008, 0.02, SHARES), (len(days), SHARES))
    close = (80 * np.exp(moves.cumsum(axis=0))).T.ravel()
    reach = 1 + chance.uniform(0, 0.015, len(close))
    prices = {"high": close * reach, "low": close / reach, "close": close}
    prices["volume"] = chance.integers(10**5, 10**7, len(close))
    listing = {"currency": "USD", "exchange": "XNYS", "country": "US", "type": "common", "universe": "true"}

    def table(dates: pd.Index, **columns: object) -> pd.DataFrame:
        return pd.DataFrame({"date": np.tile(dates, SHARES), "id": np.repeat(ids, len(dates)), **columns})

    quarters = days[::63]
    sizes, yields = chance.integers(10**9, 10**11, (2, SHARES * len(quarters)))
    tables = {
        "prices.csv.gz": table(days, **prices).round(2),
        "instruments.csv": pd.DataFrame({"id": ids, **listing}),
        "fundamentals.csv": table(quarters, market_cap=sizes, forward_yield=(yields / 2e12).round(4)),
        "actions.csv": pd.DataFrame(
            {"date": when, "id": name, "type": "dividend", "amount": 0.25}
            for number, name in enumerate(ids)
            for when in days[1 + number % 63 :: 63]
        ),
        "fx.csv": pd.DataFrame({"date": days, "pair": "EURUSD", "rate": 1.12}),
    }
    for part in ("data", "indices"):
        (folder / part).mkdir()
    for name, frame in tables.items():
        frame.to_csv(folder / "data" / name, index=False)
    for name, start in STARTS.items():
        rules = f'id = "{name}"\nextends = "{name}"\nstart_date = {start}\n'
        (folder / "indices" / f"{name}.toml").write_text(rules)
    return folder


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def quiet_day(workspace: Path) -> float:
    """Microseconds to learn that a day brings no change."""
    opened = WorkspaceData.open(workspace)
    rebalancer, day = rebalancer_of(opened.rulebooks["SOLHDLV"], opened.market), date(2017, 3, 1)
    return timeit(lambda: rebalancer.after(day, ()), number=10**6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workspace", nargs="?", type=Path)
    parser.add_argument("--profile", action="store_true")
    options = parser.parse_args()
    logging.disable()
    for late in ("exchange_calendars", "tickdex.feeds.tables.market", "tickdex.engine.history"):
        import_module(late)

    with TemporaryDirectory() as scratch:
        workspace = options.workspace or make_workspace(Path(scratch))
        prices = next((workspace / "data").glob("prices.csv*"))

        def history() -> None:
            history_command(workspace, out=Path(scratch) / "history.csv")

        rounds = [(seconds(lambda: pd.read_csv(prices)), seconds(history)) for _ in range(ROUNDS)]
        print(f"{len(pd.read_csv(prices)):,} price rows; the target is {TARGET} times pandas or less")
        for number, (reading, whole) in enumerate(rounds):
            note = "" if number else " (loads the exchange calendars too)"
            print(f"pandas {reading:.2f} s, history {whole:.2f} s: {whole / reading:.1f} times{note}")
        print(f"a day without a review: {quiet_day(workspace):.2f} µs")
        if options.profile:
            with cProfile.Profile() as profile:
                history()
            profile.print_stats("cumulative")


if __name__ == "__main__":
    main()
