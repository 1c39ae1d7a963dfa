"""The factsheet. HALF holds one share's worth of A at 60 and of B at 40, and from Tuesday night A and C."""

import os
import pty
import re
import subprocess
from contextlib import suppress
from datetime import date
from html import unescape
from math import log, sqrt

import pandas as pd
import pytest
from pytest import approx

from tests.service.closing.fixtures import closes_at, deliver, desk, everyone, trading_day
from tests.service.web.fixtures import MARKUP, correct_tuesday, on_indices, wednesday_noon, workspace
from tests.support.common import TICKDEX, tickdex, write
from tests.support.example import LESS, add_closes, berlin, example
from tests.support.service import at, serving, until
from tickdex import InputError, Workspace
from tickdex.service.workspace.template import write_template

HALF = 'id = "HALF"\ncurrency = "EUR"\nformula = "divisor"\nstart_date = 2024-06-03\nstart_level = 100\n'


@pytest.fixture
def path(tmp_path):
    """It closes at 100, 70 + 30 = 100, 50 × 77/70 + 50 = 105, and 50 × 63/70 + 50 × 0.9 = 90."""
    files = {
        "indices/half.toml": HALF,
        "indices/less.toml": LESS.replace("PAIR", "HALF"),
        "data/instruments.csv": "id,currency,country,sector\nA,EUR,DE,Banks\nB,EUR,FR,Food\nC,GBp,GB,\n",
        "data/fx.csv": "date,pair,rate\n" + "".join(f"2024-06-0{day},EURGBP,0.8\n" for day in range(3, 7)),
        "data/compositions.csv": "date,index,id,weight\n2024-06-03,HALF,A,0.6\n2024-06-03,HALF,B,0.4\n"
        "2024-06-04,HALF,A,0.5\n2024-06-04,HALF,C,0.5\n",
        "data/prices.csv": "date,id,close\n",
    }
    folder = write(tmp_path / "ws", files)
    for day, closes in enumerate([(60, 40, 800), (70, 30, 800), (77, 30, 800), (63, 33, 720)], 3):
        add_closes(folder, f"2024-06-0{day}", **dict(zip("ABC", closes, strict=True)))
    return folder


def words(html):
    """What a reader sees."""
    return " ".join(unescape(re.sub(r"<head>.*</head>|<[^>]*>", " ", html, flags=re.DOTALL)).split())


def test_the_frames_and_the_page_have_the_same_figures(path):
    sheet = Workspace.open(path).report("HALF", against="B")
    row = sheet.statistics.loc["Since start"]
    assert (row["return"], row["benchmark_return"], row["benchmark_greatest_drawdown"]) == (-10, -17.5, -25)
    assert row["greatest_drawdown"] == approx(100 * (90 / 105 - 1))
    assert sheet.levels["level"].tolist() == [100, 100, 105, 90]
    assert sheet.turnover.values.tolist() == [
        [pd.Timestamp("2024-06-04"), approx((20 + 30 + 50) / 2), 1, 1, 2]
    ]
    page = words(sheet.html)
    assert "HALF −10.00 B −17.50 Difference +7.50" in page
    assert "Greatest drawdown −14.29% B −25.00%" in page
    assert "Sector Banks 50.0 Not known 50.0 Country DE 50.0 GB 50.0 Currency EUR 50.0 GBP 50.0" in page
    assert "4 Jun 2024 1 1 2 50.00" in page
    assert "Every close, from 3 Jun 2024 to 6 Jun 2024, is back-tested" in page
    assert "Simulated" not in page


def test_an_earlier_day_has_the_members_of_that_day(path):
    weights = Workspace.open(path).report("HALF", to="2024-06-04").weights
    assert weights[weights["by"] == "sector"].values.tolist() == [
        ["sector", "Banks", 70],
        ["sector", "Food", 30],
    ]


def test_an_index_on_an_index_shows_the_members_of_that(path):
    page = words(Workspace.open(path).report("LESS").html)
    assert "Members of the underlying, HALF" in page
    assert "It follows HALF, less 360 points a year" in page


