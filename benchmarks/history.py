"""Ten years of 500 names, equally weighted each quarter, from loaded tables, beside bt and vectorbt."""

from datetime import date
from decimal import Decimal
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.workload import BRIEF, check, show
from tickdex.engine.history import closes
from tickdex.engine.market import Composition, Instrument, Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.series import Series

NAMES = [f"S{number:03}" for number in range(500)]
ROUNDS = 1 if BRIEF else 2


def main() -> None:
    days = pd.bdate_range("2014-01-01", "2023-12-31")
    walk = np.random.default_rng(1).normal(0.0003, 0.015, (len(days), len(NAMES))).cumsum(axis=0)
    prices = pd.DataFrame((100 * np.exp(walk)).round(2), days, NAMES)
    rebalances = days[~days.to_period("Q").duplicated()]
    market = _market(prices, rebalances)
    contenders = {
        "tickdex": lambda: _tickdex(market, days[0].date()),
        "bt": lambda: _bt(prices),
        "vectorbt, warm": lambda: _vectorbt(prices, rebalances),
    }
    results = {name: run() for name, run in contenders.items()}
    seconds = dict.fromkeys(contenders, float("inf"))
    for name, run in list(contenders.items()) * ROUNDS:
        check(name, results["tickdex"], results[name])
        started = perf_counter()
        run()
        seconds[name] = min(seconds[name], perf_counter() - started)
    show("history: ten years, 500 names, quarterly", seconds, "s", lower_is_better=True)


def _market(prices: pd.DataFrame, rebalances: Any) -> Market:
    ordinals = np.array([day.toordinal() for day in prices.index])
    codes = np.arange(len(NAMES)).repeat(len(ordinals))
    series = Series(NAMES, codes, np.tile(ordinals, len(NAMES)), {"close": prices.to_numpy().T.ravel()})
    equal = Composition.of_weights(dict.fromkeys(NAMES, Decimal(1) / len(NAMES)))
    compositions = {"X": {day.date(): equal for day in rebalances}}
    return Market({name: Instrument(name, "USD") for name in NAMES}, series, compositions=compositions)


def _tickdex(market: Market, start: date) -> Any:
    rulebook = Rulebook(id="X", currency="USD", formula="units", start_date=start, start_level=Decimal(100))
    return np.array([day.close.level for day in closes({"X": rulebook}, market)], np.float64)


def _bt(prices: pd.DataFrame) -> Any:
    import bt

    algos = [bt.algos.RunQuarterly(), bt.algos.SelectAll(), bt.algos.WeighEqually(), bt.algos.Rebalance()]
    test = bt.Backtest(bt.Strategy("X", algos), prices, integer_positions=False)
    test.run()
    return test.strategy.prices.to_numpy()[1:]


def _vectorbt(prices: pd.DataFrame, rebalances: Any) -> Any:
    import vectorbt

    size = np.where(prices.index.isin(rebalances), 1 / len(NAMES), np.nan)[:, None]
    options = {"size_type": "targetpercent", "group_by": True, "cash_sharing": True, "call_seq": "auto"}
    return vectorbt.Portfolio.from_orders(prices, size, init_cash=100, **options).value().to_numpy()


if __name__ == "__main__":
    main()
