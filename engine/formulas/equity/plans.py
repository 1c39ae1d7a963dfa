"""Rebalances that depend on the past: a reset to fixed weights, and one phased over several closes."""

from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal

from msgspec import structs

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import IndexEnded
from tickdex.engine.formulas.equity.portfolio import Portfolio
from tickdex.engine.formulas.equity.position import ReviewPlan
from tickdex.engine.market import Composition
from tickdex.engine.numbers import ZERO


def adopt(portfolio: Portfolio, composition: Composition) -> None:
    """A new composition ends what the one before had left."""
    plan = portfolio.plan
    if composition.reserves and portfolio.rulebook.actions.removal == "replace":
        portfolio.plan = ReviewPlan(reserves=composition.reserves, ranked_on=portfolio.day)
    else:
        portfolio.plan = ReviewPlan(reserves=plan.reserves, ranked_on=plan.ranked_on)


def reset(portfolio: Portfolio, supplied: Composition) -> Composition:
    """The present members at their weights in a supplied composition."""
    if supplied.by != "weight":
        cause = f"a reset needs weights, and this composition gives {supplied.by}"
        raise InputError(cause, "Give `weight`, or remove [weighting].", supplied.origin)
    weights: dict[str, Decimal] = {}
    for name, weight in supplied.members.items():
        heir = portfolio.plan.heirs.get(name, name)
        weights[heir] = weights.get(heir, ZERO) + weight
    if not (weights := _of_present(portfolio, weights)):
        raise IndexEnded("no member of its supplied composition is left")
    return Composition("weight", weights, supplied.origin)


def begin_phase(portfolio: Portfolio, composition: Composition, closes: int) -> Composition:
    target = {name: weight for name, weight in composition.members.items() if weight}
    return replace(composition, members=_step(portfolio, target, closes))


def continue_phase(portfolio: Portfolio) -> Composition | None:
    plan = portfolio.plan
    if not (target := _of_present(portfolio, plan.target)):
        portfolio.plan = structs.replace(plan, target={}, closes_left=0)
        return None
    return Composition("weight", _step(portfolio, target, plan.closes_left))


def _step(portfolio: Portfolio, target: Mapping[str, Decimal], closes: int) -> dict[str, Decimal]:
    """w + (target − w)/closes. A frozen or insolvent member leaves at once, as at any rebalance."""
    values = {name: holding.value for name, holding in portfolio.holdings.items()}
    now = _of_present(portfolio, values) or target
    portfolio.plan = structs.replace(
        portfolio.plan, target=dict(target) if closes > 1 else {}, closes_left=closes - 1
    )
    if closes == 1:
        return dict(target)
    return {
        name: now.get(name, ZERO) + (target.get(name, ZERO) - now.get(name, ZERO)) / closes
        for name in {**now, **target}
    }


def _of_present(portfolio: Portfolio, sizes: Mapping[str, Decimal]) -> dict[str, Decimal]:
    """As weights, without the names that have left or are only waiting to."""
    standings = {name: holding.standing for name, holding in portfolio.holdings.items()}
    kept = {
        name: size
        for name, size in sizes.items()
        if size and name in standings and not (standings[name].frozen or standings[name].insolvent)
    }
    total = sum(kept.values(), ZERO)
    return {name: size / total for name, size in kept.items()}
