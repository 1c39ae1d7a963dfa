"""Bounds on names and groups, against Newton's method on the dual problem."""

import random
from decimal import Decimal

import numpy as np
import pytest

from tickdex.engine.errors import InputError
from tickdex.engine.numbers import rounded
from tickdex.engine.review_rules import Concentration, GroupCap, Weighting
from tickdex.engine.selection.capping import capped


def by_barrier(uncapped, rows, caps):
    """Minimise Σ w·ln(w/w₀) with rows·w ≤ caps, by an interior point method on the multipliers."""
    multipliers = np.full(len(caps), 0.1)
    for barrier in 10.0 ** -np.arange(2, 17):
        for _ in range(30):
            weights = uncapped * np.exp(-multipliers @ rows)
            weights /= weights.sum()
            totals = rows @ weights
            hessian = (
                (rows * weights) @ rows.T
                - np.outer(totals, totals)
                + np.diag(barrier / multipliers**2 + 1e-13)
            )
            step = np.linalg.solve(hessian, totals - caps + barrier / multipliers)
            multipliers += step / max(1, np.abs(step).max(), (-step / multipliers).max() / 0.9)
    return weights


def universe(seed):
    draw = random.Random(seed)
    sizes = {f"N{number:02}": Decimal(round(draw.lognormvariate(5, 1.3)) + 1) for number in range(40)}
    fields = {
        "sector": {name: f"S{number % 6}" for number, name in enumerate(sizes)},
        "country": {name: draw.choice("AAABBCD") for name in sizes},
    }
    return sizes, fields


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_hold_and_the_weights_are_the_nearest(seed):
    sizes, fields = universe(seed)
    limits = {"sector": Decimal("0.2"), "country": Decimal("0.35")}
    rules = Weighting("size", Decimal("0.07"), caps=tuple(GroupCap(*each) for each in limits.items()))
    exact = capped(sizes, rules, fields.get).weights
    found = np.array(list(exact.values()), float)
    groups = [(field, group) for field in fields for group in sorted(set(fields[field].values()))]
    rows = np.vstack(
        [np.eye(40), [[fields[field][name] == group for name in sizes] for field, group in groups]]
    )
    caps = np.array([0.07] * 40 + [float(limits[field]) for field, _ in groups])
    assert (rows @ found <= caps + 1e-12).all() and found.sum() == pytest.approx(1, abs=1e-14)
    near = [each for each in exact.values() if each > Decimal("0.07") - Decimal("1e-9")]
    assert all(rounded(each, 38) == Decimal("0.07") for each in near)
    assert found == pytest.approx(by_barrier(np.array(list(sizes.values()), float), rows, caps), abs=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_5_10_40_holds(seed):
    rule = Concentration(Decimal("0.05"), Decimal("0.4"))
    weights = capped(
        universe(seed)[0], Weighting("size", Decimal("0.1"), concentration=rule), dict
    ).weights.values()
    assert max(weights) <= Decimal("0.1") and sum(each for each in weights if each > rule.above) <= rule.total


def test_weights_under_several_bounds_are_exact_enough_for_a_tie():
    """A is held at 30%, and its sector at 50%. B and C share the other 20%, and D, E and F the rest."""
    sizes = dict(zip("ABCDEF", map(Decimal, (700, 90, 30, 35, 21, 14)), strict=True))
    sectors = dict(zip(sizes, "XXXYYZ", strict=True))
    rules = Weighting("size", Decimal("0.3"), caps=(GroupCap("sector", Decimal("0.5")),))
    weights = capped(sizes, rules, lambda _: sectors).weights.values()
    assert [rounded(each * 100, 38) for each in weights] == [30, 15, 5, 25, 15, 10]


def test_5_10_40_keeps_the_largest_and_says_which_bound_holds():
    sizes = dict.fromkeys("ABCDE", Decimal(12)) | {f"S{number:02}": Decimal(2) for number in range(20)}
    rules = Weighting("size", Decimal("0.1"), concentration=Concentration(Decimal("0.05"), Decimal("0.4")))
    weights, notes = capped(sizes, rules, dict)
    assert [float(weights[name]) for name in ("D", "E", "S00")] == [0.1, 0.05, 0.0275]  # 55% among 20
    assert (notes["D"], notes["E"]) == ("held down by the cap of 10%", "held down by the cap of 5%")


@pytest.mark.parametrize("other", ["0.5", "0.6"], ids=["a weight of 0", "no solution"])
def test_bounds_that_cannot_be_met_together_are_refused(other):
    """With half in each group, B's half fills the one region that A1 is in."""
    fields = {"group": {"A1": "A", "A2": "A", "B": "B"}, "region": {"A1": "X", "B": "X", "A2": "Y"}}
    caps = (GroupCap("group", Decimal("0.5")), GroupCap("region", Decimal("0.5")))
    rules = Weighting("size", Decimal("0.4") if other == "0.6" else Decimal(1), caps=caps)
    with pytest.raises(InputError, match="cannot be met"):
        capped(dict.fromkeys(fields["group"], Decimal(1)), rules, fields.get)
