"""The index and each action, on a bond that pays 3 on 15 June and 15 December and accrues 1/60 a day.

15 June 2023 is a Thursday, and 15 June 2024 a Saturday. Amounts are 100, so cash reads as a price.
"""

from decimal import Decimal

import pytest

from tests.engine.formulas.bonds.fixtures import action, bond, formula, last_day, market, on
from tickdex.engine.errors import InputError


def single(start, *actions, prices=(), **terms):
    return market([bond(**terms)], [(start, "A", 98), *prices], {start: {"A": 100}}, actions)


def pair(compositions, *actions, prices=(), **terms_of_b):
    start = min(compositions)
    rows = [(start, "A", 98, 99), (start, "B", 80, 81), *prices]
    return market([bond(), bond("B", **terms_of_b)], rows, compositions, actions)


def value(tables, until, return_type="gross", **places):
    return pytest.approx(
        float(last_day(tables, until, return_type, **places).close.position.value), abs=1e-10
    )


def cash(tables, until, return_type="gross"):
    return pytest.approx(float(last_day(tables, until, return_type).close.position.cash), abs=1e-12)


def test_total_return_counts_accrued_and_coupons_and_price_return_neither():
    tables = single("2023-06-12", prices=[("2023-06-16", "A", 99)])
    assert value(tables, "2023-06-19") == 1000 * (99 + 4 / 60 + 3) / (98 + 177 / 60)
    assert value(tables, "2023-06-19", "price") == 1000 * 99 / 98


def test_a_weekends_coupon_is_paid_on_monday():
    assert cash(single("2024-06-12"), "2024-06-14") == 0
    assert cash(single("2024-06-12"), "2024-06-17") == 3


def test_bonds_weigh_by_market_value():
    day = last_day(pair({"2023-06-15": {"A": 100, "B": 300}}), "2023-06-15")
    rows = day.formula.constituents(day.close.position, day.close.day)
    assert [float(row["weight"]) for row in rows] == pytest.approx([98 / 338, 240 / 338])


def test_a_composition_reinvests_cash_and_buys_entrants_at_the_ask():
    tables = pair({"2023-06-14": {"A": 100}, "2023-06-15": {"A": 200, "B": 100}})
    level = 1000 * (98 + 3) / (98 + 179 / 60)
    assert value(tables, "2023-06-16") == level * (2 * 98 + 80 + 3 / 60) / (2 * 98 + 81)
    assert cash(tables, "2023-06-16") == 0


def test_an_entrant_whose_latest_bid_has_no_ask_comes_at_that_bid(caplog):
    tables = pair({"2023-06-14": {"A": 100}, "2023-06-15": {"B": 100}}, prices=[("2023-06-15", "B", 70)])
    assert last_day(tables, "2023-06-16").close.position.base == 70
    assert "entering at the bid on 2023-06-15, with no ask: B" in caplog.text


def test_weights_are_shares_of_the_base():
    prices = [("2023-06-15", "A", 98), ("2023-06-15", "B", 80), ("2023-06-16", "B", 88)]
    tables = market([bond(), bond("B")], prices, {"2023-06-15": {"A": 0.75, "B": 0.25}}, by="weight")
    assert value(tables, "2023-06-16", "price") == 750 + 250 * 1.1


@pytest.mark.parametrize(("entry", "paid"), [("2023-06-07", 3), ("2023-06-08", 0)])
def test_only_a_bond_held_before_the_ex_date_gets_the_coupon(entry, paid):
    compositions = {"2023-06-01": {"A": 100}, entry: {"B": 100}, "2023-06-12": {"B": 100}}
    tables = pair(compositions, ex_days=5)
    assert float(last_day(tables, "2023-06-13").close.position.base) == pytest.approx(
        80 + 177 / 60 - 3 + paid
    )
    assert cash(tables, "2023-06-15") == paid


@pytest.mark.parametrize(
    ("start", "called", "gross"),
    [
        ("2024-06-03", "2024-06-05", 101 + 170 / 60),
        ("2024-06-03", "2024-06-09", 101 + 174 / 60),  # a Sunday
        ("2024-06-03", "2024-06-12", 101 + (177 / 60 - 3) + 3),  # ex-dividend, with CPAdj
        ("2024-06-11", "2024-06-12", 101 + (177 / 60 - 3)),
        ("2024-06-03", "2024-06-15", 101 + 3),  # the coupon date
        ("2024-06-11", "2024-06-15", 101),
        ("2024-06-03", "2024-06-16", 101 + 3 + 1 / 60),
    ],
)
def test_a_call_pays_its_price_and_the_interest_of_its_own_date(start, called, gross):
    tables = single(start, action(called, "A", "call", price=101), ex_days=5)
    assert cash(tables, "2024-06-18") == gross
    assert cash(tables, "2024-06-18", "price") == 101


