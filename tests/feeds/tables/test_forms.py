"""One table in many forms gives one result."""

import gzip
import re
import zipfile
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.feeds.tables.fixtures import closes, read, refused
from tests.feeds.tables.workbooks import write_opendocument, write_workbook
from tests.support.common import write
from tickdex.engine.errors import InputError
from tickdex.feeds.tables import Formats, fingerprint, market_from_frames, read_market
from tickdex.feeds.tables.dates import readings
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.numbers import read_numbers

CLEAN = "date,id,close\n2024-01-02,NA,1234.5\n2024-01-31,0005,0.125\n2024-01-31,TRUE,7\n"
EXPECTED = {("NA", "2024-01-02"): 1234.5, ("0005", "2024-01-31"): 0.125, ("TRUE", "2024-01-31"): 7}
GERMAN = "Datum;Kürzel;Schlusskurs\n02.01.2024;NA;1.234,50 €\n31.01.2024;0005;0,125 €\n31.01.2024;TRUE;7 €\n"
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows-1252": GERMAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip, German": gzip.compress(GERMAN.encode()),
    "sep line": b"sep=:\n" + CLEAN.replace(",", ":").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "spaces around ids": CLEAN.replace(",NA,", ", NA ,").encode(),
    "quoted ids": CLEAN.replace("NA", '"NA"').encode(),
    "Excel's guard": CLEAN.replace("0005", '="0005"').encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "joined files": (CLEAN + CLEAN).encode(),
    "titles, footers": f"Prices\nDate,2024-02-01\n\n{CLEAN}Total,,1241.625\nSource: A, B, C, D\n".encode(),
    "US": b'Close/Last,Symbol,Trade Date\n"$1,234.50",NA,1/2/24\n$.125,0005,1/31/24\n$7,TRUE,01/31/24\n',
    "pandas": b",date,id,close\n0,2024-01-02 00:00:00,NA,1234.5\n1,2024-01-31,0005,1.25e-1\n"
    b"2,20240131,TRUE,7\n",
    "wide": b"Date,NA,0005,TRUE\n2024-01-31,N/A,0.125,7\n2024-01-02,1234.5,,#N/A\n",
    "wide, unnamed": b"Closes\n;NA;0005;TRUE\n31.01.2024;-;0,125;7\n02.01.2024;1 234,5;;\n",
    "dates across": b"Ticker,2024-01-02,2024-01-31\nNA,1234.5,\n0005,,0.125\nTRUE,,7\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_closes(tmp_path, form):
    (tmp_path / "prices.csv").write_bytes(FORMS[form])
    assert closes(read_market(tmp_path).prices) == EXPECTED


def test_a_folder_and_a_zip_hold_any_number_of_files(tmp_path):
    head, first, second, third = CLEAN.splitlines(keepends=True)
    write(tmp_path, {"prices/2024/a.csv": head + first, "prices/.b.csv": "x", "prices/~$c.xlsx": "x"})
    with zipfile.ZipFile(tmp_path / "Prices.ZIP", "w") as archive:
        archive.writestr("x.csv", head + second)
        archive.writestr("y.csv.gz", gzip.compress((head + third).encode()))
        archive.writestr("__MACOSX/x.csv", "x")
    assert closes(read_market(tmp_path).prices) == EXPECTED


def test_a_workbook_keeps_text_as_text_and_numbers_in_full(tmp_path):
    rows = [
        ["Prices"],
        [],
        [None, "Datum", "Ticker", "Kurs"],
        [None, date(2024, 1, 2), "0005", 0.000012345678912],
        [None, 45294, 7203, 1.234],
        [None, "04.01.2024", 7203, "1.234,5"],
    ]
    write_workbook(tmp_path / "prices.xlsx", Notes=[["Read me"]], Data=rows)
    assert closes(read_market(tmp_path).prices) == {
        ("0005", "2024-01-02"): 0.000012345678912,
        ("7203", "2024-01-03"): 1.234,
        ("7203", "2024-01-04"): 1234.5,
    }


