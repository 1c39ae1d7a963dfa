"""Start-up, close and roll, memory and idling as the workspace grows; and how a close holds up ticks."""

import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

import numpy as np
import orjson

from benchmarks import rig, workload
from benchmarks.workload import DAY, OPEN, Workload, check
from tests.support.service import Process, wait_for
from tickdex.engine.times import HOUR, MILLISECOND, SECOND

CLOSE = OPEN + 8 * HOUR
_LATE = """\
id = "LATE"
extends = "I00000"
members = [{id = "S000000", weight = 1}]
[hours]
close = "22:00"
"""


def main(sizes: Sequence[int]) -> None:
    figures = {}
    for size in sizes:
        figures[size] = _measure(Workload(size))
        print(f"{size:,} indices: {figures[size]}", file=sys.stderr)  # the largest takes long
    print(f"\n{'indices':<48}" + "".join(f"{size:>12,}" for size in sizes) + "    last over the one before")
    for name in figures[sizes[0]]:
        values = [figures[size][name] for size in sizes]
        ratio = f"{values[-1] / values[-2]:>10.1f}×" if len(values) > 1 and values[-2] else ""
        print(f"  {name:<46}" + "".join(f"{value:>12,.2f}" for value in values) + ratio)


def _measure(load: Workload) -> dict[str, float]:
    figures = {}
    with load.workspace() as path, rig.broker() as port:
        (path / "indices" / "LATE.toml").write_text(_LATE)
        started = perf_counter()
        with rig.service(path, port) as service:
            figures["first start, recording a day (s)"] = perf_counter() - started
            rig.settle(service)
        started, lead = perf_counter(), 20 + load.indices // 600  # seconds, to settle and idle in
        with rig.service(path, port, CLOSE - lead * SECOND) as service:
            figures["restart (s)"], hours_end = perf_counter() - started, perf_counter() + lead
            _trade(load, port)
            process = rig.settle(service)
            figures["memory (MB)"] = process.memory_info().rss / 1e6
            process.cpu_percent()
            time.sleep(10)
            figures["idle (% of a core)"] = process.cpu_percent()
            figures |= _close(load, path, port, service, hours_end)
            status = Path(f"/proc/{process.pid}/status").read_text()
            figures["peak memory, after the close (MB)"] = (
                int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
            )
    return figures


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
