"""A and B are each half of an index of 100, at 50 and 25. On Tuesday B stays, and A closes at 40."""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import pytest

from tests.support.markets import (
    MON,
    THU,
    TUE,
    WED,
    action,
    history,
    levels,
    market,
    rulebook,
    shares,
    weights,
)
from tickdex.engine.errors import InputError
from tickdex.engine.market import Fundamentals

HALVES = {MON: weights(A=0.5, B=0.5)}
NET = {"return_type": "net", "withholding": {"DE": "0.25"}}
GROSS = {"return_type": "gross"}
F = Fraction


def tuesday(formula, kind, terms, keys):
    prices = {"A": [50, 40], "B": [25, 25], "K": [12, 15], "NEW": [None, 15], "US": [15, 15]}
    tables = market(
        prices, HALVES, [action(TUE, "A", kind, **terms)], {"EURUSD": [1.25, 1.25]}, {"US": "USD"}
    )
    return levels(tables, rulebook(formula=formula, **keys))[1]


def same(level, expected):
    return abs(Fraction(level) - expected) <= Fraction(1, 2_000_000)


# With 1 share of A and 2 of B: p*, and a divisor index's shares of A afterwards.
ADJUSTMENTS = [
    ("dividend", {"amount": 4}, {}, 50, 1),
    ("dividend", {"amount": 4}, GROSS, 50 - 4, 1),
    ("dividend", {"amount": 4}, NET, 50 - 4 * F(3, 4), 1),
    ("dividend", {"amount": 4}, {"return_type": "net", "withholding": {"default": "0.5"}}, 50 - 2, 1),
    ("dividend", {"amount": 5, "currency": "USD"}, GROSS, 50 - 5 / F(5, 4), 1),
    ("special_dividend", {"amount": 4}, {}, 50 - 4, 1),
    ("special_dividend", {"amount": 4}, {"withholding": {"DE": "0.25"}}, 50 - 3, 1),
    ("special_dividend", {"amount": 4}, NET | GROSS, 50 - 4, 1),
    ("other_stock", {"new": 1, "old": 3, "other": "K"}, NET, 50 - F(12, 3), 1),
    ("other_stock", {"new": 1, "old": 3, "other": "US"}, {}, 50 - 15 / F(5, 4) / 3, 1),
    ("other_stock", {"new": 1, "old": 3, "other": "K", "price": 9}, {}, 50 - 3, 1),
    ("rights", {"new": 1, "old": 4, "price": 30}, {}, (50 + F(30, 4)) / F(5, 4), F(5, 4)),
    ("rights", {"new": 1, "old": 4, "price": 50}, {}, 50, 1),
    ("buyback", {"new": 1, "old": 10, "price": 59}, {}, (50 - F(59, 10)) / F(9, 10), F(9, 10)),
    ("buyback", {"new": 1, "old": 10, "price": 50}, {}, 50, 1),
    ("buyback", {"new": 1, "old": 10, "price": 59}, {"actions": {"buyback": "ignore"}}, 50, 1),
    ("buyback", {"new": 1, "old": 10, "price": 59, "treatment": "ignore"}, {}, 50, 1),
    ("split", {"new": 7, "old": 1}, {}, F(50, 7), 7),
    ("split", {"new": 1, "old": 3}, {}, 150, F(1, 3)),
    ("stock_dividend", {"new": 1, "old": 20}, {}, 50 / F(21, 20), F(21, 20)),
    ("spin_off", {"new": 1, "old": 2, "other": "K"}, {"actions": {"spin_off": "cash"}}, 50 - 6, 1),
    ("takeover_bid", {"price": 70}, {}, 50, 1),
]


@pytest.mark.parametrize(("kind", "terms", "keys", "theoretical", "count"), ADJUSTMENTS)
def test_adjustments(kind, terms, keys, theoretical, count):
    divisor = (count * theoretical + 50) / F(100)
    assert same(tuesday("divisor", kind, terms, keys), (count * 40 + 50) / divisor)
    assert same(tuesday("units", kind, terms, keys), F(50) / theoretical * 40 + 50)
    price_weighted = tuesday("divisor", kind, terms, keys | {"price_weighted": True})
    assert same(price_weighted, (40 + 50) / (F(theoretical + 50) / 100))


def test_the_dividend_disadvantage_is_for_units_only():
    terms = {"new": 1, "old": 4, "price": 30, "amount": 5}
    assert same(tuesday("units", "rights", terms, {}), 50 / ((50 + F(35, 4)) / F(5, 4)) * 40 + 50)
    assert same(tuesday("divisor", "rights", terms, {}), 100 / ((50 + F(30, 4) + 50) / 100))


