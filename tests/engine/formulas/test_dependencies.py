"""Indices that stand on several others, through a formula that is only registered."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from tests.engine.live.fixtures import HOURS, Rig, at
from tests.support.markets import MON, levels, market, rulebook, weights
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.formulas.registry import FORMULAS
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.rulebook import FORMULA_KEYS, FormulaKeys

MARKET = market({"A": [50, 55], "B": [20, 19]}, {})
LIVE = {"hours": HOURS, "rounding": {"level": 2}}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(FORMULAS, "blend", "tests.engine.formulas.blend:BlendFormula")
    monkeypatch.setitem(FORMULA_KEYS, "blend", FormulaKeys(optional=("members",)))


def basket(index, **members):
    return rulebook(id=index, members=[{"id": k, "weight": str(w)} for k, w in members.items()], **LIVE)


def blend(index, **members):
    return replace(basket(index, **members), formula="blend")


def decrement(index, underlying, **keys):
    terms = {"underlying": underlying, "points": 360}
    return rulebook(id=index, formula="decrement", decrement=terms, **LIVE | keys)


def graph(*rulebooks):
    return DependencyGraph({each.id: each for each in rulebooks}, MARKET)


def diamond():
    """TOP stands on X directly, and on it again through MIX and LESS. All start at 100."""
    return (
        blend("TOP", X=0.5, LESS=0.5),
        decrement("LESS", "MIX"),
        blend("MIX", X=0.25, Y=0.75),
        basket("X", A=1),
        basket("Y", A=0.5, B=0.5),
    )


def test_inputs_come_first_and_linked_indices_are_one_family():
    linked = graph(*diamond(), basket("ALONE", B=1), decrement("ON_A", "A"))
    assert list(linked.ordered(["TOP"])) == ["X", "Y", "MIX", "LESS", "TOP"]
    assert linked.families() == dict.fromkeys(["TOP", "LESS", "MIX", "X", "Y"], "X") | {
        "ALONE": "ALONE",
        "ON_A": "ON_A",
    }
    assert linked.underlying_instruments() == {"A"}


def test_a_cycle_through_a_second_input_is_refused_at_its_key():
    with pytest.raises(InputError, match="MIX follows LESS follows MIX, in a circle") as refusal:
        graph(basket("X", A=1), blend("MIX", X=0.5, LESS=0.5), decrement("LESS", "MIX")).ancestors("MIX")
    assert refusal.value.path == ("members", 1, "id")


def test_closes_follow_the_graph():
    # X 110; Y 55 + 47.5 = 102.50; MIX 27.5 + 76.875 = 104.38; LESS a point less; TOP (110 + 103.38) / 2
    assert levels(MARKET, *reversed(diamond())) == [100, Decimal("106.69")]


@pytest.mark.parametrize("budget", [0, 100])
def test_one_tick_gives_each_index_one_level_after_all_its_inputs(budget):
    rig = Rig(MARKET, *diamond())
    rig.advance("09:00")
    rig.levels.clear()
    rig.send(("10:00", "A", 55), budget=budget)
    # Y 55 + 50 = 105; MIX 27.5 + 78.75; TOP (110 + 105.25) / 2 = 107.625, a tie. B has not traded.
    assert [(index, level, status) for index, _, level, status in rig.levels] == [
        ("X", "110.00", "firm"),
        ("Y", "105.00", "partial"),
        ("MIX", "106.25", "partial"),
        ("LESS", "105.25", "partial"),
        ("TOP", "107.63", "partial"),
    ]
    assert (rig.rows[-1]["high"], rig.rows[-1]["low"]) == (10763, 9950)  # at the open: (100 + 99) / 2


def test_inputs_keep_their_levels_when_the_calculator_is_replaced():
    rig = Rig(MARKET, *diamond())
    rig.send(("10:00", "A", 55))
    old, rig.calculator = rig.calculator, Calculator(rig.sessions)
    rig.calculator.take_over(old, rig.tick_filter, at("10:00"))
    rig.send(("11:00", "B", 19))
    assert rig.of("TOP", "status")[-1] == ("firm", "106.69")  # X has not moved again; as at the close above


def test_a_disruption_reaches_every_index_above_it():
    rig = Rig(MARKET, *diamond(), disruptions=[Disruption("Y", at("09:30"))])
    rig.advance("09:45")
    rig.levels.clear()
    rig.send(("10:00", "A", 55))
    assert [row[0] for row in rig.levels] == ["X"]


def test_an_index_with_a_period_waits_for_a_ticking_index_between_it_and_its_source():
    hourly = HOURS | {"every": "1h"}
    source = rulebook(id="X", hours=hourly, rounding={"level": 2})
    rig = Rig(
        market({"A": [50]}, {MON: weights(A=1)}),
        source,
        decrement("MID", "X"),
        decrement("END", "MID", hours=hourly),
    )
    rig.send(("09:30", "A", 55))
    rig.advance("10:00")
    assert rig.of("END", "time") == [("09:00:00", "98.00"), ("10:00:00", "108.00")]  # X, less 1, less 1
