"""The lines add up, and the rounding lines hold nothing but rounding."""

from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.service.reports.fixtures import EXAMPLE
from tests.support.common import shared
from tickdex.engine.explanation import explain
from tickdex.engine.history import closes
from tickdex.engine.numbers import working_precision
from tickdex.service.reports.text import apportioned
from tickdex.service.workspace.loader import WorkspaceData

pytestmark = pytest.mark.slow

CASES = ["equity-actions", "ties", "dow", "xetra-day", "us-trades", "us-selection"]
CASES += ["bunds", "bond-events", "bond-pool"]


def half(places):
    return 0 if places is None else Decimal(10) ** -places / 2


def roll_allowance(day):
    """What rounding the shares, the divisor or the carried level can do to the level."""
    rules, position = day.formula.rulebook, day.opening.position
    if rules.formula == "bond":
        return 0
    if rules.formula == "decrement":
        return half(rules.rounding.carried)
    prices = zip(position.exact_prices(), position.currencies, strict=True)
    one_of_each = sum(price * position.fx[currency].rate for price, currency in prices)
    divisor = half(rules.rounding.divisor) * position.level() if rules.formula == "divisor" else 0
    return (half(rules.rounding.units) * one_of_each + divisor) / position.divisor * Decimal("1.001")


@pytest.mark.parametrize("case", ["example", *CASES])
def test_every_day_adds_up_and_leaves_no_more_than_rounding(case):
    workspace = WorkspaceData.open(EXAMPLE if case == "example" else shared(f"cases/{case}"))
    count = lost = 0
    with working_precision():
        for day in closes(workspace.rulebooks, workspace.market):
            lost_before, lost = lost, day.formula.value(day.close.position) - day.close.level
            count += 1
            if day.opening is None:
                continue
            lines, where = explain(day.formula, day.opening, day.close), (day.index, day.close.day)
            assert day.opening.previous_level + sum(line.points for line in lines) == day.close.level, where
            in_roll, in_close = (line.points for line in lines if line.kind == "rounding")
            grid = Decimal("1e-12") * len(lines)
            assert abs(in_roll - lost_before) <= roll_allowance(day) + grid, where
            assert abs(in_close + lost) <= grid, where
            assert abs(in_close) <= half(day.formula.rulebook.rounding.level) + grid, where
            sourced = [line.id for line in lines if line.source]
            assert len(sourced) == len(set(sourced)) and set(day.formula.members(day.close.position)) <= {
                *sourced
            }
    assert count


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(-(10**7), 10**7) | st.just(0), max_size=40))
def test_shown_points_keep_their_sum_and_each_moves_by_less_than_a_unit(millionths):
    points = [Decimal(each).scaleb(-6) for each in millionths]
    points.append(Decimal("1.23") - sum(points))
    shown = apportioned(points, 4)
    assert sum(shown) == Decimal("1.23")
    assert all(abs(one - other) < Decimal("0.0001") for one, other in zip(shown, points, strict=True))
