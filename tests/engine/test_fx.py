from decimal import Decimal

import pytest

from tests.support.markets import MON, TUE, by_day
from tickdex.engine.errors import InputError
from tickdex.engine.fx import Fixings

FIXINGS = Fixings(
    by_day(
        {
            "EURUSD": [1.25, 1.28],
            "GBPUSD": [1.5],
            "USDJPY": [150],
            "EURCHF": [0.96],
            "EURSEK": [12],
            "GBPJPY": [None, 230],
        }
    )
)


@pytest.mark.parametrize(
    ("source", "target", "day", "places", "rate"),
    [
        ("EUR", "EUR", MON, 6, "1"),
        ("EUR", "USD", MON, 6, "1.25"),
        ("USD", "EUR", MON, 6, "0.8"),  # 1 / 1.25
        ("USD", "EUR", TUE, 4, "0.7813"),  # 1 / 1.28 = 0.78125, a tie
        ("GBP", "EUR", MON, 6, "1.2"),  # 1.5 / 1.25 through USD
        ("GBP", "EUR", TUE, 6, "1.171875"),  # Monday's 1.5 / Tuesday's 1.28
        ("SEK", "CHF", MON, 6, "0.08"),  # 0.96 / 12 through EUR
        ("GBP", "JPY", MON, 6, "225"),  # 1.5 × 150, until the pair itself is fixed
        ("GBP", "JPY", TUE, 6, "230"),
        ("JPY", "EUR", MON, 6, "0.005333"),  # 1 / 187.5, rounded once
        ("GBp", "EUR", TUE, 2, "0.0117"),  # 1.17 / 100: rounded, then divided
        ("GBX", "GBP", MON, 6, "0.01"),
    ],
)
def test_rates(source, target, day, places, rate):
    assert FIXINGS.rate(source, target, day, places) == Decimal(rate)


def test_a_missing_rate_names_the_pair_to_add():
    with pytest.raises(InputError, match=r"no FX rate from NOK to EUR on or before 2024-06-03\. Add NOKEUR"):
        FIXINGS.rate("NOK", "EUR", MON)
