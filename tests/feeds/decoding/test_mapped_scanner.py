"""The compiled scanner for mappings gives what Python gives, and reads the usual messages itself."""

import gzip
import json
import random
import threading
from dataclasses import replace

import pytest

from tests.feeds import vendor_damage
from tests.feeds.fixtures import MARKET, MS, NS, SYMBOLS, Rig, reasons, rows
from tests.feeds.vendor_damage import SHAPES, contents, in_python
from tickdex.engine.market import Instrument
from tickdex.engine.schema import convert
from tickdex.engine.ticks import Symbols, trade_number
from tickdex.feeds.decoding import files
from tickdex.feeds.decoding.decoder import WORTH_COMPILING
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.presets import PRESETS
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.link import Link
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.feeds.tick_files import read_ticks

pytestmark = pytest.mark.slow

FINNHUB = PRESETS["finnhub"]["mapping"]
TRADE = {"id": "AAPL", "price": 1.5, "time": MS}


def compiled(mapping, symbols=SYMBOLS):
    decoder = MappedDecoder(symbols, convert(mapping, TickMapping))
    decoder.compile()
    return lambda message: decoder.decode(json.dumps(message).encode())


def forbid_python(monkeypatch):
    monkeypatch.setattr(
        MappedDecoder, "gather", lambda _, __, text, **___: pytest.fail(f"not scanned: {text}")
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_both_paths_agree_on_sound_odd_and_damaged_messages(shape):
    scanned, left_to_python = vendor_damage.compare(shape, 1500)
    assert min(scanned, left_to_python) > 100


@pytest.mark.parametrize("shape", ["conditions", "xetra", "topic"])
def test_both_paths_agree_on_every_truncation(shape):
    rng, decoder = random.Random(2), vendor_damage.decoder(shape)
    decoder.compile()
    for data in (vendor_damage.message(shape, rng) for _ in range(15)):
        for cut in (data[:length] for length in range(len(data))):
            assert contents(decoder.decode(cut, "AAPL")) == contents(in_python(decoder, cut, "AAPL")), cut


@pytest.mark.parametrize("shape", ["conditions", "alpaca", "xetra"])
def test_a_file_has_the_batches_and_line_numbers_that_python_gives(shape, monkeypatch):
    rng = random.Random(3)
    lines = [b"{}\n"] + [
        vendor_damage.message(shape, rng, ("", " ")) + rng.choice([b"\n", b"\r\n", b"\r", b"\n \n"])
        for _ in range(1000)
    ]
    data = b"".join(lines).rstrip()
    monkeypatch.setattr(files, "_MAPPED_BATCH", 50)

    def batches(block, decoder):
        text = files.Text((data[at : at + block] for at in range(0, len(data), block)), "day")
        return list(map(contents, files.mapped_json_ticks(text, "day", decoder)))

    monkeypatch.setattr(files, "WORTH_COMPILING", len(data) + 1)
    expected = batches(len(data), vendor_damage.decoder(shape))
    monkeypatch.setattr(files, "WORTH_COMPILING", 0)
    assert len(expected) > 10
    for block in (97, 5000, len(data)):
        assert batches(block, vendor_damage.decoder(shape)) == expected


def test_a_long_file_is_scanned(tmp_path, monkeypatch):
    trade = {"messageId": "posttrade", "currency": "EUR", "lastTradeTime": "2024-01-02T10:00:00.001000000Z"}
    trades = [
        trade | {"isin": "DE0007100000", "lastTrade": n + 0.5, "transIdCode": f"T{n}"} for n in range(5000)
    ]
    trades[4500]["isin"] = "DE000A3H2200"
    (tmp_path / "day").write_bytes(gzip.compress("\n".join(map(json.dumps, trades)).encode()))
    forbid_python(monkeypatch)
    first, second = read_ticks(tmp_path / "day", SYMBOLS)
    assert rows(first, second) == [("MBG", 1, n + 0.5) for n in range(5000) if n != 4500]
    assert second.trades[-1] == trade_number("T4999")
    [fault] = second.unreadable
    assert fault.reason == "unknown_id"
    assert fault.text.startswith(f"{tmp_path / 'day'}:4501: {{'messageId': 'posttrade'")


def test_pings_filtered_trades_and_unknown_ids_are_scanned(monkeypatch):
    forbid_python(monkeypatch)
    decode = compiled(FINNHUB | {"skip": {"c": [12]}})
    trade = {"c": ["1"], "p": "1.5", "s": "AAPL", "t": MS, "v": 1e-5, "venue": {"mics": [["XNAS"]]}}
    ticks = decode(
        {"data": [trade | {"c": ["1", "12"]}, *[trade] * 3000, trade | {"s": "X"}], "type": "trade"}
    )
    assert (rows(ticks), reasons(ticks)) == ([("AAPL", 0, 1.5)] * 3000, ["filtered", "unknown_id"])
    assert decode({"type": "ping"}).size == 0


@pytest.mark.parametrize(
    ("unit", "time", "after"),
    [
        ("ns", NS + 1, 1),
        ("us", str(MS * 1000 + 1), 1000),
        ("s", 1704189600.000001, 1000),
        ("s", "1704189600.000000001", 1),
    ],
)
def test_counts_of_any_unit_are_scanned(unit, time, after, monkeypatch):
    forbid_python(monkeypatch)
    assert compiled({"time_unit": unit})(TRADE | {"time": time}).times.tolist() == [NS + after]


def test_trade_ids_of_every_length_hash_as_in_python(monkeypatch):
    forbid_python(monkeypatch)
    rng = random.Random(4)
    ids = ["".join(rng.choices("0123456789abcXYZ-~ ", k=length)) for length in range(1, 129)] + [
        0,
        10**19 - 1,
    ]
    ticks = compiled({"trade_id": "i"})([TRADE | {"i": each} for each in ids])
    assert ticks.trades.tolist() == list(map(trade_number, ids))


def test_a_message_with_more_values_than_fit_is_still_read():
    assert rows(compiled({"skip": {"c": [1]}})(TRADE | {"c": [0] * 1200})) == [("AAPL", 0, 1.5)]


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"id": "$key", "price": "$value", "time": "=2024-01-02T10:00:00Z"}, {"AAPL": 1.5}),
        ({"id": "name|=AAPL"}, TRADE),
        ({"skip": {f"flag{number}": [1] for number in range(70)}}, TRADE),
        ({"time_origin": "0001-01-02T00:00:00Z"}, TRADE | {"time": "2024-01-02T10:00:00Z"}),
    ],
)
def test_a_mapping_that_the_scanner_cannot_follow_stays_in_python(mapping, message):
    assert rows(compiled(mapping)(message)) == [("AAPL", 0, 1.5)]


