"""`tickdex import`."""

from datetime import date
from decimal import Decimal

import pytest

from tests.feeds.tables.fixtures import closes
from tests.feeds.tables.workbooks import write_workbook
from tests.support.common import shared, tickdex, write
from tickdex.engine.data_checks import suspicions
from tickdex.engine.errors import InputError
from tickdex.feeds.importers import Choices, import_files
from tickdex.feeds.importers.imported import ImportedFiles
from tickdex.feeds.importers.symbols import name_in
from tickdex.feeds.tables import Formats, fingerprint, read_market

pytestmark = pytest.mark.slow

YAHOO = "Date,Open,High,Low,Close,Adj Close,Volume\n"
TWO_DAYS = YAHOO + "2024-01-02,1,1,1,50,45,400\n2024-01-03,1,1,1,55,50,100\n"
SPLIT = "date,id,type,new,old\n2024-01-03,AAA,split,4,1"
HOLDINGS = """
    A fund
    Fund Holdings as of,"Jan 02, 2024"

    Ticker,Name,Asset Class,Market Value,Weight (%),Price,Location,Exchange,Currency,Market Currency
    "AAA","=ALPHA","Equity","6,000.00","59.41","50.00","United States","NASDAQ","USD","USD"
    "BBBB","BETA","Equity","4,000.00","39.60","20.00","Ireland","New York Stock Exchange Inc.","USD","USD"
    "USD","USD CASH","Cash","100.00","0.99","100.00","United States","-","USD","USD"

    "A legal notice, with commas,
    on two lines."
"""
GERMAN_HOLDINGS = """
    Fondsposition per,"02.Jan.2024"
    Emittententicker,Name,Anlageklasse,Marktwert,Standort,Börse,Marktwährung
    "SAN","EINS","Aktien","1.000,00","Frankreich","Nyse Euronext - Euronext Paris","EUR"
    "SAN","ZWEI","Aktien","1.000,00","Spanien","Bolsa De Madrid","EUR"
    "SPX.","DREI","Aktien","1.000,00","Vereinigtes Königreich","London Stock Exchange","GBP"
    "VIER B","VIER","Aktien","2.000,00","Finnland","Nasdaq Omx Helsinki Ltd.","EUR"
"""


def run(folder, files, **choices):
    """Import files, given as {name: text} or as paths; give the market and the report."""
    paths = [write(folder, files) / name for name in files] if isinstance(files, dict) else files
    imported = import_files(folder / "data", paths, Formats(), Choices(**choices))
    return read_market(folder / "data"), "\n".join(imported.report)


@pytest.mark.parametrize(
    ("name", "text", "source", "symbol", "currency"),
    [
        (
            "AAA.L.csv",
            YAHOO + "2024-01-02,1,1,1,1250.5,9,5\n2024-01-03,null,null,null,null,null,null",
            "Yahoo",
            "AAA.L",
            "GBp",
        ),
        (
            "x.csv",
            "Price,Close,Volume\nTicker,AAA.DE,AAA.DE\nDate,,\n2024-01-02,1250.5,5",
            "Yahoo",
            "AAA.DE",
            "EUR",
        ),
        (
            "aaa_uk_d.csv",
            "Date,Open,High,Low,Close,Volume\n2024-01-02,1,1,1,1250.5,5",
            "Stooq",
            "AAA.L",
            "GBp",
        ),
        ("AAA.csv", 'Date,Close/Last,Volume\n01/02/2024,"$1,250.50",N/A', "Nasdaq", "AAA", "USD"),
        (
            "wkn_012345_historic.csv",
            "Datum;Erster;Schlusskurs\n2024-01-02;1;1.250,5",
            "ariva",
            "012345",
            "EUR",
        ),
        (
            "AAA Historical Data.csv",
            'Date,Price,Open,Vol.,Change %\n01/02/2024,"1,250.5",1,2M,1%',
            "investing",
            "AAA",
            None,
        ),
        (
            "daily_AAA.csv",
            "timestamp,open,high,low,close,volume\n2024-01-02,1,1,1,1250.5,5",
            "Alpha",
            "AAA",
            "USD",
        ),
        ("mine.csv", "Tag;Ticker;Kurs\n2.1.2024;AAA;1250,5 €", "a table of prices", "AAA", "EUR"),
    ],
)
def test_price_downloads(tmp_path, name, text, source, symbol, currency):
    market, report = run(tmp_path, {name: text})
    assert closes(market.prices) == {(symbol, "2024-01-02"): 1250.5}
    assert [one.currency for one in market.instruments.values()] == ([currency] if currency else [])
    assert f"{name}: {source}" in report