@pytest.mark.parametrize("closes", [1, 2])
def test_a_new_index_with_no_sectors_has_a_sensible_page(tmp_path, closes):
    path = example(tmp_path)
    if closes == 2:
        add_closes(path, "2024-06-04", A=61, B=40)
    html = Workspace.open(path).report("PAIR", against="LESS").html
    assert not re.search(r"\b(nan|inf|None|Sector)\b", html)
    assert ("Since start PAIR 0.90" if closes == 2 else "There is one close so far") in words(html)
    assert "Volatility –" in words(html)


def test_users_text_stays_text_and_the_page_needs_nothing(tmp_path):
    instruments = f"id,currency,name,sector\nA,EUR,{MARKUP},</svg>{MARKUP}\nB,EUR,,\nC,EUR,,\n"
    opened = Workspace.open(workspace(tmp_path, {"data/instruments.csv": instruments}))
    other = pd.Series([1, 2], pd.bdate_range("2024-06-03", periods=2), name=MARKUP)
    sheet = opened.report("PAIR", against=other)
    assert f"Two {MARKUP}" in words(sheet.html)
    assert not re.search(r"<img|<script|url\(|@import|//", sheet.html)
    assert (
        unescape(re.fullmatch(r'<iframe sandbox [^<>]*srcdoc="([^"]*)"></iframe>', sheet._repr_html_())[1])
        == sheet.html
    )


@pytest.mark.parametrize(
    ("sp", "moodys", "shown"),
    [("BBB-", "Ba1", "BB"), ("", "Aa2", "AA"), ("SD", "", "D"), ("NR", "", "Not rated"), ("?", "A1", None)],
)
def test_a_bond_index_has_yield_duration_ratings_and_maturities(tmp_path, sp, moodys, shown):
    ratings = {
        "data/fundamentals.csv": f"date,id,sp,moodys\n2024-06-01,N,{sp},{moodys}\n2024-07-01,N,AAA,Aaa\n"
    }
    page = words(Workspace.open(workspace(tmp_path, ratings)).report("BOND", to="2024-06-03").html)
    # At par on a coupon date, the yield is the coupon, and the duration is (1 − 1.036⁻⁵) / 0.036 = 4.502.
    assert "Yield to maturity 3.60% Modified duration 4.50" in page
    assert "3.6% 3 Jun 2029 N" in page
    assert f"Weights {f'Rating: all {shown}. ' if shown else ''}Maturity: all 5–7 years." in page


def test_warnings_are_listed_and_announced_at_the_top(path):
    add_closes(path, "2024-06-07", A=6300, B=33, C=720)
    sheet = Workspace.open(path).report("HALF", against="C")
    assert sheet.warnings[0] == "The benchmark C is in GBp, not converted into EUR."
    assert any("6300" in each.replace(",", "") for each in sheet.warnings)
    assert all(each in words(sheet.html) for each in sheet.warnings)
    assert f"{len(sheet.warnings)} data warnings. See the list" in words(sheet.html)
    assert Workspace.open(path).report("HALF", to="2024-06-03").warnings == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "LES"}, "no index, no instrument with prices, and no file.*LESS"),
        ({"against": "other.csv"}, "There is no /.*/other.csv"),
        ({"against": "HALF"}, "its own benchmark"),
        ({"against": "B"}, "do not allow for its split"),
        ({"against": "A", "series": "x"}, "has no series"),
        ({"against": pd.Series([1.0], [date(2020, 1, 1)])}, "no day in common"),
        ({"against": pd.Series([-0.01], [date(2024, 6, 3)])}, "levels above 0"),
        ({"against": pd.Series([1, 2], [date(2024, 6, 3)] * 2)}, "a date twice"),
        ({"against": pd.Series([1, 2])}, "not numbers by date"),
        ({"to": "2024-05-31"}, "no close by 2024-05-31"),
    ],
)
def test_what_cannot_be_compared_is_refused(path, options, message):
    write(path, {"data/actions.csv": "date,id,type,new,old\n2024-06-05,B,split,2,1\n"})
    with pytest.raises(InputError, match=message):
        Workspace.open(path).report("HALF", **options)


def test_simulated_data_is_marked_however_it_came(path, tmp_path):
    def marked(folder, index="HALF"):
        return "Simulated data." in words(Workspace.open(folder).report(index).html)

    write_template(tmp_path / "starter", at(berlin(5, "12:00")))
    assert marked(tmp_path / "starter", "TOP3")
    assert marked(write(path, {"tickdex.toml": '[[feeds]]\ntype = "simulated"\n'}))
    assert not marked(write(path, {"tickdex.toml": ""}))
    assert marked(write(path, {"data/prices/simulated-2024-06.csv": "date,id,close\n2024-06-07,A,63\n"}))


