"""`tickdex explain` and `tickdex composition`."""

import csv
import json
import re
import shutil
from decimal import Decimal

import pytest
from pytest import approx

from tests.service.reports.fixtures import EXAMPLE, edit, example, record_until, restate, run
from tests.support.common import tickdex, write
from tickdex.engine.errors import InputError

pytestmark = pytest.mark.slow

BONDS = {
    "indices/B.toml": """
        id = "B"
        currency = "EUR"
        formula = "bond"
        return_type = "gross"
        start_date = 2024-06-03
        start_level = 1000
        """,
    "data/bonds.csv": """
        id,currency,coupon,frequency,day_count,issue_date,maturity
        ONE,EUR,3.6,1,30E/360,2020-06-04,2025-06-04
        TWO,EUR,0,0,30E/360,2020-06-04,2026-06-04
        """,
    "data/prices.csv": "date,id,close\n2024-06-03,ONE,99\n2024-06-03,TWO,90\n2024-06-04,ONE,100\n",
    "data/compositions.csv": "date,index,id,amount\n2024-06-03,B,ONE,100\n2024-06-03,B,TWO,100\n",
}


def report(command, path, day, *flags, index="MYIDX"):
    done = run(command, path, "--index", index, "--date", day, "--json", *flags)
    return json.loads(done.stdout, parse_float=Decimal)


def line(found, kind, name=None):
    (only,) = (each for each in found["lines"] if (each["kind"], each["id"]) == (kind, name))
    return only


def test_a_day_with_actions_a_fee_and_fx():
    found = report("explain", EXAMPLE, "2024-06-05")
    k = 1 - 0.01 / 365
    before = 1_200_000 * 51 + 2_000_000 * 24.5 * 0.8
    divisor = 1_000_000 / k * (before - 2_000_000 * 1 * 0.8) / before
    dividend, split = line(found, "action", "BOLT"), line(found, "action", "ACME")
    assert [float(dividend[side]["divisor"]) for side in ("before", "after")] == approx([1e6 / k, divisor])
    assert (split["before"]["shares"], split["after"]["shares"], split["points"]) == (1_200_000, 2_400_000, 0)
    expected = {
        ("fee", None): 100.4 * k * (k - 1),
        ("price", "ACME"): 2_400_000 * (26 - 25.5) / divisor * k,
        ("price", "BOLT"): 2_000_000 * (23.75 - 23.5) * 0.8 / divisor * k,
        ("fx", "BOLT"): 2_000_000 * 23.75 * (0.806452 - 0.8) / divisor * k,
    }
    assert {key: float(line(found, *key)["points"]) for key in expected} == approx(expected, abs=1e-9)
    assert sum(each["points"] for each in found["lines"]) == sum(found["totals"].values()) == found["change"]
    assert (found["source"], found["change"]) == ("tables", Decimal("102.33") - Decimal("100.40"))


@pytest.mark.parametrize("day", ["2024-06-04", "2024-06-05", "2024-06-06", "2024-06-07"])
def test_the_figures_in_the_text_add_up_too(day):
    _, body, totals = run("explain", EXAMPLE, "--index", "MYIDX", "--date", day).stdout.split("\n\n")
    figure = re.compile(r"^.*? ([-+]?\d+\.\d{4})\b", re.MULTILINE)
    previous, *points, level = map(Decimal, figure.findall(body))
    *kinds, change = map(Decimal, figure.findall(totals))
    assert sum(points) == sum(kinds) == change == level - previous
    assert len({found.end() - found.start() for found in figure.finditer(f"{body}\n{totals}")}) == 1


def test_the_formats():
    arguments = ("explain", EXAMPLE, "--index", "MYIDX", "--date", "2024-06-07")
    assert run(*arguments, "--format", "json").stdout == run(*arguments, "--json").stdout
    rows = list(csv.DictReader(run(*arguments, "--format", "csv").stdout.splitlines()))
    assert (rows[0]["kind"], rows[0]["note"]) == ("rebalance", "in: CORA; out: BOLT")
    assert sum(Decimal(row["points"]) for row in rows) == Decimal("103.84") - Decimal("103.80")


def test_the_start_date_has_no_lines():
    assert report("explain", EXAMPLE, "2024-06-03")["lines"] == []
    assert "set to 100.00" in run("explain", EXAMPLE, "--index", "MYIDX", "--date", "2024-06-03").stdout


