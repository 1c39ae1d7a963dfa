"""`tickdex reconcile`: finding gaps, and reading what others publish."""

import json
import random
from datetime import date, timedelta
from decimal import Decimal

import pytest

from tests.service.reports.fixtures import EXAMPLE, edit, example, record_until, run
from tests.support.common import shared, write
from tickdex.engine.errors import InputError
from tickdex.engine.reconciliation import compare
from tickdex.feeds.published_levels import read_levels
from tickdex.feeds.tables.formats import Format

DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(200)]


def compared(basis_points, places=4, start=1000, tolerance=1):
    """Against a random walk from which the published series differs by `basis_points(day number)`."""
    dice, level, ours, theirs = random.Random(1), start, {}, {}
    for number, day in enumerate(DAYS):
        level *= 1 + dice.uniform(-0.02, 0.02)
        ours[day] = Decimal(f"{level:.4f}")
        theirs[day] = Decimal(f"{level / (1 + basis_points(number) / 1e4):.{places}f}")
    return compare(ours, theirs, Decimal(tolerance))


def gaps(comparison):
    return [(DAYS.index(g.date), round(g.step), g.closed and DAYS.index(g.closed)) for g in comparison.gaps]


@pytest.mark.parametrize(
    ("basis_points", "expected"),
    [
        (lambda n: 0, []),
        (lambda n: 8 * (n == 50), [(50, 8, 51)]),
        (lambda n: 8 * (n == 0), [(0, 8, 1)]),
        (lambda n: -5 * (n >= 50), [(50, -5, None)]),
        (lambda n: 5 * (50 <= n < 60), [(50, 5, 60)]),
        (
            lambda n: 30 * (n >= 20) + 4 * (n == 90) + 6 * (n >= 91),
            [(20, 30, None), (90, 4, None), (91, 2, None)],
        ),
        (lambda n: 30 * (n >= 20) - 4 * (n == 90), [(20, 30, None), (90, -4, 91)]),
        (lambda n: 3 * (20 <= n < 40) + 4 * (30 <= n < 40), [(20, 3, 40), (30, 4, 40)]),
        (lambda n: {50: 0.7, 51: -0.7}.get(n, 0), []),
        (lambda n: {50: 1.2, 51: 0.3}.get(n, 0), [(50, 1, 51)]),
        (lambda n: 10_000 + 8 * (n >= 70), [(0, 10_000, None), (70, 4, None)]),
    ],
)
def test_gaps_open_and_close(basis_points, expected):
    assert gaps(compared(basis_points)) == expected


def test_coarse_rounding_opens_no_gap_and_hides_no_large_one():
    assert gaps(compared(lambda n: 0, places=1, start=50, tolerance=0)) == []
    assert [day for day, _, _ in gaps(compared(lambda n: 90 * (n >= 50), places=1, start=50))] == [50]


def test_noise_within_the_tolerance_opens_no_gap():
    noise = random.Random(2)
    assert gaps(compared(lambda n: noise.uniform(-2, 2), tolerance=4)) == []
    assert gaps(compared(lambda n: noise.uniform(-2, 2)))


def test_a_different_fee_is_drift():
    found = compared(lambda n: 0.3 * n + 9 * (n == 100))
    assert gaps(found) == [(100, 9, 101)]
    assert float(found.drift) == pytest.approx(0.3 * (199 - 2), abs=0.01)


def test_differences_and_days_that_one_side_lacks():
    ours = {DAYS[n]: Decimal("100.05") for n in (0, 1, 2, 4)}
    theirs = {DAYS[n]: Decimal("100.00") for n in (1, 3, 4, 5)}
    found = compare(ours, theirs, Decimal(1))
    assert [(day.points, day.basis_points) for day in found.days] == [(Decimal("0.05"), 5)] * 2
    assert (found.only_ours, found.only_theirs) == ([DAYS[2]], [DAYS[3]])


def reconciled(path, file, *flags):
    return json.loads(run("reconcile", path, "--index", "MYIDX", file, "--json", *flags).stdout)


def test_a_gap_comes_with_what_we_did_since_the_last_day_in_common(tmp_path):
    file = (
        write(tmp_path, {"p.csv": "date,level\n2024-06-03,100\n2024-06-04,100.4\n2024-06-06,102.15\n"})
        / "p.csv"
    )
    (gap,) = reconciled(EXAMPLE, file)["gaps"]
    assert (gap["date"], gap["since"], gap["points"]) == ("2024-06-06", "2024-06-04", 1.65)
    assert gap["basis_points"] == round(1.65 / 102.15 * 1e4, 4)
    events = [event.partition(":")[0] for event in gap["events"]]
    assert events == ["2024-06-05 action BOLT special_dividend", "2024-06-05 action ACME split"]
    assert reconciled(EXAMPLE, file, "--tolerance", 200)["gaps"] == []
    rows = run("reconcile", EXAMPLE, "--index", "MYIDX", file, "--format", "csv").stdout.splitlines()
    assert rows[2:4] == ["2024-06-04,100.40,100.4,0.00,0.0000,,", "2024-06-05,,,,,only_ours,"]


