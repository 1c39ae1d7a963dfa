"""The compiled loop against fractions, on markets made of ties."""

import random
from fractions import Fraction
from math import floor

import pytest

from tests.engine.live.fixtures import HOURS, Rig, at
from tests.support.markets import MON, market, rulebook, shares, weights
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.tick_filter import Limits
from tickdex.engine.times import SECOND

START = {"A": 100, "B": 40, "U": 62.5, "P": 250, "EURUSD": 1.25, "GBPUSD": 1.6}
UNGUARDED = Limits(max_jump=1e300)
RULEBOOKS = [
    rulebook(hours=HOURS, formula="units", rounding={"level": 2, "price": 3, "fx": 4}),
    rulebook(id="Y", hours=HOURS, rounding={"level": 3}),
    rulebook(id="Z", hours=HOURS | {"every": "15s"}, rounding={"level": 1, "price": 2, "fx": 2}),
    rulebook(
        id="D",
        hours=HOURS,
        formula="decrement",
        start_level=50,
        decrement={"underlying": "Y", "points": 18},
        rounding={"level": 2, "underlying": 2},
    ),
]


def half_up(value, places):
    return value if places is None else Fraction(floor(value * 10**places + Fraction(1, 2)), 10**places)


def exact(index, prices):
    if index == "D":
        return half_up(50 * half_up(exact("Y", prices), 2) / 100 - Fraction(18, 360), 2)
    rounding = next(rules for rules in RULEBOOKS if rules.id == index).rounding

    def values(quotes):
        p = {name: Fraction(str(price)) for name, price in quotes.items()}
        rates = {
            "U": half_up(1 / p["EURUSD"], rounding.fx),
            "P": half_up(p["GBPUSD"] / p["EURUSD"], rounding.fx) / 100,
        }
        return [half_up(p[name], rounding.price) * rates.get(name, 1) for name in "ABUP"]

    return half_up(
        sum(25 * now / then for now, then in zip(values(prices), values(START), strict=True)), rounding.level
    )


def new_rig():
    prices = {name: [START[name]] for name in "ABUP"}
    fx = {pair: [START[pair]] for pair in ("EURUSD", "GBPUSD")}
    tables = market(prices, {MON: weights(A=0.25, B=0.25, U=0.25, P=0.25)}, (), fx, {"U": "USD", "P": "GBp"})
    return Rig(tables, *RULEBOOKS, limits=UNGUARDED)


def random_ticks(seed, count=1200):
    draw = random.Random(seed)
    # 1/1.28 and 1.6/1.024 end in a 5 just past the places kept.
    quotes = {"EURUSD": [1.25, 1.25, 1.28, 1.024, 1.2345], "GBPUSD": [1.6, 1.6, 1.5, 1.30005]}
    for second in range(count):
        name = draw.choice([*"AABBUP", *quotes])
        price = (
            draw.choice(quotes[name])
            if name in quotes
            else round(START[name] + draw.randint(-40, 40) * 0.0025, 4)
        )
        # A wild price and its return would leave a running sum with no right digit.
        yield at("09:00:00") + second * SECOND, name, 1e12 if name == "A" and draw.random() < 0.01 else price


@pytest.mark.parametrize("seed", range(3))
def test_every_level_is_the_exact_one(seed):
    rig, prices = new_rig(), dict(START)
    expected = {index: [exact(index, prices)] for index in "XYZD"}
    for second, (_, name, price) in enumerate(ticks := list(random_ticks(seed))):
        if second and second % 15 == 0:
            expected["Z"].append(exact("Z", prices))
        prices[name] = price
        for index in "XYD":
            expected[index].append(exact(index, prices))
    rig.send(*ticks)
    assert {index: list(map(Fraction, rig.of(index))) for index in "XYZD"} == expected


@pytest.mark.parametrize("seed", range(8))
def test_batching_conflation_and_rebuilding_change_no_digit(seed):
    draw, ticks = random.Random(seed), list(random_ticks(seed))
    whole, pieces = new_rig(), new_rig()
    whole.send(*ticks)
    while ticks:
        size = draw.choice([1, 2, 7, 90])
        pieces.send(*ticks[:size], budget=draw.choice([0, 0, 5, 10**6]))
        del ticks[:size]
        if draw.random() < 0.1:
            old, pieces.calculator = pieces.calculator, Calculator(pieces.sessions)
            pieces.calculator.take_over(old, pieces.tick_filter, old.now)
    every, some = ([row.tolist() for row in rig.rows] for rig in (whole, pieces))
    assert len(some) < len(every)
    assert set(some) <= set(every)  # with its time, status, open, high and low
    assert {row[0]: row for row in some} == {row[0]: row for row in every}