def test_a_volatility_target_has_its_exposure_on_each_day(tmp_path):
    path = on_indices(tmp_path)
    add_closes(path, "2024-06-05", Z=103.02)
    sheet = Workspace.open(path).report("TARGET")
    volatilities = [100 * log(1.01) * sqrt(252), 100 * log(1.02) * sqrt(252)]  # 15.80 and 31.44
    assert sheet.levels["volatility"][1:].tolist() == approx(volatilities)
    assert sheet.levels["exposure"][1:].tolist() == approx([100 * 10 / each for each in volatilities])
    assert sheet.levels["rate"][1:].tolist() == [3.6, 3.6]
    assert sheet.levels.loc[0, ["exposure", "volatility", "rate"]].isna().all()
    page = words(sheet.html)
    assert "Volatility-target index" in page
    assert "Exposure 31.8%" in page
    assert "The exposure ranged from 31.8% to 63.3%, with a mean of 47.6%" in page
    assert "It varies its exposure to Zed (Z)" in page


@pytest.mark.parametrize(
    ("index", "there", "not_there"),
    [
        ("SHORT", ["Short index", "Exposure −200.0%"], ["Members", "dividends"]),
        ("CASH", ["Cash index", "Rate 3.600%"], ["Members", "Exposure", "Drawdown"]),
        ("HEDGED", ["Currency-hedged index", "Members of the underlying, ABROAD"], ["Exposure"]),
        ("BLEND", ["Blended index", "60% in ABROAD and 40% in CASH"], ["Currency", "dividends"]),
    ],
)
def test_each_kind_of_index_has_a_page_that_fits_it(tmp_path, index, there, not_there):
    page = words(Workspace.open(on_indices(tmp_path)).report(index).html)
    assert [text for text in there + not_there if text in page] == there


def test_an_index_that_is_wiped_out_has_a_page(tmp_path):
    path = on_indices(tmp_path)
    add_closes(path, "2024-06-05", Z=160)
    sheet = Workspace.open(path).report("SHORT", against="Z")
    assert sheet.statistics.loc["Since start", ["return", "greatest_drawdown"]].tolist() == [-100, -100]
    assert "Level 0.00" in words(sheet.html)


def test_a_doubtful_rate_is_a_warning_and_a_made_up_one_is_marked(tmp_path):
    path = on_indices(tmp_path)
    (path / "data/rates.csv").unlink()
    write(path, {"data/rates/simulated-on.csv": "date,id,rate\n2024-06-03,ON,0.036\n"})
    opened = Workspace.open(path)
    assert "may be a fraction" in opened.report("BLEND").warnings[0]
    assert "Simulated data." in words(opened.report("CASH").html)
    assert "Simulated data." not in words(opened.report("ABROAD").html)


@pytest.mark.slow
async def test_the_record_is_used_and_live_days_are_told_from_the_rest(tmp_path):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101))
    async with serving(path, berlin(5, "10:00")) as service:
        trading_day(service, 5, **everyone(102))
        deliver(path, 5, **everyone(102))
        await closes_at(service, "1010.00", "1020.00")
    deliver(path, 4, **everyone(101, A=105))
    deliver(path, 6, **everyone(103))
    sheet = Workspace.open(path).report("FOUR")
    assert sheet.levels["level"].tolist() == [1000, 1010, 1020, 1030]
    assert sheet.levels["live"].tolist() == [False, False, True, False]
    assert sheet.warnings == [
        "The data no longer agree with 1 close of FOUR, on 4 Jun 2024. The recorded levels are shown.",
        "The record lacks 1 close of FOUR, on 6 Jun 2024. The levels shown for then are not official.",
    ]
    assert "Back-tested Live Back-tested" in words(sheet.html)


@pytest.mark.slow
def test_a_filter_with_a_fraction_does_not_put_a_fresh_record_out_of_step(tmp_path):
    rules = HALF + '[[selection.steps]]\nstep = "filter"\nfield = "score"\nat_least = 0.5\n'
    rules += '[schedule]\nday = "first monday"\n'
    files = {"indices/half.toml": rules, "data/instruments.csv": "id,currency,score\nA,EUR,0.7\nB,EUR,0.2\n"}
    path = example(tmp_path, files)
    tickdex("close", path, "--index", "HALF", "--date", "2024-06-03")
    assert Workspace.open(path).report("HALF").warnings == []


