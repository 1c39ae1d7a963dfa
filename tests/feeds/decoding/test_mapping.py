"""Vendors' own JSON."""

import json

import pytest

from tests.feeds.fixtures import MS, NS, SYMBOLS, reasons, rows
from tickdex.engine.schema import convert
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.presets import PRESETS


def decode(mapping, message):
    decoder = MappedDecoder(SYMBOLS, convert(mapping, TickMapping), lambda: NS, {"NASDAQ:AAPL": "AAPL"})
    return decoder.decode(message if isinstance(message, bytes) else json.dumps(message).encode(), "AAPL")


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        (
            {"id": "s", "price": "q.last.0", "time": "t"},
            {"s": "NASDAQ:AAPL", "q": {"last": ["1.5"]}, "t": MS},
        ),
        ({"ticks": "a.b", "id": "$.symbol"}, {"symbol": "AAPL", "a": {"b": [{"price": 1.5, "time": MS}]}}),
        ({"ticks": "d"}, [{"d": {"id": "AAPL", "price": 1.5, "time": MS}}]),
        ({"ticks": "r", "id": "$key", "price": "$value", "time": "$.t"}, {"t": MS, "r": {"AAPL": 1.5}}),
        ({"id": "$topic", "price": "$value", "time": "$now"}, 1.5),
        ({"id": "=AAPL", "price": "1", "time": "0", "time_unit": "s"}, [MS // 1000, 1.5]),
        ({"id": "=AAPL", "price": "1", "time": "0", "time_unit": "ns"}, [[NS, 1.5]]),
        (
            {"price": "Q.05. price", "time_unit": "us"},
            {"id": "AAPL", "Q": {"05. price": "1.5"}, "time": MS * 1000},
        ),
        ({"timezone": "America/New_York"}, {"id": "AAPL", "price": 1.5, "time": "2024-01-02 05:00:00"}),
        ({"time_origin": "2024-01-02T00:00:00+01:00"}, {"id": "AAPL", "price": 1.5, "time": 11 * 3_600_000}),
        ({"price": "", "bid": "b", "ask": "a"}, {"id": "AAPL", "b": 1.4, "a": 1.6, "time": MS}),
    ],
)
def test_shapes(mapping, message):
    ticks = decode(mapping, message)
    assert (rows(ticks), reasons(ticks)) == ([("AAPL", 0, 1.5)], [])


def test_conditions():
    mapping = {"skip": {"c": [12, "Z"]}, "only": {"venue": ["XNAS"]}}
    trades = [(["1"], "XNAS"), (["1", "12"], "XNAS"), ("Z", "XNAS"), (None, "XNAS"), ([], "OTC"), ([], None)]
    ticks = decode(
        mapping,
        [{"id": "AAPL", "time": MS, "price": n, "c": c, "venue": v} for n, (c, v) in enumerate(trades)],
    )
    assert (ticks.prices.tolist(), reasons(ticks)) == ([0, 3], ["filtered"] * 4)


def test_a_ping_is_nothing_but_a_vendors_error_is_shown():
    finnhub = PRESETS["finnhub"]["mapping"]
    assert reasons(decode(finnhub, {"type": "ping"})) == []
    [fault] = decode(finnhub, {"type": "error", "msg": "Too many symbols"}).unreadable
    assert fault.reason == "vendor_error"
    assert "Too many symbols" in fault.text


def test_a_xetra_trade_that_is_cancelled_or_in_another_currency_is_no_price():
    trade = {"isin": "DE0007100000", "lastTradeTime": "2024-01-02T10:00:00.000000000Z"}
    lines = [trade | {"lastTrade": n, "mmtModificationInd": flag} for n, flag in enumerate("C-A")]
    lines.append(trade | {"lastTrade": 9, "currency": "USD"})
    ticks = decode(PRESETS["deutsche-boerse"]["mapping"], "\n".join([*map(json.dumps, lines), "{"]).encode())
    assert (rows(ticks), reasons(ticks)) == ([("MBG", 0, 1)], ["filtered", "malformed"])
    assert [each.new_price for each in ticks.cancellations] == [0, 2]