@pytest.mark.parametrize(("cell", "message"), [("1,234", "ambiguous"), ("soon", "not a number")])
def test_a_workbook_is_refused_by_its_row(tmp_path, cell, message):
    rows = [[], ["date", "id", "close"], [date(2024, 1, 2), "A", 2.5], [date(2024, 1, 3), "A", cell]]
    write_workbook(tmp_path / "prices.xlsx", Data=rows)
    with pytest.raises(InputError, match=rf"prices.xlsx:4: .*{message}"):
        read_market(tmp_path)


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#SPILL!"])
@pytest.mark.parametrize(
    ("table", "text", "column"),
    [
        ("prices", "date,id,close 2024-01-02,A,2 2024-01-03,A,?", "close"),
        ("prices", "date,id,close 2024-01-02,A,2 2024-01-03,?,3", "id"),
        ("prices", "date,id,close 2024-01-02,A,2 ?,A,3", "date"),
        ("prices", "date,id,close 2024-01-02,A,2 ?,?,?", "(date|id|close)"),
        ("prices", "date,A,B 2024-01-02,1,2 2024-01-03,?,2", "close"),
        ("actions", "date,id,type,price 2024-01-02,A,halt, 2024-01-03,A,delisting,?", "price"),
        ("actions", "date,id,type,index 2024-01-02,A,halt, 2024-01-03,A,delisting,?", "index"),
        ("instruments", "id,currency,country A,EUR,DE B,EUR,?", "country"),
        ("instruments", "id,currency A,EUR ?,EUR", "id"),
        ("fundamentals", "date,id,sector 2024-01-02,A,Banks 2024-01-03,A,?", "sector"),
    ],
)
def test_a_spreadsheet_s_error_is_refused_alike_in_a_workbook_and_in_csv(
    tmp_path, error, table, text, column
):
    lines = text.replace("?", error).split()
    in_csv = refused(tmp_path / "a", **{table: "\n".join(lines)})
    assert re.match(rf"{table}.csv:3: the {column} '{re.escape(error)}' is ", in_csv[0])
    write_workbook(tmp_path / f"{table}.xlsx", Data=[line.split(",") for line in lines])
    assert refused(tmp_path) == [message.replace(".csv", ".xlsx") for message in in_csv]


def test_a_formula_that_fails_below_the_data_is_skipped_with_a_warning(tmp_path, caplog):
    rows = [["date", "id", "close", "change"], ["2024-01-02", "A", "2", "0.1"], [None, None, None, "#DIV/0!"]]
    write_workbook(tmp_path / "prices.xlsx", Data=rows)
    assert closes(read_market(tmp_path).prices) == {("A", "2024-01-02"): 2}
    assert "prices.xlsx:3: skipped as a note: '#DIV/0!'" in caplog.text


def test_not_available_is_a_gap_in_a_workbook(tmp_path):
    write_workbook(tmp_path / "prices.xlsx", Data=[["date", "A", "B"], [date(2024, 1, 2), "#N/A", 2]])
    assert closes(read_market(tmp_path).prices) == {("B", "2024-01-02"): 2}


def test_an_error_in_an_opendocument_sheet_is_refused(tmp_path):
    write_opendocument(tmp_path / "prices.ods", [["date", "A", "B"], ["2024-01-02", "#DIV/0!", "2"]])
    assert refused(tmp_path)[0].startswith("prices.ods:2: the close '#DIV/0!' is not a number")


def test_parquet_and_frames_keep_their_types(tmp_path):
    midnight = datetime(2024, 1, 2, tzinfo=ZoneInfo("Asia/Tokyo"))
    frame = pl.DataFrame({"Date": [midnight], "id": [7203], "close": pl.Series([12.34], dtype=pl.Float32)})
    frame.write_parquet(tmp_path / "prices.parquet")
    wide = pl.DataFrame({"date": [date(2024, 1, 2)], "7203": [12.34], "B": [float("nan")]})
    german = Formats(decimal=",")
    for market in (
        read_market(tmp_path, german),
        market_from_frames({"prices": frame}),
        market_from_frames({"prices": wide}),
    ):
        assert closes(market.prices) == {("7203", "2024-01-02"): 12.34}
    with pytest.raises(InputError, match=r"prices:1: the close '-1\.0' is not positive"):
        market_from_frames({"prices": frame.with_columns(close=-1.0)})
    with pytest.raises(InputError, match="Did you mean 'prices'"):
        market_from_frames({"price": frame})


