"""Every level, high and low after every tick, beside C, numpy and csp."""

import sys
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.peers import PerTick, through_csp
from benchmarks.workload import DAY, OPEN, USUAL, Workload, check, show
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.replay import openings
from tickdex.engine.live.session import Session, Sessions
from tickdex.engine.live.tape import Limits, Tape
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.service.bus import LARGEST_BATCH
from tickdex.service.workspace import Workspace, learn

TICKS = 2_000_000
SLOW_TICKS = 50_000
ROUNDS = 3


def main(sizes: Sequence[int] = (USUAL // 10, USUAL, USUAL * 10)) -> None:
    for size in sizes:
        load = Workload(size)
        with load.workspace() as path:
            workspace = Workspace.open(path)
        symbols = learn(Symbols(), workspace.rulebooks, workspace.market)
        rolled = openings(
            workspace.rulebooks, workspace.market, dict.fromkeys(load.ids, (DAY,)), lambda *_: {}
        )
        maker = Sessions(workspace.market, symbols)
        sessions = [maker.of(rulebook, opening, ()) for rulebook, opening in rolled]
        for label, fx_share in (("shares only", 0), ("2% FX quotes", 0.02)):
            ticks = load.ticks(TICKS // 4 if fx_share and size > USUAL else TICKS, fx_share)
            show(f"tick loop: {size:,} indices, {label}", _race(load, sessions, symbols, ticks), "ticks/s")


def _race(
    load: Workload, sessions: list[Session], symbols: Symbols, ticks: tuple[Any, ...]
) -> dict[str, float]:
    """The best of a few rounds, taken in turn so that all see the same machine."""
    few = tuple(column[:SLOW_TICKS] for column in ticks)
    rates: dict[str, float] = {}
    for turn in range(ROUNDS):
        contenders = {
            "tickdex": (ticks, *_ours(load, sessions, symbols, ticks, guards=False)),
            "tickdex, with its guards": (ticks, *_ours(load, sessions, symbols, ticks, guards=True)),
            "C, -O3 -march=native": (ticks, *_c(load, ticks)),
        }
        if not turn:
            contenders["numpy for each tick"] = (
                few,
                *_numpy(load, few, lambda items, step: [*map(step, items)]),
            )
            contenders["csp, one node"] = (few, *_numpy(load, few, through_csp))
        for name, (sent, run, levels) in contenders.items():
            started = perf_counter()
            run()
            rates[name] = max(rates.get(name, 0), len(sent[0]) / (perf_counter() - started))
            check(name, levels(), load.after(sent[0], sent[2]))
    return rates


def _ours(
    load: Workload, sessions: list[Session], symbols: Symbols, ticks: tuple[Any, ...], guards: bool
) -> Any:
    whole = Ticks(np.array([symbols.slots[name] for name in load.names], np.int32)[ticks[0]], *ticks[1:])
    batches = [
        whole.take(slice(first, first + LARGEST_BATCH)) for first in range(0, len(whole), LARGEST_BATCH)
    ]
    tape, calculator = Tape(Limits()), Calculator(sessions)
    tape.make_room(len(symbols))
    tape.warm_up()
    calculator.take_over(None, tape, OPEN - 1)
    calculator.advance(OPEN)
    screened = (tape.screen(batch, batch.times) for batch in batches)
    ready = screened if guards else list(screened)
    return lambda: [
        calculator.apply(batch, budget=0) for batch in ready
    ], lambda: calculator.current()["level"] / 100


def _c(load: Workload, ticks: tuple[Any, ...]) -> Any:
    peer = PerTick(load)
    run = peer.in_c()
    return lambda: run(*ticks), peer.levels


def _numpy(load: Workload, ticks: tuple[Any, ...], drive: Callable[[Any, Any], object]) -> Any:
    peer, items = PerTick(load), list(zip(ticks[0].tolist(), ticks[2].tolist(), strict=True))
    drive(items[:1], lambda tick: None)
    return lambda: drive(items, lambda tick: peer.step(*tick)), peer.levels


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or (USUAL,))
