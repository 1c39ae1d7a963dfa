"""The shipped equity rulebooks, on markets designed around each rule."""

from decimal import Decimal

import pytest

from tests.engine.selection.fixtures import action, chosen, market, propose, quotes, rulebook
from tickdex.engine.errors import InputError
from tickdex.engine.history import closes

US = rulebook(extends="SOLHDLV", start="2024-04-19")  # selects on the 12th
TREND = rulebook(extends="DAEDI", start="2024-07-31")  # selects on the 24th


def names(*spans):
    return [f"S{n:04}" for span in spans for n in span]


def us_market(count, change=lambda n: {}, actions=()):
    """Size and yield fall with the number, and so does volatility: of the top 80, 40 to 79 win."""
    usual = {"type": "common", "country": "US", "exchange": "XNYS", "adv": 2e7}
    cells = {
        name: usual | {"market_cap": 9e9 - n, "forward_yield": 5000 - n, "volatility": 5000 - n} | change(n)
        for n, name in enumerate(names(range(count)))
    }
    return market(cells, [row for name in cells for row in quotes(name, "2024-04-12", [10])], actions)


def test_the_40_calmest_of_the_80_highest_yields():
    assert chosen(propose(US, us_market(300))) == names(range(40, 80))


@pytest.mark.parametrize(
    ("cells", "step"),
    [
        ({"type": "reit", "exchange": "XNAS", "market_cap": 1e9, "adv": 15e6}, None),
        ({"type": "adr"}, "common stock or REIT"),
        ({"country": "IE"}, "US domicile"),
        ({"exchange": "OTCM"}, "US listing"),
        ({"market_cap": None}, "known size"),
        ({"adv": None}, "known liquidity"),
        ({"market_cap": 999_999_999}, "minimum size"),
        ({"adv": 14_999_999.99}, "minimum liquidity"),
        ({"forward_yield": None}, "highest yield"),
        ({"volatility": None}, "lowest volatility"),
    ],
)
def test_each_rule_of_the_us_pool(cells, step):
    removed = propose(US, us_market(210, lambda n: cells if n == 50 else {})).removed
    assert step in removed["S0050"].step if step else "S0050" not in removed


def test_only_the_most_liquid_line_with_a_known_size_stands_for_a_company():
    lines = {50: {"adv": 3e7}, 51: {"adv": 4e7}, 52: {"adv": 5e7, "market_cap": None}}
    proposal = propose(US, us_market(210, lambda n: lines[n] | {"company": "Acme"} if n in lines else {}))
    assert chosen(proposal) == names(range(40, 50), [51], range(53, 82))


def test_only_the_1000_largest_are_screened():
    proposal = propose(US, us_market(1002, lambda n: {"forward_yield": 9999} if n >= 999 else {}))
    assert chosen(proposal) == names(range(40, 79), [999])


@pytest.mark.parametrize(("liquid", "expected"), [(200, range(90, 130)), (199, range(40, 80))])
def test_under_200_eligible_the_200_largest_are_taken(liquid, expected):
    # The 50 largest are illiquid, and count only once the minimums are waived.
    proposal = propose(US, us_market(300, lambda n: {} if 50 <= n < 50 + liquid else {"adv": 1e6}))
    assert chosen(proposal) == names(expected)
    assert ("200 largest instead" in proposal.removed["S0200"].step) == (liquid < 200)


@pytest.mark.parametrize(("count", "is_equal"), [(20, True), (24, True), (25, False)])
def test_a_pool_under_25_is_taken_whole_at_equal_weights(count, is_equal):
    found = propose(US, us_market(count, lambda n: {"adv": 2e7 + n, "forward_yield": n or None})).weights
    assert len(found) == (count if is_equal else 24)
    assert (len(set(found.values())) == 1) == is_equal


def test_a_pool_under_20_is_refused():
    with pytest.raises(InputError, match=r"the pool has only 19, and .* requires 20"):
        propose(US, us_market(19))


def test_the_pool_is_topped_up_to_70_volatilities():
    # 65 of the 80 have one, and 81 has none: 80 and 82 to 85 make up the five.
    proposal = propose(US, us_market(300, lambda n: {"volatility": None} if n < 15 or n == 81 else {}))
    assert chosen(proposal) == names(range(45, 81), range(82, 86))


def test_ties_at_rank_80_and_40_go_to_the_larger_company():
    changes = {80: {"forward_yield": 5000 - 79, "market_cap": 1e10}, 5: {"volatility": 5000 - 40}}
    assert chosen(propose(US, us_market(300, lambda n: changes.get(n, {})))) == names(
        [5], range(41, 79), [80]
    )


def test_weights_follow_value_traded_up_to_10_percent():
    found = propose(US, us_market(300, lambda n: {"adv": {40: 9e9, 41: 2e8, 42: 6e7}.get(n, 2e7)})).weights
    # The other 0.8 is shared as 3 to 37 ones.
    assert [found[name] for name in names(range(40, 44))] == list(
        map(Decimal, ["0.1", "0.1", "0.06", "0.02"])
    )