@pytest.mark.parametrize("command", ["explain", "composition"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--date", "2024-05-31"), "it starts on 2024-06-03"),
        (
            ("--date", "2024-06-08"),
            "not one of its calculation days. Its last close before then is of 2024-06-07",
        ),
        (("--date", "2024-06-11"), "the prices end on 2024-06-10"),
        (("--date", "2024-06-04", "--revision", "1"), "The day is not recorded"),
        (("--date", "2024-06-04", "--index", "MYIXD"), "Did you mean 'MYIDX'"),
    ],
)
def test_a_day_that_there_is_not(tmp_path, command, flags, message):
    path = example(tmp_path)
    edit(path / "data/prices.csv", "close\n", "close\n2024-06-10,ACME,26\n")
    with pytest.raises(InputError, match=message):
        run(command, path, "--index", "MYIDX", *flags)
    assert not (path / "state").exists()


def test_a_refusal_exits_with_2():
    done = tickdex("explain", EXAMPLE, "--index", "MYIDX", "--date", "2024-05-31", expect=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_a_recorded_day_outlives_its_tables_its_calendar_and_its_rulebook(tmp_path):
    path = write(example(tmp_path), {"data/calendars.csv": "calendar,date,status\nOURS,2024-12-25,closed\n"})
    edit(path / "indices/MYIDX.toml", "[hours]", 'calendar = "OURS"\n[hours]')
    calculated = report("explain", path, "2024-06-05")
    record_until(path, "2024-06-07")
    recorded = report("explain", path, "2024-06-05")
    assert recorded == calculated | {"source": "record", "revision": 1}
    opening = report("composition", path, "2024-06-06", "--opening")
    for change in (
        lambda: edit(path / "data/prices.csv", "ACME,26\n", "ACME,27\n"),
        lambda: edit(path / "indices/MYIDX.toml", "0.01", "0.05"),
        lambda: edit(path / "data/prices.csv", "ACME,27\n", "ACME,oops\n"),
        lambda: [shutil.rmtree(path / folder) for folder in ("data", "indices")],
    ):
        change()
        assert report("explain", path, "2024-06-05") == recorded
    unnamed = [member | {"name": None} for member in opening["members"]]
    assert report("composition", path, "2024-06-06", "--opening") == opening | {"members": unnamed}
    with pytest.raises(InputError, match="there is no rulebook"):
        report("explain", path, "2024-06-10")


def test_a_day_that_closed_on_last_trades_says_so(tmp_path):
    path = example(tmp_path)
    record_until(path, "2024-06-10", {"ACME": 27.0})
    found = report("explain", path, "2024-06-10")
    assert found["fallbacks"] == {"ACME": "last_trade", "CORA": "carried"}
    assert (line(found, "price", "ACME")["source"], line(found, "price", "ACME")["after"]) == (
        "last_trade",
        {"price": 27},
    )
    text = run("explain", path, "--index", "MYIDX", "--date", "2024-06-10").stdout
    assert "26 -> 27; last trade" in text and "10.4; carried from 2024-06-07" in text


def test_each_revision_is_explained_as_it_was(tmp_path):
    path = example(tmp_path)
    record_until(path, "2024-06-07")
    first = report("explain", path, "2024-06-04")
    edit(path / "data/prices.csv", "ACME,51", "ACME,52")
    restate(path, "a wrong\nclose")
    second = report("explain", path, "2024-06-04")
    assert (second["revision"], second["operator"], second["level"] - first["level"]) == (
        2,
        "desk",
        Decimal("1.2"),
    )
    assert report("explain", path, "2024-06-04", "--revision", 1) == first
    text = run("explain", path, "--index", "MYIDX", "--date", "2024-06-04").stdout
    assert "revision 2 (restated by desk: a wrong close)" in text
    assert report("composition", path, "2024-06-04", "--revision", 1)["members"][0]["price"] == 51
    with pytest.raises(InputError, match="It has: 1, 2"):
        report("explain", path, "2024-06-04", "--revision", 3)
    with pytest.raises(InputError, match="has been replaced"):
        report("composition", path, "2024-06-04", "--revision", 1, "--opening")


def test_a_withdrawn_day_is_not_brought_back(tmp_path):
    path = example(tmp_path)
    record_until(path, "2024-06-07")
    write(path, {"data/calendars.csv": "calendar,date,status\nweekdays,2024-06-04,closed\n"})
    restate(path, "a holiday")
    assert report("explain", path, "2024-06-04", "--revision", 1)["level"] == Decimal("100.40")
    (path / "data/calendars.csv").unlink()
    for flags in ((), ("--revision", 2)):
        with pytest.raises(InputError, match=r"withdrew the day \(a holiday\)"):
            report("explain", path, "2024-06-04", *flags)


@pytest.mark.parametrize("recorded_until", [None, "2024-06-06", "2024-06-07"])
def test_the_members_before_and_after_a_rebalance(tmp_path, recorded_until):
    path = example(tmp_path)
    edit(path / "data/instruments.csv", "Acme Works", "=1+1")
    if recorded_until:
        record_until(path, recorded_until)
    arguments = ("composition", path, "--index", "MYIDX", "--date")
    closing, opening = run(*arguments, "2024-06-06"), run(*arguments, "2024-06-06", "--opening")
    acme, bolt = 2_400_000 * 26.5, 2_000_000 * 24 * 0.803213
    old, new = (list(csv.DictReader(done.stdout.splitlines())) for done in (closing, opening))
    assert {row["id"]: float(row["weight"]) * (acme + bolt) for row in old} == approx(
        {"ACME": acme, "BOLT": bolt}
    )
    shares = {"ACME": (acme + bolt) / 2 / 26.5, "CORA": (acme + bolt) / 2 / 10.2}
    assert {row["id"]: float(row["shares"]) for row in new} == approx(shares)
    assert (old[0]["name"], old[1]["fx"], new[0]["weight"]) == ("'=1+1", "0.803213", "0.5")
    assert ("from the record" in closing.stderr) == bool(recorded_until)
    assert "--opening" in closing.stderr
    assert "--opening" not in opening.stderr + run(*arguments, "2024-06-05").stderr


@pytest.mark.parametrize("recorded", [False, True])
def test_a_roll_that_fails_leaves_the_close_readable(tmp_path, recorded):
    path = example(tmp_path)
    edit(path / "data/actions.csv", "special_dividend,1", "special_dividend,99")
    if recorded:
        record_until(path, "2024-06-04")
    assert len(report("composition", path, "2024-06-04")["members"]) == 2
    with pytest.raises(InputError, match="is not below the price"):
        report("composition", path, "2024-06-04", "--opening")


@pytest.mark.parametrize("recorded", [False, True])
def test_a_bond_index(tmp_path, recorded):
    path = write(tmp_path, BONDS)
    if recorded:
        record_until(path, "2024-06-05")  # by when it has given up waiting for TWO
    found, points = report("explain", path, "2024-06-04", index="B"), 1000 / (99 + 3.59 + 90)
    totals = {kind: float(found["totals"][kind]) for kind in ("price", "accrued", "cash")}
    assert totals == approx({"price": points, "accrued": -3.59 * points, "cash": 3.6 * points})
    assert (line(found, "price", "TWO")["source"], found["revision"]) == ("carried", 1 if recorded else None)
    one = report("composition", path, "2024-06-04", index="B")["members"][0]
    figures = [float(one[name]) for name in ("amount", "accrued", "yield", "duration")]
    assert figures == approx([100, 0, 3.6, 1 / 1.036])


def test_a_recorded_bond_day_outlives_the_bonds_terms(tmp_path):
    path = write(tmp_path, BONDS)
    record_until(path, "2024-06-05")
    recorded = report("explain", path, "2024-06-04", index="B")
    edit(path / "data/bonds.csv", "2025-06-04", "2023-06-04")
    assert report("explain", path, "2024-06-04", index="B") == recorded
    shutil.rmtree(path / "data")
    assert report("explain", path, "2024-06-04", index="B") == recorded
    one = report("composition", path, "2024-06-04", index="B")["members"][0]
    assert (one["price"], one["yield"]) == (100, None)


def test_a_decrement_index_is_explained_by_its_recorded_underlying(tmp_path):
    rules = (
        'id = "AR"\ncurrency = "EUR"\nformula = "decrement"\nstart_date = 2024-06-03\nstart_level = 1000\n'
    )
    path = write(
        example(tmp_path), {"indices/AR.toml": f'{rules}[decrement]\nunderlying = "MYIDX"\npoints = 36'}
    )
    record_until(path, "2024-06-04")
    found = report("explain", path, "2024-06-04", index="AR")
    assert found["totals"] == {"fee": Decimal("-0.1"), "underlying": 4, "rounding": 0}
