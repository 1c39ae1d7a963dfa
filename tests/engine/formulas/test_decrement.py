from decimal import Decimal

import pytest

from tests.support.markets import MON, NEXT_MON, THU, TUE, history, levels, market, rulebook, weights
from tickdex.engine.errors import InputError


def decrement(rounding=None, **terms):
    return rulebook(
        id="D", formula="decrement", start_level=1000, decrement=terms, rounding=rounding or {"level": 2}
    )


def test_points_are_charged_for_calendar_days_and_only_days_with_a_level_count():
    days = history(market({"U": [200, 202, None, 202, None, 101]}, {}), decrement(underlying="U", points=36))
    assert [day.close.day for day in days] == [MON, TUE, THU, NEXT_MON]
    # 1010 − 0.1; less 0.2; halved, less 0.4
    assert [str(day.close.level) for day in days] == ["1000.00", "1009.90", "1009.70", "504.45"]


def test_a_rate_is_charged_on_the_previous_level():
    rules = decrement(underlying="U", rate="0.365", basis=365)
    assert levels(market({"U": [200, 220]}, {}), rules)[1] == 1000 * (Decimal("1.1") - Decimal("0.001"))


def test_the_carried_level_and_the_underlying_are_rounded():
    rules = decrement({"level": 4, "carried": 0, "underlying": 1}, underlying="U", points=0)
    # 1000 × 3.1/3.0 = 1033.3333, carried as 1033, then doubled
    assert levels(market({"U": [3.04, 3.05, 6.2]}, {}), rules)[1:] == [Decimal("1033.3333"), 2066]


def test_an_index_is_followed_at_its_published_level():
    tables = market({"A": [100, 100.4]}, {MON: weights(A=1)})
    assert levels(tables, rulebook(rounding={"level": 0}), decrement(underlying="X", points=0))[1] == 1000


def test_an_index_that_reaches_zero_ends():
    assert levels(market({"U": [100] * 6}, {}), decrement(underlying="U", points=600 * 360)) == [1000, 400, 0]


def test_the_underlying_needs_a_level_on_the_start_date():
    with pytest.raises(InputError, match="D on 2024-06-03: the underlying U has no level"):
        levels(market({"U": [None, 100]}, {}), decrement(underlying="U", points=1))