@pytest.mark.parametrize(
    ("file", "name"),
    [("BRK-B (1).csv", "BRK-B"), ("^spx_d.csv", "^SPX"), ("EUR_USD Historical Data.csv", "EURUSD"),
     ("IVV_holdings.csv.gz", "IVV"), ("HistoricalData_1700000000000.csv", None), ("A B C.csv", None)],
)  # fmt: skip
def test_the_symbol_in_a_file_name(file, name):
    assert name_in(file) == name


def test_a_bloomberg_workbook_of_several_securities(tmp_path):
    rows = [
        [None, "AAA LN Equity", None, "EURUSD Curncy", None, None, "IDX Index"],
        ["Dates", "PX_LAST", "PX_VOLUME", "PX_LAST", None, "Dates", "PX_LAST"],
        [date(2024, 1, 2), 1.234, 5, 1.1, None, date(2024, 1, 5), 4000],
        [date(2024, 1, 3), "#N/A", "#N/A", 1.2],
    ]
    market, _ = run(tmp_path, [write_workbook(tmp_path / "book.xlsx", Sheet=rows)])
    assert closes(market.prices) == {("AAA.L", "2024-01-02"): 1.234, ("IDX", "2024-01-05"): 4000}
    assert closes(market.fx.series) == {("EURUSD", "2024-01-02"): 1.1, ("EURUSD", "2024-01-03"): 1.2}
    assert market.instruments["AAA.L"].aliases == ("AAA LN Equity",)


def test_raw_closes_bring_their_dividends_and_splits(tmp_path):
    text = """
        timestamp,close,adjusted_close,dividend_amount,split_coefficient
        2024-01-04,29.5,29.5,0.5000,1.0000
        2024-01-03,30,29.5,0.0000,0.3333
        2024-01-02,10,29.5,0.0000,1.0000
    """
    market, _ = run(tmp_path, {"AAA.csv": text})
    split, dividend = market.actions.all
    assert (split.terms, dividend.amount, dividend.date) == ((1, 3), Decimal("0.5"), date(2024, 1, 4))
    assert suspicions(market) == []


def test_a_split_that_is_in_the_closes_is_undone_and_added(tmp_path):
    text = "Date,Close,Adj Close,Dividends,Stock Splits\n2024-01-02,50,49,0.5,0\n2024-01-03,55,55,0,4"
    market, report = run(tmp_path, {"AAA.csv": text})
    dividend, split = market.actions.all
    assert (dividend.amount, split.terms) == (Decimal("0.5") * 4, (4, 1))
    assert closes(market.prices)["AAA", "2024-01-02"] == 50 * 4
    assert "now undone" in report


@pytest.mark.parametrize(("before", "raw", "volume"), [(50, 50 * 4, 400 / 4), (210, 210, 400)])
def test_a_split_that_the_table_has_counts_once(tmp_path, before, raw, volume):
    write(tmp_path, {"data/actions.csv": SPLIT})
    market, _ = run(tmp_path, {"AAA.csv": TWO_DAYS.replace(",50,45", f",{before},45")})
    assert list(closes(market.prices).values()) == [raw, 55]
    assert list(closes(market.prices, "volume").values()) == [volume, 100]