@pytest.mark.parametrize(("day", "paid"), [("2024-06-14", 0), ("2024-06-15", 0), ("2024-06-16", 3)])
def test_a_flat_bond_stays_without_interest(day, paid):
    tables = single("2024-06-03", action(day, "A", "flat"), ex_days=5)
    assert value(tables, "2024-06-20") == 1000 * (98 + paid) / (98 + 168 / 60)


def test_a_bond_that_went_flat_before_it_entered_is_flat():
    assert value(single("2024-06-03", action("2024-01-10", "A", "flat")), "2024-06-20") == 1000


@pytest.mark.parametrize(
    ("day", "paid"), [("2024-06-14", 60), ("2024-06-15", 60), ("2024-06-16", 60 + 3), ("2024-06-17", 40 + 3)]
)
def test_a_default_pays_the_latest_bid_by_its_date_and_only_earlier_coupons(day, paid):
    prices = [("2024-06-14", "A", 60), ("2024-06-17", "A", 40)]
    assert cash(single("2024-06-03", action(day, "A", "default"), prices=prices), "2024-06-18") == paid


def test_a_default_takes_a_bid_that_arrives_after_the_roll():
    defaults = action("2024-06-04", "A", "default")
    overnight = formula(single("2024-06-03", defaults))
    opening = overnight.roll(overnight.start(), on("2024-06-04"))
    assert overnight.required_prices(opening) == ["A"]
    evening = formula(single("2024-06-03", defaults, prices=[("2024-06-04", "A", 35)]))
    assert evening.close(opening, {}).position.cash == 35
    traded = overnight.close(opening, {"A": 36.0})
    assert (traded.position.cash, traded.last_trades) == (98, {})  # the last bid, never a trade


@pytest.mark.parametrize(
    ("actions", "paid"),
    [
        ([], 103),
        ([action("2024-06-15", "A", "call", price=101)], 104),
        ([action("2024-06-15", "A", "default")], 98),
        ([action("2024-06-16", "A", "default")], 103),
        ([action("2024-06-10", "A", "flat")], 100),
    ],
)
def test_maturity_pays_par_and_the_last_coupon(actions, paid):
    tables = single("2024-06-03", *actions, maturity="2024-06-15")
    assert cash(tables, "2024-06-19") == paid
    day = last_day(tables, "2024-06-17")
    assert day.formula.members(day.close.position) == day.formula.required_prices(day.opening) == []
    assert day.formula.figures(day.close.position, day.close.day)["yield"] is None


def test_an_exchange_keeps_the_market_value_and_comes_before_the_coupon():
    swap = action("2023-06-15", "A", "exchange", "B", amount=0.8)
    tables = pair({"2023-06-14": {"A": 100}}, swap, prices=[("2023-06-15", "B", 82)], coupon=12, ex_days=5)
    assert value(tables, "2023-06-15") == 1000 * 82 / (80 + 179 / 30 - 6)
    assert value(tables, "2023-06-15", "price") == 1000 * 82 / 80


def test_an_exchange_of_three_quarters_changes_nothing():
    tables = pair({"2023-06-15": {"A": 100}}, action("2023-06-16", "A", "exchange", "B", amount=0.75))
    day = last_day(tables, "2023-06-16")
    assert day.formula.members(day.close.position) == ["A"]
    assert "ignored" in day.opening.steps[0].note


def test_a_bond_received_in_an_exchange_is_no_entrant_at_the_next_composition():
    swap = action("2023-06-16", "A", "exchange", "B", amount=1)
    tables = pair({"2023-06-15": {"A": 100}, "2023-06-21": {"B": 100}}, swap)
    assert last_day(tables, "2023-06-22").close.position.base == 80 + Decimal(6) / 60


