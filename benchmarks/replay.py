"""JSON Lines to levels, beside scripts that only sum once for 1,000 ticks; and real trades beside pandas."""

import subprocess
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from time import perf_counter
from typing import Any

import orjson
import polars as pl

from benchmarks.peers import PerBatch, through_bytewax, through_csp
from benchmarks.workload import Workload, check, show
from tickdex.service.replay import Replayer
from tickdex.service.workspace import Workspace

TICKS = 4_000_000
ROUNDS = 2

_PANDAS = """
import sys, pandas as pd
ticks = pd.read_csv(sys.argv[1])
ticks["time"] = pd.to_datetime(ticks["time"], unit="ms")
last = ticks.set_index("time").groupby("id")["price"].resample("15s", label="right").last()
last.unstack(0).ffill().sum(axis=1).to_csv(sys.argv[2])
"""


class _Timed(Replayer):
    """Notes the time spent on rolling the indices into the day, which is start-up."""

    start_up = 0.0

    def _rolled(self, *arguments: Any) -> Any:
        return self._noted(super()._rolled, arguments)

    def _replay(self, *arguments: Any) -> Any:
        return self._noted(super()._replay, arguments)

    def _noted(self, step: Any, arguments: Any) -> Any:
        started = perf_counter()
        result = step(*arguments)
        self.start_up += perf_counter() - started
        return result


def main() -> None:
    load = Workload(every="15s", close="09:10")
    ticks = load.ticks(TICKS)
    expected, rates = load.after(ticks[0], ticks[2]), {}
    with load.workspace() as path:
        file, out = path / "ticks.jsonl", path / "levels.csv"
        load.frame(*ticks).write_ndjson(file)
        workspace = Workspace.open(path)
        for _ in range(ROUNDS):
            with out.open("wb") as levels:
                replayer, started = _Timed(workspace, None, levels.write), perf_counter()
                replayer.run([file])
                seconds = perf_counter() - started - replayer.start_up
            rates["tickdex"] = max(rates.get("tickdex", 0), TICKS / seconds)
            check("tickdex", pl.read_csv(out, has_header=False).tail(load.indices).to_series(2), expected)
            drivers = {
                "orjson and numpy": lambda items, step: [*map(step, items)],
                "csp": through_csp,
                "bytewax": through_bytewax,
            }
            for name, drive in drivers.items():
                drive([], print)  # imports
                peer, started = PerBatch(load), perf_counter()
                drive(_thousands(file), peer.step)
                rates[name] = max(rates.get(name, 0), TICKS / (perf_counter() - started))
                check(name, peer.levels, expected)
    show("JSON Lines to levels: 5,000 indices at 15 s, shares only, net of start-up", rates, "ticks/s")


def _thousands(file: Path) -> Iterator[list[dict[str, Any]]]:
    """One call of orjson for 1,000 lines is quicker than one for each."""
    with file.open("rb") as lines:
        while chunk := list(islice(lines, 1000)):
            yield orjson.loads(b"[" + b",".join(chunk) + b"]")


def real_trades(workspace: Path) -> None:
    """`workspace` holds a file ticks.csv.gz, with times in milliseconds."""
    file = workspace / "ticks.csv.gz"
    commands = {
        "tickdex": ["-m", "tickdex", "replay", workspace, file, "--out", "/dev/null"],
        "pandas, reading and resampling": ["-c", _PANDAS, file, "/dev/null"],
    }
    seconds = dict.fromkeys(commands, float("inf"))
    for name, command in list(commands.items()) * ROUNDS:
        started = perf_counter()
        subprocess.run([sys.executable, *command], check=True)
        seconds[name] = min(seconds[name], perf_counter() - started)
    show(f"real trades, whole process: {workspace.name}", seconds, "s", lower_is_better=True)


if __name__ == "__main__":
    real_trades(Path(sys.argv[1])) if sys.argv[1:] else main()