FREEZE, HOLD = {"actions": {"removal": "freeze"}}, {"actions": {"insolvency": "hold"}}
EVENTS = [
    ("spin_off", {"new": 1, "old": 2, "other": "K"}, {}, 40 + F(15, 2) + 50),
    ("spin_off", {"new": 1, "old": 2, "other": "NEW"}, {}, 40 + F(15, 2) + 50),
    ("spin_off", {"new": 1, "old": 2, "other": "B"}, {}, 40 + F(25, 2) + 50),
    ("delisting", {}, {}, 100),
    ("nationalisation", {"price": 20}, {}, 20 + 50),
    ("insolvency", {"price": 0}, {}, 50),
    ("insolvency", {}, HOLD, 40 + 50),
    ("merger", {"amount": 60}, {}, 60 + 50),
    ("merger", {"amount": 10, "new": 3, "old": 1, "other": "K"}, {}, 10 + 3 * 12 + 50),
    ("merger", {"amount": 10, "new": 3, "old": 2, "other": "B"}, {}, 10 + F(3, 2) * 25 + 50),
    ("merger", {"amount": 10, "new": 3, "old": 1, "other": "K", "price": 55}, {}, 55 + 50),
    ("delisting", {}, FREEZE, 40 + 50),  # the quote of the action's own day still counts
    ("merger", {"price": 55}, FREEZE, 55 + 50),
    ("delisting", {"treatment": "reinvest"}, FREEZE, 100),
    ("merger", {"price": 55, "treatment": "freeze"}, {}, 55 + 50),
    ("insolvency", {"treatment": "remove"}, FREEZE, 40 + 50),
    ("halt", {}, {}, 100),
]


@pytest.mark.parametrize("formula", ["divisor", "units"])
@pytest.mark.parametrize(("kind", "terms", "keys", "level"), EVENTS)
def test_spin_offs_and_exits(formula, kind, terms, keys, level):
    assert same(tuesday(formula, kind, terms, keys), level)


@pytest.mark.parametrize(("merger", "level"), [("shares", 4 * 30 + 50), ("cash", 150 * F(110, 100))])
def test_a_merger_into_a_member_pays_in_its_shares_or_in_cash(merger, level):
    prices = {"A": [50], "B": [25, 30], "C": [50, 50]}
    tables = market(
        prices, {MON: shares(A=1, B=2, C=1)}, [action(TUE, "A", "merger", new=2, old=1, other="B")]
    )
    assert levels(tables, rulebook(start_level=150, actions={"merger": merger}))[1] == level


def test_a_one_day_child_leaves_after_its_first_close():
    prices = {"A": [50, 40, 40, 40], "B": [25] * 4, "K": [None, None, 30, 99]}
    tables = market(prices, HALVES, [action(TUE, "A", "spin_off", new=1, old=2, other="K", price=20)])
    assert levels(tables, rulebook(actions={"spin_off": "one_day"})) == [100, 40 + 10 + 50, 105, 105]


def test_a_frozen_member_is_deaf_until_the_next_composition():
    actions = [action(TUE, "A", "delisting"), action(WED, "A", "split", new=2, old=1)]
    tables = market({"A": [50, 40, 7, 7], "B": [25, 25, 25, 50]}, HALVES | {WED: weights(B=1)}, actions)
    assert levels(tables, rulebook(**FREEZE)) == [100, 90, 90, 180]


def test_an_insolvent_member_counts_at_the_insolvent_price_on_a_day_without_a_close():
    tables = market({"A": [50, None, 3, None], "B": [25] * 4}, HALVES, [action(TUE, "A", "insolvency")])
    rules = rulebook(actions={"insolvency": "hold", "insolvent_price": "0.0001"})
    assert levels(tables, rules) == [100, Decimal("50.0001"), 53, Decimal("50.0001")]


def test_a_theoretical_price_is_carried_until_a_quote_from_the_ex_date_on():
    tables = market(
        {"A": [50, None, None, 26], "B": [25] * 4}, HALVES, [action(TUE, "A", "split", new=2, old=1)]
    )
    assert levels(tables, rulebook()) == [100, 100, 100, 2 * 26 + 50]


def test_cash_is_per_share_before_a_split_of_the_same_day():
    actions = [action(TUE, "A", "split", new=2, old=1), action(TUE, "A", "dividend", amount=10)]
    tables = market({"A": [50, (50 - 10) / 2], "B": [25, 25]}, HALVES, actions)
    assert levels(tables, rulebook(**GROSS)) == [100, 100]


