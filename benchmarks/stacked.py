"""What 1,000 indices on indices cost the tick loop of the 5,000 that they stand on."""

from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.workload import CURRENCIES, DAY, OPEN, START, USUAL, Workload, check, show
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.dtypes import Screened
from tickdex.engine.live.replay import openings
from tickdex.engine.live.session import SessionFactory
from tickdex.engine.ticks import Symbols
from tickdex.service.intraday.bus import LARGEST_BATCH
from tickdex.service.workspace.loader import WorkspaceData

STACKED, BATCHES = 1000, 100
FACTORS = (2, -1, 3, 0.5)
CASES = {"leveraged and short": 0, "of which a tenth are blends": 10, "all blends": 1}


def main() -> None:
    load = Workload(USUAL)
    numbers, times, prices = load.ticks(BATCHES * LARGEST_BATCH)
    moves = load.after(numbers, prices)
    for label, every in CASES.items():
        with load.workspace() as path:
            _add_stacked(load, path, every)
            workspace = WorkspaceData.open(path)
        symbols, rulebooks = workspace.register_symbols(Symbols()), workspace.with_dependencies(None)
        factory = SessionFactory(workspace.market, symbols)
        rolled = openings(rulebooks, workspace.market, dict.fromkeys(rulebooks, (DAY,)), lambda *_: {})
        sessions = [factory.of(*each, rulebooks) for each in rolled]
        slots = np.array([symbols.slots[name] for name in load.names], np.int32)[numbers]
        ticks = Screened.of(slots, 0, times, prices, OPEN)
        plain = [each for each in sessions if not each.inputs]
        contenders = {"with them": Calculator(sessions), "without": Calculator(plain)}
        seconds = dict.fromkeys(contenders, 0.0)
        for calculator in contenders.values():
            calculator.advance(OPEN)
        for first in range(0, len(numbers), LARGEST_BATCH):
            for name, calculator in contenders.items():  # in turns, so that both see the same machine
                started = perf_counter()
                calculator.apply(ticks.take(slice(first, first + LARGEST_BATCH)), budget=0)
                seconds[name] += perf_counter() - started
        state = contenders["with them"].state
        levels = {name: state.indices["level"][number] / 100 for name, number in state.numbers.items()}
        check("the inputs", [levels[name] for name in load.ids], moves)
        check("the stacked indices", *_stacked_levels(load, levels, every))
        rates = {name: len(numbers) / spent for name, spent in seconds.items()}
        show(f"tick loop: {STACKED:,} indices on {USUAL:,}, {label}", rates, "ticks/s", ours="with them")


def _is_blend(number: int, every: int) -> bool:
    return bool(every) and number % every == 0


def _partner(load: Workload, number: int) -> int:
    """The next index in the same currency."""
    return number + 1 + int(np.argmax(load.index_currency[number + 1 :] == load.index_currency[number]))


def _add_stacked(load: Workload, path: Path, every: int) -> None:
    for number, name in enumerate(load.ids[:STACKED]):
        usual = (path / "indices" / f"{name}.toml").read_text()
        hours = usual[usual.index("[hours]") :].split("\n[")[0]
        terms = f'formula = "exposure"\n[exposure]\nunderlying = "{name}"\nfactor = {FACTORS[number % 4]}'
        if _is_blend(number, every):
            halves = (
                f'{{ id = "{each}", weight = 0.5 }}' for each in (name, load.ids[_partner(load, number)])
            )
            terms = f'formula = "units"\nmembers = [{", ".join(halves)}]'
        head = (
            f'id = "ON_{name}"\ncurrency = "{CURRENCIES[load.index_currency[number]]}"\nstart_date = {START}'
        )
        (path / "indices" / f"ON_{name}.toml").write_text(f"{head}\nstart_level = 100\n{terms}\n{hours}")


def _stacked_levels(load: Workload, levels: dict[str, float], every: int) -> tuple[list[float], list[float]]:
    returns, expected = [levels[name] / 100 - 1 for name in load.ids], []
    for number in range(STACKED):
        blended = (returns[number] + returns[_partner(load, number)]) / 2
        expected.append(
            100 * (1 + (blended if _is_blend(number, every) else FACTORS[number % 4] * returns[number]))
        )
    return [levels[f"ON_{name}"] for name in load.ids[:STACKED]], expected


if __name__ == "__main__":
    main()
