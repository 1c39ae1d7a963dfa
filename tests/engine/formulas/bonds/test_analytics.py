"""Accrued interest, yield and duration against arithmetic, QuantLib and published gilt figures."""

import csv
from datetime import date, timedelta
from random import Random

import pytest
from msgspec.structs import replace

from tests.engine.formulas.bonds.fixtures import action, bond, formula, held_on, last_day, market, on
from tests.engine.formulas.bonds.reference import regular_dates
from tests.support.common import missing, shared
from tickdex.engine.formulas.bonds.formula import BondFormula


def analytics(terms, day, price, *actions):
    row = held_on(terms, day, price, actions)
    return row["yield"], row["duration"]


def test_a_bond_at_par_yields_its_coupon():
    assert analytics(bond(), "2023-06-15", 100) == pytest.approx((6, (1 - 1.03**-14) / 0.06))


@pytest.mark.parametrize("price", [0.5, 70, 104])
def test_a_zero_compounds_once_a_year(price):
    growth = (100 / price) ** (1 / 7)
    expected = (100 * (growth - 1), 7 / growth)
    assert analytics(bond("Z", 0, 0, "ACT/ACT"), "2023-06-15", price) == pytest.approx(expected)


@pytest.mark.parametrize("price", [2, 80, 600])
def test_a_perpetual_yields_its_coupon_over_its_price(price):
    assert analytics(bond(maturity=None), "2023-06-15", price) == pytest.approx((600 / price, price / 6))


def test_a_perpetuals_yield_counts_a_distant_step_up():
    price = 60 * (1 - 1.05**-40) + 120 * 1.05**-40  # 3 a period for twenty years, then 6, at 5% a period
    step_up = action("2043-06-15", "A", "coupon_change", amount=12)
    assert analytics(bond(maturity=None), "2023-06-15", price, step_up)[0] == pytest.approx(10)


def test_a_bond_that_promises_nothing_for_later_has_no_yield():
    assert analytics(bond(), "2023-06-15", 30, action("2023-06-01", "A", "flat")) == (None, None)
    assert analytics(bond(maturity="2023-08-31"), "2023-08-30", 100) == (None, None)
    assert analytics(bond(coupon=0, maturity=None), "2023-06-15", 30) == (None, None)


def test_the_index_figures_are_means_by_market_value():
    bonds = [bond(maturity=None), bond("B", maturity=None), bond("FLAT")]
    prices = [("2023-06-15", "A", 100), ("2023-06-15", "B", 50), ("2023-06-15", "FLAT", 20)]
    members = {"2023-06-15": {"A": 300, "B": 200, "FLAT": 100}}
    day = last_day(market(bonds, prices, members, [action("2023-06-01", "FLAT", "flat")]), "2023-06-15")
    assert day.formula.figures(day.close.position, day.close.day) == {
        "market_value": 420,
        "cash": 0,
        "base": 420,
        "yield": pytest.approx((300 * 6 + 100 * 12) / 400),
        "duration": pytest.approx((300 / 0.06 + 100 / 0.12) / 400),
    }


def test_an_old_position_outlives_its_bonds_rows():
    members = {"2023-06-21": {"A": 100}}
    position = formula(market([bond()], [("2023-06-21", "A", 98)], members)).start().position
    (row,) = formula(market([], compositions=members)).constituents(position, on("2023-06-21"))
    assert (row["price"], float(row["accrued"]), row["yield"]) == (98, 0.1, None)


@pytest.fixture(scope="module")
def ql():
    try:
        import QuantLib
    except ImportError:
        missing("QuantLib")
    return QuantLib


def random_bond(rng, day_count):
    """Any bond on which the conventions are QuantLib's.

    They part where February cuts a coupon date short: on a 30-day count it pays days/360, and it counts
    the notional periods of a 29th or 30th back from the 28th. On 30/360 it counts ex-dividend interest
    back from the coupon date, which is a day more or less around a 31st.
    """
    frequency = rng.choice([1, 2, 3, 4, 6, 12])
    maturity = date(rng.randint(2026, 2034), rng.randint(1, 12), rng.randint(1, 27))
    if rng.random() < 0.4:
        maturity = maturity.replace(day=1) - timedelta(days=rng.choice([1, 1, 2]))
    dates = regular_dates(maturity, frequency)
    if any(day.month == 2 and day.day > 27 for day in dates) and (
        day_count.startswith("30") or (day_count == "ACT/ACT" and all(day.day < 31 for day in dates))
    ):
        return random_bond(rng, day_count)
    issue = date(2021, 1, 1) + timedelta(days=rng.randint(0, 700))
    first = rng.choice([day for day in dates if day > issue][:2])
    ex_days = 0 if day_count == "30/360" else rng.choice([0, 5, 10])
    terms = {"maturity": maturity, "first_coupon": first, "ex_days": ex_days}
    return bond("A", rng.randint(1, 96) / 8, frequency, day_count, issue, **terms)


