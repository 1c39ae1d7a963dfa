"""Start-up, close and roll, memory, idling and the record, beside the first release.

Also how a close holds up the ticks of an index that is still open.
"""

import sqlite3
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from time import perf_counter

import numpy as np
import orjson

from benchmarks import released, rig, workload
from benchmarks.workload import BRIEF, DAY, OPEN, USUAL, Workload, check
from tests.support.service import Process, wait_for
from tickdex.engine.times import HOUR, MILLISECOND, SECOND

CLOSE = OPEN + 8 * HOUR
_ROUNDS = 5  # the versions take turns, because a shared machine's speed changes by the minute
_LATE = """\
id = "LATE"
extends = "I00000"
members = [{id = "S000000", weight = 1}]
[hours]
close = "22:00"
"""


def main(sizes: Sequence[int]) -> None:
    for size in sizes:
        load = Workload(size)
        versions = released.versions()
        rounds = [
            [_measure(load, variables) for variables in versions.values()]
            for _ in range(1 if BRIEF or size > USUAL else _ROUNDS)
        ]
        title = f"{size:,} indices, median of {len(rounds)}"
        print(f"\n{title:<48}" + "".join(f"{name:>12}" for name in versions) + "       ratio  (its range)")
        for name in rounds[0][0]:
            ours, first = np.array([[figures[name] for figures in pair] for pair in rounds]).T
            low, ratio, high = np.quantile(first / np.where(ours, ours, np.nan), (0, 0.5, 1))
            medians = f"{np.median(ours):>12,.2f}{np.median(first):>12,.2f}"
            print(f"  {name:<46}{medians}{ratio:>11.1f}×  ({low:.1f} to {high:.1f})", flush=True)


def _measure(load: Workload, variables: dict[str, str]) -> dict[str, float]:
    figures = {}
    with rig.broker() as port, Workload(1).workspace() as path:
        empty = _start(path, port, variables)
    with load.workspace() as path, rig.broker() as port:
        (path / "indices" / "LATE.toml").write_text(_LATE)
        figures["first start, recording a day (s)"] = _start(path, port, variables)
        started, lead = perf_counter(), 10 + load.indices // 1000  # seconds, to settle and idle in
        with rig.service(path, port, CLOSE - lead * SECOND, variables) as service:
            hours_end = perf_counter() + lead
            figures["restart (s)"] = perf_counter() - started
            figures["the same, net of a start with one index (s)"] = figures["restart (s)"] - empty
            _trade(load, port)
            process = rig.settle(service)
            figures["memory (MB)"] = process.memory_info().rss / 1e6
            process.cpu_percent()
            time.sleep(5)
            figures["idle (% of a core)"] = process.cpu_percent()
            before = _record_bytes(path)
            figures |= _close(load, path, port, service, hours_end)
            figures["the record's growth (kB an index)"] = (
                (_record_bytes(path) - before) / load.indices / 1000
            )
            status = Path(f"/proc/{process.pid}/status").read_text()
            figures["peak memory, after the close (MB)"] = (
                int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
            )
    return figures


def _start(path: Path, port: int, variables: dict[str, str]) -> float:
    started = perf_counter()
    with rig.service(path, port, variables=variables) as service:
        seconds = perf_counter() - started
        rig.settle(service)
    return seconds


def _record_bytes(path: Path) -> int:
    with closing(
        sqlite3.connect(f"{(path / 'state' / 'record.sqlite').as_uri()}?mode=ro", uri=True)
    ) as record:
        pages, free, size = (
            record.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
    return (pages - free) * size


def _trade(load: Workload, port: int) -> None:
    """So that the close has every index's open, high and low to record."""
    wire = rig.Wire(port)
    for part in load.frame(*load.ticks(2 * load.indices)).iter_slices(1000):
        wire.socket.sendall(rig.Wire.message(part.write_json().encode()))


def _close(load: Workload, path: Path, port: int, service: Process, hours_end: float) -> dict[str, float]:
    """Hours end and official closes arrive for all but one index, which is sent a tick every 10 ms."""
    if perf_counter() > hours_end:
        raise SystemExit("the hours ended before the service had settled")
    wire, stalls, done = rig.Wire(port, "tickdex/index/LATE/level"), [], threading.Event()
    tick = rig.Wire.message(
        orjson.dumps({"time": (CLOSE - HOUR) // MILLISECOND, "id": "S000000", "price": float(load.prices[0])})
    )

    def ping() -> None:
        while not done.wait(0.01):
            sent = perf_counter()
            wire.socket.sendall(tick)
            while not wire.receive():
                pass
            stalls.append(perf_counter() - sent)

    closes = rig.Wire(port, f"tickdex/index/{load.ids[-1]}/close")
    closes.socket.settimeout(rig.LONG)
    pinger = threading.Thread(target=ping)
    pinger.start()
    try:
        time.sleep(hours_end - perf_counter())
        rig.settle(service)
        started = perf_counter()
        load.deliver_closes(path, DAY, official := (load.prices * 1.01).round(2))
        while not (
            found := [each for each in map(orjson.loads, closes.receive()) if each["date"] == str(DAY)]
        ):
            pass
        seconds = perf_counter() - started
        if found[0]["open"] is None:
            raise SystemExit("the day's trades did not arrive")
        check("the last close", found[0]["level"], load.after(np.arange(len(official)), official)[-1])
        wait_for((path / "state" / "eod" / str(DAY) / f"{load.ids[-1]}-actions.csv").exists, rig.LONG)
        with_files = perf_counter() - started
    finally:
        done.set()
        pinger.join()
    return {
        "reread, close, roll and publish (s)": seconds,
        "the same, and write the end-of-day files (s)": with_files,
        "longest stall of an open index (ms)": max(stalls) * 1000,
    }


if __name__ == "__main__":
    main(workload.sizes())
