"""Steps and weightings as general parts, and what is refused."""

import gc
import random
import weakref
from decimal import Decimal
from fractions import Fraction

import pytest

from tests.engine.selection.fixtures import action, chosen, day, market, propose, quotes, rulebook
from tickdex.engine.errors import InputError
from tickdex.engine.history import closes
from tickdex.engine.review_rules import Weighting
from tickdex.engine.selection import capping, indicators


def capped(sizes, cap):
    return capping.capped(sizes, Weighting(cap=cap), dict).weights


START = "2024-01-02"
CELLS = {
    "A": {"size": 5, "sector": "Energy", "listed": day("2001-01-01"), "floor": 6},
    "B": {"size": 3, "sector": "banks", "listed": day("2023-06-01"), "floor": 3},
    "C": {"size": 2, "sector": "banks"},
    "D": {},
}


def priced(cells=CELLS, **tables):
    return market(cells, [row for name in cells for row in quotes(name, START, [10, 10])], **tables)


def select(steps, tables=None, more="", members=()):
    return propose(rulebook(f"[selection]\nsteps = [{steps}]\n{more}"), tables or priced(), members=members)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('field = "size", at_least = 3', "AB"),
        ('field = "size", above = 2, below = 5', "B"),
        ('field = "size", at_most = 3.0', "BC"),
        ('field = "size", one_of = [2, 5]', "AC"),
        ('field = "size", given = false', "D"),
        ('field = "size", at_least = { field = "floor" }', "B"),
        ('field = "sector", is = "energy"', "A"),
        ('field = "sector", none_of = ["Banks"]', "AD"),
        ('field = "listed", below = 2020-01-01', "A"),
        ('field = "id", none_of = ["A", "B"]', "CD"),
        ('field = "member", is = true', "C"),
        ('field = "size", at_least = 4, when = [{ field = "member", is = false }]', "AC"),
    ],
)
def test_filters(keys, expected):
    assert chosen(select(f'{{ step = "filter", {keys} }}', members={"C"})) == list(expected)


def test_a_removal_names_the_step_the_value_and_the_threshold():
    removed = select("""
        { step = "filter", name = "big enough", field = "size", at_least = 2.5 },
        { step = "top", count = 1, by = [{ lowest = "size" }] }
    """).removed
    assert {name: str(why) for name, why in removed.items()} == {
        "A": "step 2 (top): size is 5; needed a rank within 1, which ends with B at 3; its rank is 2",
        "C": "step 1 (big enough): size is 2; needed at least 2.5",
        "D": "step 1 (big enough): size is missing; needed at least 2.5",
    }


def test_one_per_group_leaves_a_name_without_a_group_alone():
    proposal = select('{ step = "one_per", group = ["sector"], by = [{ lowest = "size" }] }')
    assert chosen(proposal) == ["A", "C", "D"]
    assert "needed to beat C (2; the same sector)" in str(proposal.removed["B"])


def test_top_takes_all_that_qualify_if_there_are_too_few():
    assert chosen(select('{ step = "top", count = 9, by = [{ highest = "size" }] }')) == ["A", "B", "C"]


def test_selection_sees_the_latest_attribute_up_to_its_day():
    dated = [("2023-12-01", "C", "size", 1), (START, "C", "size", 9), ("2024-01-03", "B", "size", 99)]
    steps = '{ step = "top", count = 2, by = [{ highest = "size" }] }'
    assert chosen(select(steps, priced(fundamentals=dated))) == ["A", "C"]


def test_attributes_older_than_the_previous_selection_day_are_warned_of(caplog):
    dated = [("2023-11-30", "A", "size", 1), ("2023-12-01", "B", "size", 2)]
    steps = '{ step = "filter", field = "size", above = 0 }'
    select(steps, priced(fundamentals=dated), '[schedule]\nday = "first friday"')
    assert "before the previous one, 2023-12-01: size of 1 (oldest: A, 2023-11-30)" in caplog.text


