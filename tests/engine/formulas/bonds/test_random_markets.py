"""Seeded markets in which actions crowd onto weekends, rebalances, ex-dividend periods and maturities."""

import json
from datetime import date
from decimal import Decimal, localcontext
from fractions import Fraction
from itertools import pairwise
from math import floor
from random import Random

import pytest

from tests.engine.formulas.bonds import reference
from tests.engine.formulas.bonds.fixtures import action, bond, formula, market
from tests.engine.formulas.bonds.reference import DAY, every_day, is_business_day, regular_dates
from tickdex.engine.history import days

pytestmark = pytest.mark.slow

START, END = date(2023, 12, 20), date(2024, 4, 10)
SPAN = every_day(START, END)
BUSINESS_DAYS = list(filter(is_business_day, SPAN))
MONTH_ENDS = [day for day in SPAN if (day + DAY).day == 1]


def random_bond(rng, name):
    frequency = rng.choice([0, 1, 2, 2, 3, 4, 4, 6, 12, 12])
    soon = rng.choice(MONTH_ENDS if rng.random() < 0.3 else SPAN[15:])
    anchor = regular_dates(soon, 1)[soon.year - 2016 + rng.choice([0, 1, 3, 4])]
    issue = START + rng.randint(-400, 10) * DAY
    dates = [day for day in regular_dates(anchor, frequency or 1) if issue < day <= anchor]
    if rng.random() < 0.2 and len(dates) > 1:
        issue = dates.pop(0)
    first = rng.choice([None, *dates[:3]]) if frequency else None
    return bond(
        name,
        rng.randint(1, 80) / 8 if frequency else 0,
        frequency,
        rng.choice(["ACT/ACT", "ACT/360", "ACT/365", "30/360", "30E/360"]),
        issue,
        maturity=None if first and rng.random() < 0.2 else anchor,
        first_coupon=first,
        ex_days=rng.choice([0, 3, 7, 12]),
        currency=rng.choice(["EUR"] * 5 + ["USD"]),
    )


def random_actions(rng, terms, rebalances, survivors):
    coupons = [end for _, end in reference.Bond(terms, []).periods if START < end <= END]
    near = rng.choice(rng.choice([coupons or SPAN, coupons or SPAN, rebalances]))
    for kind in rng.sample(
        ["call", "flat", "default", "exchange", "coupon_change"], rng.choice([0, 1, 1, 2])
    ):
        day = near + rng.choice([-5, -2, -1, 0, 0, 0, 1, 2]) * DAY
        if kind == "exchange":
            yield action(day, terms.id, kind, rng.choice(survivors).id, amount=rng.choice([0.75, 0.8, 1]))
        elif kind == "coupon_change" and terms.frequency:
            yield action(day - rng.choice([0, 100]) * DAY, terms.id, kind, amount=rng.randint(0, 40) / 4)
        elif kind != "coupon_change":
            yield action(day, terms.id, kind, price=101.125)


def random_prices(rng, terms):
    for day in SPAN:
        if day == START or rng.random() < (0.85 if is_business_day(day) else 0.1):
            bid = Decimal(rng.randint(90_000, 110_000)) / 1000
            yield (day, terms.id, bid, bid + Decimal("0.4")) if rng.random() < 0.9 else (day, terms.id, bid)


def random_tables(seed):
    rng = Random(seed)
    bonds = [random_bond(rng, f"B{number:02}") for number in range(14)]
    survivors = [
        bond("S1", 5, 12, "ACT/360", maturity="2030-01-17", ex_days=12),
        bond("S2", 7, 4, "ACT/ACT", maturity="2031-02-28", ex_days=7, currency="USD"),
    ]
    rebalances = sorted({START, *rng.sample(BUSINESS_DAYS, 8)})
    actions = [each for terms in bonds for each in random_actions(rng, terms, rebalances, survivors)]
    bonds += survivors

    def exists(terms, day):
        gone = any(a.id == terms.id and a.type in ("call", "default") and a.date <= day for a in actions)
        return not gone and (terms.maturity or date.max) > day

    compositions = {
        day: {b.id: rng.randint(1, 20) * 50_000_000 for b in bonds if exists(b, day) and rng.random() < 0.75}
        for day in rebalances
    }
    prices = [row for terms in bonds for row in random_prices(rng, terms)]
    fx = [(day, "EURUSD", Decimal(rng.randint(10_500, 11_500)) / 10_000) for day in SPAN[::2]]
    return bonds, prices, compositions, actions, fx


@pytest.mark.parametrize("seed", range(24))
def test_every_level_equals_exact_fractions(seed):
    tables, gross = random_tables(seed), seed % 4 > 0
    places = (4, 10)[seed % 2]
    index = formula(market(*tables), "gross" if gross else "price", level=places)
    expected = reference.Index(*tables, gross).levels(END)
    for day, (when, level) in zip(days(index, END), expected, strict=True):
        assert day.close.day == when
        assert abs(Fraction(index.value(day.close.position)) - level) < Fraction(1, 10**40), when
        assert day.close.level.scaleb(places) == floor(level * 10**places + Fraction(1, 2)), when


@pytest.mark.parametrize("seed", range(100, 104))
def test_a_stored_position_continues_to_the_same_digits_on_reread_tables(seed):
    tables = market(*random_tables(seed))

    def through_json(stage):
        stored = json.loads(json.dumps(index.dump(stage.position)))
        fields = {name: getattr(stage, name) for name in stage.__slots__}
        return type(stage)(**fields | {"position": index.load(stored)})

    index = formula(tables)
    first, *later = days(index, END)
    close = first.close
    for day in later:
        opening = formula(tables).roll(through_json(close), day.close.day)
        close = formula(tables).close(through_json(opening), {})
        assert (opening, close) == (day.opening, day.close)


@pytest.mark.parametrize("seed", range(200, 204))
def test_a_close_can_be_rolled_again_in_any_order(seed):
    index = formula(market(*random_tables(seed)))
    run = list(days(index, END))
    stored = [index.dump(day.close.position) for day in run]
    for number in Random(seed).sample(range(1, len(run)), len(run) - 1):
        close = index.close(index.roll(run[number - 1].close, run[number].close.day), {})
        assert index.dump(close.position) == stored[number]
    assert [index.dump(day.close.position) for day in run] == stored


@pytest.mark.parametrize("seed", range(300, 306))
def test_the_steps_add_up_exactly_without_the_tables(seed):
    return_type = "gross" if seed % 3 else "price"
    run = list(days(formula(market(*random_tables(seed)), return_type), END))
    emptied = formula(market([], compositions={START: {}}), return_type)
    for before, day in pairwise(run):
        steps = [*day.opening.steps, *emptied.moves(day.opening, day.close)]
        with localcontext(prec=50):
            change = emptied.value(day.close.position) - emptied.value(before.close.position)
            assert sum(step.points for step in steps) == change
        assert all(abs(step.points) < Decimal("1e-40") for step in steps if step.kind == "rounding")