def test_a_long_running_sum_still_lands_on_a_tie():
    rig = Rig(
        market({"A": [60], "B": [40]}, {MON: shares(A=1, B=1)}), rulebook(hours=HOURS, rounding={"level": 4})
    )
    draw = random.Random(1)
    usual, time = [("A", 60), ("B", 40)] * 20_000, at("10:00:00")
    rig.send(*((time, name, round(draw.uniform(0.95, 1.05) * price, 7)) for name, price in usual), budget=0)
    rig.send(("10:00:01", "A", 57.6), ("10:00:01", "B", 40.04765))
    assert rig.of()[-1] == "97.6477"


def test_a_spike_inside_a_conflated_batch_sets_the_high_and_low():
    rig = Rig(market({"A": [100]}, {MON: weights(A=1)}), rulebook(hours=HOURS, rounding={"level": 2}))
    rig.send(*(("10:00:00", "A", price) for price in (101, 108.005, 101, 93.995, 99)), budget=0)
    assert rig.of() == ["100.00", "99.00"]
    assert rig.rows[-1][["open", "high", "low"]].tolist() == (10000, 10801, 9400)


@pytest.mark.parametrize("deep", [False, True], ids=["on it", "two deep"])
@pytest.mark.parametrize(("other", "price", "high"), [("EURUSD", 1.1, 114.4), ("B", 110, 107)])
def test_a_conflated_high_is_kept_though_the_input_index_stays_within_its_range(deep, other, price, high):
    """X ranges from 95 to 105. Its later 104 matters only to an index that has a second input."""
    below, usual = "MID" if deep else "X", {"hours": HOURS, "rounding": {"level": 2}}
    halves = [{"id": name, "weight": 0.5} for name in (below, "B")]
    converted = {"formula": "exposure", "currency": "USD", "exposure": {"underlying": below}}
    middle = rulebook(id="MID", formula="exposure", exposure={"underlying": "X"}, **usual)
    rig = Rig(
        market({"A": [100], "B": [100]}, {}, fx={"EURUSD": [1]}),
        rulebook(members=[{"id": "A", "weight": 1}], **usual),
        *[middle] * deep,
        rulebook(id="TOP", **({"members": halves} if other == "B" else converted), **usual),
        limits=UNGUARDED,
    )
    ticks = [("A", 105), ("A", 95), ("A", 100), (other, price), ("A", 104), ("A", 100)]
    rig.send(*(("10:00:00", *tick) for tick in ticks), budget=0)
    assert (rig.levels[-1][0], rig.rows[-1]["high"] / 100) == ("TOP", high)  # 104 × 1.1, or (104 + 110)/2


@pytest.mark.parametrize("budget", [0, 10**6], ids=["conflated", "every level"])
@pytest.mark.parametrize("seed", range(5))
def test_indices_on_indices_round_their_many_ties_up(seed, budget):
    def cents(value):
        return Fraction(floor(value * 100 + Fraction(1, 2)), 100)

    rng, usual = random.Random(seed), {"hours": HOURS, "rounding": {"level": 2}}
    rig = Rig(
        market({"A": [100], "B": [100]}, {}),
        *(rulebook(id=f"ON_{name}", members=[{"id": name, "weight": 1}], **usual) for name in "AB"),
        rulebook(id="BLEND", members=[{"id": f"ON_{name}", "weight": 0.5} for name in "AB"], **usual),
        rulebook(id="SHORT", formula="exposure", exposure={"underlying": "BLEND", "factor": -0.5}, **usual),
        limits=UNGUARDED,
    )
    prices, seen = {"A": Fraction(100), "B": Fraction(100)}, {"BLEND": [100], "SHORT": []}
    for second in range(10):
        ticks = []
        for step in range(20):
            prices[name := rng.choice("AB")] += Fraction(rng.choice([-30, -4, -1, 1, 4, 30]), 1000)
            ticks.append((at("10:00:00") + (20 * second + step) * SECOND, name, float(prices[name])))
            seen["BLEND"].append(blend := cents(sum(map(cents, prices.values())) / 2))
            seen["SHORT"].append(cents(100 - (blend - 100) / 2))
        rig.send(*ticks, budget=budget)
        for name, levels in seen.items():
            row = [row for row in rig.rows if rig.sessions[row["index"]].rulebook.id == name][-1]
            span = [*levels, 100]  # the open
            assert row[["level", "high", "low"]].tolist() == (
                levels[-1] * 100,
                max(span) * 100,
                min(span) * 100,
            )
