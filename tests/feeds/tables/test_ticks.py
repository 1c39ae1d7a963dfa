"""Tick files in table form."""

from datetime import UTC, datetime
from math import isnan

import polars as pl
import pytest

from tests.support.common import write
from tickdex.engine.errors import InputError
from tickdex.feeds.tables import Formats, read_tick_table

# 2024-01-31T13:30:15.250Z
MILLISECONDS = ((19753 * 24 + 13) * 3600 + 30 * 60 + 15) * 1000 + 250
TICK = ("0005", MILLISECONDS * 10**6, 1234.5, None, None)


def ticks(folder, text, **settings):
    return read_tick_table(write(folder, {"ticks.csv": text}) / "ticks.csv", Formats(**settings))


@pytest.mark.parametrize(
    "text",
    [
        f"time,id,price\n{MILLISECONDS},0005,1234.5",
        f"time,id,price\n{MILLISECONDS}000,0005,1234.5",
        f"time,id,price\n{MILLISECONDS / 1000},0005,1234.5",
        f"time,id,price\n{MILLISECONDS}.0,0005,1234.5",
        "time,id,price,bid,ask\n2024-01-31T13:30:15.250Z,0005,1234.5,,",
        "time,id,price\n2024-01-31 19:00:15.25+0530, 0005 ,1234.5",
        'Trades\n\nSymbol,Last,Timestamp\n0005,"$1,234.50",1/31/2024 8:30:15.25 AM -05:00',
        "Datum;Uhrzeit;WKN;Kurs\n31.01.2024;14:30:15,25;0005;1.234,5",
        f"time,id,price\n{45322 + (14.5 * 3600 + 15.25) / 86400},0005,1234.5",
    ],
)
def test_forms(tmp_path, text):
    assert ticks(tmp_path, text, timezone="Europe/Berlin").drop("line").rows() == [TICK]


def test_parquet(tmp_path):
    time = datetime(2024, 1, 31, 13, 30, 15, 250_000, UTC)
    pl.DataFrame({"time": [time], "id": ["0005"], "price": [1234.5]}).write_parquet(tmp_path / "t.parquet")
    assert read_tick_table(tmp_path / "t.parquet").rows() == [(*TICK, 1)]


def test_a_bad_tick_is_kept_and_spoils_no_other(tmp_path):
    now = MILLISECONDS
    lines = [
        *("soon,A,1", "9999-01-31T13:30:15Z,A,1", f"{10**19},A,1", "2024-01-31T25:00:00Z,A,1", ""),
        *(f"{now},A,abc", f"{now},A,1,5", f'{now},"A,1', f"{now},,1", f"{now},A,-2", f"{now},A,3"),
    ]
    found = ticks(tmp_path, "\n".join(["time,id,price", *lines]))
    assert found["line"].to_list() == [2, 3, 4, 5, 7, 8, 9, 10, 11, 12]
    assert found["time"].to_list() == [None] * 4 + [now * 10**6] * 6
    assert all(map(isnan, found["price"][4:6]))
    assert found.select("id", "price").rows()[6:] == [("A,1", None), ("", 1), ("A", -2), ("A", 3)]


def test_times_without_an_offset_need_the_setting(tmp_path):
    text = "time,id,price\n2024-10-27 01:30:00,A,1\n2024-10-27 02:30:00,A,1"
    with pytest.raises(InputError, match=r"ticks.csv:2: .* no time zone.*timezone ="):
        ticks(tmp_path, text)
    # Berlin's clocks showed 02:30 twice that night.
    first = int(datetime(2024, 10, 26, 23, 30, tzinfo=UTC).timestamp()) * 10**9
    assert ticks(tmp_path, text, timezone="Europe/Berlin")["time"].to_list() == [first, None]


def test_no_ticks_and_no_prices(tmp_path):
    assert ticks(tmp_path, "Time,id,price\n").is_empty()
    with pytest.raises(InputError, match="no column 'price'"):
        ticks(tmp_path, "time,id,size\n1,A,1")