SPELLINGS = (
    "2024-03-04|2024/3/4|2024.03.04|20240304|04.03.2024|4.3.24|4. 3. 2024|45355|45355,75|4 Mar 2024|04-Mar-24"
    "|March 4th, 2024|Mon, 4 Mar 2024|4. März 2024|04MAR2024|4 mars 2024|2024-Mar-04|2024年3月4日"
    "|2024-03-04T23:30:00-05:00|2024-03-04 16:00:00 UTC|04.03.2024 17:30|Mar 4, 2024 4:00 PM"
    "|4 Mar 2024 4 PM|04.03.2024 17:30 Uhr|2024-03-04 16:00 America/New_York"
)


@pytest.mark.parametrize("text", SPELLINGS.split("|"))
def test_dates(text):
    assert set(readings(text).values()) == {date(2024, 3, 4)}


@pytest.mark.parametrize(
    "text", ["2024-02-30", "31.04.2024", "Mar 2024", "2024", "4 jui 2024", "0024-03-04", "12.5"]
)
def test_what_is_no_date(text):
    assert not readings(text)


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1'234'567.5", ".", "1234567.5"),
        ("12,34,567.5", ".", "1234567.5"),
        ("1\u202f234,5\xa0€", ",", "1234.5"),
        ("EUR 1.234", ",", "1234"),
        ("12 MXN", ".", "12"),
        ("12KRW", ".", "12"),
        ("US$ 5", ".", "5"),
        ("(1.5)", ".", "-1.5"),
        ("\u2212$1.5", ".", "-1.5"),
        ("1,5E-03", ",", "0.0015"),
        ("1.72B", ".", "1720000000"),
        ("1,5 Mio.", ",", "1500000"),
        ("\uff11\uff12", ".", "12"),
        *(
            (text, ".", None)
            for text in ("12,5", "1.2.3", "1,23,4", "12 5", "ca. 12", "12 kg", "1-2", "(1", ",", "inf")
        ),
    ],
)
def test_numbers(text, mark, value):
    found = read_numbers(pl.Series([text]), mark)["text"][0]
    assert (found and Decimal(found)) == (value and Decimal(value))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.decimals(0, 10**9, places=4), min_size=1), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_grouping_reads_back(values, marks):
    texts = [f"{value:,f}".translate(str.maketrans(",.", marks)) for value in values]
    assert list(map(Decimal, read_numbers(pl.Series(texts), marks[1])["text"])) == values


def test_ambiguous_dates_name_the_setting_that_settles_them(tmp_path):
    prices = "date,id,close\n03/03/2024,A,1\n03/04/2024,A,2\n"
    (message,) = refused(tmp_path, prices=prices)
    assert message.startswith(
        "prices.csv:3: the date '03/04/2024' is ambiguous: it may be 2024-04-03 or 2024-03-04"
    )
    assert 'date_order = "dmy" or date_order = "mdy"' in message
    own = {"date_order": "dmy", "files": {"pri*.csv": Format(date_order="mdy")}}
    assert closes(read(tmp_path, own).prices)["A", "2024-03-04"] == 2
    assert closes(read(tmp_path, {"date_order": "dmy"}).prices)["A", "2024-04-03"] == 2


def test_one_file_has_one_date_order(tmp_path):
    prices = "date,id,close\n13/03/2024,A,1\n14/03/2024,A,1\n03/15/2024,A,2\n"
    assert refused(tmp_path, prices=prices)[0].startswith("prices.csv:4: the date '03/15/2024' is not a date")


@pytest.mark.parametrize(
    ("row", "point", "comma"), [('2024-01-02,A,"1,234"', 1234, 1.234), ("2024-01-02;A;1.234", 1.234, 1234)]
)
def test_ambiguous_numbers_name_the_setting_that_settles_them(tmp_path, row, point, comma):
    (message,) = refused(
        tmp_path, prices=f"date,id,close\n{row}".replace("date,id,", f"date{row[10]}id{row[10]}")
    )
    assert message.startswith("prices.csv:2:") and "ambiguous" in message and 'decimal = ","' in message
    for mark, value in ((".", point), (",", comma)):
        assert closes(read(tmp_path, {"decimal": mark}).prices) == {("A", "2024-01-02"): value}