def test_an_action_for_one_index_replaces_the_general_one():
    actions = [action(TUE, "A", "delisting", price=10), action(TUE, "A", "delisting", price=30, index="Y")]
    tables = market({"A": [50], "B": [25, 25]}, HALVES, actions)
    assert [levels(tables, rulebook(id=name))[1] for name in "XY"] == [60, 80]


@pytest.mark.parametrize("formula", ["divisor", "units"])
def test_each_calendar_day_is_charged_once_across_a_rebalance_too(formula):
    tables = market({"A": [50] * 6, "B": [25] * 6}, HALVES | {THU: weights(B=1)})
    day, weekend = 1 - F(365, 10_000) / 365, 1 - F(365, 10_000) * 3 / 365
    assert same(levels(tables, rulebook(formula=formula, fee={"rate": "0.0365"}))[-1], 100 * day**4 * weekend)


def test_divisor_and_units_are_rounded_once_after_the_whole_roll():
    tables = market({"A": [30, 30]}, {MON: weights(A=1)}, [action(TUE, "A", "split", new=1, old=3)])
    opening = history(tables, rulebook(formula="units", fee={"rate": "0.365"}, rounding={"units": 4}))[
        1
    ].opening
    assert opening.position.shares == (Decimal("1.1100"),)  # 3.3333 / 3 × 0.999 = 1.1099889
    opening = history(tables, rulebook(fee={"rate": "0.01"}, rounding={"divisor": 6}))[1].opening
    assert opening.position.divisor == Decimal("1000027.398011")  # 1,000,000 / (1 − 0.01/365)


@pytest.mark.parametrize(
    ("kind", "terms", "keys", "message"),
    [
        (
            "dividend",
            {"amount": 50},
            GROSS,
            "X on 2024-06-03: the dividend of A on 2024-06-04 is not below the price",
        ),
        ("dividend", {"amount": 1}, {"return_type": "net"}, "needs a withholding rate for DE"),
        ("other_stock", {"new": 1, "old": 1, "other": "NEW"}, {}, "cannot value NEW"),
        ("spin_off", {"new": 5, "old": 1, "other": "K"}, {}, "takes the price from 50.0 to -10"),
        ("spin_off", {"new": 1, "old": 1, "other": "NOBODY"}, {}, "unknown instrument 'NOBODY'"),
        ("split", {"new": 2}, {}, "has no old"),
        ("divdend", {}, {}, "Did you mean 'dividend'"),
        ("call", {"price": 100}, {}, "is an action of a bond"),
    ],
)
def test_refusals(kind, terms, keys, message):
    with pytest.raises(InputError, match=message):
        tuesday("divisor", kind, terms, keys)


def test_an_index_ends_when_its_last_member_leaves(caplog):
    assert levels(
        market({"A": [1, 1]}, {MON: weights(A=1)}, [action(TUE, "A", "delisting")]), rulebook()
    ) == [100]
    assert "X ends with its close of 2024-06-03: its last member, A, leaves" in caplog.text


def test_a_merger_outranks_the_delisting_that_comes_with_it():
    actions = [action(TUE, "A", "delisting"), action(TUE, "A", "merger", amount=65)]
    assert levels(market({"A": [50], "B": [25, 25]}, HALVES, actions), rulebook())[1] == 65 + 50


def test_withholding_follows_a_change_of_country():
    tables = market({"A": [50, 40], "B": [25, 25]}, HALVES, [action(TUE, "A", "dividend", amount=10)])
    tables = replace(tables, fundamentals=Fundamentals({"country": {"A": ([MON], ["GB"])}}))
    assert levels(tables, rulebook(return_type="net", withholding={"DE": "0.25", "GB": 0}))[1] == 100


def test_the_closes_of_a_halted_member_count_again_once_it_is_insolvent():
    actions = [action(TUE, "A", "halt"), action(WED, "A", "insolvency")]
    assert levels(market({"A": [50, 9, 5], "B": [25] * 3}, HALVES, actions), rulebook(**HOLD)) == [
        100,
        100,
        55,
    ]


def test_an_entrant_whose_close_is_older_than_its_split_gets_a_warning(caplog):
    actions = [action(TUE, "B", "split", new=2, old=1)]
    levels(market({"A": [50] * 3, "B": [25]}, {MON: weights(A=1), TUE: weights(B=1)}, actions), rulebook())
    assert "B enters on 2024-06-04 at its close of 2024-06-03" in caplog.text
