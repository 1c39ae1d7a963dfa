"""Rulebooks in sentences."""

import tomllib
from decimal import Decimal

import msgspec
import pytest

from tests.support.common import ROOT
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.rulebooks import read_rulebooks
from tickdex.publishers.factsheet.content import UnderlyingFacts
from tickdex.publishers.factsheet.rule_text import rule_sentences

HEAD = 'id = "X"\ncurrency = "EUR"\nstart_date = 2024-06-03\nstart_level = 100\n'
TOP = 'selection.steps = [{ step = "top", count = 9, by = [{ highest = "score" }] }]\n'


def text_of(formula, rules, *underlyings):
    keys = tomllib.loads(f'{HEAD}formula = "{formula}"\n{rules}', parse_float=Decimal)
    return " ".join(rule_sentences(msgspec.convert(keys, Rulebook), underlyings))


def test_the_shipped_indices():
    shipped = read_rulebooks(ROOT / "config" / "indices").rulebooks
    texts = {name: " ".join(rule_sentences(rulebook)) for name, rulebook in shipped.items()}
    assert "then the 40 with the lowest 12-month volatility" in texts["SOLHDLV"]
    assert "weighted by 3-month value traded, with none above 10%" in texts["SOLHDLV"]
    assert "the third Friday of January, April, July and October" in texts["SOLHDLV"]
    assert "the last business day of each month" in texts["SOLEUHYC"]
    assert "weighted by market value" in texts["SOLEUHYC"]
    assert "without interest" in texts["SOLEUHYCPR"]


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        (TOP.replace("9,", "9, enter = 7, stay = 12,"), "first 7 are always in, and members ranked up to 12"),
        (TOP + 'weighting = { by = "risk", inverse = true }', "by the inverse of risk."),
        (
            TOP + 'weighting = { cap = 0.08, caps = [{ group = "sector", cap = 0.2 }] }',
            "equally, with none above 8% and no sector above 20%",
        ),
        (
            TOP + "weighting = { cap = 0.1, concentration = { above = 0.05, total = 0.4 } }",
            "Those above 5% then have at most 40% together.",
        ),
        (
            TOP + 'selection.indicators.score = { kind = "sum", of = { z = 0.7, risk = -0.3 } }\n'
            'selection.indicators.z = { kind = "z_score", of = "cheap" }\n'
            'selection.indicators.cheap = { kind = "ratio", of = "book_value", to = "price" }',
            "score is 0.7 × z-score of cheap − 0.3 × risk. Here, cheap is book value over price.",
        ),
        (
            TOP + 'selection.indicators.score = { kind = "return", months = 12, skip_months = 1 }',
            "highest 12-month return (without the last month)",
        ),
        (
            'selection.steps = [{ step = "filter", field = "size", at_least = 1000, below = 5e3 },'
            '{ step = "one_per", group = ["issuer"] }]',
            "(size at least 1,000 and below 5,000), and keeps one for each issuer.",
        ),
        (TOP + 'schedule.day = "every day"', "rebalanced after every close."),
        (TOP + 'schedule = { day = "last friday", phase = 3 }', "spread over 3 closes"),
        (
            'schedule.day = "last friday"\nweighting.by = "supplied"',
            "rule. It is reset to its target weights",
        ),
        ('compositions = "WORLD"', "shares the compositions of WORLD"),
        ("end_date = 2025-01-31", "last day is 31 Jan 2025"),
        ('hours = { timezone = "UTC", open = "16:00", close = "16:00" }', "round the clock"),
    ],
)
def test_members_weights_and_schedules(rules, said):
    assert said in text_of("divisor", rules)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (
            'factor = 3, rate = "R", spread = 0.004',
            "pays the rate R plus 0.4% (ACT/360) on 200% of its level",
        ),
        ('factor = -1, rate = "R"', "earns the rate R (ACT/360) on 200% of its level"),
        ("factor = -1, borrow = 0.006", "nor pays interest. Borrowing what it sells short costs 0.6% a year"),
        (
            'rate = "R", cash = "excess", rate_lag = 2',
            "pays the rate R of 2 weekdays earlier (ACT/360) on 100%",
        ),
        ('factor = 2, rate = "R", cash = "full"', "earns the rate R (ACT/360) on 100%"),
        ('rate = "R"', "It follows Uno (U). The underlying is converted from USD, with no hedge."),
        (
            'rate = "R", target = { volatility = 0.1, windows = [20] }',
            "20 days. What is not invested earns the",
        ),
        (
            "target = { volatility = 0.1, decays = [0.94, 0.97], threshold = 0.05 }",
            "0.94 and 0.97, and the highest counts. The exposure changes only by more than 5% of itself.",
        ),
        (
            'rate = "R", cash = "excess", target = { volatility = 0.1, windows = [20] }',
            "It pays the rate R (ACT/360) on its exposure.",
        ),
    ],
)
def test_exposure_and_interest(keys, said):
    rules = f'exposure = {{ underlying = "U", {keys} }}'
    assert said in text_of("exposure", rules, UnderlyingFacts("U", "Uno", "USD", is_index=True))


@pytest.mark.parametrize("is_index", [True, False])
def test_only_an_instrument_s_dividends_are_the_follower_s_concern(is_index):
    rules = 'return_type = "gross"\nexposure.underlying = "U"'
    assert ("Dividends" in text_of("exposure", rules, UnderlyingFacts("U", None, None, is_index))) != is_index
