"""Vendors' JSON to columns by a mapping, beside the first release and a script of typed msgspec structs.

Each contender runs in a process of its own, on the same messages, and must give the ticks that were written.
"""

import os
import pickle
import random
import subprocess
import sys
from collections.abc import Callable
from datetime import UTC, date, datetime
from hashlib import blake2b
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any, NamedTuple

import msgspec
import numpy as np

from benchmarks import released
from tickdex.engine.fx import Fixings
from tickdex.engine.market import Instrument, Market
from tickdex.engine.schema import convert
from tickdex.engine.series import Series
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.presets import PRESETS
from tickdex.feeds.tick_files import read_ticks

try:
    from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
except ImportError:  # the first release runs this file too
    from tickdex.feeds.decoding.mapping import MappedDecoder  # type: ignore[attr-defined, no-redef]

NAMES = [f"DE{number:010}" for number in range(5000)]
PAIRS = ["EURUSD", "GBPUSD", "USDJPY"]
START = 1_704_189_600_000
TICKS = 20_000
ROUNDS = 2
SECONDS_A_CASE = 0.2  # in each round
SCRIPT = "typed msgspec structs"

Row = tuple[str, int, float]  # id, milliseconds, price


class Case(NamedTuple):
    vendor: str
    messages: list[bytes]
    expected: list[Row]


MAPPINGS: dict[str, dict[str, Any]] = {
    "finnhub": PRESETS["finnhub"]["mapping"] | {"skip": {"c": ["Z"]}},
    "alpaca": {"id": "S", "price": "p", "time": "t", "ignore": {"T": ["success"]}, "skip": {"c": ["Z"]}},
    "quotes": {"ticks": "prices", "id": "pair", "bid": "bids.0.price", "ask": "asks.0.price"},
    "xetra": PRESETS["deutsche-boerse"]["mapping"],
}


def _iso(milliseconds: int) -> str:
    return f"{datetime.fromtimestamp(milliseconds // 1000, UTC):%FT%T}.{milliseconds % 1000:03}000000Z"


def _record(vendor: str, name: str, time: int, cents: int, codes: list[str]) -> dict[str, Any]:
    if vendor == "finnhub":
        return {"c": codes, "p": cents / 100, "s": name, "t": time, "v": 100}
    if vendor == "alpaca":
        trade = {"T": "t", "S": name, "i": time, "x": "V", "p": cents / 100, "s": 100}
        return trade | {"c": codes, "z": "C", "t": _iso(time)}
    if vendor == "quotes":
        bid, ask = ([{"price": f"{(cents + side) / 100:.2f}", "size": 10**6}] for side in (-1, 1))
        return {"pair": name, "time": time, "bids": bid, "asks": ask}
    return (
        {"messageId": "posttrade", "isin": name, "currency": "EUR", "mmtModificationInd": "-"}
        | {f"mmtOtherIndicator{number}": "-" for number in range(12)}
        | {"lastQty": 100.0, "lastTrade": cents / 100, "lastTradeTime": _iso(time)}
        | {"distributionDateTime": _iso(time + 9), "transIdCode": f"1{time:051}"}
    )


def _case(vendor: str, size: int, filtered: float = 0) -> Case:
    rng, records, expected = random.Random(1), [], []
    for time in range(START, START + TICKS):
        name, cents = rng.choice(PAIRS if vendor == "quotes" else NAMES), rng.randrange(100, 50_000)
        codes = ["1", "Z"] if rng.random() < filtered else rng.choice([["1"], ["1", "12"], ["1", "8", "12"]])
        records.append(_record(vendor, name, time, cents, codes))
        expected += [] if "Z" in codes else [(name, time, cents / 100)]
    wrap: Callable[[list[Any]], object] = {
        "finnhub": lambda some: {"data": some, "type": "trade"},
        "alpaca": lambda some: some,
        "quotes": lambda some: {"prices": some},
        "xetra": lambda some: some[0],
    }[vendor]
    messages = [msgspec.json.encode(wrap(records[at : at + size])) for at in range(0, TICKS, size)]
    return Case(vendor, messages, expected)


class FinnhubTrade(msgspec.Struct, gc=False):
    s: str
    p: float
    t: int
    c: list[str]


class FinnhubMessage(msgspec.Struct, gc=False):
    type: str
    data: list[FinnhubTrade]


class AlpacaTrade(msgspec.Struct, gc=False):
    T: str
    S: str
    i: int
    p: float
    t: str
    c: list[str]


class Side(msgspec.Struct, gc=False):
    price: float


class Quote(msgspec.Struct, gc=False):
    pair: str
    time: int
    bids: list[Side]
    asks: list[Side]


class Quotes(msgspec.Struct, gc=False):
    prices: list[Quote]


class XetraTrade(msgspec.Struct, rename="camel", gc=False):
    isin: str
    currency: str
    mmt_modification_ind: str
    last_trade: float
    last_trade_time: str
    trans_id_code: str