def test_another_column_settles_the_decimal_mark(tmp_path):
    prices = read(tmp_path, prices="date;id;close;volume\n2024-01-02;A;12,5;1.234").prices
    assert closes(prices, "volume") == {("A", "2024-01-02"): 1234}


def test_one_stray_comma_does_not_turn_fractions_into_thousands(tmp_path):
    rows = "".join(f"2024-01-02,B{number},107.347\n" for number in range(30))
    assert "ambiguous" in refused(tmp_path, prices=f'date,id,close\n{rows}2024-01-02,A,"99,5"')[0]


def test_the_decimal_setting_leaves_plain_csv_alone(tmp_path):
    market = read(tmp_path, {"decimal": ","}, prices="Date,id,close\n2024-01-02,A,107.347")
    assert closes(market.prices) == {("A", "2024-01-02"): 107.347}


def test_midnights_written_in_another_zone(tmp_path, caplog):
    read(tmp_path, prices="date,id,close\n2024-06-02T23:00:00Z,A,1")
    assert "Sunday" in caplog.text and "timezone" in caplog.text
    assert closes(read(tmp_path, {"timezone": "Europe/London"}).prices) == {("A", "2024-06-03"): 1}


def test_other_encodings_need_the_setting(tmp_path):
    (tmp_path / "instruments.csv").write_bytes("id,currency,name\nA,RUB,Газпром\n".encode("cp1251"))
    assert refused(tmp_path)[0].startswith("instruments.csv:2: the text encoding")
    assert read(tmp_path, {"encoding": "windows-1251"}).instruments["A"].name == "Газпром"


def test_the_columns_setting_names_any_heading(tmp_path):
    (message,) = refused(tmp_path, prices="Date,Ticker,Adj Close\n2024-01-02,A,5")
    assert "no column 'close'" in message and "columns =" in message
    assert closes(read(tmp_path, {"columns": {"adj close": "close"}}).prices) == {("A", "2024-01-02"): 5}


@pytest.mark.parametrize(
    "fx",
    [
        "date,pair,rate\n2024-01-02,eur/usd,1.1",
        "date,base,quote,rate\n2024-01-02,EUR,USD,1.1",
        "date,EURUSD=X,GBPUSD=X\n2024-01-02,1.1,",
        "Date,USD,JPY,BGN,\n2024-01-02,1.1,N/A,N/A,",
    ],
)
def test_fx_forms(tmp_path, fx, caplog):
    assert closes(read(tmp_path, fx=fx).fx.series) == {("EURUSD", "2024-01-02"): 1.1}
    assert not caplog.text


def test_rates_by_currency_need_a_base(tmp_path, caplog):
    assert "fx_base" in refused(tmp_path, fx="date,EUR,JPY\n2024-01-02,0.9,150")[0]
    assert read(tmp_path, {"fx_base": "USD"}).fx.series.ids == ("USDEUR", "USDJPY")
    assert read(tmp_path, fx="date,USD,JPY\n2024-01-02,1.1,160").fx.series.ids == ("EURJPY", "EURUSD")
    assert "fx_base" in caplog.text


def test_the_fingerprint_follows_the_tables_only(tmp_path):
    before = fingerprint(write(tmp_path, {"prices.csv": CLEAN}))
    assert fingerprint(write(tmp_path, {".prices.csv.swp": "x", "~$prices.xlsx": "x"})) == before
    assert fingerprint(write(tmp_path, {"prices.csv": CLEAN + "\n"})) != before


def test_the_headings_of_a_wide_table_may_be_in_any_case(tmp_path):
    market = read(
        tmp_path,
        instruments="id,currency\nDEQGn.DE,EUR",
        prices="DATE,DEQGN.DE\n2024-01-02,5",
        fx="date,usd,gbp\n2024-01-02,1.1,0.9",
    )
    assert (market.prices.ids, market.fx.series.ids) == (("DEQGn.DE",), ("EURGBP", "EURUSD"))
