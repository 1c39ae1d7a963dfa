import math
import random
import statistics
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise, product

import pytest

from tests.engine.selection.fixtures import action, chosen, day, market, propose, quotes, rulebook
from tickdex.engine.errors import InputError
from tickdex.engine.field_rules import AverageRatio, SuperTrend, ValueTraded, Volatility
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.indicators import calculate

TODAY = "2024-06-14"


def values(indicator, tables, exact=False, rules=""):
    names = sorted(tables.instruments)
    return dict(
        zip(
            names,
            calculate(indicator, History(rulebook(rules), tables), names, day(TODAY), exact),
            strict=True,
        )
    )


@pytest.mark.parametrize("exact", [False, True])
def test_value_traded_divides_by_the_exchanges_days_and_leaves_out_the_selection_day(exact):
    # 14 May to 13 June has 23 weekdays, one of them a holiday here.
    rows = [("2024-05-13", 9, 1e9), ("2024-05-14", 10.5, 100), ("2024-06-13", 20, 57.5), (TODAY, 9, 1e9)]
    prices = [(day(when), "A", {"close": close, "volume": volume}) for when, close, volume in rows]
    prices += [(day("2024-06-03"), "A", {"close": 5}), *quotes("NO_VOLUME", TODAY, [10] * 30)]
    prices += quotes("NEW", TODAY, [11, 11], volume=[4, 4])
    instruments = {name: {"exchange": "HERE"} for name in ("A", "NEW", "NO_VOLUME", "NO_ROWS")}
    tables = market(instruments, prices, calendars={"HERE": {"2024-05-27": "closed"}})
    expected = {"A": (1050 + 1150) / 22, "NEW": 44 / 22, "NO_VOLUME": None, "NO_ROWS": None}
    assert values(ValueTraded(1), tables, exact) == expected


@pytest.mark.parametrize("exact", [False, True])
def test_volatility_needs_a_close_on_or_before_the_first_day(exact):
    closes = [100 + 7 * (row % 3) + row for row in range(26)]  # the last 24 are from 14 May on
    prices = (
        quotes("A", TODAY, closes) + quotes("JUST", TODAY, closes[-24:]) + quotes("LATE", TODAY, closes[-23:])
    )
    found = values(Volatility(1), market({"A": {}, "JUST": {}, "LATE": {}}, prices), exact)
    expected = statistics.stdev(math.log(b / a) for a, b in pairwise(closes[-24:])) * math.sqrt(252)
    assert [float(found["A"]), float(found["JUST"])] == pytest.approx([expected] * 2, rel=1e-12)
    assert found["LATE"] is None


def test_average_ratio_needs_all_its_rows():
    prices = (
        quotes("A", TODAY, [999, 1, 2, 3, 6]) + quotes("B", TODAY, [1, 2, 3]) + quotes("C", TODAY, [2] * 4)
    )
    found = values(AverageRatio(2, 4), market({"A": {}, "B": {}, "C": {}}, prices))
    assert found == {"A": 4.5 / 3, "B": None, "C": 1}


@pytest.mark.parametrize(
    ("kind", "cells", "theoretical"),
    [
        ("dividend", {"amount": 10}, 100),
        ("special_dividend", {"amount": 10}, 90),
        ("special_dividend", {"amount": 10, "currency": "EUR"}, 100 - 10 * 1.25),
        ("split", {"new": 4, "old": 1}, 25),
        ("stock_dividend", {"new": 1, "old": 4}, 80),
        ("rights", {"new": 1, "old": 1, "price": 50, "amount": 2}, (100 + 52) / 2),
        ("rights", {"new": 1, "old": 1, "price": 120}, 100),
        ("buyback", {"new": 1, "old": 5, "price": 120}, (100 - 24) / 0.8),
        ("buyback", {"new": 1, "old": 5, "price": 120, "treatment": "ignore"}, 100),
        ("spin_off", {"new": 1, "old": 2, "other": "B", "price": 40}, 100 - 20 * 1.25),
        ("other_stock", {"new": 1, "old": 2, "other": "B"}, 100 - 4 * 1.25),
        ("split", {"new": 4, "old": 1, "index": "ANOTHER"}, 100),
    ],
)
def test_history_is_adjusted_for_all_but_ordinary_dividends(kind, cells, theoretical):
    prices = quotes("A", TODAY, [100, 60]) + quotes("B", TODAY, [8, 9])
    actions = [action(TODAY, "A", kind, **cells), action("2024-06-17", "A", "special_dividend", amount=999)]
    tables = market({"A": {}, "B": {"currency": "EUR"}}, prices, actions, fx=[("2024-06-13", "EURUSD", 1.25)])
    assert values(AverageRatio(1, 2), tables)["A"] == pytest.approx(60 / ((theoretical + 60) / 2), rel=1e-14)


