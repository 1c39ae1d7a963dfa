"""Tick files, and the feed that plays them."""

import asyncio
import gzip
import io
import json
import subprocess
import sys
import zipfile
from collections import Counter

import pytest

from tests.feeds.fixtures import MS, SYMBOLS, reasons, rows, running, tick, until
from tests.support.common import ROOT, shared, write
from tickdex.engine.errors import InputError
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import HOUR, SECOND, iso
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.tick_files import read_ticks

RECORDS = [
    {"time": MS, "id": "AAPL", "price": 187.25},
    {"time": MS + 1, "id": "NOPE", "price": 1},
    {"time": MS + 2, "id": "EURUSD", "price": 9, "bid": 0.1, "ask": 0.2},
    {"time": MS + 3, "id": "MBGn.DE", "price": None},
    {"time": 5, "id": "AAPL", "price": 1},
    {"time": MS + 4, "id": "MÜV", "price": 1.5, "bid": 1, "ask": 3},
    {"time": MS + 5, "id": "AAPL", "price": -3, "bid": 1, "ask": 2},
]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
COLUMNS = ("time", "id", "price", "bid", "ask")
TABLE = "\n".join([",".join(COLUMNS), *(",".join(str(r.get(key) or "") for key in COLUMNS) for r in RECORDS)])


def zipped(data, name="ticks"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return buffer.getvalue()


def read(path, data=None, **options):
    if data is not None:
        path.write_bytes(data)
    return Ticks.join(list(read_ticks(path, SYMBOLS, **options)))


@pytest.mark.parametrize(
    ("data", "lines"),
    [
        pytest.param(LINES.encode(), [2, 4, 5], id="lines"),
        pytest.param(gzip.compress(LINES.encode()), [2, 4, 5], id="gzip"),
        pytest.param(zipped(LINES), [2, 4, 5], id="zip"),
        pytest.param(LINES.replace("\n", "\r\n").encode("utf-16"), [2, 4, 5], id="utf-16"),
        pytest.param(LINES.encode("cp1252"), [2, 4, 5], id="cp1252"),
        pytest.param(LINES.replace("Ü", "U\u0308").encode(), [2, 4, 5], id="decomposed"),
        pytest.param(f"\n{LINES}".encode("utf-8-sig"), [3, 5, 6], id="bom"),
        pytest.param(json.dumps(RECORDS, indent=1).encode(), [7, 19, 24], id="indented"),
        pytest.param(TABLE.encode(), [3, 5, 6], id="csv"),
        pytest.param(gzip.compress(TABLE.encode()), [3, 5, 6], id="csv.gz"),
    ],
)
def test_every_form_gives_the_same_ticks_whatever_its_name(tmp_path, data, lines):
    ticks = read(path := tmp_path / "day", data)
    assert rows(ticks) == [("AAPL", 0, 187.25), ("EURUSD", 2, 0.15), ("MÜV", 4, 1.5), ("AAPL", 5, -3)]
    assert reasons(ticks) == ["unknown_id", "bad_price", "bad_time"]
    assert [fault.text.split(": ")[0] for fault in ticks.unreadable] == [f"{path}:{line}" for line in lines]


@pytest.mark.parametrize("between", ["\n", ","])
def test_nothing_is_lost_or_doubled_between_blocks(tmp_path, between):
    lines = [tick("AAPL" if n % 9999 else "NOPE", n) for n in range(1, 70_000)]
    ticks = read(tmp_path / "day", between.join(lines).encode())
    assert ticks.prices.tolist() == [n for n in range(1, 70_000) if n % 9999]
    found = [int(fault.text.split(":")[1]) for fault in ticks.unreadable]
    assert found == [n if between == "\n" else 1 for n in range(9999, 70_000, 9999)]


def test_a_file_has_no_limit_on_damage(tmp_path):
    ticks = read(tmp_path / "day", f"torn}}\n{tick()}\n".encode() + b"x\n" * 12_001 + tick().encode())
    assert (len(ticks), len(ticks.unreadable)) == (2, 12_002)


@pytest.mark.parametrize(
    "data", [gzip.compress(LINES.encode())[:-12], zipped(LINES)[:-30]], ids=["gzip", "zip"]
)
def test_a_cut_archive_is_refused(tmp_path, data):
    with pytest.raises(InputError, match="day: the file is damaged or cut short"):
        read(tmp_path / "day", data)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="day: the file cannot be read"):
        read(tmp_path / "day")


