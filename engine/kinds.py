"""What kind of index a rulebook makes, in a reader's terms. One formula can make several kinds."""

from typing import Literal, TypeAlias

from tickdex.engine.follower_rules import Exposure
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.rulebook import Rulebook

Kind: TypeAlias = Literal[
    "equity",
    "bond",
    "blend",
    "decrement",
    "hedged",
    "cash",
    "volatility_target",
    "leveraged",
    "short",
    "excess_return",
    "tracker",
]


def kind_of(rulebook: Rulebook, graph: DependencyGraph) -> Kind:
    if rulebook.exposure:
        return _of_exposure(rulebook.exposure)
    if rulebook.decrement:
        return "decrement"
    if rulebook.hedge:
        return "hedged"
    if rulebook.formula == "bond":
        return "bond"
    return "blend" if rulebook.id in graph.rulebooks and graph.inputs(rulebook.id) else "equity"


def _of_exposure(terms: Exposure) -> Kind:
    if not terms.underlying:
        return "cash"
    if terms.target:
        return "volatility_target"
    if terms.factor is not None and not 0 <= terms.factor <= 1:
        return "short" if terms.factor < 0 else "leveraged"
    return "excess_return" if terms.cash == "excess" else "tracker"
