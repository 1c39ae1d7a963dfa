"""The formula class behind each value of a rulebook's `formula` key."""

from functools import cache
from pkgutil import resolve_name
from typing import Any

from tickdex.engine.formulas.base import Formula
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection.rebalancer import Rebalancer

# By name, so that a workspace imports only the formulas that it uses.
FORMULAS = {
    "divisor": "tickdex.engine.formulas.equity.formula:EquityFormula",
    "units": "tickdex.engine.formulas.equity.formula:EquityFormula",
    "decrement": "tickdex.engine.formulas.followers.decrement:DecrementFormula",
    "exposure": "tickdex.engine.formulas.followers.exposure:ExposureFormula",
    "hedged": "tickdex.engine.formulas.followers.hedged:HedgedFormula",
    "bond": "tickdex.engine.formulas.bonds.formula:BondFormula",
}

_imported = cache(resolve_name)


def formula_class(rulebook: Rulebook) -> type[Formula[Any]]:
    found: type[Formula[Any]] = _imported(FORMULAS[rulebook.formula])
    return found


def rebalancer_of(rulebook: Rulebook, market: Market) -> Rebalancer:
    return Rebalancer(rulebook, market, formula_class(rulebook).values_of)


def incompatible_changes(old: Rulebook, new: Rulebook) -> list[str]:
    """The keys that have changed, of those that a recorded position cannot be carried across."""
    common = ("formula", "currency", "start_date", "start_level")
    keys = [key for key in common if getattr(old, key) != getattr(new, key)]
    if old.formula == new.formula:
        before, after = (formula_class(new).fixed_terms(rulebook) for rulebook in (old, new))
        keys += [key for key in after if before[key] != after[key]]
    return keys
