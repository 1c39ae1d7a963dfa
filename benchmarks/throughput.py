"""MQTT in to MQTT out under full load, journal on, beside the same script behind aiomqtt."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np
import orjson

from benchmarks import rig
from benchmarks.workload import Workload, check, show

TICKS = 8_000_000
AHEAD = 600_000  # the sender keeps this far ahead, so the engine never idles and nothing overflows


class Listener(threading.Thread):
    """Notes when each level came, and reads them only afterwards."""

    def __init__(self, port: int) -> None:
        super().__init__(daemon=True)
        self._wire, self.reads = rig.Wire(port, "tickdex/index/+/level"), []
        self.start()

    def run(self) -> None:
        with suppress(OSError):
            while self._wire.socket.recv(1, 2):  # peeks, to end with the broker
                self.reads.append((perf_counter(), self._wire.receive()))
                time.sleep(0.01)

    def between(self, start: float, end: float) -> list[tuple[float, dict[str, Any]]]:
        return [
            (at, orjson.loads(each))
            for at, payloads in self.reads[:]
            if start <= at <= end
            for each in payloads
        ]


def main() -> None:
    load = Workload()
    ticks = load.ticks(TICKS)
    frame = load.frame(*ticks)
    messages = [rig.Wire.message(part.write_json().encode()) for part in frame.iter_slices(1000)]
    rates, published = {}, {}
    with load.workspace() as path, rig.broker() as port, rig.service(path, port) as service:
        rig.settle(service)
        done = lambda: (time.sleep(0.2), service.metric("tickdex_ticks_total"))[1]  # noqa: E731
        rates["tickdex"], published["tickdex"], gap = _drive(load, port, messages, ticks, done)
    few = tuple(column[: TICKS // 4] for column in ticks)
    with rig.broker() as port, rig.script("summing", port) as peer:
        name = "the script behind aiomqtt"
        rates[name], _, peer_gap = _drive(
            load, port, messages[: len(messages) // 4], few, lambda: int(peer.stdout.readline())
        )
    with rig.broker() as port, rig.script("ceiling", port):
        listener, started = Listener(port), perf_counter()
        time.sleep(5)
        published["aiomqtt, with nothing else to do"] = len(listener.between(started + 1, started + 5)) / 4
    show("MQTT in (arrays of 1,000) to MQTT out, 5,000 indices, nothing lost", rates, "ticks/s")
    show("levels published, tickdex being under that load", published, "levels/s")
    print(f"  longest that any index went without a level: {gap:.2f} s (the script: {peer_gap:.2f} s)")


def _drive(
    load: Workload, port: int, messages: list[bytes], ticks: Any, done: Callable[[], float]
) -> tuple[float, ...]:
    listener, sender = Listener(port), rig.Wire(port)
    started, sent, taken = perf_counter(), 0, 0.0
    while taken < 1000 * len(messages):
        while sent < len(messages) and 1000 * sent - taken < AHEAD:
            sender.socket.sendall(messages[sent])
            sent += 1
        taken = done()
        if perf_counter() - started > 300:
            raise SystemExit(f"only {taken:.0f} ticks were taken")
    ended = perf_counter()
    time.sleep(3)
    last = {level["index"]: level["level"] for _, level in listener.between(started, ended + 3)}
    check("the last levels", [last[name] for name in load.ids], load.after(ticks[0], ticks[2]))
    arrivals: dict[str, list[float]] = {name: [started] for name in load.ids}
    for at, level in (levels := listener.between(started, ended)):
        arrivals[level["index"]].append(at)
    gap = max(np.diff([*times, ended]).max() for times in arrivals.values())
    return taken / (ended - started), len(levels) / (ended - started), gap


if __name__ == "__main__":
    main()
