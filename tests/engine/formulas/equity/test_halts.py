"""A is halted from Tuesday and resumes on Thursday; the index rebalances after Tuesday's close."""

from decimal import Decimal

import pytest

from tests.support.markets import MON, THU, TUE, action, history, levels, market, rulebook, shares, weights

pytestmark = pytest.mark.parametrize("formula", ["divisor", "units"])


def run(formula, before, after):
    """Each day's level, and the members' values in points at the next open."""
    prices = {"A": [10, 99, 99, 20, 20], "B": [10] * 5, "C": [10] * 5}
    actions = [action(TUE, "A", "halt"), action(THU, "A", "resume")]
    days = history(market(prices, {MON: before, TUE: after}, actions), rulebook(formula=formula))
    positions = [day.opening.position for day in days[1:]]
    points = [
        {n: round(v / p.divisor, 20) for n, v in zip(p.ids, p.values(), strict=True)} for p in positions
    ]
    return [day.close.level for day in days], points


def test_a_halted_member_keeps_its_shares_then_takes_its_weight(formula):
    levels, points = run(formula, weights(A=0.5, B=0.5), weights(A=0.2, B=0.2, C=0.6))
    assert levels == [100, 100, 100, 150, 150]
    assert points[1] == {"A": 50, "B": Decimal(50) * 2 / 8, "C": Decimal(50) * 6 / 8}
    assert points[3] == {"A": 30, "B": 30, "C": 90}


def test_a_halted_entrant_waits_with_no_shares(formula):
    levels, points = run(formula, weights(B=1), weights(A=0.4, B=0.6))
    assert levels == [100] * 5
    assert points[1] == {"A": 0, "B": 100}
    assert points[3] == {"A": 40, "B": 60}


def test_a_halted_leaver_stays_until_it_can_be_sold(formula):
    levels, points = run(formula, weights(A=0.5, B=0.5), weights(C=1))
    assert levels == [100, 100, 100, 150, 150]
    assert points[1] == {"A": 50, "C": 50}
    assert points[3] == {"C": 150}


def test_a_halted_name_s_stated_shares_are_a_weight_at_the_rebalance_s_prices(formula):
    _, points = run(formula, weights(A=0.5, B=0.5), shares(A=1, B=3))
    assert points[3]["A"] / (points[3]["A"] + points[3]["B"]) == Decimal(1 * 10) / (1 * 10 + 3 * 10)


@pytest.mark.parametrize(
    ("resumes", "close", "level"),
    [(True, 20, 5 * 20 + 50), (True, None, 5 * 10 + 50), (False, 20, 5 * 10 + 50)],
)
def test_a_name_that_resumes_on_the_day_it_is_frozen_takes_that_day_s_close(formula, resumes, close, level):
    prices = {"A": [10, 99, 99, close, 77], "B": [10] * 5}
    actions = [action(TUE, "A", "halt"), action(THU, "A", "delisting", treatment="freeze")]
    actions += [action(THU, "A", "resume")] * resumes
    found = levels(market(prices, {MON: weights(A=0.5, B=0.5)}, actions), rulebook(formula=formula))
    assert found == [100, 100, 100, level, level]
