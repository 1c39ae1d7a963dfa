"""Start-up, close and roll, memory and idling as the workspace grows; and how a close holds up ticks."""

import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

import orjson

from benchmarks import rig
from benchmarks.workload import DAY, OPEN, USUAL, Workload
from tests.service.harness import Process
from tickdex.engine.times import HOUR, MILLISECOND, SECOND

CLOSE = OPEN + 8 * HOUR
_LATE = """\
id = "LATE"
extends = "I00000"
members = [{id = "S000000", weight = 1}]
[hours]
close = "22:00"
"""


def main(sizes: Sequence[int] = (USUAL // 10, USUAL, USUAL * 10)) -> None:
    figures = {}
    for size in sizes:
        figures[size] = _measure(Workload(size))
        print(f"{size:,} indices: {figures[size]}", file=sys.stderr)  # the largest takes half an hour
    print(f"\n{'indices':<44}" + "".join(f"{size:>12,}" for size in sizes) + "    last over the one before")
    for name in figures[sizes[0]]:
        values = [figures[size][name] for size in sizes]
        ratio = f"{values[-1] / values[-2]:>10.1f}×" if len(values) > 1 and values[-2] else ""
        print(f"  {name:<42}" + "".join(f"{value:>12,.2f}" for value in values) + ratio)


def _measure(load: Workload) -> dict[str, float]:
    figures = {}
    with load.workspace() as path, rig.broker() as port:
        (path / "indices" / "LATE.toml").write_text(_LATE)
        started = perf_counter()
        with rig.service(path, port) as service:
            figures["first start, recording a day (s)"] = perf_counter() - started
            rig.settle(service)
        started = perf_counter()
        with rig.service(path, port, CLOSE + SECOND) as service:
            figures["restart (s)"] = perf_counter() - started
            process = rig.settle(service)
            figures["memory (MB)"] = process.memory_info().rss / 1e6
            process.cpu_percent()
            time.sleep(10)
            figures["idle (% of a core)"] = process.cpu_percent()
            figures |= _close(load, path, port, service)
            status = Path(f"/proc/{process.pid}/status").read_text()
            figures["peak memory, after the close (MB)"] = (
                int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
            )
    return figures


def _close(load: Workload, path: Path, port: int, service: Process) -> dict[str, float]:
    """Official closes arrive for all but one index, which is sent a tick every 10 ms meanwhile."""
    wire, stalls, done = rig.Wire(port, "tickdex/index/LATE/level"), [], threading.Event()
    tick = rig.Wire.message(
        orjson.dumps({"time": CLOSE // MILLISECOND, "id": "S000000", "price": float(load.prices[0])})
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
    pinger, started = threading.Thread(target=ping), perf_counter()
    pinger.start()
    try:
        load.deliver_closes(path, DAY, (load.prices * 1.01).round(2))
        while not any(str(DAY).encode() in payload for payload in closes.receive()):
            pass
        seconds = perf_counter() - started
        rig.settle(service)
    finally:
        done.set()
        pinger.join()
    return {
        "reread, close, roll and publish (s)": seconds,
        "longest stall of an open index (ms)": max(stalls) * 1000,
    }


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or (USUAL,))
