"""The standard JSON form, on the compiled path and on the general one."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from tests.feeds.fixtures import LONG_ID, MARKET, MS, NS, SYMBOLS, reasons, rows, tick
from tickdex.engine.market import Instrument, Market
from tickdex.engine.ticks import Symbols
from tickdex.feeds.decoding import Decoder, ticks_of

A, B = tick("AAPL", 1.5), tick("MBG", 2.5, after=1)
BOTH = [("AAPL", 0, 1.5), ("MBG", 1, 2.5)]


@pytest.fixture(params=[True, False], ids=["compiled", "general"])
def decode(request):
    decoder = Decoder(SYMBOLS, compiled=request.param)
    return lambda text: decoder.decode(text if isinstance(text, bytes) else text.encode())


def one(**fields):
    return json.dumps({"time": MS, "id": "AAPL", "price": 1.5} | fields)


@pytest.mark.parametrize(
    "text",
    [
        f"[{A},{B}]",
        f"{A}\n{B}\n",
        f"\ufeff{A}\r\n\r\n{B}",
        f"[{A}]\n[{B}]",
        json.dumps([json.loads(A), json.loads(B)], indent="\t", sort_keys=True),
        f'[{A[:-1]},"size":5,"venue":"X\\"}}","c":[1,{{"id":"MBG"}}],"odd":true}},{B}]',
    ],
)
def test_every_layout_gives_the_same_ticks(decode, text):
    assert (rows(decode(text)), reasons(decode(text))) == (BOTH, [])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("US0378331005", "AAPL"),
        ("MBG GY Equity Xetra", "MBG"),
        (LONG_ID, "MBG"),
        ("EUR/USD", "EURUSD"),
        (" AAPL ", "AAPL"),
        (7203, "7203"),
        ("MÜV", "MÜV"),
    ],
)
def test_ids_and_aliases(decode, name, expected):
    assert rows(decode(one(id=name))) == [(expected, 0, 1.5)]


@pytest.mark.parametrize(
    ("time", "nanoseconds_after"),
    [
        ("2024-01-02T10:00:00Z", 0),
        ("2024-01-02T11:00:00.5+01:00", 500_000_000),
        ("2024-01-01 23:30:00.000000007-10:30", 7),
        ("2024-01-02t10:00:00z", 0),
        ("2024-01-02T15:30+0530", 0),
        ("2024-03-01T10:00:00Z", (29 + 29 + 1) * 86_400 * 10**9),
        (str(MS), 0),
        (MS + 0.25, 250_000),
    ],
)
def test_times(decode, time, nanoseconds_after):
    assert decode(one(time=time)).times.tolist() == [NS + nanoseconds_after]


@pytest.mark.parametrize(
    ("fields", "price"),
    [
        ({"price": "187.25"}, 187.25),
        ({"price": 0}, 0),
        ({"price": -3}, -3),
        ({"price": 1e-7}, 1e-7),
        ({"bid": 1, "ask": 3}, 1.5),
        ({"id": "EURUSD", "price": "", "bid": "1", "ask": "3"}, 2),
        ({"id": "EURUSD", "bid": 0.1, "ask": 0.2}, 0.15),  # not 0.15000000000000002
        ({"id": "EURUSD", "bid": 1.38627, "ask": 1.38626}, 1.386265),
        ({"id": "EURUSD", "bid": 1.1}, 1.5),
        ({"id": "EURUSD", "bid": 0, "ask": 1.1}, 1.5),
    ],
)
def test_prices(decode, fields, price):
    assert decode(one(**fields)).prices.tolist() == [price]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        *((one(id=name), "unknown_id") for name in ("AAP", "aapl", "", "MBG GY Equity Xetrb", "\ud800")),
        *(
            (one(price=price), "bad_price")
            for price in (None, "abc", "1,5", "1_0", "NaN", True, [1], 10**400)
        ),
        (one(price=float("nan")), "bad_price"),
        (tick(price="1e999"), "bad_price"),
        (one(id="EURUSD", price=None, bid=0, ask=1.1), "bad_price"),
        (one(price=None, bid=1, ask=3), "bad_price"),  # a share's quote is no trade
        (one(price="abc", bid=1, ask=2), "bad_price"),
        *(
            (one(time=time), "bad_time")
            for time in (None, True, -1, MS // 1000, MS * 1000, 2**64 + MS, 1e300)
        ),
        (one(time="2024-01-02T10:00:00"), "bad_time"),
        (one(time="2023-02-29T10:00:00Z"), "bad_time"),
        (one(time="0001-01-01T00:00:00+23:00"), "bad_time"),
        *(
            (text, "malformed")
            for text in ("{}", "null", "7", '"text"', one(id=None), A[:-1], A[:20], "{'id': 1}")
        ),
        (tick(price="01.5"), "malformed"),
        (one(note="x" * 70_000), "malformed"),
    ],
    ids=lambda value: ascii(value)[:70],
)
@pytest.mark.parametrize("layout", ["[{},{},{}]", "{}\n{}\n{}\n"], ids=["array", "lines"])
def test_a_bad_tick_costs_no_other(decode, bad, reason, layout):
    ticks = decode(layout.format(A, bad, B))
    assert (rows(ticks), reasons(ticks)) == (BOTH, [reason])
    assert ticks.unreadable[0].text.startswith(bad[:20])
    assert len(ticks.unreadable[0].text) <= 201


@pytest.mark.parametrize("text", [b"", b" ", b"\xff\xfe\x00", b"[" * 10**6, b'{"a":' * 10**5], ids=len)
def test_a_message_that_is_no_json_is_one_fault(decode, text):
    assert (len(decode(text)), reasons(decode(text))) == (0, ["malformed"])


def test_an_empty_array_is_no_fault(decode):
    assert reasons(decode("[ ]\n")) == []


def test_limits(decode):
    assert decode(A + " " * 8 * 2**20).unreadable[0].text.startswith("over 8 MiB")
    assert len(decode("x\n" * 10**6).unreadable) == 10_000 + 1  # the rest is refused as one


def test_what_is_quoted_cannot_forge_a_log_line(decode):
    assert decode(b'{"id":\n "?"\x1b[2J}').unreadable[0].text == '{"id": "?"?[2J}'


def test_more_ticks_and_unknown_ids_than_the_first_buffers_hold(decode):
    ticks = decode("\n".join(tick("AAPL" if n % 3 else "X", n) for n in range(15_000)))
    assert ticks.prices.tolist() == [n for n in range(15_000) if n % 3]
    assert [fault.text for fault in ticks.unreadable] == [tick("X", n) for n in range(0, 15_000, 3)]


def test_a_batch_outlives_the_next_message(decode):
    assert rows(decode(A), decode(B)) == BOTH


def test_a_change_of_tables_is_seen():
    symbols = Symbols()
    symbols.learn(MARKET)
    decoder = Decoder(symbols)
    assert reasons(decoder.decode(tick("NEW").encode())) == ["unknown_id"]
    symbols.learn(Market({"NEW": Instrument("NEW", "EUR")}))
    ticks = decoder.decode(f"{tick('NEW')}{A}".encode())
    assert ([symbols.names[slot] for slot in ticks.slots], reasons(ticks)) == (["NEW"], ["unknown_id"])


def test_python_records():
    ticks = ticks_of(
        [
            {"id": "AAPL", "time": datetime(2024, 1, 2, 10, tzinfo=UTC), "price": Decimal("1.1")},
            {"id": "AAPL", "time": pd.Timestamp(NS + 5, tz="UTC"), "price": np.float32(1.1)},
            {"id": "AAPL", "time": np.int64(MS), "price": np.float64(1.1)},
            {"id": "AAPL", "time": MS, "price": float("nan"), "bid": 1, "ask": 2},
            {"id": "AAPL", "time": datetime.fromisoformat("2024-01-02T10:00"), "price": 1},
            {"id": "AAPL", "time": pd.NaT, "price": 1},
            ["AAPL", MS, 1],
        ],
        SYMBOLS,
    )
    assert (ticks.times.tolist(), ticks.prices.tolist()) == ([NS, NS + 5, NS], [1.1] * 3)
    assert reasons(ticks) == ["bad_price", "bad_time", "bad_time", "malformed"]
