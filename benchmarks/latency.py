"""From a tick sent to its level received: seven indices, 1,000 ticks a second, beside a bare echo."""

import select
import time
from time import perf_counter

import numpy as np
import orjson

from benchmarks import rig
from benchmarks.workload import BRIEF, Workload, show

TICKS = 8000
ROUNDS = 1 if BRIEF else 4


def main() -> None:
    load = Workload(7)
    numbers, times, prices = load.ticks(TICKS * ROUNDS * 2)
    holders = np.bincount(load.members.ravel(), minlength=len(load.names))[numbers]
    rows = np.flatnonzero(holders)[: TICKS * ROUNDS]
    ticks = load.frame(numbers[rows], times[rows], prices[rows]).to_dicts()
    messages, expected = [rig.Wire.message(orjson.dumps(tick)) for tick in ticks], holders[rows]
    delays: dict[str, list[float]] = {"tickdex": [], "a bare aiomqtt echo": []}
    with load.workspace() as path, rig.broker() as port:
        for turn in (slice(first, first + TICKS) for first in range(0, len(messages), TICKS)):
            with rig.service(path, port):
                delays["tickdex"] += _measure(port, messages[turn], expected[turn])
            with rig.script("echo", port):
                delays["a bare aiomqtt echo"] += _measure(port, messages[turn], np.ones(TICKS, np.int64))
    for percentile in (50, 99):
        figures = {name: np.percentile(seconds, percentile) * 1000 for name, seconds in delays.items()}
        show(f"tick sent to its last level received, p{percentile}", figures, "ms", lower_is_better=True)


def _measure(port: int, messages: list[bytes], replies: np.ndarray) -> list[float]:
    """Ticks go on time, answered or not, so that a stall counts against all that it holds up."""
    time.sleep(1.5)
    wire, sent, received = rig.Wire(port, "tickdex/index/+/level"), [], []
    started = perf_counter() + 0.2
    while len(received) < replies.sum():
        due = started + len(sent) / 1000 if len(sent) < len(messages) else perf_counter() + 5
        if select.select([wire.socket], [], [], max(0, due - perf_counter()))[0]:
            now = perf_counter()
            received += [now] * len(wire.receive())
        elif len(sent) < len(messages):
            sent.append(perf_counter())
            wire.socket.sendall(messages[len(sent) - 1])
        else:
            raise SystemExit(f"{len(received)} of {replies.sum()} levels came")
    return (np.array(received)[replies.cumsum() - 1] - sent).tolist()


if __name__ == "__main__":
    main()
