"""JSON ticks to columns, beside an orjson and numpy script that checks nothing."""

import json
import random
import tempfile
from collections.abc import Callable
from datetime import date
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import orjson

from tickdex.engine.fx import Fixings
from tickdex.engine.market import Instrument, Market
from tickdex.engine.series import Series
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import MILLISECOND, iso
from tickdex.feeds.decoding import Decoder
from tickdex.feeds.tick_files import read_ticks

NAMES = [f"S{number:05}" for number in range(10_000)]
START = 1_704_189_600_000

Records = list[dict[str, Any]]


def trades(count: int) -> Records:
    rng = random.Random(1)
    return [
        {"time": START + n, "id": rng.choice(NAMES), "price": round(rng.uniform(1, 500), 2)}
        for n in range(count)
    ]


def script(records: Records, symbols: Symbols) -> Ticks:
    slots, count = symbols.slots, len(records)
    if isinstance(records[0]["time"], str):
        times = np.array([tick["time"][:-1] for tick in records], "datetime64[ns]").view(np.int64)
    else:
        times = np.fromiter([tick["time"] for tick in records], np.int64, count) * MILLISECOND
    prices = [tick["price"] if "price" in tick else (tick["bid"] + tick["ask"]) / 2 for tick in records]
    return Ticks(
        np.fromiter([slots[tick["id"]] for tick in records], np.int32, count), times, np.array(prices)
    )


def script_on_file(path: Path, symbols: Symbols) -> Ticks:
    with path.open("rb") as file:
        blocks = iter(lambda: file.readlines(50_000), [])
        return Ticks.join([script(orjson.loads(b"[%s]" % b",".join(lines)), symbols) for lines in blocks])


def compare(name: str, ours: Callable[[], Ticks], theirs: Callable[[], Ticks], rounds: int) -> None:
    """The best of some alternating rounds, once both are seen to give the same columns."""
    got, expected = ours(), theirs()
    assert (got.slots == expected.slots).all() and (got.times == expected.times).all()
    assert np.allclose(got.prices, expected.prices, rtol=1e-15, atol=0)
    best = [float("inf")] * 2
    for _ in range(rounds):
        for position, contender in enumerate((ours, theirs)):
            started = perf_counter()
            contender()
            best[position] = min(best[position], (perf_counter() - started) / len(got))
    print(f"{name:40}{1e-6 / best[0]:9.2f}{1e-6 / best[1]:9.2f}{best[1] / best[0]:8.1f}×{best[0] * 1e9:9.0f}")


def main() -> None:
    symbols = Symbols()
    pairs = Fixings(Series.of([(date(2024, 1, 1), "EURUSD", 1.1)]))
    symbols.learn(Market({name: Instrument(name, "EUR") for name in NAMES}, fx=pairs))
    decoder, plain = Decoder(symbols), trades(1000)
    quote = {"time": START, "id": "EURUSD", "bid": 1.09512, "ask": 1.09517}

    def message(name: str, payload: bytes) -> None:
        compare(name, lambda: decoder.decode(payload), lambda: script(orjson.loads(payload), symbols), 200)

    print(f"{'million ticks a second':40}{'tickdex':>9}{'script':>9}{'ratio':>9}{'ns/tick':>9}")
    message("array of 1,000", orjson.dumps(plain))
    message("  with spaces", json.dumps(plain).encode())
    message("  with 2% FX quotes", orjson.dumps([tick if n % 50 else quote for n, tick in enumerate(plain)]))
    message("  with ISO times", orjson.dumps([t | {"time": iso(t["time"] * MILLISECOND)} for t in plain]))
    message("  with 17-digit prices", orjson.dumps([tick | {"price": tick["price"] / 7} for tick in plain]))
    message(
        "  with a nested field (general path)",
        orjson.dumps([tick | {"venue": {"mic": "XETR"}} for tick in plain]),
    )
    message("one tick", orjson.dumps(plain[:1]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ticks.jsonl")
        path.write_bytes(b"\n".join(map(orjson.dumps, trades(500_000))))
        compare(
            "JSON Lines file of 500,000",
            lambda: Ticks.join(list(read_ticks(path, symbols))),
            lambda: script_on_file(path, symbols),
            5,
        )


if __name__ == "__main__":
    main()