def test_actions_of_one_day_apply_in_turn():
    actions = [action(TODAY, "A", "split", new=2, old=1), action(TODAY, "A", "special_dividend", amount=20)]
    assert values(AverageRatio(1, 2), market({"A": {}}, quotes("A", TODAY, [100, 40]), actions)) == {"A": 1}


def test_an_action_that_wipes_out_the_price_is_refused():
    tables = market(
        {"A": {}}, quotes("A", TODAY, [10, 9]), [action(TODAY, "A", "special_dividend", amount=10)]
    )
    with pytest.raises(InputError, match="special_dividend of A on 2024-06-14 takes the price from 10"):
        values(AverageRatio(1, 2), tables)


def plain_supertrend(rows, period, width):
    """Row by row, in fractions."""
    ranges, up, previous = [], False, None
    for number, (high, low, close) in enumerate(rows, 1):
        ranges.append(max(high - low, abs(high - previous), abs(low - previous)) if previous else high - low)
        middle = (high + low) / 2
        if number == period:
            atr = sum(ranges) / period
            upper, lower = middle + width * atr, middle - width * atr
        elif number > period:
            atr = ((period - 1) * atr + ranges[-1]) / period
            if middle + width * atr < upper or previous > upper:
                upper = middle + width * atr
            if middle - width * atr > lower or previous < lower:
                lower = middle - width * atr
            up = close >= lower if up else close > upper
        previous = close
    return "up" if up else "down"


@pytest.mark.parametrize(("period", "width", "rows"), [(10, 3, 60), (2, 1, 8), (1, 1, 6)])
def test_supertrend_agrees_with_fractions(period, width, rows):
    chance, prices, expected = random.Random(period), [], {}
    for name in map(str, range(150)):
        tenths, bars = 201, []
        for _ in range(rows + 3):
            tenths += chance.randint(-2, 2)
            bars.append((tenths + chance.choice([0, 0, 1]), tenths - chance.choice([0, 0, 1]), tenths))
        expected[name] = plain_supertrend([[Fraction(n, 10) for n in bar] for bar in bars[3:]], period, width)
        high, low = ([None if bar[side] == bar[2] else bar[side] / 10 for bar in bars] for side in (0, 1))
        prices += quotes(name, TODAY, [bar[2] / 10 for bar in bars], high=high, low=low)
    found = values(SuperTrend(period, Decimal(width), rows), market({name: {} for name in expected}, prices))
    assert found == expected
    assert set(expected.values()) == {"up", "down"}


def test_a_close_that_only_touches_a_band_does_not_turn_the_trend():
    # Floats alone get seven of these wrong, such as 1.4, 1.2, 1.3, 1.3.
    paths = {str(path): [Fraction(n, 10) for n in path] for path in product(range(11, 17), repeat=4)}
    prices = [row for name, path in paths.items() for row in quotes(name, TODAY, list(map(float, path)))]
    expected = {name: plain_supertrend([[close] * 3 for close in path], 2, 1) for name, path in paths.items()}
    assert values(SuperTrend(2, Decimal(1), 4), market({name: {} for name in paths}, prices)) == expected


@pytest.mark.parametrize(
    "indicator",
    ['{ kind = "average_ratio", short = 3, long = 30 }', '{ kind = "volatility", months = 1 }'],
)
@pytest.mark.parametrize("direction", ["highest", "lowest"])
def test_a_tie_on_paper_is_a_tie_whatever_floats_make_of_it(indicator, direction):
    path = [100 + (row * 37) % 11 for row in range(30)]
    prices = [row for n in range(1, 21) for row in quotes(f"S{n:02}", TODAY, [p * n * 7 / 100 for p in path])]
    rules = f"""
        [selection]
        indicators.x = {indicator}
        steps = [{{ step = "top", count = 3, by = [{{ {direction} = "x" }}] }}]
    """
    tables = market({f"S{n:02}": {} for n in range(1, 21)}, prices)
    assert chosen(propose(rulebook(rules, start=TODAY), tables)) == ["S01", "S02", "S03"]


@pytest.mark.parametrize(("test", "expected"), [("at_least", ["AT", "OVER"]), ("above", ["OVER"])])
def test_a_threshold_is_met_exactly(test, expected):
    assert 1.15 * 100 < 115
    volumes = {"AT": 100, "OVER": 100.000000000001, "UNDER": 99.999999999999}
    prices = [row for name, v in volumes.items() for row in quotes(name, TODAY, [1.15] * 30, volume=[v] * 30)]
    rules = f"""
        [selection]
        indicators.adv = {{ kind = "value_traded", months = 1 }}
        steps = [{{ step = "filter", field = "adv", {test} = 115 }}]
    """
    assert chosen(propose(rulebook(rules, start=TODAY), market({n: {} for n in volumes}, prices))) == expected
