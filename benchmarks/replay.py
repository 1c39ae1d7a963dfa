"""JSON Lines to levels, beside scripts that only sum once for 1,000 ticks; and real trades beside pandas."""

import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from time import perf_counter
from typing import Any

import orjson
import polars as pl

from benchmarks.peers import PerBatch, through_bytewax, through_csp
from benchmarks.workload import BRIEF, STREAMS, USUAL, Workload, check, show, sizes
from tickdex.service.intraday.file_replay import FileReplay
from tickdex.service.workspace.loader import WorkspaceData

TICKS = 3_000_000
ROUNDS = 1 if BRIEF else 2

_DRIVERS = {
    "orjson and numpy": lambda items, step: [*map(step, items)],
    "csp": through_csp,
    "bytewax": through_bytewax,
}
_PANDAS = """
import sys, pandas as pd
ticks = pd.read_csv(sys.argv[1])
ticks["time"] = pd.to_datetime(ticks["time"], unit="ms")
last = ticks.set_index("time").groupby("id")["price"].resample("15s", label="right").last()
last.unstack(0).ffill().sum(axis=1).to_csv(sys.argv[2])
"""


class _Timed(FileReplay):
    """Notes the time spent on rolling the indices into the day, which is start-up."""

    start_up = 0.0
    openings = None  # the same in every round

    def _rolled(self, *arguments: Any) -> Any:
        _Timed.openings = self.openings or self._noted(super()._rolled, arguments)
        return self.openings

    def _replay(self, *arguments: Any) -> Any:
        return self._noted(super()._replay, arguments)

    def _noted(self, step: Any, arguments: Any) -> Any:
        started = perf_counter()
        result = step(*arguments)
        self.start_up += perf_counter() - started
        return result


def main() -> None:
    for size in sizes():
        load = Workload(size, every="15s", close="09:10")
        with load.workspace() as path:
            workspace, _Timed.openings = WorkspaceData.open(path), None
            for label, fx_share in STREAMS.items():
                rates = _race(load, workspace, load.ticks(TICKS // 4 if size > USUAL else TICKS, fx_share))
                show(
                    f"JSON Lines to levels at 15 s, net of start-up: {size:,} indices, {label}",
                    rates,
                    "ticks/s",
                )


def _race(load: Workload, workspace: WorkspaceData, ticks: tuple[Any, ...]) -> dict[str, float]:
    file, out = workspace.path / "ticks.jsonl", workspace.path / "levels.csv"
    load.frame(*ticks).write_ndjson(file)
    expected, seconds = load.after(ticks[0], ticks[2]), defaultdict(list)
    for _ in range(ROUNDS):
        with out.open("wb") as levels:
            replayer, started = _Timed(workspace, None, levels.write), perf_counter()
            replayer.run([file])
            seconds["tickdex"].append(perf_counter() - started - replayer.start_up)
        check("tickdex", pl.read_csv(out, has_header=False).tail(load.indices).to_series(2), expected)
        for name, drive in _DRIVERS.items():
            drive([], print)  # imports
            peer, started = PerBatch(load), perf_counter()
            drive(_thousands(file), peer.step)
            seconds[name].append(perf_counter() - started)
            check(name, peer.levels, expected)
    return {name: len(ticks[0]) / min(times) for name, times in seconds.items()}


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
    for name, command in list(commands.items()) * 3:
        started = perf_counter()
        subprocess.run([sys.executable, *command], check=True)
        seconds[name] = min(seconds[name], perf_counter() - started)
    show(f"real trades, whole process: {workspace.name}", seconds, "s", lower_is_better=True)


if __name__ == "__main__":
    real_trades(Path(sys.argv[1])) if sys.argv[1:] and not sys.argv[1].isdigit() else main()
