from decimal import ROUND_HALF_UP, Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.markets import MON, levels, market, rulebook, weights
from tickdex.engine.numbers import rounded_quotes


@pytest.mark.parametrize(
    ("start", "price", "level"),
    [
        (100, 100.005, "100.01"),  # the float is 100.00499999999999545…
        (100, 100.015, "100.02"),
        (100, 100.025, "100.03"),  # not to even
        (100, 100.004999999999, "100.00"),
        (3, 3.00015, "100.01"),  # 100/3 shares have no end in decimals, yet are worth 100.005
        (7, 7.00035, "100.01"),
    ],
)
@pytest.mark.parametrize("formula", ["divisor", "units"])
def test_ties_go_away_from_zero(start, price, level, formula):
    tables = market({"A": [start, price]}, {MON: weights(A=1)})
    assert str(levels(tables, rulebook(formula=formula, rounding={"level": 2}))[1]) == level


@given(st.integers(1, 10**9), st.integers(0, 8), st.sampled_from(["5", "49999", "50001", "0"]))
def test_quotes_are_rounded_as_written(whole, places, tail):
    written = Decimal(f"{whole}.{tail}").scaleb(-places)
    expected = written.quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP)
    assert rounded_quotes(np.array([float(written)]), places)[0] == float(expected)


def test_the_callers_decimal_context_changes_nothing():
    tables = market({"A": [3, 3.00015]}, {MON: weights(A=1)})
    with localcontext(prec=3):
        assert levels(tables, rulebook(fee={"rate": "0.0365"}))[1] == Decimal("99.995000")  # 100.005 × 0.9999
