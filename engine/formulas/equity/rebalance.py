"""Changes of membership and weight after a close. None of them moves the level."""

import logging
from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal

from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.equity.corporate_actions import halted
from tickdex.engine.formulas.equity.portfolio import Holding, Portfolio, value_of
from tickdex.engine.formulas.equity.position import ORDINARY
from tickdex.engine.market import Composition
from tickdex.engine.numbers import ZERO

log = logging.getLogger(__name__)


def rebalance(portfolio: Portfolio, composition: Composition, level: Decimal) -> None:
    """Apply a composition. A spun-off child with no price joins at 0, with its parent's shares × T."""
    _reweigh(portfolio, composition, level)
    for name, (parent, ratio, ex_date) in composition.unpriced.items():
        if parent in portfolio.holdings:
            child = portfolio.holdings.setdefault(
                name, portfolio.entrant(name, ZERO, ex_date, composition.origin)
            )
            child.shares, child.theoretical = portfolio.holdings[parent].shares * ratio, True


def _reweigh(portfolio: Portfolio, composition: Composition, level: Decimal) -> None:
    """x = w·I·D/(p·f), or with shares D = M/I. Halted names stay as they are."""
    if composition.by == "amount":
        cause = "the composition gives face amounts, which only a bond index has"
        raise InputError(cause, "Give `weight` or `shares`.", composition.origin)
    targets = {
        name: size for name, size in composition.members.items() if size and name not in composition.unpriced
    }
    portfolio.market.prices.expect(targets.keys() - portfolio.holdings.keys(), portfolio.day)
    members = {
        name: portfolio.holdings.get(name) or _entrant(portfolio, name, composition) for name in targets
    }
    waiting = _halted(portfolio, members) if portfolio.holdings else []
    weights = targets if composition.by == "weight" else _weights_of(targets, members)
    trading = [holding for holding in members.values() if holding not in waiting]
    portfolio.holdings = members | {holding.id: holding for holding in waiting}

    for holding in waiting:
        standing = halted(ORDINARY, portfolio.day + timedelta(1))
        on_target = composition.by == "shares" and holding.shares == targets.get(holding.id)
        target = None if on_target else weights.get(holding.id, ZERO)
        holding.standing = replace(
            standing, deaf_after=holding.standing.deaf_after or portfolio.day, target=target
        )
    for holding in trading:
        holding.standing = ORDINARY

    if composition.by == "shares" and portfolio.has_divisor:
        for holding in trading:
            holding.shares = targets[holding.id]
        portfolio.divisor = portfolio.value() / level
        return
    free = level * portfolio.divisor - value_of(waiting)
    if not trading and free > level * portfolio.divisor * Decimal("1e-30"):
        raise InputError(
            "every name in the composition is halted", "Add one that trades.", composition.origin
        )
    if waiting and trading:
        free /= sum(weights[holding.id] for holding in trading)
    for holding in trading:
        _set_value(holding, weights[holding.id] * free, composition)


def catch_up(portfolio: Portfolio) -> list[str]:
    """Give resumed members the weight that a rebalance postponed, and scale the others pro rata."""
    holdings = list(portfolio.holdings.values())
    resumed = [h for h in holdings if h.standing.target is not None and not h.standing.halted]
    others = [h for h in holdings if h not in resumed and not h.standing.halted]
    total, free = portfolio.value(), value_of(resumed) + value_of(others)
    wanted = sum((h.standing.target or ZERO for h in resumed), ZERO) * total
    if not resumed or not (wanted or value_of(others)):
        return []
    # Members that are still halted may be above their target weight, which leaves less to distribute.
    available = min(wanted, free) if value_of(others) else free
    scale = (free - available) / value_of(others) if value_of(others) else ZERO
    for holding in others:
        holding.shares *= scale
    for holding in resumed:
        if target := holding.standing.target:
            _set_value(holding, target * total * available / wanted, None)
            holding.standing = replace(holding.standing, target=None)
        else:
            del portfolio.holdings[holding.id]
    return [holding.id for holding in resumed]


def _halted(portfolio: Portfolio, members: Mapping[str, Holding]) -> list[Holding]:
    actions, index = portfolio.market.actions, portfolio.rulebook.id
    if not actions.ever_halted:
        return []
    return [
        holding
        for name, holding in {**portfolio.holdings, **members}.items()
        if actions.is_halted(name, portfolio.day, index)
        and not (holding.standing.frozen or holding.standing.insolvent)
        and (name in members or holding.shares)
    ]


def _entrant(portfolio: Portfolio, name: str, composition: Composition) -> Holding:
    latest = portfolio.latest_close(name)
    if latest is None:
        if portfolio.is_index(name):
            cause = f"the index {name} enters but has no level on or before {portfolio.day}"
            raise InputError(cause, "Give it an earlier start_date.", composition.origin)
        portfolio.market.instrument(name, composition.origin)
        cause = f"{name} enters the index but has no close on or before {portfolio.day}"
        raise InputError(cause, "Add one to the prices table.", composition.origin)
    if latest[0] < portfolio.day and any(
        latest[0] < each.date <= portfolio.day
        for each in portfolio.market.actions.of(name, portfolio.rulebook.id)
    ):
        message = (
            "%s: %s enters on %s at its close of %s, although it has had an action since. Add a later close."
        )
        log.warning(message, portfolio.rulebook.id, name, portfolio.day, latest[0])
    return portfolio.entrant(name, latest[1], latest[0], composition.origin)


def _weights_of(shares: Mapping[str, Decimal], members: Mapping[str, Holding]) -> dict[str, Decimal]:
    values = {name: count * members[name].price * members[name].rate for name, count in shares.items()}
    total = sum(values.values(), ZERO)
    if not total:
        raise InputError("the composition is worth nothing", "Give a member with shares and a price.")
    return {name: value / total for name, value in values.items()}


def _set_value(holding: Holding, value: Decimal, composition: Composition | None) -> None:
    if not holding.price * holding.rate:
        cause = f"{holding.id} cannot be given a weight at a price of 0"
        remedy = "Leave it out of the composition, add a close for it, or round to more places."
        raise InputError(cause, remedy, composition.origin if composition else None)
    holding.shares = value / (holding.price * holding.rate)
