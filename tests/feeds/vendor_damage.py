"""Seeded messages in vendors' shapes, sound and damaged. As a program, it compares both paths on N of each.

Run it with NUMBA_BOUNDSCHECK=1 and an empty NUMBA_CACHE_DIR after changing the scanner.
"""

import json
import random
import sys

from tests.feeds import damage
from tests.feeds.fixtures import LONG_ID, MS, NS, SYMBOLS
from tickdex.engine.schema import convert
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.presets import PRESETS
from tickdex.feeds.decoding.records import BatchBuilder

IDS = {"NASDAQ:AAPL": "AAPL", "MBGn.DE": "delisted", "42": " MBG "}
NAMES = ["AAPL", "MBG", "DE0007100000", "EUR/USD", "EURUSD", "7203", 7203, 42, "UNKNOWN", *IDS]
# As JSON: values at the edge of what the scanner reads, or that it must leave to Python.
ODD = rf"""
    null true false "" "True" [] {{}} [[]] [null,["Z"],"12"] {{"c":"Z","0":1,"price":2}} 0 -0 -0.0 0.0 12 -12
    12.0 012 1e2 1E-5 1.5e+300 1e999 NaN 1. .5 "1e2" "1." "01" "-1.5" "+1"
    0.1234567890123456789012 9007199254740993
    999999999999999999 9223372036854775808 -9223372036854775809 18446744073709551616 {NS} "{NS}" {MS}.5 "{MS}"
    {MS // 1000}.1234567 "{MS // 1000}.123456789" {MS // 1000}.123456 4102444800000 31535999999
    "2024-01-02T10:00:00" "2024-02-30T10:00:00Z" "2024-01-02t10:00:00z" "1971-01-01T00:00:00+01:00" "20240102"
    "MÜV" "\u0041APL" "EUR\/USD" "\ud800" "AAPL\u0020" "{"x" * 32}" "{"x" * 33}" "{"7" * 128}" "{"7" * 129}"
    "EUR" "EURO" "GBX" "ping" "error" "x" "c" "C" "A" {"[" * 40}{"]" * 40}
""".split()
ODD += ['" AAPL"', '"AAPL "', '" 1.5"', f'"{LONG_ID}"']


class Source:
    """The parts of a message."""

    def __init__(self, rng):
        self.rng, self.one_of = rng, lambda *choices: rng.choice(choices)

    def name(self):
        return self.rng.choice(NAMES)

    def price(self):
        return damage.number(self.rng) or 1

    def iso(self):
        return f"2024-01-02T10:00:{self.rng.randrange(60):02}{self.one_of('', '.5', '.123456789')}Z"

    def codes(self):
        return self.one_of(None, [], ["1"], ["1", "12"], [8, 12], "Z", "@", 12, True, False, -12)

    def trade(self):
        return self.one_of(self.rng.randrange(10**18), "T" + "9" * self.rng.randrange(128), None)

    def rarely(self, usual, *others):
        return usual if self.rng.random() < 0.93 else self.rng.choice(others)

    def some(self, make):
        return [make() for _ in range(self.rng.randrange(5))]


def finnhub(s):
    trades = s.some(
        lambda: {"c": s.codes(), "p": s.price(), "s": s.name(), "t": damage.time(s.rng), "v": 1e-5}
    )
    message = {"data": trades, "type": s.rarely("trade", "ping", "error")}
    return s.rarely(message, [message, {"type": "ping"}, message])


def alpaca(s):
    return s.some(
        lambda: (
            {"T": s.rarely("t", "x", "c", "success", "error"), "S": s.name(), "i": s.trade(), "p": s.price()}
            | {
                "c": s.codes(),
                "t": s.iso(),
                "oi": s.trade(),
                "cp": s.price(),
                "x": s.one_of("V", "V", "D", 7),
            }
        )
    )


def xetra(s):
    paths = PRESETS["deutsche-boerse"]["mapping"]
    fields = {"id": s.name(), "price": s.price(), "time": s.iso(), "trade_id": s.trade()}
    fields["currency"] = s.one_of("EUR", "EUR", "USD", None)
    return {s.rng.choice(paths[key].split("|")): value for key, value in fields.items()} | {
        "messageId": s.rarely("posttrade", "pretrade"),
        "mmtModificationInd": s.rarely("-", "C", "A"),
    }


def quotes(s):
    def side():
        return s.rarely([{"price": s.price()}, {"price": 9}], [], [{"price": 0}], {"0": {"price": "2"}})

    ticks = s.some(lambda: {"bids": side(), "asks": side(), "price": s.price()})
    return {"book": {"ticks": ticks}, "pair": s.name(), "at": s.one_of(NS + 1, str(NS + 2), s.iso())}


