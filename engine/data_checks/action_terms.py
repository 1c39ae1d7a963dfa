"""Actions whose terms are not what they seem: spin-offs that the closes contradict, and unused cells."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from math import log, prod

from tickdex.engine.actions import Action
from tickdex.engine.data_checks.holdings import Holdings
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.errors import InputError
from tickdex.engine.fx import major
from tickdex.engine.market import Market

_CONTRADICTED = log(1.07)
_LONGEST_BREAK = timedelta(7)  # between two closes
_UNUSED = {
    "dividend": ("new", "old", "price", "other"),
    "special_dividend": ("new", "old", "price", "other"),
    "return_of_capital": ("new", "old", "price", "other"),
    "conversion": ("amount", "price"),
    "share_change": ("amount", "price", "other"),
    "split": ("amount", "price", "other"),
    "stock_dividend": ("amount", "price", "other"),
    "spin_off": ("amount",),
    "buyback": ("amount", "other"),
    "halt": ("amount", "new", "old", "price", "other"),
    "resume": ("amount", "new", "old", "price", "other"),
}


def unused_cells(market: Market) -> Iterator[Suspicion]:
    """One suspicion for each type and column, at its first row."""
    found = defaultdict(list)
    for action in market.actions.all:
        for column in _UNUSED.get(action.type, ()):
            if getattr(action, column):
                found[action.type, column].append(action)
    for (kind, column), (first, *others) in found.items():
        cause = f"the {kind} of {first.id} on {first.date} has `{column}` filled in, which a {kind} ignores"
        cause += f" (as have {len(others)} more rows)" if others else ""
        remedy = "Empty the cell, or correct the type."
        yield Suspicion("ignored", first.id, first.date, first.date, cause, remedy, first.origin)


def mergers_into_outsiders(market: Market, holdings: Holdings) -> Iterator[Suspicion]:
    """A row that asks for shares of a company that no index holds, and so gets cash."""
    for action in market.actions.all:
        if action.type == "merger" and action.treatment == "shares" and action.other:
            day, eve = action.date, action.date - _LONGEST_BREAK
            if holdings.held(action.id, eve, day) and not holdings.held(action.other, eve, day):
                cause = f"{action.id} is sold in its merger of {day}, since {action.other} is no member"
                remedy = f"For {action.other} to take its place, make it a `conversion`."
                yield Suspicion("ignored", action.id, eve, day, cause, remedy, action.origin)


def contradicted_spin_offs(market: Market) -> Iterator[Suspicion]:
    for action in market.actions.all:
        if action.type == "spin_off" and not action.index:
            try:
                yield from _contradiction(action, market)
            except InputError:  # an unknown instrument or FX rate, which the calculation reports
                continue


def _contradiction(spin_off: Action, market: Market) -> Iterator[Suspicion]:
    name, day = spin_off.id, spin_off.date
    same_day = [each for each in market.actions.of(name) if each.date == day and not each.index]
    splits = [each for each in same_day if each.type in ("split", "stock_dividend")]
    earlier, later = (market.prices.latest(name, each) for each in (day - timedelta(1), day))
    child = market.prices.latest(spin_off.other or "", day)
    if len(same_day) > len(splits) + 1 or not (earlier and later and child) or later[0] != day:
        return
    currency, subunits = major(market.instrument(name).currency)
    rate = market.fx.rate(market.instrument(spin_off.other or "").currency, currency, day) * subunits
    before, after, given = float(earlier[1]), float(later[1]), float(child[1] * rate * spin_off.ratio)
    ratio = prod(float(each.ratio) + (each.type == "stock_dividend") for each in splits)

    def miss(value: float) -> float:
        return abs(log(value / before))

    as_written = miss(ratio * (after + given))
    remedies = {miss(ratio * after): "The closes may be adjusted for the spin-off: give raw ones."}
    if splits:
        remedies[miss(after + given)] = "The closes fit the spin-off alone: remove the split if it is false."
        remedies[miss(ratio * after + given)] = (
            "The split applies first, so give the spin-off's terms for each share after the split: "
            f"{float(spin_off.terms[0]) / ratio:.6g} for {spin_off.terms[1]:f}."
        )
    best = min(remedies)
    is_explained = best < as_written / 2
    if as_written > _CONTRADICTED and (is_explained or splits):
        what = "the split and the spin-off" if splits else "the spin-off"
        cause = (
            f"the closes contradict {what} of {name} on {day}: by the terms, "
            f"a share that closed at {before:.6g} became worth {ratio * (after + given):.6g}"
        )
        remedy = remedies[best] if is_explained else "Check the terms; the split applies first."
        yield Suspicion("split", name, day, day, cause, remedy, spin_off.origin)