def test_importing_twice_changes_nothing(tmp_path):
    files = {"F_holdings.csv": HOLDINGS, "AAA.csv": TWO_DAYS, "r.csv": "Date,USD,JPY,\n2024-01-02,1.1,N/A,"}
    run(tmp_path, files)
    before = fingerprint(tmp_path / "data")
    _, report = run(tmp_path, files)
    assert fingerprint(tmp_path / "data") == before
    assert report.count("(0 new)") == 2


def test_a_conflict_lets_no_file_in_and_replace_overwrites_only_imports(tmp_path):
    run(tmp_path, {"AAA.csv": TWO_DAYS})
    changed, before = (
        {"BBB.csv": TWO_DAYS, "AAA.csv": TWO_DAYS.replace("55", "56")},
        fingerprint(tmp_path / "data"),
    )
    with pytest.raises(InputError, match=r"AAA on 2024-01-03 is 56\.0 here and 55\.0 .*--replace"):
        run(tmp_path, changed)
    assert fingerprint(tmp_path / "data") == before
    assert closes(run(tmp_path, changed, replace=True)[0].prices)["AAA", "2024-01-03"] == 56
    write(tmp_path, {"data/prices.csv": "date,id,close\n2024-01-03,AAA,56"})
    with pytest.raises(InputError, match="only earlier imports"):
        run(tmp_path, {"AAA.csv": TWO_DAYS}, replace=True)
    assert closes(read_market(tmp_path / "data").prices)["AAA", "2024-01-03"] == 56


@pytest.mark.parametrize(("first", "second", "name"), [(0, 1, "BBBB"), (1, 0, "BBB-B")])
def test_holdings_and_prices_meet_in_either_order(tmp_path, first, second, name):
    files = [{"F_holdings.csv": HOLDINGS}, {"BBB-B.csv": TWO_DAYS}]
    run(tmp_path, files[first])
    market, _ = run(tmp_path, files[second])
    assert market.compositions["F"][date(2024, 1, 2)].members == {"AAA": Decimal("0.6"), name: Decimal("0.4")}
    assert market.prices.ids == (name,)
    assert (market.instruments[name].exchange, market.instruments[name].country) == ("XNYS", "IE")
    assert market.instruments["AAA"].name == "=ALPHA"
    assert ",'=ALPHA" in (tmp_path / "data/instruments/imported.csv").read_text()


def test_namesakes_stay_apart(tmp_path):
    unknown_currency = "date,close\n2024-01-02,4000"
    files = {"E_holdings.csv": GERMAN_HOLDINGS, "SAN.csv": TWO_DAYS, "SPX.csv": unknown_currency}
    market, _ = run(tmp_path, files)
    fifth = Decimal("0.2")
    members = {"SAN.PA": fifth, "SAN.MC": fifth, "SPX.L": fifth, "VIER-B.HE": 2 * fifth}
    assert market.compositions["E"][date(2024, 1, 2)].members == members
    assert market.instruments["SPX.L"].currency == "GBp"
    assert market.prices.ids == ("SAN", "SPX")


def test_members_without_prices(tmp_path):
    files = {"F_holdings.csv": HOLDINGS, "AAA.csv": TWO_DAYS.replace(",50,45", ",51,45")}
    market, _ = run(tmp_path, files, priced_only=True)
    assert market.compositions["F"][date(2024, 1, 2)].members == {"AAA": 1}
    market, _ = run(tmp_path, files, with_prices=True, replace=True)
    assert len(market.compositions["F"][date(2024, 1, 2)].members) == 2
    assert [closes(market.prices)[name, "2024-01-02"] for name in ("AAA", "BBBB")] == [51, 20]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"download.csv": TWO_DAYS}, "--id"),
        ({"AAA.csv": TWO_DAYS + "2024-01-04,1,1,1,x,1,1"}, "AAA.csv:4: the close 'x' is not a number"),
        ({"AAA.csv": YAHOO}, "no closes"),
        ({"AAA.csv": "<html>Too many requests</html>"}, "no download that"),
        ({"AAA.csv": ""}, "the file is empty"),
        ({"AAA.L.csv": TWO_DAYS}, "in GBp, but AAA.L is listed in GBP"),
        ({"holdings.csv": HOLDINGS}, "--index"),
        ({"F.csv": HOLDINGS.replace("Jan 02, 2024", "-")}, "--date"),
    ],
)
def test_refusals(tmp_path, files, message):
    write(tmp_path, {"data/instruments.csv": "id,currency\nAAA.L,GBP"})
    with pytest.raises(InputError, match=message):
        run(tmp_path, files)