def test_a_candidate_needs_a_close_unless_its_exchange_is_shut():
    cells = {
        "TRADED": {"exchange": "OPEN"},
        "SILENT": {"exchange": "OPEN"},
        "RESTING": {"exchange": "SHUT"},
        "NEVER": {},
    }
    prices = (
        quotes("TRADED", START, [1])
        + quotes("SILENT", "2024-01-01", [1])
        + quotes("RESTING", "2023-12-29", [1])
    )
    calendars = {"OPEN": {START: "half"}, "SHUT": {START: "closed"}}
    proposal = select("", market(cells, prices, calendars=calendars))
    assert chosen(proposal) == ["RESTING", "TRADED"]
    assert "last close is 2024-01-01; needed one on 2024-01-02" in str(proposal.removed["SILENT"])


def test_money_comes_into_the_index_currency():
    cells = {"US": {"cap": 100}, "UK": {"cap": 100, "currency": "GBp"}}
    prices = [row for name in cells for row in quotes(name, START, [10] * 40, volume=[100] * 40)]
    tables = market(cells, prices, fx=[(START, "GBPUSD", 1.5), ("2024-01-03", "GBPUSD", 9)])

    def uk_over_us(by, keys=""):
        more = f'{keys}\nindicators.adv = {{ kind = "value_traded", months = 1 }}\n[weighting]\nby = "{by}"'
        found = select("", tables, more).weights
        return round(found["UK"] / found["US"], 20)

    assert uk_over_us("cap") == 1
    assert uk_over_us("cap", 'local_currency = ["cap"]') == Decimal("1.5")  # pounds, not pence
    assert uk_over_us("adv") == Decimal("0.015")


def test_capping_spreads_the_excess_until_none_is_left():
    # A gives up 0.2, which lifts B from 0.28 to 0.392; C and D then share 0.4 as 12 to 10.
    found = capped(dict(zip("ABCD", map(Decimal, (50, 28, 12, 10)), strict=True)), Decimal("0.3"))
    expected = [Fraction(3, 10), Fraction(3, 10), Fraction(4 * 12, 220), Fraction(4 * 10, 220)]
    assert all(abs(Fraction(a) - b) < 1e-48 for a, b in zip(found.values(), expected, strict=True))


@pytest.mark.parametrize("seed", range(20))
def test_capping_equals_repeated_spreading_in_fractions(seed):
    chance, cap = random.Random(seed), Fraction(1, 10)
    sizes = {str(n): int(chance.paretovariate(0.7)) for n in range(10 + seed)}
    expected = {name: Fraction(size, sum(sizes.values())) for name, size in sizes.items()}
    while excess := sum(weight - cap for weight in expected.values() if weight > cap):
        rest = sum(weight for weight in expected.values() if weight < cap)
        expected = {n: cap if w >= cap else w + excess * w / rest for n, w in expected.items()}
    found = capped({name: Decimal(size) for name, size in sizes.items()}, Decimal("0.1"))
    assert all(abs(Fraction(found[name]) - weight) < 1e-48 for name, weight in expected.items())


def test_a_name_with_nothing_to_weight_by_falls_out():
    proposal = select("", priced({"A": {"size": 0}, "B": {"size": 1}}), '[weighting]\nby = "size"')
    assert proposal.weights == {"B": 1}
    assert str(proposal.removed["A"]) == "the weighting: size is 0; needed above 0"


@pytest.mark.parametrize("formula", ["units", "divisor"])
@pytest.mark.parametrize(("fixing", "last_level"), [("rebalance", "150.00"), ("selection", "175.00")])
def test_shares_can_be_fixed_on_the_selection_day(fixing, last_level, formula):
    # A triples and splits before the start, so it is 3/4 of shares fixed earlier; then it doubles.
    rules = f"""
        formula = "{formula}"
        [schedule]
        select_before = 2
        [selection]
        steps = []
        [weighting]
        by = "equal"
        cap = 1
        fixing = "{fixing}"
        [rounding]
        level = 2
    """
    prices = quotes("A", "2024-02-08", [10, 30, 15, 30]) + quotes("B", "2024-02-08", [7] * 4)
    tables = market({"A": {}, "B": {}}, prices, [action("2024-02-07", "A", "split", new=2, old=1)])
    found = closes({"X": rulebook(rules, "SOLHDLV", "2024-02-07")}, tables)
    assert [str(each.close.level) for each in found] == ["100.00", last_level]


