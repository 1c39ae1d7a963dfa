"""Inputs in the shape of real downloads, each of which once gave a wrong level or was refused."""

import shutil
from contextlib import chdir

import pytest

from tests.support.common import shared, tickdex

pytestmark = pytest.mark.slow

PRICES = "data/prices/imported.csv"


def run(tmp_path, folder, *lines, expect=0):
    """All that the commands print in a copy of the folder. Each is for the workspace `ws`."""
    copy = shutil.copytree(shared(f"reported/{folder}"), tmp_path / "case", copy_function=shutil.copyfile)
    for each in (copy, *copy.rglob("*/")):
        each.chmod(0o755)
    with chdir(copy):
        done = [tickdex(line.split()[0], "ws", *line.split()[1:], expect=expect) for line in lines]
    return "".join(each.stderr + each.stdout for each in done)


@pytest.mark.parametrize(
    ("folder", "imports", "level"),
    [
        ("bundesbank-fx", [], 1000 * 1.1 / 1.0),
        ("fred-fx-columns-ignored", [], 1000 * 1.1 / 1.0),
        ("kuwait-fils", [], 1000),
        ("dividend-currency-dropped", ["BOX.L.csv"], 1000 * 492 / (500 - 0.1 / 1.25 * 100)),
        ("ishares-ids-miss-yahoo", ["fund.csv 300001.SZ.csv 600001.SS.csv --index I"], 500 * 110 / 100 + 500),
        ("london-guessed-pence", ["DOLR.L.csv", "DOLR.L.csv --currency USD --replace"], 1000 * 100 / 100),
        ("spin-off-in-yahoo-closes", ["AAA.csv"], 1000 * (80 + 80 / 4) / 100),
        ("split-after-earlier-import", ["week1.csv --id AAA", "week2.csv --id AAA"], 1000 * 1.1 * 100 / 110),
        ("tiingo-actions-dropped", ["AAA.csv"], 1000 * 99 / (100 - 1) * 1.1 * 90 / 99),
        ("withdrawn-dividend-stays", ["first.csv --id AAA", "corrected.csv --id AAA --replace"], 1000),
        ("xnse-has-no-calendar", ["fund.csv ABC.NS.csv --index I"], 1000 * 101 / 100),
        ("yahoo-dividend-download", ["AAA.csv"], 1000 * 98 / (100 - 2)),
        ("yfinance-flat-header", ["AAA.csv"], 1000 * 98 / (100 - 2)),
    ],
)
def test_levels(tmp_path, folder, imports, level):
    said = run(tmp_path, folder, *(f"import {each}" for each in imports), "history")
    assert said.splitlines()[-1].endswith(f",I,{level:.2f}")
    assert "warning" not in said


@pytest.mark.parametrize(
    ("folder", "arguments", "file", "rows"),
    [
        ("euronext-extra-cell", "hist.csv --id AAA.PA", PRICES, ["17,AAA.PA,41.25,", "18,AAA.PA,41.85,"]),
        ("ishares-uk-with-prices", "XYZ_holdings.csv --with-prices", PRICES, ["AAA,30\n", "BBB,50\n"]),
        ("nse-series", "bhav.csv --currency INR", PRICES, ["AAA,3060,"]),
        ("yfinance-one-dead-ticker", "prices.csv", PRICES, ["17,AAA,10,", "18,AAA,11,"]),
        (
            "spdr-holdings",
            "holdings-daily-us-en-xyz.csv",
            "data/compositions/imported.csv",
            ["17,XYZ,AAA,0.75"],
        ),
        (
            "xnse-has-no-calendar",
            "fund.csv ABC.NS.csv --index I",
            "indices/I.toml",
            ["Kolkata", "09:15", "15:30"],
        ),
    ],
)
def test_imported_rows(tmp_path, folder, arguments, file, rows):
    run(tmp_path, folder, f"import {arguments}")
    text = (tmp_path / "case/ws" / file).read_text()
    assert all(row in text for row in rows), text


@pytest.mark.parametrize(
    ("folder", "lines", "words"),
    [
        ("fx-rate-stops", ["check"], "the rates of EURRUB stop after 2022-03-01, and 22 days"),
        ("session-on-closed-day", ["check"], "every member of I has a close on 2026-02-01"),
        ("reverse-split-with-spin-off", ["check"], "for each share after the split: 3 for 5"),
        ("polygon-day-file", ["history"], "2025-03-17,I,1000.00"),
        ("london-guessed-pence", ["import DOLR.L.csv"], "GBp is a guess"),
        (
            "ticker-reused-in-holdings",
            [f"import {n}.csv --index I" for n in "ab"],
            "The name under ORE changed",
        ),
        ("tick-file-without-id", ["replay ws/usdjpy.csv"], f",I,{1000 * 150 / 148:.2f},"),
        ("trade-id-taken-for-symbol", ["replay trades.csv"], f",I,{1000 * 101 / 100:.2f},firm"),
    ],
)
def test_messages(tmp_path, folder, lines, words):
    assert words in run(tmp_path, folder, *lines)


def test_intraday_bars_are_refused_once(tmp_path):
    (said,) = run(tmp_path, "intraday-bars", "import AAA.csv", expect=2).splitlines()
    assert "intraday bars" in said