def test_from_downloads_to_closes_on_the_command_line(tmp_path):
    files = {"F_holdings.csv": HOLDINGS, "AAA.csv": TWO_DAYS, "BBB-B.csv": TWO_DAYS.replace("55", "45")}
    write(tmp_path, files)
    tickdex("import", tmp_path / "new", *(tmp_path / name for name in files))
    # 1000 × (0.6 × 55/50 + 0.4 × 45/50)
    assert tickdex("history", tmp_path / "new").stdout.splitlines()[-1] == "2024-01-03,F,1020.00"


@pytest.mark.parametrize(
    ("file", "name", "count", "day", "close"),
    [
        ("yahoo_NKE.csv", "NKE", 2553, "2008-12-31", 12.75),
        ("stooq_ibm_us_d.csv", "IBM", 1053, "2024-03-08", 195.95),
        ("nasdaq_HistoricalData_AAPL.csv", "AAPL", 2515, "2015-03-19", 31.8738),
        ("ariva_wkn_846900_historic.csv", "846900", 756, "2020-12-30", 13718.78),
        ("investing_DAX.csv", "DAX", 61, "2026-03-01", 22680.04),
        ("alphavantage_DOW.csv", "DOW", 167, "2019-03-20", 49.8),
        ("bloomberg_bdh_SPX.xlsx", "SPX", 15858, "1957-03-04", 44.06),
    ],
)
def test_real_prices(tmp_path, file, name, count, day, close):
    found = closes(run(tmp_path, [shared(f"samples/{file}")])[0].prices)
    assert (len(found), found[name, day]) == (count, close)


def test_real_faults(tmp_path):
    files = ("AET-L-1d-100x-error.csv", "CNE-L-1d-bad-stock-split.csv")
    market, _ = run(tmp_path, [shared(f"samples/{file}") for file in files])
    found = {(one.id, one.kind, str(one.date)) for one in suspicions(market)}
    assert {("AET.L", "pence", "2022-05-09"), ("CNE.L", "jump", "2023-05-09")} <= found


def test_real_rates_and_holdings(tmp_path):
    files = ("eurofxref-hist.zip", "ishares_us_IVV_holdings.csv", "ishares_de_EXSA_holdings.csv")
    market, _ = run(tmp_path, [shared(f"samples/{file}") for file in files])
    assert market.fx.rate("EUR", "USD", date(1999, 1, 4)) == Decimal("1.1789")
    us = market.compositions["IVV"][date(2023, 4, 6)].members
    europe = market.compositions["EXSA"][date(2022, 2, 24)].members
    assert (len(us), len(europe)) == (503, 600)
    assert float(us["AAPL"] / us["MSFT"]) == pytest.approx(21_749_937_094.76 / 19_278_123_897.60)
    assert float(europe["NESN.SW"] / europe["ROG.SW"]) == pytest.approx(203_266_903.35 / 149_822_986.98)


def test_a_vendor_s_semicolon_is_quoted_so_that_no_formula_begins_after_it(tmp_path):
    files = ImportedFiles(tmp_path)
    names = {"A": "One;=1+1", "B": 'Two, "2"', "C": "Three"}
    files.add("instruments", [{"id": key, "currency": "EUR", "name": name} for key, name in names.items()])
    (written,) = files.write()
    assert written.read_text() == 'id,currency,name\nA,EUR,"One;=1+1"\nB,EUR,"Two, ""2"""\nC,EUR,Three\n'
    assert {key: each.name for key, each in read_market(tmp_path).instruments.items()} == names
