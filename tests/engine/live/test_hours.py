"""Which ticks count, and when there is a level."""

from tests.engine.live.fixtures import HOURS, Rig, at
from tests.support.markets import MON, TUE, action, market, rulebook, weights
from tickdex.engine.live.trading_hours import Disruption

HALVES = {MON: weights(A=0.5, B=0.5)}
PRICES = {"A": [50], "B": [50], "OTHER": [1]}


def index(**keys):
    return rulebook(**{"hours": HOURS, "rounding": {"level": 1}} | keys)


def log_consumer(underlying, **hours):
    terms = {"underlying": underlying, "points": 360}
    return index(id="D", formula="decrement", decrement=terms, hours=HOURS | hours)


def test_every_tick_from_open_to_close_inclusive():
    rig = Rig(market(PRICES, HALVES), index())
    rig.send(("08:00:00", "A", 51), ("09:00:00", "A", 52), ("10:00:00", "OTHER", 2), ("11:00:00", "A", 52))
    rig.send(("17:00:00", "B", 49), ("17:00:00.001", "B", 48))
    assert rig.of("X", "time", "status") == [
        ("09:00:00", "partial", "101.0"),
        ("09:00:00", "partial", "102.0"),
        ("11:00:00", "partial", "102.0"),
        ("17:00:00", "firm", "101.0"),
    ]


def test_a_period_publishes_on_the_boundary_from_the_ticks_strictly_before():
    rig = Rig(market(PRICES, HALVES), index(hours=HOURS | {"close": "09:00:45", "every": "15s"}))
    rig.send(("09:00:14.999", "A", 51), ("09:00:15", "A", 58), ("09:00:20", "A", 52), ("09:00:45", "A", 53))
    rig.advance("12:00:00")
    assert rig.of("X", "time") == [
        ("09:00:00", "100.0"),
        ("09:00:15", "101.0"),
        ("09:00:30", "102.0"),
        ("09:00:45", "102.0"),
    ]
    assert rig.rows[-1]["high"] == 1020  # 108.0 was never a level of this index


def test_three_quarters_of_the_value_make_an_index_firm():
    rig = Rig(market(dict.fromkeys("ABCD", (3,)), {MON: weights(A=25, B=25, C=25, D=25)}), index())
    rig.send(*(("10:00:00", name, 3) for name in "AABC"))
    assert [status for status, _ in rig.of("X", "status")] == ["partial"] * 4 + ["firm"]


def test_late_trades_of_the_closed_day_do_not_count_but_tokyo_on_its_next_date_does():
    tables = market(PRICES, HALVES, exchanges={"A": "XNYS", "B": "XTKS"})
    rig = Rig(tables, index())
    # 23:30 on Monday is Tuesday morning in Tokyo; 00:30 on Tuesday is Monday evening in New York.
    rig.send((at("23:30:00", MON), "B", 52), ("00:30:00", "A", 55))
    rig.advance("09:00:00")
    assert rig.of() == ["102.0"]


def test_a_quote_publishes_once_even_on_two_routes_and_yesterdays_does_not_count():
    fx = {"EURUSD": [1.25], "GBPUSD": [1.25], "USDJPY": [100]}
    rig = Rig(market(PRICES, HALVES, (), fx, {"A": "USD", "B": "GBP"}), index())
    rig.send((at("23:00:00", MON), "GBPUSD", 1.3), ("10:00:00", "EURUSD", 1.28), ("10:00:01", "USDJPY", 101))
    assert rig.of() == ["100.0", "97.7"]  # 100 × 1.25/1.28


def test_frozen_and_halted_members_are_deaf():
    actions = [action(TUE, "A", "delisting", price=50), action(TUE, "B", "halt")]
    rig = Rig(market(PRICES, HALVES, actions), index(actions={"removal": "freeze"}))
    rig.send(("10:00:00", "A", 55), ("10:00:00", "B", 55))
    assert rig.of("X", "status") == [("firm", "100.0")]


def test_each_index_carries_its_own_theoretical_price():
    tables = market(PRICES, HALVES, [action(TUE, "A", "dividend", amount=10)])
    rig = Rig(tables, index(formula="units"), index(id="G", formula="units", return_type="gross"))
    rig.send(("10:00:00", "A", 44))
    assert (rig.of("X"), rig.of("G")) == (["100.0", "94.0"], ["100.0", "105.0"])  # 50/40 × 44 + 50


def test_a_decrement_index_follows_its_underlyings_levels_within_its_own_hours():
    rig = Rig(market(PRICES, HALVES), index(), log_consumer("X", open="10:00", close="11:00"))
    rig.send(("09:30:00", "A", 51), ("10:30:00", "A", 52), ("11:30:00", "A", 53))
    assert rig.of("D", "time") == [("10:30:00", "101.0")]


def test_a_decrement_index_on_an_instrument_has_no_opening_level():
    rig = Rig(market(PRICES, HALVES), log_consumer("A"))
    rig.send(("08:00:00", "A", 51), ("10:00:00", "A", 55))
    assert rig.of("D", "time", "status") == [("10:00:00", "firm", "109.0")]


def test_a_disruption_stops_levels_of_the_index_and_its_follower_until_it_ends():
    disruptions = [Disruption("X", at("10:00:00"), at("11:00:00"))]
    rig = Rig(market(PRICES, HALVES), index(), log_consumer("X"), disruptions=disruptions, notices=True)
    rig.send(("10:30:00", "A", 59), ("10:40:00", "A", 52))
    rig.advance("18:00:00")
    assert rig.of("X", "time", "status") == [
        ("09:00:00", "partial", "100.0"),
        ("10:00:00", "disrupted", "100.0"),
        ("11:00:00", "partial", "102.0"),
        ("17:00:00", "closed", "102.0"),
    ]
    assert rig.of("D", "status") == [
        ("partial", "99.0"),
        ("disrupted", "99.0"),
        ("partial", "101.0"),
        ("closed", "101.0"),
    ]
    assert rig.rows[-2]["high"] == 1020


def test_a_decrement_index_with_its_underlyings_period_has_each_of_its_levels():
    hours = {"close": "09:00:30", "every": "15s"}
    rig = Rig(market(PRICES, HALVES), index(hours=HOURS | hours), log_consumer("X", **hours))
    rig.send(("09:00:20", "A", 52))
    rig.advance("10:00:00")
    assert rig.of("D", "time") == [("09:00:00", "99.0"), ("09:00:15", "99.0"), ("09:00:30", "101.0")]
