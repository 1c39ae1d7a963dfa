"""Conversions, resets, phases and the other events that must leave the level where it is."""

import random
from decimal import Decimal
from itertools import pairwise

import pytest

from tests.support.markets import MON, THU, TUE, WED, WEEK, action, history, levels, market, rulebook, weights
from tickdex.engine.errors import InputError

RESET = {"schedule": {"day": "every day"}, "weighting": {"by": "supplied"}}
NET = {"return_type": "net", "withholding": {"default": Decimal("0.25")}}


def opening_weights(day):
    rows = day.formula.constituents(day.opening.position, day.opening.previous_day)
    return {row["id"]: round(float(row["weight"]), 9) for row in rows}


@pytest.mark.parametrize("formula", ["divisor", "units"])
@pytest.mark.parametrize(
    ("event", "prices", "level"),
    [
        (action(TUE, "A", "return_of_capital", amount=10), {"A": [100, 90]}, 100),
        (action(TUE, "A", "dividend", amount=10, withholding=Decimal(0)), {"A": [100, 90]}, 100),
        # One share becomes two at 4,000 pence, which are worth 50 euros each.
        (action(TUE, "A", "conversion", new=2, old=1, other="N"), {"A": [100], "N": [None, 4400]}, 105),
        (action(TUE, "A", "conversion", currency="GBP"), {"A": [100, 88]}, 105),
        (action(TUE, "A", "share_change", new=3, old=1), {"A": [100, 120]}, 75 * 1.2 + 25),
    ],
)
def test_an_event(formula, event, prices, level):
    tables = market(
        prices | {"B": [50, 50]}, {MON: weights(A=0.5, B=0.5)}, [event], {"GBPEUR": [1.25]}, {"N": "GBp"}
    )
    assert levels(tables, rulebook(formula=formula, **NET))[-1] == level


def test_a_bid_freezes_a_member_until_the_merger():
    events = [action(TUE, "A", "takeover_bid"), action(THU, "A", "merger", amount=130)]
    tables = market({"A": [100, 110, 125], "B": [50] * 4}, {MON: weights(A=0.5, B=0.5)}, events)
    assert levels(tables, rulebook(actions={"takeover_bid": "freeze"})) == [100, 105, 105, 115]


def test_a_reset_gives_a_successor_its_forerunners_weight_and_drops_a_child():
    events = [
        action(TUE, "A", "conversion", new=1, old=1, other="N"),
        action(TUE, "B", "spin_off", new=1, old=1, other="K", price=10),
    ]
    prices = {"A": [100], "N": [None, 150, 150, 150], "B": [50, 40, 80, 80], "K": [None, 10]}
    days = history(market(prices, {MON: weights(A=0.7, B=0.3)}, events), rulebook(**RESET))
    assert [opening_weights(day) for day in days[2:]] == [{"N": 0.7, "B": 0.3}] * 2


def test_a_phase_goes_a_share_of_the_way_at_each_close_and_a_leaver_leaves_its_target():
    compositions = {MON: weights(A=1), TUE: weights(B=0.5, C=0.5)}
    tables = market(dict.fromkeys("ABC", [10] * 6), compositions, [action(THU, "C", "delisting")])
    days = history(tables, rulebook(schedule={"day": "last friday", "phase": 4}))
    assert [opening_weights(day) for day in days[2:]] == [
        {"A": 0.75, "B": 0.125, "C": 0.125},
        {"A": round(2 / 3, 9), "B": round(1 / 3, 9)},  # 0.5, 0.25 and 0.25, and C's is spread
        {"A": round(1 / 3, 9), "B": round(2 / 3, 9)},
        {"B": 1},
    ]


def test_a_currency_that_does_not_change_is_refused():
    tables = market({"A": [1, 1]}, {MON: weights(A=1)}, [action(TUE, "A", "conversion", currency="EUR")])
    with pytest.raises(InputError, match="Keep its first currency"):
        levels(tables, rulebook())


@pytest.mark.parametrize("seed", range(30))
def test_no_event_reset_or_phase_moves_the_level_and_a_stored_position_is_whole(seed):
    draw = random.Random(seed)
    prices = {name: [round(draw.uniform(20, 200), 2) for _ in WEEK] for name in "ABCDN"}
    kinds = [
        ("return_of_capital", {"amount": 3}),
        ("conversion", {"new": 3, "old": 7, "other": "N"}),
        ("conversion", {"new": 1, "old": 2, "other": "D"}),
        ("conversion", {"currency": "USD"}),
        ("share_change", {"new": 11, "old": 10}),
        ("takeover_bid", {}),
    ]
    events = [
        action(draw.choice(WEEK[1:]), name, kind, **terms)
        for name, (kind, terms) in zip("ABC", draw.sample(kinds, 3), strict=True)
    ]
    compositions = {MON: weights(A=0.4, B=0.3, C=0.2, D=0.1), draw.choice([TUE, WED]): weights(C=0.5, D=0.5)}
    review = draw.choice([RESET, {"schedule": {"day": "last friday", "phase": 3}}])
    formula = draw.choice([{"formula": "units"}, {}, {"price_weighted": True}])
    tables = market(prices, compositions, events, {"EURUSD": [1.1, 1.2, 1.15]}, {"N": "USD"})
    days = history(tables, rulebook(actions={"takeover_bid": "freeze"}, **review, **formula))
    for before, day in pairwise(days):
        own = day.formula
        assert abs(own.value(day.opening.position) - own.value(before.close.position)) < 1e-40
        stored = type(before.close)(
            before.close.day, before.close.level, own.load(own.dump(before.close.position))
        )
        assert own.dump(own.roll(stored, day.close.day).position) == own.dump(day.opening.position)
