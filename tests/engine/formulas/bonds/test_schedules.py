"""Coupon dates, coupons and accrued interest, as visible arithmetic."""

import pytest

from tests.engine.formulas.bonds.fixtures import action, bond, held_on, on, resolved
from tickdex.engine.formulas.bonds.day_counts import DayCount


def coupons(terms, until, *actions):
    return {
        str(p.end): float(p.coupon) for p in resolved(terms, *actions).periods(terms.issue_date, on(until))
    }


@pytest.mark.parametrize(
    ("maturity", "dates"),
    [
        ("2031-02-28", ["2023-08-31", "2024-02-29", "2024-08-31"]),
        ("2032-02-28", ["2023-08-28", "2024-02-28", "2024-08-28"]),
        ("2030-08-30", ["2023-08-30", "2024-02-29", "2024-08-30"]),
        ("2030-04-30", ["2023-10-31", "2024-04-30", "2024-10-31"]),
    ],
)
def test_coupon_dates_run_back_from_maturity_and_keep_to_month_ends(maturity, dates):
    assert list(coupons(bond(issue="2023-06-01", maturity=maturity), "2024-12-31")) == dates


def test_a_perpetuals_coupons_run_forward_from_its_first():
    terms = bond(issue="2023-01-15", maturity=None, first_coupon="2023-09-30")
    assert coupons(terms, "2024-12-31") == {"2023-09-30": 6 * 255 / 360, "2024-03-31": 3, "2024-09-30": 3}
    assert held_on(terms, "2099-04-15")["accrued"] == 6 * 15 / 360


def test_a_perpetual_without_a_first_coupon_pays_in_step_with_its_issue():
    assert coupons(bond(issue="2023-01-15", maturity=None), "2024-01-15") == {
        "2023-07-15": 3,
        "2024-01-15": 3,
    }


@pytest.mark.parametrize(
    ("day_count", "maturity", "day", "accrued"),
    [
        ("ACT/ACT", "2030-06-15", "2024-01-31", 3 * 47 / 183),
        ("ACT/360", "2030-06-15", "2024-01-31", 6 * 47 / 360),
        ("ACT/365", "2030-06-15", "2024-01-31", 6 * 47 / 365),
        ("30/360", "2030-06-15", "2024-01-31", 6 * 46 / 360),
        ("30E/360", "2030-06-15", "2024-01-31", 6 * 45 / 360),
        ("30/360", "2030-06-30", "2024-01-31", 6 * 30 / 360),
        ("30/360", "2030-08-31", "2023-08-30", 6 * 182 / 360),
        ("ACT/ACT", "2030-06-15", "2023-12-15", 0),
    ],
)
def test_accrued_interest_by_day_count(day_count, maturity, day, accrued):
    row = held_on(bond(day_count=day_count, maturity=maturity), day)
    assert float(row["accrued"]) == pytest.approx(accrued, abs=1e-14)


@pytest.mark.parametrize(
    ("day_count", "issue", "first", "second"),
    [
        ("ACT/ACT", "2022-10-31", 3 * 120 / 181, 3),
        ("ACT/ACT", "2022-08-01", 3 * 30 / 184 + 3, 3),
        ("ACT/360", "2022-08-31", 6 * 181 / 360, 6 * 184 / 360),
        ("30/360", "2022-08-31", 3, 3),
        ("30/360", "2022-08-30", 6 * 178 / 360, 3),
    ],
)
def test_the_first_coupon_may_be_short_long_or_regular(day_count, issue, first, second):
    terms = bond(day_count=day_count, issue=issue, first_coupon="2023-02-28", maturity="2030-08-31")
    assert coupons(terms, "2023-08-31") == pytest.approx({"2023-02-28": first, "2023-08-31": second})


def test_nothing_accrues_before_the_issue():
    assert held_on(bond(issue="2024-02-01"), "2024-01-31")["accrued"] == 0


def test_the_ex_date_counts_the_days_of_the_calendar():
    terms = bond(maturity="2030-04-03", ex_days=3)  # Easter 2024 is 29 March to 1 April
    assert float(held_on(terms, "2024-03-26")["accrued"]) == pytest.approx(173 / 60)
    assert float(held_on(terms, "2024-03-27")["accrued"]) == pytest.approx(174 / 60 - 3)


@pytest.mark.parametrize(("day", "december"), [("2021-06-15", 4), ("2021-06-16", 3)])
def test_a_step_up_applies_to_periods_that_begin_on_or_after_it(day, december):
    paid = coupons(bond(), "2022-06-15", action(day, "A", "coupon_change", amount=8))
    assert list(paid.values()) == [3, 3, december, 4]


@pytest.mark.parametrize(
    ("spelling", "meant"),
    [
        ("Actual/Actual (ICMA)", "ACT/ACT"),
        ("act_act", "ACT/ACT"),
        ("Actual/365 Fixed", "ACT/365"),
        ("A/360", "ACT/360"),
        ("30/360 (Bond Basis)", "30/360"),
        ("ISMA-30/360", "30E/360"),
        ("30e/360", "30E/360"),
        ("ACT/ACT ISDA", None),
        ("30E/360 ISDA", None),
        ("30/360 US", None),
    ],
)
def test_spellings_of_day_counts(spelling, meant):
    assert DayCount.named(spelling) == (meant and DayCount(meant))
