"""Reports on a bond index: the attribution of a day's change, its members and its key figures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from math import isnan

import numpy as np
from msgspec.structs import replace

from tickdex.engine.actions import Action
from tickdex.engine.formulas.base import Attribution, Cell
from tickdex.engine.formulas.bonds.analytics import yields_and_durations
from tickdex.engine.formulas.bonds.bond import PAR, Bond
from tickdex.engine.formulas.bonds.position import BondHolding, BondPosition, Event
from tickdex.engine.numbers import ZERO, Floats, exactly

# Points are quantised to this, so that they add up without rounding.
_QUANTUM = Decimal("1e-30")


@exactly
def rebalance_attribution(before: BondPosition, after: BondPosition) -> Attribution:
    """A rebalance costs the entrants' spread: they are bought at the ask and valued at the bid."""
    old, new = before.lots.rows.keys(), after.lots.rows.keys()
    return Attribution(
        "rebalance",
        after.value - before.value,
        note=f"{len(new - old)} in at the ask, {len(old - new)} out, cash reinvested",
        before={"base": before.base, "cash": before.cash},
        after={"base": after.base, "cash": after.cash},
    )


@exactly
def exchange_attribution(action: Action, before: BondPosition, after: BondPosition) -> Attribution:
    """An exchange keeps the value, so its points are only the rounding error of the new amount."""
    return Attribution(
        "action",
        after.value - before.value,
        action.id,
        f"exchange into {action.other}",
        {"amount": before.holding(action.id).amount},
        {"amount": after.lots.amounts[-1]},
    )


@exactly
def moves(opening: BondPosition, close: BondPosition) -> list[Attribution]:
    """Attribute the change from an opening to its close, using only the two positions."""
    events = defaultdict(list)
    for event in close.events:
        events[event.id].append(event)
    points = close.base_level / close.base
    attributions = [
        replace(attribution, points=(attribution.points * points).quantize(_QUANTUM))
        for name in opening.lots.rows
        for attribution in _moves_of(name, opening, close, events[name])
        if attribution.points or attribution.kind == "action"
    ]
    return _adding_up(attributions, close.value - opening.value)


def _moves_of(
    name: str, opening: BondPosition, close: BondPosition, events: Sequence[Event]
) -> Iterator[Attribution]:
    """One bond's attributions, in the index currency rather than in points."""
    old = opening.holding(name)
    if name in close.lots.rows:
        yield from _revaluation(name, old, close, events)
    for event in events:
        note = f"{event.type} of {event.date}"
        if event.type == "coupon":
            yield Attribution("cash", event.cash, name, note, after={"cash": event.cash})
        elif event.type != "flat":
            change = event.cash - old.value
            before, after = {"market_value": old.value}, {"cash": event.cash}
            yield Attribution(
                "cash" if event.type == "maturity" else "action", change, name, note, before, after
            )


def _revaluation(
    name: str, old: BondHolding, close: BondPosition, events: Sequence[Event]
) -> Iterator[Attribution]:
    """Price and accrued move at the previous day's FX, then FX at the day's prices."""
    new, size = close.holding(name), old.amount * old.fx / PAR
    change, source = (new.price - old.price) * size, close.source(name, close.day)
    yield Attribution("price", change, name, source, {"price": old.price}, {"price": new.price})
    flat = next((f"flat of {event.date}" for event in events if event.type == "flat"), "")
    change = (new.interest - old.interest) * size
    before, after = {"accrued": old.interest}, {"accrued": new.interest}
    yield Attribution("action" if flat else "accrued", change, name, flat, before, after)
    change = (new.price + new.interest) * old.amount * (new.fx - old.fx) / PAR
    yield Attribution("fx", change, name, "", {"fx": old.fx}, {"fx": new.fx})


def _adding_up(attributions: list[Attribution], change: Decimal) -> list[Attribution]:
    """Make the points sum to `change`.

    The last attribution absorbs the quantisation error. A larger remainder gets a rounding line of its own.
    """
    rest = change - sum((attribution.points for attribution in attributions), ZERO)
    if attributions and abs(rest) <= _QUANTUM * len(attributions):
        return [*attributions[:-1], replace(attributions[-1], points=attributions[-1].points + rest)]
    return [*attributions, Attribution("rounding", rest)] if rest else attributions


@exactly
def constituents(position: BondPosition, day: date, bonds: Sequence[Bond]) -> list[dict[str, Cell]]:
    """One row for each bond. Those that are not among `bonds` have no yield or duration."""
    analytics = zip(*(column.tolist() for column in _analytics(position, bonds)), strict=True)
    found = dict(zip((bond.terms.id for bond in bonds), analytics, strict=True))
    rows: list[dict[str, Cell]] = []
    for name, lots in sorted(position.lots.rows.items()):
        holding = position.holding(name)
        bond_yield, duration = found.get(name, (np.nan, np.nan))
        rows.append(
            {
                "id": name,
                "currency": position.lots.currencies[lots[0]],
                "amount": holding.amount,
                "price": holding.price,
                "source": position.source(name, day),
                "price_date": date.fromordinal(position.marks["price_date"][lots[0]]),
                "fx": holding.fx,
                "weight": holding.value / position.market_value if position.market_value else ZERO,
                "accrued": holding.accrued,
                "yield": None if isnan(bond_yield) else bond_yield,
                "duration": None if isnan(duration) else duration,
            }
        )
    return rows


@exactly
def figures(position: BondPosition, bonds: Sequence[Bond]) -> dict[str, Cell]:
    """The index's yield and duration are means by market value, over the bonds that have them."""
    yields, durations = _analytics(position, bonds)
    lot_values = list(map(float, position.lot_values()))
    values = np.array([sum(lot_values[row] for row in position.lots.rows[bond.terms.id]) for bond in bonds])
    known = ~np.isnan(yields)
    total = values[known].sum()
    return {
        "market_value": position.market_value,
        "cash": position.cash,
        "base": position.base,
        "yield": float((yields * values)[known].sum() / total) if total else None,
        "duration": float((durations * values)[known].sum() / total) if total else None,
    }


def _analytics(position: BondPosition, bonds: Sequence[Bond]) -> tuple[Floats, Floats]:
    marks = position.marks[[position.lots.rows[bond.terms.id][0] for bond in bonds]]
    dirty = marks["price"] + marks["rate"] * marks["accrued"] / marks["basis"]
    return yields_and_durations(bonds, dirty, position.day)