def in_quantlib(ql, terms):
    calendar = ql.BespokeCalendar("european-banking")
    calendar.addWeekend(ql.Saturday)
    calendar.addWeekend(ql.Sunday)
    for holiday in ql.TARGET().holidayList(ql.Date(1, 1, 2020), ql.Date(1, 1, 2036)):
        if holiday.month() != 5:
            calendar.addHoliday(holiday)
    issue, maturity, first = map(ql.Date.from_date, (terms.issue_date, terms.maturity, terms.first_coupon))
    rules = (ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, ql.Date.isEndOfMonth(maturity))
    schedule = ql.Schedule(issue, maturity, ql.Period(terms.frequency), ql.NullCalendar(), *rules, first)
    count = {
        "ACT/ACT": ql.ActualActual(ql.ActualActual.ISMA, schedule),
        "ACT/360": ql.Actual360(),
        "ACT/365": ql.Actual365Fixed(),
        "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
        "30E/360": ql.Thirty360(ql.Thirty360.European),
    }[terms.day_count]
    ex_coupon = (ql.Period(terms.ex_days, ql.Days), calendar) if terms.ex_days else ()
    coupons = ([float(terms.coupon) / 100], count, ql.Unadjusted, 100, issue, ql.NullCalendar(), *ex_coupon)
    return ql.FixedRateBond(0, 100, schedule, *coupons), count


@pytest.mark.parametrize("day_count", ["ACT/ACT", "ACT/360", "ACT/365", "30/360", "30E/360"])
def test_random_bonds_agree_with_quantlib(ql, day_count):
    rng = Random(day_count)
    for _ in range(60):
        terms = random_bond(rng, day_count)
        theirs, count = in_quantlib(ql, terms)
        odd = (terms.first_coupon - terms.issue_date).days
        for after in (rng.randint(1, odd), max(odd - rng.randint(0, 9), 1), *rng.sample(range(1, 900), 3)):
            day, price = terms.issue_date + timedelta(days=after), rng.randint(80_000, 115_000) / 1000
            row, when = held_on(terms, day, price), ql.Date.from_date(day)
            assert float(row["accrued"]) == pytest.approx(theirs.accruedAmount(when), abs=1e-11), (terms, day)
            basis = (count, ql.Compounded, terms.frequency)
            rate = theirs.bondYield(ql.BondPrice(price, ql.BondPrice.Clean), *basis, when, 1e-13, 200)
            duration = ql.BondFunctions.duration(theirs, rate, *basis, ql.Duration.Modified, when)
            assert (row["yield"], row["duration"]) == pytest.approx((100 * rate, duration), abs=1e-8), (
                terms,
                day,
            )


def gilts():
    """Each published row with the engine's, and the years that the gilt has to run."""
    folder = shared("cases/gilt-accrued")
    terms = {
        row["id"]: bond(
            row["id"],
            row["coupon"],
            int(row["frequency"]),
            row["day_count"],
            row["issue_date"],
            maturity=row["maturity"],
            ex_days=int(row["ex_days"]),
        )
        for row in csv.DictReader((folder / "bonds.csv").read_text().splitlines())
    }
    for published in csv.DictReader((folder / "published.csv").read_text().splitlines()):
        name, day = published["id"], on(published["settlement"])
        tables = market([terms[name]], [(day, name, published["clean"])], {day: {name: 100}})
        index = BondFormula(replace(formula(tables).rulebook, calendar="XLON"), tables)
        (row,) = index.constituents(index.start().position, day)
        yield published, row, (terms[name].maturity - day).days / 366


def test_published_gilt_figures():
    rows = list(gilts())
    assert len(rows) == 426
    for published, row, _ in rows:
        assert float(row["accrued"]) == pytest.approx(float(published["accrued"]), abs=1e-6), published
    # Shorter gilts are quoted on a money-market convention.
    longer = [(published, row) for published, row, years in rows if years > 1]
    assert len(longer) > 150
    for published, row in longer:
        expected = float(published["yield"]), float(published["modified_duration"])
        assert (row["yield"], row["duration"]) == pytest.approx(expected, abs=1e-6), published
