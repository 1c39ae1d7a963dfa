"""What one would use instead, each in the quickest form that we could find for it."""

import ctypes
import subprocess
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.workload import CURRENCIES, MEMBERS, Workload


class PerTick:
    """Every level after every tick, from arrays laid out as tickdex's are."""

    def __init__(self, load: Workload) -> None:
        self.load, self.quotes, width = load, load.opening.copy(), len(CURRENCIES)
        rate = (load.index_currency[:, None] * width + np.arange(width)).ravel()
        by_rate = np.argsort(rate, kind="stable")
        self.first_bucket = rate[by_rate].searchsorted(np.arange(2 * width + 1))
        self.owners = (by_rate // width).astype(np.uint32)
        owner, members = np.arange(load.indices).repeat(MEMBERS), load.members.ravel()
        order = np.argsort(members, kind="stable")
        self.first_entry = members[order].searchsorted(np.arange(len(load.prices) + 1))
        self.shares, self.index = load.shares.ravel()[order], owner[order]
        self.bucket = np.argsort(by_rate)[owner * width + load.currency[members]][order]
        self.subtotals = np.bincount(self.bucket, self.shares * load.prices[members[order]], len(rate))
        self.rates = load.rates(self.quotes).ravel()[rate[by_rate]]
        self.values = np.bincount(self.owners, self.subtotals * self.rates)

    def step(self, slot: int, price: float) -> None:
        """numpy, without highs and lows."""
        step, self.quotes[slot] = price - self.quotes[slot], price
        if slot < len(self.load.prices):
            rows = slice(self.first_entry[slot], self.first_entry[slot + 1])
            buckets, changes = self.bucket[rows], self.shares[rows] * step
            self.subtotals[buckets] += changes
            self.values[self.index[rows]] += changes * self.rates[buckets]
        else:
            self.rates = self.load.rates(self.quotes).ravel().repeat(np.diff(self.first_bucket))
            self.values = np.bincount(self.owners, self.subtotals * self.rates)

    def in_c(self) -> Callable[[Any, Any, Any], None]:
        entries = np.rec.fromarrays([self.shares, self.bucket, self.index], formats="f8,u4,u4")
        buckets = np.column_stack([self.subtotals, self.rates])
        totals = np.column_stack([self.values] * 4)
        self.values = totals[:, 0]
        state = (self.quotes, self.first_entry, entries, self.first_bucket, buckets, self.owners, totals)

        def run(*ticks: Any) -> None:
            count, stocks = ctypes.c_int64(len(ticks[0])), ctypes.c_int64(len(self.load.prices))
            _c_library().run(count, *map(_pointer, ticks), stocks, *map(_pointer, state))

        _c_library()
        return run

    def levels(self) -> Any:
        return self.values / self.load.divisors


class PerBatch:
    """The usual script: orjson's records into a price vector, then one sparse sum for all indices."""

    def __init__(self, load: Workload) -> None:
        from scipy.sparse import csr_array

        # A column for each instrument in each index currency, so that an FX quote leaves the matrix alone.
        count = len(load.prices)
        columns = (load.members + count * load.index_currency[:, None]).ravel().astype(np.int32)
        starts = np.arange(load.indices + 1, dtype=np.int32) * MEMBERS
        weights = (load.shares / load.divisors[:, None]).ravel()
        self._matrix = csr_array((weights, columns, starts), (load.indices, 2 * count))
        self._load, self._quotes = load, load.opening.copy()
        self._slots = {name: slot for slot, name in enumerate(load.names)}
        self._fx = None
        self.step([])

    def step(self, ticks: list[dict[str, Any]]) -> None:
        slots, quotes, count = self._slots, self._quotes, len(self._load.prices)
        quotes[[slots[tick["id"]] for tick in ticks]] = [tick["price"] for tick in ticks]
        if (fx := quotes[count:].tolist()) != self._fx:
            self._fx, self._rates = fx, self._load.rates(quotes).take(self._load.currency, axis=1)
        self.levels = self._matrix @ (self._rates * quotes[:count]).ravel()


def through_csp(items: Iterable[Any], step: Callable[[Any], None]) -> None:
    """One source and one node."""
    import csp
    from csp.impl.pulladapter import PullInputAdapter
    from csp.impl.wiring import py_pull_adapter_def

    start, numbered = datetime(2024, 1, 1), enumerate(items)  # noqa: DTZ001 (csp's times are naive)

    class Source(PullInputAdapter):
        def next(self) -> tuple[datetime, Any] | None:
            number, item = next(numbered, (None, None))
            return None if number is None else (start + timedelta(microseconds=number), item)

    @csp.node
    def calculate(item: csp.ts[object], work: object):
        work(item)

    source = py_pull_adapter_def("source", Source, csp.ts[object])
    csp.run(lambda: calculate(source(), step), starttime=start, endtime=timedelta(days=1))


def through_bytewax(items: Iterable[Any], step: Callable[[Any], None]) -> None:
    import bytewax.operators as op
    from bytewax.dataflow import Dataflow
    from bytewax.testing import TestingSink, TestingSource, run_main

    flow = Dataflow("levels")
    op.output("out", op.filter_map("sum", op.input("in", flow, TestingSource(items)), step), TestingSink([]))
    run_main(flow)


def _pointer(array: Any) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


@cache
def _c_library() -> ctypes.CDLL:
    with TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("tick_loop.c"), f"{folder}/tick_loop.so"
        subprocess.run(
            ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True
        )
        return ctypes.CDLL(library)
