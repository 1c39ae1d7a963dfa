"""No action and no rebalance moves the level, and a stored position goes on to the same digits."""

import json
from decimal import Decimal
from itertools import pairwise
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.markets import MON, WEEK, action, history, market, rulebook, shares, weights
from tickdex.engine.formulas.base import Close
from tickdex.engine.formulas.equity.formula import EquityFormula

NAMES = list("ABCDEF")
CURRENCIES = {"B": "USD", "C": "GBp", "K": "USD"}
FX = {"EURUSD": [1.1, 1.13, 1.08, 1.1, 1.2, 1.15], "GBPUSD": [1.3, 1.27, None, 1.31, 1.3, 1.3]}
PRICE = st.integers(4000, 9000).map(lambda cents: cents / 100)
TERMS = {"new": st.integers(1, 3), "old": st.integers(7, 11)}
KINDS = {
    "dividend": {"amount": st.just(0.37), "currency": st.sampled_from([None, "GBp"])},
    "special_dividend": {"amount": st.just(1.1)},
    "other_stock": TERMS | {"other": st.just("K"), "price": st.just(0.03)},
    "spin_off": TERMS | {"other": st.just("K"), "price": st.just(0.03)},
    "rights": TERMS | {"price": PRICE, "amount": st.just(0.5)},
    "buyback": TERMS | {"price": st.just(60)},
    "split": TERMS,
    "stock_dividend": TERMS,
    **{kind: {} for kind in ("delisting", "merger", "insolvency", "halt", "resume")},
}
# F is left alone, so that something always remains and trades.
ACTION = st.sampled_from(list(KINDS)).flatmap(
    lambda kind: st.builds(
        action, st.sampled_from(WEEK[1:]), st.sampled_from(NAMES[:-1]), st.just(kind), **KINDS[kind]
    )
)


@st.composite
def compositions(draw):
    sizes = draw(st.dictionaries(st.sampled_from(NAMES[:-1]), st.integers(1, 9))) | {"F": 3}
    if draw(st.booleans()):
        return shares(**sizes)
    return weights(**{name: round(size / sum(sizes.values()), 4) for name, size in sizes.items()})


@st.composite
def indices(draw):
    prices = {
        name: [draw(PRICE), *(draw(st.none() | PRICE) for _ in WEEK[2:]), draw(PRICE)] for name in NAMES
    }
    changes = draw(st.dictionaries(st.sampled_from(WEEK[1:]), compositions(), max_size=3))
    actions = draw(st.lists(ACTION, max_size=10, unique_by=lambda each: (each.id, each.type)))
    tables = market(
        prices | {"K": [0.03, None, 0.04]}, {MON: draw(compositions()), **changes}, actions, FX, CURRENCIES
    )
    formula = draw(st.sampled_from(["divisor", "units"]))
    treatments = {
        "spin_off": draw(st.sampled_from(["keep", "one_day", "cash"])),
        "removal": draw(st.sampled_from(["reinvest", "freeze"])),
        "insolvency": draw(st.sampled_from(["remove", "hold"])),
        "insolvent_price": "30",
    }
    rules = rulebook(
        formula=formula,
        price_weighted=formula == "divisor" and draw(st.booleans()),
        return_type=draw(st.sampled_from(["price", "net", "gross"])),
        withholding={"default": "0.3"},
        actions=treatments,
        rounding={"level": 6, "fx": 6},
    )
    return tables, rules


@settings(max_examples=80)
@given(indices())
def test_the_next_open_is_the_close(index):
    days = history(*index)
    for before, after in pairwise(days):
        assert abs(after.opening.position.level() - before.close.position.level()) < Decimal("1e-25")


@given(indices())
def test_a_stored_close_goes_on_to_the_same_position(index):
    tables, rules = index
    days = history(tables, rules)
    for before, after in pairwise(days):
        stored = json.loads(json.dumps(EquityFormula.dump(before.close.position)))
        formula = EquityFormula(rules, tables)
        close = Close(before.close.day, before.close.level, formula.load(stored))
        again = formula.close(formula.roll(close, after.close.day), {})
        assert formula.dump(again.position) == formula.dump(after.close.position)


@given(indices())
def test_a_roll_of_only_the_members_concerned_is_that_of_them_all(index):
    partly = history(*index)
    with patch("tickdex.engine.formulas.equity.formula.LOCAL_ACTIONS", frozenset()):
        wholly = history(*index)
    for one, other in zip(partly, wholly, strict=True):
        assert one.close.level == other.close.level
        assert EquityFormula.is_same(index[1], one.close.position, other.close.position)