def test_new_instruments_and_currencies_are_followed():
    symbols = Symbols()
    symbols.learn(MARKET)
    decode, trade = compiled({"currency": "in"}, symbols), TRADE | {"id": "VOD", "in": "GBX"}
    assert reasons(decode(trade)) == ["unknown_id"]
    for currency, expected in (("GBX", []), ("GBP", ["filtered"]), ("GBp", [])):
        symbols.learn(replace(MARKET, instruments={"VOD": Instrument("VOD", currency)}))
        assert reasons(decode(trade)) == expected


def test_a_busy_feed_starts_to_scan_and_follows_the_vendors_names(monkeypatch):
    rig, markets = Rig(), [MARKET]
    settings = parse_feeds([{"type": "websocket", "url": "ws://127.0.0.1", "symbol_column": "vendor"}])
    [feed] = (each for each in settings if each.type == "websocket")
    context = FeedContext(None, SYMBOLS, rig, lambda: markets[-1], rig.emit, None, lambda: rig.wanted)
    decode, message = Link(feed, context).decoder(None), json.dumps(TRADE | {"id": "TSE:7203"}).encode()

    others = set(threading.enumerate())
    assert rows(decode(message)) == [("7203", 0, 1.5)]
    assert set(threading.enumerate()) <= others
    assert rows(decode(message.ljust(WORTH_COMPILING))) == [("7203", 0, 1.5)]
    for thread in set(threading.enumerate()) - others:
        thread.join()

    forbid_python(monkeypatch)
    assert rows(decode(message)) == [("7203", 0, 1.5)]
    renamed = Instrument("MBG", "EUR", attributes={"vendor": "TSE:7203"})
    markets.append(replace(MARKET, instruments={"MBG": renamed}))
    assert rows(decode(message)) == [("MBG", 0, 1.5)]
