"""Invented files in the layouts of central banks, funds and exchanges, and the options that read others."""

from datetime import date
from decimal import Decimal

import pytest

from tests.feeds.tables.fixtures import closes
from tests.support.common import write
from tickdex.engine.calendars import Calendars
from tickdex.engine.errors import InputError
from tickdex.feeds.importers import Choices, import_files
from tickdex.feeds.importers.venues import VENUES
from tickdex.feeds.tables import Formats, read_market
from tickdex.feeds.tables.formats import Format

pytestmark = pytest.mark.slow

DAY = "2024-03-05"
YAHOO = f"Date,Close,Adj Close\n{DAY},10,10"


def run(folder, text, form=None, name="AAA.csv", **choices):
    paths = [write(folder, {name: text}) / name]
    imported = import_files(folder / "data", paths, Formats(), Choices(**choices), Format(**form or {}))
    return read_market(folder / "data"), "\n".join(imported.report)


def on_the_day(series):
    found = closes(series)
    assert {day for _, day in found} <= {DAY}
    return {name: value for (name, _), value in found.items()}


@pytest.mark.parametrize(
    ("text", "rates", "fx"),
    [
        (
            "Effective Date,Rate Type,Rate (%),Volume ($Billions),SOFR Index\n"
            "03/05/2024,EFFR,5.25,95,\n03/05/2024,SOFR,5.5,1800,\n03/05/2024,SOFRAI,,,1.1",
            {"EFFR": 5.25, "SOFR": 5.5},
            {},
        ),
        (f"DATE,TIME PERIOD,A title (EST.B.EU000A2X2A25.WT)\n{DAY},05 Mar 2024,-0.5", {"ESTR": -0.5}, {}),
        (
            f"KEY,TIME_PERIOD,OBS_VALUE\nEST.B.EU000A2X2A25.WT,{DAY},3.5\nEST.B.EU000A2X2A25.TT,{DAY},45000\n"
            f"EXR.D.USD.EUR.SP00.A,{DAY},1.25",
            {"ESTR": 3.5},
            {"EURUSD": 1.25},
        ),
        ("Date,A title   [a]   IUDSOIA\n05 Mar 24,5.125", {"SONIA": 5.125}, {}),
        ("DATE,IUDSOIA,XUDLUSS,IUDZOS2\n05 Mar 2024,5.125,1.25,107", {"SONIA": 5.125}, {"GBPUSD": 1.25}),
        (f"observation_date,DGS3MO,DEXJPUS\n2024-03-04,.,\n{DAY},0,150", {"DGS3MO": 0}, {"USDJPY": 150}),
        (f"dff,observation_date\n5.25,{DAY}", {"DFF": 5.25}, {}),
        (f"SERIES\nid,label\nFXUSDCAD,USD/CAD\n\ndate,FXUSDCAD\n{DAY},1.25", {}, {"USDCAD": 1.25}),
        (
            "SYMBOL;SARON;;SCRON;SAION\nNAME;A rate;;Another;An index\nDate;Close;Fixing 12:00;Close;Close\n"
            "05.03.2024; -0.250000; -0.125000; -0.500000; 11000.500000",
            {"SARON": -0.25},
            {},
        ),
        (f"Ticker,Date,Close,EURUSD\nAAA,{DAY},10,1.25", {}, {}),
    ],
)
def test_central_banks(tmp_path, text, rates, fx):
    market, _ = run(tmp_path, text)
    assert (on_the_day(market.rates), on_the_day(market.fx.series)) == (rates, fx)


def test_a_series_that_the_user_names(tmp_path):
    text = "Units,USD,%\nSeries ID,FXRUSD,CASH\n05-Mar-2024,0.625,4.25"
    market, _ = run(tmp_path, text, {"columns": {"FXRUSD": "AUDUSD", "CASH": "rate"}})
    assert (on_the_day(market.rates), on_the_day(market.fx.series)) == ({"CASH": 4.25}, {"AUDUSD": 0.625})


