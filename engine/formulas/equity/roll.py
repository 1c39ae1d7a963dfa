"""Apply the events between one close and the next open, in order, with an `Attribution` for each."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal

from tickdex.engine.actions import EXITS, Action
from tickdex.engine.formulas.base import Attribution
from tickdex.engine.formulas.equity import corporate_actions, plans
from tickdex.engine.formulas.equity.portfolio import Portfolio
from tickdex.engine.formulas.equity.rebalance import catch_up, rebalance
from tickdex.engine.market import Composition
from tickdex.engine.numbers import ZERO
from tickdex.engine.selection.rebalancer import Change, Reset

_CAN_MOVE_THE_LEVEL = ("merger", "delisting", "nationalisation", "insolvency", "takeover_bid")


def roll(portfolio: Portfolio, change: Change, actions: Sequence[Action]) -> list[Attribution]:
    attributions = []
    for holding in list(portfolio.holdings.values()):
        if (ex_date := holding.standing.one_day) and (portfolio.latest_close(holding.id) or (date.min,))[
            0
        ] >= ex_date:
            attributions.append(_drop(portfolio, holding.id, "a spin-off leaves after its first close"))
        elif change == "prune" and (holding.standing.frozen or holding.standing.insolvent):
            attributions.append(_drop(portfolio, holding.id, "leaves on the adjustment day"))
    if due := _due(portfolio, change):
        attributions.append(_rebalance(portfolio, *due))
    elif any(holding.standing.target is not None for holding in portfolio.holdings.values()):
        note = "takes its postponed weight"
        attributions += [Attribution("rebalance", ZERO, name, note) for name in catch_up(portfolio)]
    return [*attributions, *_applied(portfolio, actions)]


def _applied(portfolio: Portfolio, actions: Sequence[Action]) -> Iterator[Attribution]:
    # Check membership again for each action: a child that was just spun off may have an action too.
    for done, action in enumerate(actions):
        if action.id not in portfolio.holdings:
            continue
        before = set(portfolio.holdings) if action.type in (*EXITS, "insolvency") else None
        yield apply_action(portfolio, action)
        if before and (replacements := portfolio.holdings.keys() - before):
            # It is bought at the close, so it has those of its actions too that come before an exit.
            yield from _applied(portfolio, [each for each in actions[:done] if each.id in replacements])


def _due(portfolio: Portfolio, change: Change) -> tuple[Composition, list[str]] | None:
    """What it holds after this close, if that changes, with notes on why."""
    schedule, notes = portfolio.rulebook.schedule, []
    closes = schedule.phase if schedule else 1
    if isinstance(change, Reset):
        composition, notes = plans.reset(portfolio, change.supplied), ["a reset"]
    elif isinstance(change, Composition):
        composition, notes = change, _grouped(change.notes)
        plans.adopt(portfolio, change)
    elif portfolio.plan.closes_left and (step := plans.continue_phase(portfolio)):
        return step, [f"{portfolio.plan.closes_left} more closes to the target"]
    else:
        return None
    if closes > 1 and composition.by == "weight":
        return plans.begin_phase(portfolio, composition, closes), [
            *notes,
            f"{closes - 1} more closes to the target",
        ]
    return composition, notes


def _grouped(notes: Mapping[str, str]) -> list[str]:
    names: dict[str, list[str]] = {}
    for name, why in notes.items():
        names.setdefault(why, []).append(name)
    return [f"{' '.join(alike)} {why}" for why, alike in names.items()]


def _drop(portfolio: Portfolio, name: str, note: str) -> Attribution:
    holding, before = portfolio.holdings[name], _figures(portfolio, name)
    corporate_actions.remove(portfolio, holding, holding.value)
    return Attribution("rebalance", ZERO, name, note, before, _figures(portfolio, name))


def _rebalance(portfolio: Portfolio, composition: Composition, notes: Sequence[str]) -> Attribution:
    old, before = set(portfolio.holdings), _figures(portfolio)
    rebalance(portfolio, composition, portfolio.level())
    new = set(portfolio.holdings)
    changes = [
        f"{word} {' '.join(sorted(ids))}" for word, ids in (("in:", new - old), ("out:", old - new)) if ids
    ]
    return Attribution(
        "rebalance",
        ZERO,
        None,
        "; ".join([*(changes or ["new weights"]), *notes]),
        before,
        _figures(portfolio),
    )


def apply_action(portfolio: Portfolio, action: Action) -> Attribution:
    before = _figures(portfolio, action.id)
    level = portfolio.level() if action.type in _CAN_MOVE_THE_LEVEL else None
    outcome = corporate_actions.apply(portfolio, portfolio.holdings[action.id], action)
    points = ZERO if level is None else portfolio.level() - level
    return Attribution(
        "action", points, action.id, f"{action.type}: {outcome}", before, _figures(portfolio, action.id)
    )


def _figures(portfolio: Portfolio, name: str | None = None) -> dict[str, Decimal]:
    figures = {}
    if name is not None:
        holding = portfolio.holdings.get(name)
        figures = {"shares": holding.shares, "price": holding.price} if holding else {"shares": ZERO}
    if portfolio.has_divisor:
        figures["divisor"] = portfolio.divisor
    elif figures and portfolio.divisor != 1:
        figures["shares"] /= portfolio.divisor
    return figures
