"""Seeded checks of the decoders against Python's own parsers, and on damaged input."""

import json
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.feeds import damage
from tests.feeds.fixtures import MS, SYMBOLS, tick
from tickdex.engine.ticks import Symbols
from tickdex.feeds.decoding import Decoder, ticks_of
from tickdex.feeds.decoding import decoder as decoder_module
from tickdex.feeds.decoding.byte_scan import byte_at, word_at
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.values import mids

pytestmark = pytest.mark.slow

MAPPINGS = [
    TickMapping(),
    TickMapping(ticks="data", skip={"bid": (1,)}, only={"id": ("AAPL",)}, ignore={"size": ("1.25",)}),
    TickMapping(id="$key", price="$value", time="$.time", time_unit="s", timezone="Asia/Tokyo"),
    TickMapping(id="0", price="1.0", time="2"),
]


@pytest.fixture
def scanned(monkeypatch):
    """Decodes lines, and fails if any of them needs the general path."""
    monkeypatch.setattr(
        decoder_module, "judge_record", lambda _, record: pytest.fail(f"not scanned: {record}")
    )
    return lambda lines, symbols=SYMBOLS: Decoder(symbols).decode("\n".join(lines).encode())


def test_prices_are_correctly_rounded(scanned):
    rng = random.Random(2)
    texts = [repr(rng.uniform(0.1, 10 ** rng.randint(0, 9))) for _ in range(20_000)]
    texts += [
        f"{Decimal(rng.randrange(10**17, 10**18)).scaleb(-rng.randint(3, 18)):f}" for _ in range(20_000)
    ]
    assert scanned(tick(price=text) for text in texts).prices.tolist() == [float(text) for text in texts]


def test_prices_beside_a_power_of_two_or_a_tie():
    texts = [
        f"{Decimal(2) ** power + step * Decimal('1e-16'):f}"
        for power in range(-2, 7)
        for step in range(-40, 40)
    ]
    texts += ["9007199254740993", "4503599627370497.5", "9007199254740992.5", "0." + "0" * 30 + "1"]
    ticks = Decoder(SYMBOLS).decode("".join(tick(price=text) for text in texts).encode())
    assert ticks.prices.tolist() == [float(text) for text in texts]


def test_a_mid_is_the_float_nearest_the_decimal_mid(scanned):
    rng, quotes = random.Random(3), []
    for _ in range(5000):
        bid, places = rng.randrange(50, 10 ** rng.randint(2, 13)), rng.randint(0, 9)
        quotes.append((Decimal(bid).scaleb(-places), Decimal(bid + rng.randint(-9, 99)).scaleb(-places)))
    exact = [float((bid + ask) / 2) for bid, ask in quotes]
    assert exact != [(float(bid) + float(ask)) / 2 for bid, ask in quotes]
    lines = [f'{{"id":"EURUSD","time":{MS},"bid":{bid:f},"ask":{ask:f}}}' for bid, ask in quotes]
    assert scanned(lines).prices.tolist() == exact
    assert ticks_of(map(json.loads, lines), SYMBOLS).prices.tolist() == exact
    assert mids(*np.array(quotes, float).T).tolist() == exact


def test_other_fields_do_not_leave_the_compiled_path(scanned):
    others = {
        "size": 100,
        "change": -0.25,
        "odd": False,
        "c": ["1", 12],
        "none": [],
        "venue": "XETR",
        "x": None,
    }
    line = json.dumps(
        others | {"price": "1.5", "id": "AAPL", "time": MS}, indent=1, separators=(" , ", " : ")
    )
    assert scanned([line]).prices.tolist() == [1.5]


def test_every_day_from_1971_to_2099(scanned):
    days = range(365, 47_482)
    texts = [(datetime(1970, 1, 1, tzinfo=UTC) + timedelta(days=day)).isoformat() for day in days]
    ticks = scanned(f'{{"id": "AAPL", "price": 1, "time": "{text}"}}' for text in texts)
    assert texts[-1].startswith("2099-12-31")
    assert ticks.times.tolist() == [day * 86_400 * 10**9 for day in days]


def test_ids_that_differ_in_any_one_place(scanned):
    symbols = Symbols()
    names = sorted(
        {"A" * at + letter + "A" * rest for at in range(32) for rest in range(32 - at) for letter in "AB~"}
    )
    symbols.slots = {name: symbols.slot(name) for name in names}
    assert scanned(map(tick, names), symbols).slots.tolist() == list(range(len(names)))


def test_both_paths_agree_on_damaged_input():
    ticks, faults = damage.compare(5000)
    assert min(ticks, faults) > 3000


def test_the_scanner_sees_nothing_beyond_its_input():
    look = numba.njit(lambda data, position: (byte_at(data, position), word_at(data, position)))
    for length in range(20):
        text = bytes(range(1, length + 1))
        fenced = np.frombuffer(b"~" * 16 + text + b"~" * 24, np.uint8)[16 : 16 + length]
        for position in range(-10, length + 10):
            seen = text[position : position + 8] if position >= 0 else b""
            assert look(fenced, position) == (sum(seen[:1]), int.from_bytes(seen, "little"))


def test_a_damaged_line_costs_no_other_line():
    rng, decoder = random.Random(4), Decoder(SYMBOLS)
    for _ in range(2000):
        broken = damage.damaged(damage.message(rng), rng)
        ticks = decoder.decode(b"\n".join([tick(price=7001).encode(), broken, tick(price=7002).encode()]))
        assert ticks.prices[[0, -1]].tolist() == [7001, 7002], broken


def test_mapped_decoders_report_damage():
    rng = random.Random(5)
    for mapping in MAPPINGS:
        decoder = MappedDecoder(SYMBOLS, mapping)
        batches = [
            decoder.decode(damage.damaged(b'{"data":%s}' % damage.message(rng), rng)) for _ in range(500)
        ]
        batches += [decoder.decode(damage.damaged(damage.message(rng), rng)) for _ in range(500)]
        assert sum(len(batch.unreadable) for batch in batches) > 500
        assert all(np.isfinite(batch.prices).all() for batch in batches)


_KEYS = st.sampled_from(["id", "time", "price", "bid", "ask", "data", "AAPL"])
_SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text('a1.-\n"é') | _KEYS
_JSON = st.recursive(_SCALARS, lambda inner: st.lists(inner) | st.dictionaries(_KEYS, inner), max_leaves=4)


@given(st.lists(st.dictionaries(_KEYS, _JSON), max_size=4))
def test_every_object_is_a_tick_or_a_fault(records):
    payload = json.dumps(records).encode()
    for decoder in (Decoder(SYMBOLS), MappedDecoder(SYMBOLS, TickMapping())):
        ticks = decoder.decode(payload)
        assert len(ticks) + len(ticks.unreadable) == len(records)