@pytest.mark.parametrize(
    ("text", "members"),
    [
        (
            "date,fund,company,ticker,cusip,market value ($),weight (%)\n03/05/2024,F,A,AAA,1,$600,50%\n"
            "03/05/2024,F,B,BBB UW,2,$400,33%\n03/05/2024,F,A DEPOSIT,,3,$200,17%\nA legal notice.",
            ("AAA", "BBB"),
        ),
        ("Ticker,Company,% TNA\nAAA,A,60%\nBBB,B,40%\nTotal,,100%\n# as of 2024-03-05", ("AAA", "BBB")),
        ("As at 5 Mar 2024\nTicker,Region,Market value\n7203,JP,US$6\nNESN,CH,US$4", ("7203.T", "NESN.SW")),
        (f"As-Of-Date,Symbol,Percent of Assets\n{DAY},AAA,60\n{DAY},BRK.B,40", ("AAA", "BRK-B")),
        (
            f"As of {DAY}\nName,ISIN,Exchange,Weighting\nA,DE0000000001,XETRA,0.6\nB,DE0000000002,XETRA,0.4",
            ("DE0000000001", "DE0000000002"),
        ),
    ],
)
def test_holdings(tmp_path, text, members):
    (found,) = run(tmp_path, text, index="F")[0].compositions["F"].items()
    weights = dict(zip(members, (Decimal("0.6"), Decimal("0.4")), strict=True))
    assert (found[0], found[1].members) == (date(2024, 3, 5), weights)


@pytest.mark.parametrize(
    ("text", "form", "choices"),
    [
        ("AAA,20240305,10.5,100", {"headings": ("id", "date", "close", "volume")}, {}),
        ("SC_CODE,SC_GROUP,CLOSE,LAST\nAAA,A,10.5,11", {}, {"day": date(2024, 3, 5)}),
        (f"Date,Settle,Close\n{DAY},10.5,11", {"columns": {"Settle": "close"}}, {}),
        (f"Date,Board,Close\n{DAY},Main,10.5\n{DAY},Odd,11", {"where": {"Board": "main"}}, {}),
        ('Data,Ultimo,Apertura,Massimo,Minimo,Var. %\n05.03.2024,"10,500",1,1,1,"0,83%"', {}, {}),
        (f'Ticker,Date,Close\n="AAA",{DAY},10.5', {}, {}),
    ],
)
def test_prices(tmp_path, text, form, choices):
    assert on_the_day(run(tmp_path, text, form, **choices)[0].prices) == {"AAA": 10.5}


def test_downloads_of_dividends_and_splits(tmp_path):
    run(tmp_path, "Ex/EFF Date,Type,Cash Amount,Payment Date\n02/09/2024,Cash,$0.24,02/15/2024")
    dividend, split = run(tmp_path, "Date,Stock Splits\n2024-06-10,3:2")[0].actions.all
    assert (dividend.date, dividend.amount, split.terms) == (date(2024, 2, 9), Decimal("0.24"), (3, 2))


@pytest.mark.parametrize(
    ("text", "form", "message"),
    [
        ("1,1.25,1.5\n2,1.25,1.5", {}, "has no headings.*tickdex replay"),
        ("AAA,20240305,10.5", {}, "has no headings.*--headings"),
        ("AAA,20240305,10.5", {"headings": ("date", "close")}, "2 headings are given.* 3 cells"),
        ("AAA,20240305,x", {"headings": ("id", "date", "close")}, "AAA.csv:1: the close 'x'"),
        (f"PERMNO,date,PRC,VOL\n1,{DAY},10.5,7", {}, '--column "PRC=close"'),
        (f"Date,AAA,BBB\n{DAY},10.5,7", {}, "straight into data/prices"),
        (YAHOO, {"columns": {"Close": "clsoe"}}, "Did you mean 'close'"),
        (YAHOO, {"columns": {"Setle": "close"}}, "'Setle', which no file has"),
        (YAHOO, {"where": {"Series": "EQ"}}, "'Series', which no file has"),
        (f"Date,Close,Close\n{DAY},1,2", {"columns": {"Close": "close"}}, "2 and 3 are both 'Close'"),
        (f"Date,Close,Close\n{DAY},1,2", {"columns": {"Close": "rate"}}, "column 2 and column 3"),
        (f"date,DEXUSEU\n{DAY},1.25", {"columns": {"DEXUSEU": "USDEUR"}}, "is EURUSD, and not USDEUR"),
        (f"Date,100 JPY\n{DAY},14.5", {"columns": {"100 JPY": "JPYCZK"}}, "not for one unit"),
        (f"Date,JPY100\n{DAY},0.6", {"columns": {"JPY100": "JPYCHF"}}, "not for one unit"),
        (f"Ex-Date,Dividend (cents)\n{DAY},48.5", {}, "is in cents"),
        (f"Ex-Date,Dividend (%)\n{DAY},2.5", {}, "is a percentage"),
        (f"Payment Date,Dividend\n{DAY},0.5", {}, "has no ex-date"),
        (f"UNIT_MULT,TIME_PERIOD,OBS_VALUE\n2,{DAY},101", {"columns": {"OBS_VALUE": "SEKNOK"}}, "one unit"),
    ],
)
def test_refusals(tmp_path, text, form, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, text, form)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("DATE,FEDFUNDS\n2024-01-01,5\n2024-02-01,5\n2024-03-01,5", "monthly rows"),
        (f"Date,Ticker,Weight\n{DAY},A,7.5\n{DAY},B,6", "weights add up to 13.5"),
        (f"Date,Ticker,Name,Market Value\n{DAY},A,A,90\n{DAY},,B,10", "90.0% of the fund"),
        (f"Date,Ticker,Market Value\n{DAY},A,130\n{DAY},B,-30", "130.0% of the fund"),
        ("date,close\n2042-03-05,10", "2042-03-05, which is in the future"),
        (f"id,date,close\nA,{DAY},1\nB,{DAY},2", "No currency is given"),
    ],
)
def test_what_is_pointed_out_once(tmp_path, text, words):
    assert run(tmp_path, text, today=date(2024, 3, 5))[1].count(words) == 1


