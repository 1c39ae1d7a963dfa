"""Bad terms, actions and compositions are refused with their place and cause."""

import pytest

from tests.engine.formulas.bonds.fixtures import action, bond, last_day, market
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.bonds import check_bonds

START = "2023-06-15"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"day_count": "ACT/356"}, "unknown day count 'ACT/356'. Did you mean 'ACT/365'"),
        ({"frequency": 5}, "frequency of 5"),
        ({"frequency": 0}, "a coupon but a frequency of 0"),
        ({"coupon": -1}, "coupon of -1"),
        ({"ex_days": -1}, "-1 ex_days"),
        ({"ex_days": 30, "frequency": 12}, "30 ex_days"),
        ({"coupon": 0, "frequency": 0, "maturity": None}, "neither coupons nor a maturity"),
        ({"maturity": "2020-06-15"}, "not after its issue"),
        ({"maturity": "9999-12-31"}, "a perpetual's maturity is left empty"),
        ({"first_coupon": "2020-06-15"}, "not after its issue"),
        ({"first_coupon": "2030-12-15"}, "after it matures"),
        ({"first_coupon": "2021-01-15"}, "the nearest are 2020-12-15 and 2021-06-15"),
    ],
)
def test_bad_terms_are_listed_and_refused_only_when_used(terms, message):
    bonds, prices = [bond(**terms), bond("B")], [(START, "A", 98), (START, "B", 98)]
    (problem,) = check_bonds(market(bonds))
    assert str(problem).startswith("bonds.csv:2: the bond A ")
    assert message in str(problem)
    with pytest.raises(InputError, match=message):
        last_day(market(bonds, prices, {START: {"A": 100}}), START)
    assert last_day(market(bonds, prices, {START: {"B": 100}}), START).close.level == 1000


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (action("2023-06-16", "A", "exchange", "Z", amount=90), "0.9 is 90%"),
        (action("2023-06-16", "A", "exchange", "Q", amount=1), "'Q', which is not a bond"),
        (action("2023-06-16", "Z", "coupon_change", amount=1), "pays no coupons"),
    ],
)
def test_bad_actions_are_listed_and_refused(row, message):
    bonds, prices = [bond(), bond("Z", 0, 0)], [(START, "A", 98), (START, "Z", 70)]
    tables = market(bonds, prices, {START: {"A": 100, "Z": 100}}, [row])
    (problem,) = check_bonds(tables)
    assert message in str(problem)
    with pytest.raises(InputError, match=f"actions.csv:2: .*{message}"):
        last_day(tables, "2023-06-16")


def test_a_bond_action_on_something_else_is_listed():
    (problem,) = check_bonds(market([bond()], actions=[action(START, "Q", "flat")]))
    assert "is not on a bond" in problem.cause


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"Q": 100}, "'Q' is not in the bonds table"),
        ({"UNPRICED": 100}, "the entrant UNPRICED has no price on or before 2023-06-16"),
        ({"MATURED": 100}, "repaid on 2023-06-15"),
        ({"CALLED": 100}, "called on 2023-06-16"),
        ({"A": 0}, "worth nothing"),
        ({}, "worth nothing"),
    ],
)
def test_an_impossible_composition_is_refused(members, message):
    bonds = [bond(), bond("UNPRICED"), bond("MATURED", maturity=START), bond("CALLED")]
    prices = [(START, name, 98) for name in ("A", "MATURED", "CALLED")]
    compositions = {START: {"A": 100, "CALLED": 100}, "2023-06-16": members}
    tables = market(bonds, prices, compositions, [action("2023-06-16", "CALLED", "call", price=100)])
    with pytest.raises(InputError, match=f"X on 2023-06-16: .*{message}"):
        last_day(tables, "2023-06-19")


def test_shares_are_refused():
    with pytest.raises(InputError, match="cannot hold shares"):
        last_day(market([bond()], [(START, "A", 98)], {START: {"A": 100}}, by="shares"), START)


def test_a_defaulted_entrant_is_held_with_a_warning(caplog):
    tables = market([bond()], [(START, "A", 30)], {START: {"A": 100}}, [action("2023-01-10", "A", "default")])
    assert last_day(tables, "2023-06-16").close.position.lots.ids == ("A",)
    assert "defaulted on 2023-01-10" in caplog.text


def test_a_bond_worth_less_than_nothing_cannot_be_given_a_weight():
    tables = market([bond(ex_days=10)], [("2023-06-05", "A", 0.1)], {"2023-06-05": {"A": 1}}, by="weight")
    with pytest.raises(InputError, match="no amount of A has a weight"):
        last_day(tables, "2023-06-05")
