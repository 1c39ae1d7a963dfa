"""MQTT in to MQTT out under full load, journal on, beside the same script behind aiomqtt."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import orjson

from benchmarks import released, rig
from benchmarks.scripts import LEVEL
from benchmarks.workload import OPEN, STREAMS, TICKS_SPAN, USUAL, Workload, check, show, sizes
from tickdex.common.mqtt_internals import retained_packet
from tickdex.engine.times import HOUR

TICKS = 6_000_000
AHEAD = 600_000  # the sender keeps this far ahead, so the engine never idles and nothing overflows


Broker = Callable[[], AbstractContextManager[int]]


class Listener(threading.Thread):
    """Notes when each level came, and reads them only afterwards."""

    def __init__(self, port: int) -> None:
        super().__init__(daemon=True)
        self._wire, self.reads = rig.Wire(port, "tickdex/index/+/level"), []
        self.start()

    def run(self) -> None:
        with suppress(OSError):
            while self._wire.socket.recv(1, socket.MSG_PEEK):
                self.reads.append((perf_counter(), self._wire.receive()))
                time.sleep(0.01)

    def catch_up(self) -> None:
        """Wait for a pause in the levels, since the broker may have a queue of them."""
        deadline = perf_counter() + 20
        while perf_counter() < min(self.reads[-1][0] + 0.3, deadline):
            time.sleep(0.05)

    def stop(self) -> None:
        self._wire.socket.shutdown(socket.SHUT_RDWR)
        self.join()
        self._wire.socket.close()

    def between(self, start: float, end: float) -> list[tuple[float, dict[str, Any]]]:
        return [
            (at, orjson.loads(each))
            for at, payloads in self.reads[:]
            if start <= at <= end
            for each in payloads
        ]


class Outcome(NamedTuple):
    ticks: float  # a second
    levels: float  # a second
    gap: float  # the longest that any index went without a level


def main() -> None:
    for size in sizes():
        load, count = Workload(size), TICKS // 2 if size > USUAL else TICKS
        ours = _ours(load, count, rig.broker, STREAMS)
        for label, fx_share in STREAMS.items():
            peer = _script(load, load.ticks(count // 4, fx_share))
            rates = {"tickdex": ours[label].ticks, "the script behind aiomqtt": peer.ticks}
            show(f"MQTT in (arrays of 1,000) to MQTT out: {size:,} indices, {label}", rates, "ticks/s")
            gaps = {"tickdex": ours[label].gap, "the script behind aiomqtt": peer.gap}
            show("longest that any index went without a level", gaps, "s", lower_is_better=True)
        for name, broker in {"Mosquitto": rig.broker, "nats-server": rig.nats_broker}.items():
            rates = {
                version: _ours(load, count // 3, broker, {"": 0}, variables)[""].levels
                for version, variables in released.versions().items()
            }
            rates["a raw socket, with nothing else to do"] = _raw_socket(broker)
            show(f"levels published through {name}, under a full load of shares", rates, "levels/s")


def _ours(
    load: Workload,
    count: int,
    broker: Broker,
    streams: dict[str, float],
    variables: dict[str, str] | None = None,
) -> dict[str, Outcome]:
    """One service takes the streams one after the other."""
    outcomes, sent = {}, []
    with (
        load.workspace() as path,
        broker() as port,
        rig.service(path, port, OPEN + HOUR, variables) as service,
    ):
        rig.settle(service)

        def done() -> float:
            time.sleep(0.2)
            return (
                service.metric("tickdex_ticks_total")
                + service.metric("tickdex_ticks_rejected_total")
                - count * len(outcomes)
            )

        for label, fx_share in streams.items():
            numbers, times, prices = load.ticks(count, fx_share)
            sent.append((numbers, prices))
            expected = load.after(*map(np.concatenate, zip(*sent, strict=True)))
            outcomes[label] = _drive(
                load, port, (numbers, times + len(outcomes) * TICKS_SPAN, prices), expected, done
            )
    return outcomes


def _script(load: Workload, ticks: Any) -> Outcome:
    with rig.broker() as port, rig.script("summing", port, load.indices) as peer:
        return _drive(load, port, ticks, load.after(ticks[0], ticks[2]), lambda: int(peer.stdout.readline()))


def _raw_socket(broker: Broker) -> float:
    """Ready-made retained packets, as fast as the broker takes them."""
    levels = ({"index": f"I{number:05}", "level": 100.25} | LEVEL for number in range(USUAL))
    packets = b"".join(
        retained_packet(f"tickdex/index/{each['index']}/level", orjson.dumps(each)) for each in levels
    )
    with broker() as port:
        listener, sender, started = Listener(port), rig.Wire(port), perf_counter()
        while perf_counter() < started + 4:
            sender.socket.sendall(packets)
        listener.stop()
        return len(listener.between(started + 1, started + 4)) / 3


def _drive(load: Workload, port: int, ticks: Any, expected: Any, done: Callable[[], float]) -> Outcome:
    messages = [rig.Wire.message(part.write_json().encode()) for part in load.frame(*ticks).iter_slices(1000)]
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
    time.sleep(3 + load.indices / 2000)  # for two more rounds of levels
    listener.catch_up()
    listener.stop()
    last = {level["index"]: level["level"] for _, level in listener.between(started, perf_counter())}
    check("the last levels", [last[name] for name in load.ids], expected)
    arrivals: dict[str, list[float]] = {name: [started] for name in load.ids}
    for at, level in (levels := listener.between(started, ended)):
        arrivals[level["index"]].append(at)
    # An index that got no level at all could have waited far longer than the run.
    gap = max(np.diff([*times, ended]).max() if times[1:] else np.inf for times in arrivals.values())
    return Outcome(taken / (ended - started), len(levels) / (ended - started), gap)


if __name__ == "__main__":
    main()