def test_indices_share_indicators_and_let_go_of_the_market(monkeypatch):
    asked, calculate = [], indicators.calculate
    monkeypatch.setattr(indicators, "calculate", lambda *a, **k: asked.append(a[2]) or calculate(*a, **k))
    tables = priced({"A": {}})
    for _ in range(2):
        more = 'indicators.x = { kind = "average_ratio", short = 1, long = 2 }'
        select('{ step = "filter", field = "x", above = 0 }', tables, more)
    assert asked == [["A"]]
    reference = weakref.ref(tables)
    del tables
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    ("steps", "more", "message"),
    [
        ("", "[weighting]\ncap = 0.2", "a cap of 20% cannot be met with 4 names"),
        (
            '{ step = "filter", field = "size", above = 9 }',
            "",
            r"empty after step 1 \(filter\); 4 fell out like A",
        ),
        (
            '{ step = "filter", field = "sise", above = 1 }',
            "",
            "needs the column 'sise'.*Did you mean 'size'",
        ),
        (
            '{ step = "filter", field = "sector", above = 1 }',
            "",
            r"sector of A is text \(Energy\), but is compared",
        ),
        ('{ step = "require", count = 5 }', "", "the pool has only 4"),
        ("", '[weighting]\nby = "size"', "size of D is missing"),
        ("", '[weighting]\nby = "sector"', "sector of A is Energy, which is no number"),
        (
            "",
            'indicators.v = { kind = "value_traded", months = 1 }\n[weighting]\nby = "v"',
            "column 'volume'",
        ),
        ("", 'indicators.m = { kind = "months_until", field = "size" }\n[weighting]\nby = "m"', "no date"),
    ],
)
def test_bad_data_names_the_index_the_date_and_the_cause(steps, more, message):
    rules = rulebook(f"[selection]\nsteps = [{steps}]\n{more}")
    with pytest.raises(InputError, match=f"^X on {START}: .*{message}"):
        list(closes({"X": rules}, priced()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[schedule]\nday = "thrid friday"', "Did you mean 'third friday'"),
        ('[schedule]\nday = "last friday"\nmonths = [13]', r"schedule.months\[1\] has a wrong value"),
        ('[schedule]\nday = "last friday"\nnever_select_on = ["24-12"]', "not a day of the year"),
        ('[schedule]\nday = "last friday"\nprune = true\n[selection]', "can prune"),
        ('[[selection.steps]]\nstep = "tpo"', "Did you mean 'top'"),
        ('[[selection.steps]]\nstep = "filter"\nfield = "x"', "tests nothing"),
        ('[[selection.steps]]\nstep = "filter"\nfield = "x"\natleast = 1', "Did you mean 'at_least'"),
        ('[[selection.steps]]\nstep = "filter"\nfield = "x"\nis = [1]', "is has a wrong value"),
        ('[[selection.steps]]\nstep = "filter"\nfield = "x"\nabove = nan', "above has a wrong value"),
        ('[[selection.steps]]\nstep = "top"\ncount = 1\nby = [{ field = "x" }]', "ranking is not clear"),
        ('[[selection.steps]]\nstep = "top_up"\ncount = 1\nhaving = "x"', "right after a `top`"),
        (
            '[[selection.steps]]\nstep = "fallback"\ncount = 1\nto = "a"\nby = [{ lowest = "x" }]',
            "no earlier step",
        ),
        ('[selection.indicators]\nmember = { kind = "volatility", months = 1 }', "built-in field"),
        ('[selection.indicators]\nx = { kind = "average_ratio", short = 5, long = 5 }', "no shorter average"),
        ("[weighting]\ncap = 8", "0.1 is 10%"),
    ],
)
def test_a_wrong_rulebook_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=rf"^X.toml:\d+: .*{message}") as raised:
        rulebook(text)
    assert raised.value.origin.line > 5


def test_a_bond_index_cannot_be_weighted_inversely():
    with pytest.raises(InputError, match="holds face amounts"):
        rulebook("[weighting]\ninverse = true", "SOLEUHYC")
