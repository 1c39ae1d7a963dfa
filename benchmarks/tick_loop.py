"""Every level, high and low after every tick, beside C, numpy and csp."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.peers import PerTick, through_csp
from benchmarks.workload import DAY, OPEN, STREAMS, USUAL, Workload, check, show, sizes
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.replay import openings
from tickdex.engine.live.session import IndexSession, SessionFactory
from tickdex.engine.live.tick_filter import Limits, TickFilter
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.service.intraday.bus import LARGEST_BATCH
from tickdex.service.workspace.loader import WorkspaceData

STRETCH = 2**18
SLOW_STRETCH = 3000
TICKS = 16 * STRETCH


def main() -> None:
    for size in sizes():
        load = Workload(size)
        with load.workspace() as path:
            workspace = WorkspaceData.open(path)
        symbols = workspace.register_symbols(Symbols())
        rolled = openings(
            workspace.rulebooks, workspace.market, dict.fromkeys(load.ids, (DAY,)), lambda *_: {}
        )
        maker = SessionFactory(workspace.market, symbols)
        sessions = [maker.of(rulebook, opening, {}) for rulebook, opening in rolled]
        for label, fx_share in STREAMS.items():
            ticks = load.ticks(TICKS // 8 if fx_share and size > USUAL else TICKS, fx_share)
            show(f"tick loop: {size:,} indices, {label}", _race(load, sessions, symbols, ticks), "ticks/s")


def _race(
    load: Workload, sessions: list[IndexSession], symbols: Symbols, ticks: tuple[Any, ...]
) -> dict[str, float]:
    """The contenders take turns at stretches of the ticks, so that all see the same machine."""
    contenders = {
        "tickdex": (STRETCH, *_ours(load, sessions, symbols, ticks, guards=False)),
        "tickdex, guarded and in the bus's batches": (
            STRETCH,
            *_ours(load, sessions, symbols, ticks, guards=True),
        ),
        "C, -O3 -march=native": (STRETCH, *_c(load, ticks)),
        "numpy for each tick": (SLOW_STRETCH, *_numpy(load, ticks, lambda items, step: [*map(step, items)])),
        "csp, one node": (SLOW_STRETCH, *_numpy(load, ticks, through_csp)),
    }
    turns, seconds = len(ticks[0]) // STRETCH, dict.fromkeys(contenders, 0.0)
    for turn in range(turns):
        for name, (size, run, _) in contenders.items():
            started = perf_counter()
            run(slice(turn * size, (turn + 1) * size))
            seconds[name] += perf_counter() - started
    for name, (size, _, levels) in contenders.items():
        check(name, levels(), load.after(ticks[0][: turns * size], ticks[2][: turns * size]))
    return {name: turns * size / seconds[name] for name, (size, *_) in contenders.items()}


def _ours(
    load: Workload, sessions: list[IndexSession], symbols: Symbols, ticks: tuple[Any, ...], guards: bool
) -> Any:
    whole = Ticks(np.array([symbols.slots[name] for name in load.names], np.int32)[ticks[0]], *ticks[1:])
    tick_filter, calculator = TickFilter(Limits()), Calculator(sessions)
    tick_filter.make_room(len(symbols))
    tick_filter.warm_up()
    calculator.take_over(None, tick_filter, OPEN - 1)
    calculator.advance(OPEN)
    screened = None if guards else tick_filter.screen(whole, whole.times)

    def run(rows: slice) -> None:
        if screened:  # in one call, as C gets them
            calculator.apply(screened.take(rows), budget=0)
            return
        for first in range(rows.start, rows.stop, LARGEST_BATCH):
            batch = slice(first, first + LARGEST_BATCH)
            calculator.apply(tick_filter.screen(whole.take(batch), whole.times[batch]), budget=0)

    return run, lambda: calculator.current()["level"] / 100


def _c(load: Workload, ticks: tuple[Any, ...]) -> Any:
    peer = PerTick(load)
    run = peer.in_c()
    return lambda rows: run(*(column[rows] for column in ticks)), peer.levels


def _numpy(load: Workload, ticks: tuple[Any, ...], drive: Callable[[Any, Any], object]) -> Any:
    peer = PerTick(load)
    drive([], print)  # imports

    def run(rows: slice) -> None:
        drive(
            zip(ticks[0][rows].tolist(), ticks[2][rows].tolist(), strict=True), lambda tick: peer.step(*tick)
        )

    return run, peer.levels


if __name__ == "__main__":
    main()