def _script(vendor: str, slots: dict[str, int]) -> Callable[[bytes], tuple[Any, ...]]:
    """What one would write for this vendor alone. It checks types, and reports nothing."""
    kind = {"finnhub": FinnhubMessage, "alpaca": list[AlpacaTrade], "quotes": Quotes, "xetra": XetraTrade}
    decoder: Any = msgspec.json.Decoder(kind[vendor], strict=False)

    def columns(ids: list[int], times: Any, prices: list[float], *trades: list[bytes]) -> tuple[Any, ...]:
        hashes = (b"".join([blake2b(each, digest_size=8).digest() for each in some]) for some in trades)
        return np.array(ids, np.int32), times, np.array(prices), *(np.frombuffer(h, np.int64) for h in hashes)

    def finnhub(message: bytes) -> tuple[Any, ...]:
        trades = [t for t in decoder.decode(message).data if "Z" not in t.c]
        times = np.array([t.t * 10**6 for t in trades], np.int64)
        return np.array([slots[t.s] for t in trades], np.int32), times, np.array([t.p for t in trades])

    def alpaca(message: bytes) -> tuple[Any, ...]:
        trades = [t for t in decoder.decode(message) if t.T == "t" and "Z" not in t.c]
        times = np.array([t.t[:-1] for t in trades], "datetime64[ns]").view(np.int64)
        return columns(
            [slots[t.S] for t in trades], times, [t.p for t in trades], [b"%d" % t.i for t in trades]
        )

    def quotes(message: bytes) -> tuple[Any, ...]:
        found = decoder.decode(message).prices
        times = np.array([q.time * 10**6 for q in found], np.int64)
        return columns(
            [slots[q.pair] for q in found], times, [(q.bids[0].price + q.asks[0].price) / 2 for q in found]
        )

    def xetra(lines: bytes) -> tuple[Any, ...]:
        trades = [
            t for t in decoder.decode_lines(lines) if t.currency == "EUR" and t.mmt_modification_ind == "-"
        ]
        times = np.array([t.last_trade_time[:-1] for t in trades], "datetime64[ns]").view(np.int64)
        ids = [t.trans_id_code.encode() for t in trades]
        return columns([slots[t.isin] for t in trades], times, [t.last_trade for t in trades], ids)

    return {"finnhub": finnhub, "alpaca": alpaca, "quotes": quotes, "xetra": xetra}[vendor]


def _contender(case: Case, symbols: Symbols, file: Path, is_script: bool) -> Callable[[], list[Any]]:
    """A function that decodes all the messages. Xetra's are the lines of a file."""
    if case.vendor == "xetra":
        file.write_bytes(b"\n".join(case.messages))
    if is_script:
        script = _script(case.vendor, symbols.slots)
        return lambda: list(map(script, [file.read_bytes()] if case.vendor == "xetra" else case.messages))
    mapping = convert(MAPPINGS[case.vendor], TickMapping)
    if case.vendor == "xetra":
        return lambda: list(read_ticks(file, symbols, mapping=mapping))
    decoder = MappedDecoder(symbols, mapping)
    if hasattr(decoder, "compile"):
        decoder.compile()
    return lambda: list(map(decoder.decode, case.messages))


def _measure(folder: Path, name: str) -> None:
    """Print each case's best rate."""
    symbols = Symbols()
    fixings = Fixings(Series.of([(date(2024, 1, 1), pair, 1.0) for pair in PAIRS]))
    symbols.learn(Market({name: Instrument(name, "EUR") for name in NAMES}, fx=fixings))
    for case in map(Case._make, pickle.loads((folder / "cases").read_bytes())):
        run, best = _contender(case, symbols, folder / "trades.jsonl", name == SCRIPT), float("inf")
        until = process_time() + SECONDS_A_CASE
        while process_time() < until:
            started = process_time()
            batches = run()
            best = min(best, process_time() - started)
        got = Ticks.join([Ticks(*batch[:3]) for batch in batches] if name == SCRIPT else batches)
        ids, times, prices = zip(*case.expected, strict=True)
        if (
            [symbols.names[slot] for slot in got.slots] != list(ids)
            or got.times.tolist() != [time * 10**6 for time in times]
            # The script's mid may be a last bit off the decimal one.
            or not np.allclose(got.prices, prices, rtol=1e-15 * (name == SCRIPT), atol=0)
        ):
            raise SystemExit(f"{name} misreads {case.vendor}'s messages")
        print(TICKS / best)


def main() -> None:
    from benchmarks.workload import show

    cases = {
        "Finnhub's trades, 100 a message": _case("finnhub", 100),
        "Finnhub's trades, 100 a message, a tenth filtered": _case("finnhub", 100, 0.1),
        "Finnhub's trades, 5 a message": _case("finnhub", 5),
        "Finnhub's trades, 1 a message": _case("finnhub", 1),
        "Alpaca's trades with ids and ISO times, 100 a message": _case("alpaca", 100),
        "FX quotes as nested strings, 100 a message": _case("quotes", 100),
        "a file of Deutsche Börse's trades": _case("xetra", 1),
    }
    contenders = released.versions() | {SCRIPT: {}}
    rates = {title: dict.fromkeys(contenders, 0.0) for title in cases}
    with TemporaryDirectory() as folder:
        Path(folder, "cases").write_bytes(pickle.dumps(list(map(tuple, cases.values()))))
        for name, variables in list(contenders.items()) * ROUNDS:
            line = [sys.executable, "-m", "benchmarks.vendor_json", folder, name]
            printed = subprocess.check_output(line, env=os.environ | variables)
            for title, rate in zip(cases, printed.split(), strict=True):
                rates[title][name] = max(rates[title][name], float(rate))
    for title, row in rates.items():
        show(title, row, "ticks/s")


if __name__ == "__main__":
    _measure(Path(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
