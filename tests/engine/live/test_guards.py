from datetime import timedelta

import pytest

from tests.engine.live.fixtures import HOURS, Rig, at
from tests.support.markets import MON, TUE, action, market, rulebook, weights
from tickdex.engine.live.dtypes import Verdict as V


def guarded(actions=(), **options):
    tables = market({"A": [100], "OTHER": [100]}, {MON: weights(A=1)}, actions)
    rig = Rig(tables, rulebook(hours=HOURS, rounding={"level": 0}), **options)
    rig.advance("09:00:00")
    rig.levels.clear()
    return rig


@pytest.mark.parametrize(
    ("prices", "verdicts", "levels"),
    [
        ([120, 96], [V.ACCEPTED, V.ACCEPTED], ["120", "96"]),  # 20% each: not more
        ([120.01], [V.HELD], []),
        ([50, 52.5], [V.HELD, V.CONFIRMED, V.ACCEPTED], ["50", "53"]),
        ([50, 101], [V.HELD, V.REPLACED, V.ACCEPTED], ["101"]),
        ([50, 53], [V.HELD, V.REPLACED, V.HELD], []),
        ([10_000, 10_001], [V.HELD_FOR_OPERATOR, V.REPLACED, V.HELD_FOR_OPERATOR], []),
        ([1.01, 99], [V.HELD_FOR_OPERATOR, V.REPLACED, V.ACCEPTED], ["99"]),
        ([0, -1, float("nan"), float("inf"), 101], [V.BAD_PRICE] * 4 + [V.ACCEPTED], ["101"]),
        ([50, 0, 51], [V.HELD, V.BAD_PRICE, V.CONFIRMED, V.ACCEPTED], ["50", "51"]),
        ([1000, 1000], [V.HELD, V.REPEAT], []),
        ([1e308, 1e308, 1e-300], [V.BAD_PRICE] * 3, []),
        ([1e9, 1.01e9], [V.HELD_FOR_OPERATOR, V.REPLACED, V.HELD_FOR_OPERATOR], []),
        ([100, 101, 100], [V.ACCEPTED] * 3, ["100", "101", "100"]),  # one message, so three trades
    ],
)
def test_verdicts(prices, verdicts, levels):
    rig = guarded()
    assert rig.send(*(("10:00:00", "A", price) for price in prices)) == verdicts
    assert rig.of() == levels


def test_a_lone_jump_gets_through_after_a_minute_and_the_index_says_held_meanwhile():
    rig = guarded(notices=True)
    rig.send(("10:00:00", "A", 50))
    rig.advance("10:00:59.999")
    assert rig.of("X", "time", "status") == [("10:00:00", "held", "100")]
    assert rig.send(("10:05:00", "OTHER", 1)) == [V.TIMED_OUT, V.ACCEPTED]
    assert rig.of("X", "time", "status")[1:] == [("10:01:00", "firm", "50")]


@pytest.mark.parametrize(
    ("verdict", "after"), [(V.APPROVED, ("firm", "1")), (V.DISMISSED, ("partial", "100"))]
)
def test_pence_for_pounds_waits_for_an_operator(verdict, after):
    rig = guarded(notices=True)
    rig.send(("10:00:00", "A", 1))
    rig.advance("16:00:00")
    assert [(hold.price, hold.last_price, hold.until) for hold in rig.tick_filter.holds()] == [(1, 100, None)]
    rig.keep(rig.calculator.apply(rig.tick_filter.decide(rig.symbols.slots["A"], verdict, at("16:00:00"))))
    assert rig.of("X", "status") == [("held", "100"), after]
    assert rig.tick_filter.holds() == []


def test_the_last_price_is_adjusted_for_todays_actions():
    rig = guarded([action(TUE, "A", "split", new=4, old=1)])
    late, cum = (at("22:00:00", MON), "A", 100), ("10:00:01", "A", 100)
    assert rig.send(late, ("10:00:00", "A", 26), cum, arriving="10:00:01") == [V.ACCEPTED, V.ACCEPTED, V.HELD]
    assert rig.of() == ["104"]


def test_older_ticks_and_those_from_the_future_are_rejected():
    ticks = [(time, "A", 101) for time in ("09:30:00", "09:30:00", "09:29:59", "10:01:00.001", "10:01:00")]
    assert guarded().send(*ticks, arriving="10:00:00") == [
        V.ACCEPTED,
        V.ACCEPTED,
        V.OUT_OF_ORDER,
        V.FUTURE,
        V.ACCEPTED,
    ]


def test_an_fx_quote_is_guarded_too():
    tables = market({"A": [100]}, {MON: weights(A=1)}, (), {"USDEUR": [1]}, {"A": "USD"})
    rig = Rig(tables, rulebook(hours=HOURS, rounding={"level": 0}))
    rig.send(("10:00:00", "USDEUR", 2), ("10:00:01", "A", 101), ("10:00:02", "USDEUR", 1.1))
    assert rig.of("X", "status")[1:] == [("held", "101"), ("firm", "111")]


@pytest.mark.parametrize("order", [1, -1])
def test_a_price_that_any_holder_expects_is_no_jump(order):
    tables = market({"A": [100]}, {MON: weights(A=1)}, [action(TUE, "A", "dividend", amount=25)])
    indices = [rulebook(hours=HOURS), rulebook(id="G", hours=HOURS, return_type="gross")][::order]
    assert [Rig(tables, *indices).send(("10:00:00", "A", price)) for price in (76, 119, 59)] == [
        [V.ACCEPTED],
        [V.ACCEPTED],
        [V.HELD],
    ]


def test_a_written_down_member_trades_at_any_price():
    friday = MON - timedelta(3)
    prices, actions = {"A": [100], "B": [100, 100]}, [action(MON, "A", "insolvency")]
    tables = market(prices, {friday: weights(A=0.5, B=0.5)}, actions, days=(friday, MON))
    rules = rulebook(
        hours=HOURS, start_date=friday, actions={"insolvency": "hold", "insolvent_price": "0.0001"}
    )
    assert Rig(tables, rules).send(("10:00:00", "A", 0.01), ("10:00:01", "A", 1)) == [
        V.ACCEPTED,
        V.HELD_FOR_OPERATOR,
    ]
