"""How bonds enter an index: by a composition (guideline 1.4, 3.1) or an exchange (3.3d)."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal

import numpy as np

from tickdex.engine.actions import Action
from tickdex.engine.errors import InputError, Origin, refuse
from tickdex.engine.formulas.bonds.bond import Bond
from tickdex.engine.formulas.bonds.position import BondPosition, Lots, Marks
from tickdex.engine.formulas.bonds.pricer import Pricer
from tickdex.engine.market import Composition
from tickdex.engine.numbers import ONE, ZERO, Flags, exactly
from tickdex.engine.rulebook import Rulebook

log = logging.getLogger(__name__)

# The Base of a composition that gives weights. Any other would give the same levels.
_NOTIONAL = Decimal(1_000_000_000)


@exactly
def compose(
    rulebook: Rulebook, pricer: Pricer, composition: Composition, before: BondPosition | None
) -> BondPosition:
    """The position that follows a close, or the first one: a new Base, no cash, and every bond at its bid."""
    day = before.day if before else rulebook.start_date
    lots, marks, entering = _marked_lots(rulebook, pricer, composition, day, before)
    fx = pricer.fx(lots.distinct_currencies, day)
    if before:
        fx = {currency: before.fx.get(currency, rate) for currency, rate in fx.items()}
    level = before.value if before else rulebook.start_level
    position = BondPosition(day, rulebook.return_type == "gross", level, ONE, ZERO, lots, marks, fx)
    bought = replace(position, marks=_at_ask(rulebook, pricer, position, entering)) if before else position
    if composition.by == "weight":
        lots = _sized(bought, composition.origin)
    base = replace(bought, lots=lots).market_value
    if base <= 0:
        remedy = "Give at least one bond with an amount above 0."
        raise InputError(f"the composition of {day} is worth nothing", remedy, composition.origin)
    return replace(position, lots=lots, base=base)


@exactly
def exchange(rulebook: Rulebook, pricer: Pricer, action: Action, position: BondPosition) -> BondPosition:
    """Replace a bond by the action's `other`, at the same market value and as an entrant of that close."""
    assert action.other is not None
    day, held, name = position.day, position.lots, action.other
    currency = _check_entrant(rulebook, pricer.bonds.resolve(name, action.origin), day, action.origin)
    unit = Lots.of([name], [currency], [ONE], [day.toordinal()])
    marks = pricer.marks(unit, day, None, {})
    if name in held.rows:
        _keep_prices(marks, np.array([True]), position.marks[[held.rows[name][0]]])
    elif not marks["price_date"][0]:
        if not action.price:
            raise action.error(f"is into {name}, which has no bid by {day}", "Give the action a `price`.")
        marks["price"], marks["price_date"] = float(action.price), day.toordinal()
    fx = {**pricer.fx([currency], day), **position.fx}
    unit_value = replace(position, lots=unit, marks=marks, fx=fx).market_value
    if unit_value <= 0:
        raise action.error(f"is into {name}, which is worth nothing on {day}", "Correct its price.")
    amount = position.holding(action.id).value / unit_value
    kept = np.array([other != action.id for other in held.ids])
    lots = held.where(kept) + Lots.of([name], [currency], [amount], [day.toordinal()])
    return replace(
        position, lots=lots, marks=np.concatenate([position.marks[kept], marks], dtype=marks.dtype), fx=fx
    )


def _marked_lots(
    rulebook: Rulebook, pricer: Pricer, composition: Composition, day: date, before: BondPosition | None
) -> tuple[Lots, Marks, Flags]:
    """A composition's lots, their marks, and which are entrants. Members keep their entry date and price."""
    origin = composition.origin
    if composition.by == "shares":
        raise InputError("a bond index cannot hold shares", "Give each bond's face `amount`.", origin)
    ids = sorted(name for name, size in composition.members.items() if size)
    held = before.lots.rows if before else {}
    entering = np.array([name not in held for name in ids], np.bool_)
    staying = [held[name][0] for name in ids if name in held]
    bonds = [pricer.bonds.resolve(name, origin) for name in ids]
    for bond in bonds:
        if bond.terms.id not in held:
            _check_entrant(rulebook, bond, day, origin)
    entered = np.full(len(ids), day.toordinal())
    if before:
        entered[~entering] = before.lots.entered[staying]
    amounts = [composition.members[name] for name in ids]
    lots = Lots.of(ids, [bond.terms.currency for bond in bonds], amounts, entered.tolist())
    marks = pricer.marks(lots, day, None, {})
    if before:
        _keep_prices(marks, ~entering, before.marks[staying])
    refuse(
        InputError(
            f"the entrant {name} has no price on or before {day}", "Add its bid to the prices.", origin
        )
        for name in lots.where(marks["price_date"] == 0).ids
    )
    return lots, marks, entering


def _sized(weighted: BondPosition, origin: Origin | None) -> Lots:
    """Convert weights, given as the amounts of `weighted`, into face amounts at the prices paid."""
    lots, amounts = weighted.lots, []
    for name, weight, value in zip(lots.ids, lots.amounts, weighted.lot_values(), strict=True):
        if value <= 0:
            cause = f"no amount of {name} has a weight: its price is below its negative accrued interest"
            raise InputError(cause, "Leave it out, or enter it as flat.", origin)
        unit_value = value / weight
        amounts.append(_NOTIONAL * weight / unit_value)
    return Lots.of(lots.ids, lots.currencies, amounts, lots.entered.tolist())


def _keep_prices(marks: Marks, rows: Flags, held: Marks) -> None:
    for column in ("price", "price_date", "last_trade"):
        marks[column][rows] = held[column]


def _check_entrant(rulebook: Rulebook, bond: Bond, day: date, origin: Origin | None) -> str:
    """Check that a bond can enter the index after a day's close, and return its currency."""
    name = bond.terms.id
    past = {action.type: action.date for action in bond.actions if action.date <= day}
    if (repaid := min(bond.maturity, past.get("call", date.max))) <= day:
        cause = f"{name} cannot enter on {day}: it was {'called' if 'call' in past else 'repaid'} on {repaid}"
        raise InputError(cause, "Leave it out, or correct that date.", origin)
    if "default" in past and "flat" not in past:
        message = "%s: %s enters on %s although it defaulted on %s, and accrues interest until it is flat"
        log.warning(message, rulebook.id, name, day, past["default"])
    return bond.terms.currency


def _at_ask(rulebook: Rulebook, pricer: Pricer, position: BondPosition, entering: Flags) -> Marks:
    asks = pricer.asks(position.lots, position.day)
    quoted = asks > 0
    if lacking := position.lots.where(entering & ~quoted).ids:
        log.warning(
            "%s: entering at the bid on %s, with no ask: %s", rulebook.id, position.day, _abridged(lacking)
        )
    marks = position.marks.copy()
    marks["price"] = np.where(entering & quoted, asks, marks["price"])
    return marks


def _abridged(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