def by_position(s):
    def trade():
        return [s.one_of(1, 36_000.25, "7.000000001"), [s.price(), 5], s.codes()]

    return [7, s.one_of(trade(), s.some(trade)), s.name()]


def dotted(s):
    price = s.one_of(
        {"Q": {"05. price": s.price()}}, {"Q.05. price": s.price()}, {"Q": {"05": {" price": 3}}}
    )
    return price | s.one_of({"a|b": s.name()}, {"a": s.name(), "b": "MBG"}, {"a": None, "b": s.name()})


def standard(s):
    return s.some(lambda: json.loads(damage.record(s.rng)))


QUOTES = {
    "ticks": "book.ticks",
    "id": "$.pair",
    "time": "t|$.at",
    "bid": "bids.0.price",
    "ask": "asks.0.price",
}
SHAPES = {
    "finnhub": (PRESETS["finnhub"]["mapping"], finnhub),
    "conditions": (
        PRESETS["finnhub"]["mapping"] | {"skip": {"c": [12, "Z", True, "False", 0, -12]}},
        finnhub,
    ),
    "alpaca": (
        {"id": "S", "price": "p", "time": "t", "ignore": {"T": ["success"]}, "skip": {"c": ["Z"]}}
        | {"only": {"x": ["V", 7], "T": ["t"]}},
        alpaca,
    ),
    "xetra": (PRESETS["deutsche-boerse"]["mapping"], xetra),
    "quotes": (QUOTES | {"time_unit": "ns"}, quotes),
    "mids": (QUOTES | {"time_unit": "ns", "price": ""}, quotes),
    "by position": (
        {"ticks": "1", "id": "$.2", "price": "1.0", "time": "0", "skip": {"2": ["Z"]}, "time_unit": "s"}
        | {"time_origin": "2024-01-02T00:00:00+01:00"},
        by_position,
    ),
    "dotted": ({"id": "a|b", "price": "Q.05. price", "time": "$now"}, dotted),
    "topic": ({"id": "$topic", "price": "$value", "time": "$now"}, Source.price),
    "constant": ({"id": "=EURUSD", "timezone": "Asia/Tokyo", "trade_id": "size"}, standard),
    "seconds": (
        {"time_unit": "s", "skip": {"other": [True]}},
        lambda s: [t | {"time": round(MS / 999, 6)} for t in standard(s)],
    ),
    "standard": ({}, standard),
}


def written(value, rng, oddness, space):
    """As JSON. With probability `oddness`, a value is replaced, or a member dropped or repeated."""
    if rng.random() < oddness:
        return rng.choice(ODD)
    if isinstance(value, list):
        return f"[{space}{f'{space},'.join(written(item, rng, oddness, space) for item in value)}]"
    if not isinstance(value, dict):
        return json.dumps(value)
    members = [
        each for each in value.items() for _ in range(rng.choice([0, 2]) if rng.random() < oddness else 1)
    ]
    texts = [
        f'"{key}"{space}:{space}'
        + written(item, rng, 0.5 if members.count((key, item)) > 1 else oddness, space)
        for key, item in rng.sample(members, len(members))
    ]
    return "{" + f",{space}".join(texts) + space + "}"


def message(shape, rng, spaces=("", "", " ", "\r\n\t")):
    text = written(
        SHAPES[shape][1](Source(rng)), rng, rng.choice([0, 0.03, 0.1]), rng.choice(spaces)
    ).encode()
    chance = rng.random()
    return (
        text[: rng.randrange(len(text))]
        if chance < 0.05
        else damage.damaged(text, rng)
        if chance < 0.3
        else text
    )


def decoder(shape):
    return MappedDecoder(SYMBOLS, convert(SHAPES[shape][0], TickMapping), lambda: NS, IDS)


def in_python(decoder, data, topic=""):
    batch = BatchBuilder()
    decoder.gather(batch, data, topic=topic)
    return batch.take()


def contents(ticks):
    columns = (ticks.slots, ticks.times, ticks.prices, ticks.trades, ticks.messages)
    arrays = [None if column is None else (column.dtype, column.tolist()) for column in columns]
    return arrays, list(ticks.unreadable), list(ticks.cancellations)


def compare(shape, count):
    """Gives how many messages the scanner gave ticks for, and how many it left to Python."""
    rng, compiled, scanned, left = random.Random(1), decoder(shape), 0, 0
    compiled.compile()
    for _ in range(count):
        data, topic = message(shape, rng), str(rng.choice(NAMES))
        assert contents(compiled.decode(data, topic)) == contents(in_python(compiled, data, topic)), data
        ticks = compiled._scanner.message(data, topic)
        scanned, left = scanned + bool(ticks), left + (ticks is None)
    return scanned, left


if __name__ == "__main__":
    for name in SHAPES:
        print(name, *compare(name, int(sys.argv[1])))