def test_recorded_closes_count_before_the_tables(tmp_path):
    path, file = example(tmp_path), tmp_path / "history.csv"
    run("history", path, "--out", file)
    record_until(path, "2024-06-05")
    edit(path / "data/prices.csv", "04,ACME,51", "04,ACME,52")
    edit(path / "data/prices.csv", "07,ACME,26", "07,ACME,27")
    found = reconciled(path, file)
    assert (found["recorded_until"], len(found["days"])) == ("2024-06-05", 5)
    assert [day["date"] for day in found["days"] if day["points"]][-1:] == ["2024-06-07"]
    assert found["days"][1]["points"] == 0
    edit(path / "data/prices.csv", "07,ACME,27", "07,ACME,oops")
    assert len(reconciled(path, file)["days"]) == 3


@pytest.mark.parametrize(
    ("text", "series"),
    [
        ("date,level\n2024-06-03,1000.5\n2024-06-04,1001\n", None),
        ("date,index,level\n2024-06-03,A,5\n2024-06-03,X,1000.5\n2024-06-04,X,1001\n", None),
        ("date,index,level\n2024-06-03,A,1000.5\n2024-06-04,A,1001\n2024-06-04,X,5\n", "A"),
        ("date,ticker,close\n2024-06-03,^OTHER,1000.5\n2024-06-04,^OTHER,1001\n", None),
        ("Date,Index\n2024-06-03,1000.5\n2024-06-04,1001\n", None),
        ("date,A,X\n2024-06-03,5,1000.5\n2024-06-04,6,1001\n", None),
        ("Date,Price,Total Return\n2024-06-03,5,1000.5\n2024-06-04,6,1001\n", "total return"),
        ("date,index,price,gross\n2024-06-03,X,5,1000.5\n2024-06-04,X,6,1001\n2024-06-04,A,6,7\n", "gross"),
        ("observation_date,DJIA\n2024-06-03,1000.5\n2024-06-04,1001\n2024-06-05,.\n", None),
        ("2024-06-03,1000.5\n2024-06-04,1001\n", None),
        ("Index report\n\nDatum;Schlusskurs\n04.06.2024;1.001,00\n03.06.2024;1.000,50\nQuelle: wir\n", None),
        ('Date,Price,Open,Change %\n06/04/2024,"1,001.00",1,0%\n06/03/2024,"1,000.50",1,0%\n', None),
        ("Price,Close,Close\nTicker,^A,^B\nDate,,\n2024-06-03,5,1000.5\n2024-06-04,6,1001\n", "^B"),
    ],
)
def test_the_forms_in_which_levels_are_published(tmp_path, text, series):
    levels = read_levels(write(tmp_path, {"p.csv": text}) / "p.csv", Format(), "X", series)
    assert levels == {date(2024, 6, 3): Decimal("1000.5"), date(2024, 6, 4): 1001}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column of dates"),
        ("name,weight\nA,1\n", "no column of dates"),
        ("date,level\n", "no closes"),
        ("date,level\n2024-06-03,100\n2024-06-04,abc\n", r"p.csv:3: .*'abc' is not a number"),
        ("date,level\n2024-06-03,100\n2024-06-04,0\n", r"p.csv:3: .*not positive"),
        ("date,level\n2024-06-03,100\n2024-06-03,101\n", "conflicting duplicates"),
        ("date,A,B\n2024-06-03,1,2\n", "Choose with --series. Use one of: A, B"),
        ("date,level\n2020-06-03,100\n", "no day in common: the file runs from 2020-06-03"),
    ],
)
def test_a_file_that_cannot_be_used(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        reconciled(EXAMPLE, write(tmp_path, {"p.csv": text}) / "p.csv")


@pytest.mark.parametrize("tolerance", ["-1", "nan"])
def test_a_tolerance_that_is_none(tolerance):
    with pytest.raises(InputError, match="--tolerance"):
        reconciled(EXAMPLE, "p.csv", "--tolerance", tolerance)


@pytest.mark.parametrize(
    ("file", "day", "level"),
    [
        ("investing_DAX.csv", date(2026, 3, 1), "22680.04"),
        ("ariva_wkn_846900_historic.csv", date(2020, 12, 21), "13246.3"),
        ("bloomberg_bdh_SPX.xlsx", date(2019, 12, 31), "3230.78"),
    ],
)
def test_vendors_downloads(file, day, level):
    assert read_levels(shared(f"samples/{file}"), Format(), "X")[day] == Decimal(level)


def test_the_dow_parts_from_its_published_levels_on_two_days():
    case = shared("cases/dow")
    found = json.loads(run("reconcile", case, "--index", "DJIA", case / "published.csv", "--json").stdout)
    days = [(gap["date"], gap["closed"]) for gap in found["gaps"]]
    assert days == [("2015-11-27", "2015-11-30"), ("2019-08-12", "2019-08-13")]
