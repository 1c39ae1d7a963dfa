from decimal import Decimal
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tickdex.engine.formulas.equity.shares import Shares
from tickdex.engine.numbers import working_precision

COUNT = st.builds(
    lambda digits, shift: Decimal(f"{digits}E{shift}"), st.integers(0, 10**45), st.integers(-50, 0)
)
PRICE = st.builds(lambda digits, shift: f"{digits}e{shift}", st.integers(0, 10**11), st.integers(-9, 0))


@given(st.lists(st.tuples(COUNT, PRICE), min_size=1, max_size=8))
def test_the_worth_is_the_sum_in_fractions(members):
    counts, prices = zip(*members, strict=True)
    with working_precision():
        worth = Shares(counts).worth(np.array(prices, np.float64))
    exact = sum(Fraction(count) * Fraction(price) for count, price in members)
    assert abs(Fraction(worth) - exact) <= exact / 10**45


@given(st.lists(COUNT, max_size=8))
def test_shares_from_their_json_have_every_digit_and_the_nearest_floats(counts):
    stored = Shares(Shares(counts).json)
    assert stored.floats.tolist() == [float(count) for count in counts]
    assert (len(stored), list(map(str, stored))) == (len(counts), list(map(str, counts)))