def test_an_exchange_into_an_ex_dividend_member_earns_no_second_coupon():
    swap = action("2023-06-13", "A", "exchange", "B", amount=1)
    tables = pair({"2023-06-01": {"A": 100, "B": 100}}, swap, ex_days=5)
    day = last_day(tables, "2023-06-15")
    (row,) = day.formula.constituents(day.close.position, day.close.day)
    assert float(row["amount"]) == pytest.approx(100 + 100 * (98 + 177 / 60) / (80 + 177 / 60 - 3))
    assert day.close.position.cash == 3


def test_an_exchange_into_a_bond_without_a_bid_needs_a_price():
    def tables(**price):
        swap = action("2023-06-16", "A", "exchange", "B", amount=1, **price)
        prices = [("2023-06-15", "A", 98), ("2023-06-20", "B", 55)]
        return market([bond(), bond("B", issue="2023-06-16")], prices, {"2023-06-15": {"A": 100}}, [swap])

    assert value(tables(price=50), "2023-06-19") == 1000 * (50 + 3 / 60) / 50
    assert value(tables(price=50), "2023-06-20") == 1000 * (55 + 4 / 60) / 50
    with pytest.raises(InputError, match=r"actions.csv:2: .* B, which has no bid by 2023-06-15"):
        last_day(tables(), "2023-06-16")


def test_an_action_for_another_index_or_for_shares_changes_nothing(caplog):
    actions = action("2023-06-16", "A", "call", price=101, index="Y"), action("2023-06-16", "A", "delisting")
    assert value(single("2023-06-15", *actions), "2023-06-16") == 1000 * (98 + 1 / 60) / 98
    assert "the delisting of A on 2023-06-16 is ignored" in caplog.text


def test_a_foreign_bond_is_converted_and_its_cash_stays_at_the_rate_of_payment():
    fx = [("2023-06-14", "EURUSD", 1.25), ("2023-06-15", "EURUSD", 1.2), ("2023-06-16", "EURUSD", 1.1)]
    tables = market([bond(currency="USD")], [("2023-06-14", "A", 98)], {"2023-06-14": {"A": 100}}, fx=fx)
    base = (98 + 179 / 60) / 1.25
    assert value(tables, "2023-06-16") == 1000 * ((98 + 1 / 60) / 1.1 + 3 / 1.2) / base
    assert value(tables, "2023-06-16", fx=2) == 1000 * ((98 + 1 / 60) * 0.91 + 3 * 0.83) / base
    day = last_day(tables, "2023-06-16")
    assert day.formula.pairs(day.opening) == ["EURUSD"]


@pytest.mark.parametrize(
    ("bid", "level"), [(100.000005, "1000.0001"), (97.647645, "976.4765"), (100.0000049999, "1000.0000")]
)
def test_a_tie_rounds_up(bid, level):
    prices = [("2023-06-15", "A", 100), ("2023-06-16", "A", bid)]
    tables = market([bond()], prices, {"2023-06-15": {"A": 700_000_001}})
    assert str(last_day(tables, "2023-06-16", "price").close.level) == level


def test_quotes_are_rounded_if_the_rulebook_says_so():
    tables = single("2023-06-15", prices=[("2023-06-16", "A", 99.005)])
    assert value(tables, "2023-06-16", "price", price=2) == 1000 * 99.01 / 98


def test_a_missing_bid_is_carried_and_no_trade_stands_in():
    index = formula(pair({"2023-06-15": {"A": 100, "B": 100}}, prices=[("2023-06-16", "A", 97)]), "price")
    friday = index.close(index.roll(index.start(), on("2023-06-16")), {"A": 1.0, "B": 82.0})
    sources = [row["source"] for row in index.constituents(friday.position, friday.day)]
    assert (friday.last_trades, sources) == ({}, ["close", "carried"])


def test_the_steps_of_a_day():
    called = action("2023-06-15", "B", "call", price=101)
    tables = pair({"2023-06-14": {"A": 100, "B": 100}}, called, prices=[("2023-06-15", "A", 99)])
    day, points = last_day(tables, "2023-06-15"), 1000 / (178 + 2 * 179 / 60)
    steps = day.formula.moves(day.opening, day.close)
    assert [(step.id, step.kind, float(step.points) / points) for step in steps] == [
        ("A", "price", pytest.approx(1)),
        ("A", "accrued", pytest.approx(-179 / 60)),
        ("A", "cash", pytest.approx(3)),
        ("B", "cash", pytest.approx(3)),
        ("B", "action", pytest.approx(101 - 80 - 179 / 60)),
    ]
    assert day.opening.steps == ()