def test_a_us_name_that_exits_by_the_rebalance_day_is_dropped_and_a_child_does_not_join():
    actions = [
        action("2024-04-19", "S0050", "delisting"),
        action("2024-04-22", "S0051", "delisting"),
        action("2024-04-16", "S0052", "spin_off", other="S0299", new=1, old=9),
    ]
    assert chosen(propose(US, us_market(300, actions=actions))) == names(range(40, 50), range(51, 81))


def trend_market(actions=(), child=(), last="2024-07-31", **tables):
    """Twenty shares that rise by 0.2 down to 0.01 a day, reach 100 on the selection day and stay there."""
    flat = [100] * 5 if last == "2024-07-31" else []
    paths = {
        name: [round(100 - (20 - n) * back / 100, 2) for back in range(259, -1, -1)]
        for n, name in enumerate(names(range(20)))
    }
    paths["SHORT"] = paths["S0000"][1:]
    paths["BROKEN"] = [10] * 230 + [300] * 29 + [100]
    paths["OUTSIDE"] = paths["S0000"]
    prices = [row for name, path in paths.items() for row in quotes(name, last, path + flat)]
    cells = {name: {"currency": "EUR", "universe": name != "OUTSIDE"} for name in paths}
    return market(
        cells | {"CHILD": {}}, [*prices, *child], actions, fx=[("2024-01-02", "EURUSD", 1.25)], **tables
    )


def test_the_15_strongest_intact_uptrends_at_equal_weights():
    proposal = propose(TREND, trend_market())
    assert chosen(proposal) == names(range(15))
    assert {round(weight * 15, 20) for weight in proposal.weights.values()} == {1}
    assert [proposal.removed[name][1:3] for name in ("SHORT", "BROKEN", "OUTSIDE")] == [
        ("trend", None),
        ("trend", "down"),
        ("universe", False),
    ]


def test_the_universe_can_be_dated():
    dated = [("2024-07-24", "OUTSIDE", "universe", True), ("2024-07-01", "S0003", "universe", False)]
    assert chosen(propose(TREND, trend_market(fundamentals=dated))) == [
        "OUTSIDE",
        *names(range(3), range(4, 15)),
    ]


@pytest.mark.parametrize("kind", ["merger", "delisting", "nationalisation", "insolvency"])
def test_a_selected_name_that_exits_gives_its_place_to_the_next_in_rank(kind):
    proposal = propose(TREND, trend_market([action("2024-07-29", "S0003", kind)]))
    assert chosen(proposal) == names(range(3), range(4, 16))
    assert f"exit is the {kind} of 2024-07-29; needed none by 2024-07-31" in str(proposal.removed["S0003"])


def spin_off(when="2024-07-29", **cells):
    return action(when, "S0003", "spin_off", other="CHILD", new=1, old=2, **cells)


def test_a_child_spun_off_before_the_rebalance_shares_its_parents_weight_by_value():
    # Half a child at 62.5 USD is 25 EUR, beside a parent at 100.
    tables = trend_market([spin_off(price=50)], quotes("CHILD", "2024-07-31", [50, 55, 62.5]))
    found = propose(TREND, tables).weights
    assert [round(found[name] * 15, 20) for name in ("S0003", "CHILD", "S0004")] == [
        Decimal("0.8"),
        Decimal("0.2"),
        1,
    ]
    (start,) = closes({"X": TREND}, tables)
    shares = {
        row["id"]: row["shares"] for row in start.formula.constituents(start.close.position, start.close.day)
    }
    assert (len(shares), round(shares["CHILD"] / shares["S0003"], 20)) == (16, Decimal("0.5"))


def test_a_split_after_the_spin_off_changes_the_ratio():
    actions = [spin_off(price=50), action("2024-07-30", "CHILD", "split", new=5, old=1)]
    found = propose(TREND, trend_market(actions, quotes("CHILD", "2024-07-31", [50, 11, 12.5]))).weights
    assert round(found["CHILD"] * 15, 20) == Decimal("0.2")


def test_on_the_selection_day_an_announced_child_is_valued_at_its_terms():
    found = propose(TREND, trend_market([spin_off(price=25)], last="2024-07-24")).weights
    assert [round(found[name] * 15, 20) for name in ("S0003", "CHILD")] == [Decimal("0.9"), Decimal("0.1")]


@pytest.mark.parametrize(
    "actions",
    [
        [spin_off("2024-07-24", price=1)],
        [spin_off("2024-08-01", price=1)],
        [spin_off(price=1, treatment="cash")],
        [spin_off(price=1), action("2024-07-31", "CHILD", "delisting")],
    ],
)
def test_a_child_outside_the_window_or_not_kept_stays_out(actions):
    assert "CHILD" not in chosen(
        propose(TREND, trend_market(actions, quotes("CHILD", "2024-07-31", [1] * 6)))
    )


def test_a_child_with_no_price_at_all_joins_at_0():
    tables = trend_market([spin_off()])
    position = next(closes({"X": TREND}, tables)).close.position
    held = dict(zip(position.ids, zip(position.shares, position.prices, strict=True), strict=True))
    assert held["CHILD"] == (pytest.approx(held["S0003"][0] * spin_off().ratio), 0)


def test_an_entrant_that_never_traded_is_refused():
    with pytest.raises(InputError, match="X on 2024-07-31: CHILD enters the index but has no close"):
        list(closes({"X": TREND}, trend_market([spin_off(price=25)])))