def test_a_wrong_guess_of_the_currency_is_corrected_only_for_the_same_closes(tmp_path):
    assert "GBp is a guess" in run(tmp_path, YAHOO, id="A.L")[1]
    with pytest.raises(InputError, match="repeat it with --currency and --replace"):
        run(tmp_path, YAHOO, id="A.L", currency="USD")
    with pytest.raises(InputError, match="listed in GBp"):
        run(tmp_path, YAHOO.replace("03-05", "03-06"), id="A.L", currency="USD", replace=True)
    assert (
        run(tmp_path, YAHOO, id="A.L", currency="USD", replace=True)[0].instruments["A.L"].currency == "USD"
    )


def test_an_unknown_suffix_has_no_currency(tmp_path):
    assert not run(tmp_path, YAHOO, name="AAA.XY.csv")[0].instruments


def test_every_exchange_that_is_written_has_a_calendar_with_hours():
    calendars = Calendars()
    assert [venue.mic for venue in VENUES if not calendars[venue.mic].timezone] == []


@pytest.mark.parametrize(
    ("heading", "amount", "choices", "currency"),
    [
        ("Dividend (EUR)", "0.5", {}, "EUR"),
        ("Dividend (£)", "0.5", {}, "GBP"),
        ("Dividend (p)", "0.5", {}, None),
        ("Dividend", "$0.5", {"currency": "USD"}, "USD"),
    ],
)
def test_a_dividend_keeps_its_currency(tmp_path, heading, amount, choices, currency):
    run(tmp_path, YAHOO, id="A.L")
    (paid,) = run(tmp_path, f"Ex-Date,{heading}\n{DAY},{amount}", id="A.L", **choices)[0].actions.all
    assert (paid.amount, paid.currency) == (Decimal("0.5"), currency)


@pytest.mark.parametrize(
    ("currency", "text", "message"),
    [
        ("GBp", f"Ex-Date,Dividend\n{DAY},$0.5", r"is in \$, but AAA is listed in GBp"),
        ("GBP", "Date,Close (p)\n2024-03-06,1000", "in GBp, but AAA is listed in GBP"),
        ("USD", "SYMBOL,SERIES,CLOSE,TOTTRDQTY,TIMESTAMP\nAAA,EQ,830,1,06-MAR-2024", "in INR, but AAA is"),
    ],
)
def test_money_in_another_unit_is_refused(tmp_path, currency, text, message):
    run(tmp_path, YAHOO, currency=currency)
    with pytest.raises(InputError, match=message):
        run(tmp_path, text)


@pytest.mark.parametrize(
    ("days", "close", "words"),
    [
        ((7, 8), 80, "goes from 100 on 2024-03-06 to 80 on 2024-03-07"),
        ((5, 6, 7), 80, "from 2024-03-05 on changed by the factor 0.8"),
        ((7, 8), 99, None),
        ((4, 5, 6, 7), 80, None),
    ],
)
def test_a_top_up_across_a_split_that_nothing_lists(tmp_path, days, close, words):
    def history(days, close):
        return "Date,Close,Adj Close\n" + "".join(f"2024-03-0{day},{close},{close}\n" for day in days)

    run(tmp_path, history((4, 5, 6), 100))
    report = run(tmp_path, history(days, close), replace=True)[1]
    assert words in report if words else "false" not in report


def test_a_fund_with_no_priced_member(tmp_path):
    with pytest.raises(InputError, match=f"no member has a close in the 10 days up to {DAY}: A"):
        run(tmp_path, f"Date,Ticker,Weight\n{DAY},A,100", priced_only=True)