@pytest.mark.slow
async def test_the_service_serves_recorded_days_and_reads_no_file_for_a_visitor(tmp_path):
    path = workspace(tmp_path)
    async with wednesday_noon(path) as api:
        correct_tuesday(path)
        await until(lambda: api.service.scheduler.record_watch.differences)
        assert "no longer agree with 1 close of PAIR" in await api.get("/api/indices/LESS/factsheet")
        await api.post("/api/restate", {"reason": "a slip"})
        page = words(await api.get("/api/indices/PAIR/factsheet?against=BOND"))
        assert "PAIR 1.90 BOND 0.51" in page
        assert "A restatement has changed 1 close of PAIR, on 4 Jun 2024" in page
        refused = await api.get(f"/api/indices/PAIR/factsheet?against={path / 'data/prices.csv'}", 400)
        assert "no index or instrument" in refused["error"]
        await api.get("/api/indices/NONE/factsheet", 404)


@pytest.mark.slow
def test_the_command_takes_a_file_as_the_benchmark_and_overwrites_no_table(path, tmp_path):
    other, out = tmp_path / "other.csv", tmp_path / "half.html"
    other.write_text("date,X,Y\n2024-06-03,1,200\n2024-06-04,1,210\n2024-06-06,1,190\n")
    line = ("report", path, "--index", "HALF", "--against", other, "--series", "Y", "--out")
    assert "an HTML file" in tickdex(*line, other, expect=2).stderr
    tickdex(*line, out)
    assert "HALF −10.00 Y −5.00 Difference −5.00" in words(out.read_text("utf-8"))
    assert not (path / "state").exists()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", "history"])
def test_only_a_terminal_is_told_what_to_do_next(path, command):
    ours, theirs = pty.openpty()
    subprocess.run([*TICKDEX, command, path], stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # which is how Linux ends a terminal's output
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert re.search(rf"tickdex report {path} --index (\w+) --out \1.html", shown.decode())
    assert "tickdex report" not in tickdex(command, path).stderr


def test_a_cash_index_needs_no_prices(tmp_path):
    rulebook = HALF.replace("divisor", "exposure") + 'calendar = "weekdays"\nexposure.rate = "ON"\n'
    rates = "date,id,rate\n2024-06-03,ON,3.6\n2024-06-04,ON,3.6\n"
    path = write(tmp_path, {"indices/cash.toml": rulebook, "data/rates.csv": rates})
    assert Workspace.open(path).report("HALF").levels["level"].tolist() == [100, 100 * (1 + 0.036 / 360)]


def test_a_rate_that_stops_after_the_last_day_is_no_warning(tmp_path):
    path = on_indices(tmp_path)
    add_closes(path, "2024-06-20", Z=103)
    opened = Workspace.open(path)
    assert opened.report("CASH", to="2024-06-04").warnings == []
    assert opened.report("CASH").warnings == [
        "The rate ON stops on 2024-06-04, and is carried until 2024-06-20."
    ]


def test_a_doubtful_fixing_is_a_warning(path):
    fx = path / "data/fx.csv"
    fx.write_text(fx.read_text().replace("06,EURGBP,0.8", "06,EURGBP,1.25"))
    assert Workspace.open(path).report("HALF", against="B").warnings[1:] == [
        "The rate of EURGBP jumps from 0.8 to 1.25 on 2024-06-06."
    ]


def test_what_the_calculation_warns_of_is_listed_once_for_each_kind(path):
    write(path, {"indices/half.toml": HALF + 'schedule.day = "every day"\n'})
    add_closes(path, "2024-06-07", A=63, B=33, C=720)
    assert Workspace.open(path).report("LESS").warnings[1:] == [
        "HALF: no composition is supplied for its rebalance day, 2024-06-06. Add one; or, to return to the"
        ' last weights, [weighting] by = "supplied". Earlier warnings like this: 1.'
    ]


def test_a_part_of_a_year_is_named(path):
    add_closes(path, "2025-01-03", A=63, B=33, C=720)
    assert "* 2024 from 3 Jun; 2025 to 3 Jan." in words(Workspace.open(path).report("HALF").html)