def test_json_needs_no_polars(tmp_path):
    write(tmp_path, {"day": LINES})
    code = (
        "import sys, pathlib, tests.feeds.fixtures as rig, tickdex.feeds.tick_files as files;"
        "[ticks] = files.read_ticks(pathlib.Path(sys.argv[1]), rig.SYMBOLS);"
        "print(len(ticks), {'polars', 'numba', 'aiohttp'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "day"], cwd=ROOT) == b"4 set()\n"


def test_a_mapped_table(tmp_path):
    data = f"Sym;Last;At;Flag\nAAPL;1.5;{MS};\n\nAAPL;9;{MS};odd\nAAPL;1;5;{MS};x\n".encode()
    ticks = read(
        tmp_path / "day",
        data,
        mapping=TickMapping(id="Sym", price="Last", time="At", skip={"Flag": ("odd",)}),
    )
    assert (rows(ticks), reasons(ticks)) == ([("AAPL", 0, 1.5)], ["filtered", "malformed"])
    assert ticks.unreadable[1].text.startswith(f"{tmp_path / 'day'}:5: ")


@pytest.mark.parametrize("indent", [None, 2])
def test_a_finnhub_recording_is_recognised(tmp_path, indent):
    messages = [{"type": "ping"}, {"type": "trade", "data": [{"s": "AAPL", "p": 1.5, "t": MS}]}]
    ticks = read(tmp_path / "day", "\n".join(json.dumps(one, indent=indent) for one in messages).encode())
    assert (rows(ticks), reasons(ticks)) == ([("AAPL", 0, 1.5)], [])


def test_fxcm_quotes_are_recognised_and_the_zone_is_said(tmp_path, caplog):
    ticks = read(tmp_path / "day", zipped("18000001,1.2,1.1\n", "20240102_eurusd_tick_quote.csv"))
    assert rows(ticks) == [("EURUSD", 1, 1.15)]  # 05:00:00.001 at UTC-5
    assert "UTC-5" in caplog.text


def test_the_finnhub_sample():
    path = shared("samples/finnhub_trades.jsonl")
    ticks = read(path)
    assert (len(ticks), reasons(ticks)) == (6 + 3 + 5, [])
    assert (ticks.times[0], ticks.prices[0], ticks.prices[-1]) == (1680286540637 * 10**6, 164.0608, 164.0591)
    round_lots = read(
        path, mapping=TickMapping(ticks="data", id="s", price="p", time="t", skip={"c": ("12",)})
    )
    assert round_lots.prices.tolist() == [164.0601, 164.07]


def test_the_deutsche_boerse_sample():
    path = shared("samples/DETR-posttrade-2025-10-31T13_54.json.gz")
    ticks, text = read(path), gzip.decompress(path.read_bytes())
    assert len(ticks) == text.count(b'"isin":"DE0007100000"') == 11
    # Apple trades twice, in euros; taken for dollars, those prices would be 13% off.
    assert Counter(reasons(ticks)) == {"filtered": 2, "unknown_id": 719 - 11 - 2}
    assert (iso(ticks.times[0]), ticks.times[0] % SECOND) == ("2025-10-31T13:54:00.042Z", 42_457_058)
    assert ticks.prices[0] == 56.2


def test_the_fxcm_sample_with_its_crossed_quotes():
    path = shared("samples/fxcm_eurusd_20140502_quote.zip")
    with zipfile.ZipFile(path) as archive:
        quotes = [line.split(b",") for line in archive.read(archive.namelist()[0]).split()]
    ticks = read(path)
    assert any(float(bid) > float(ask) for _, bid, ask in quotes)
    assert (len(ticks), reasons(ticks), ticks.prices[0]) == (len(quotes), [], 1.386265)
    # The day's largest move is the US payrolls report, published at 08:30 in New York.
    assert iso(ticks.times[abs(ticks.prices[1:] - ticks.prices[:-1]).argmax()]).startswith(
        "2014-05-02T12:30:0"
    )


async def test_a_file_feed_goes_by_the_clock(tmp_path):
    first = [tick(price=1, after=-5), tick(price=2), tick(price=3, after=1000), tick(price=4, after=500), "?"]
    second = [tick(price=5, after=10**10), tick(price=6, after=2000), tick(price=7, after=3000)]
    write(tmp_path, {"in/a.jsonl": "\n".join(first), "in/b.jsonl": "\n".join(second)})
    async with running('[[feeds]]\ntype = "file"\npath = "in/*.jsonl"', tmp_path) as rig:
        for expected in ([1, 2], [1, 2, 3, 4], [1, 2, 3, 4, 5, 6]):  # 5 has a wrong date, and blocks nothing
            await rig.received(len(expected))
            await asyncio.sleep(0.02)
            assert rig.prices == expected
            rig.time += SECOND
        await until(lambda: not rig.health.connected)
        assert (rig.health.ticks, rig.health.unreadable, rig.health.reconnects) == (7, 1, 0)


async def test_a_watched_folder_plays_each_new_file_once_and_outlives_a_bad_one(tmp_path):
    async with running('[[feeds]]\ntype = "file"\npath = "in"\nwatch = "10ms"', tmp_path) as rig:
        rig.time += HOUR
        write(tmp_path, {"in/1": tick(price=1)})
        await rig.received(1)
        (tmp_path / "in/2").write_bytes(b"\x1f\x8b broken")
        write(tmp_path, {"in/3": tick(price=3)})
        await rig.received(2)
        assert rig.prices == [1, 3]
        assert "2: the file is damaged" in rig.health.error


async def test_a_file_that_is_not_there_is_said(tmp_path):
    async with running('[[feeds]]\ntype = "file"\npath = "day.csv"', tmp_path) as rig:
        await until(lambda: rig.health.error)
        assert rig.health.error.startswith("no file matches day.csv")
