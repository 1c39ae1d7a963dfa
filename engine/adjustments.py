"""The theoretical price p* after each kind of action, and the factor on a divisor index's shares.

p is the price before, and T = new/old. Amounts and prices are all in the share's own currency.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.actions import Action
from tickdex.engine.numbers import ONE, ZERO
from tickdex.engine.rulebook import Rulebook


class Adjustment(NamedTuple):
    """The theoretical price p*, and the share factor x'/x as `new` / `old`, so that 1 for 3 is exact."""

    price: Decimal
    new: Decimal = ONE
    old: Decimal = ONE


def cash_dividend(p: Decimal, amount: Decimal, withholding: Decimal) -> Adjustment:
    return Adjustment(p - amount * (1 - withholding))


def other_stock(p: Decimal, new: Decimal, old: Decimal, other_price: Decimal) -> Adjustment:
    return Adjustment(p - other_price * new / old)


def rights(p: Decimal, new: Decimal, old: Decimal, cost: Decimal) -> Adjustment | None:
    """`cost` is the subscription price plus any dividend disadvantage. Rights out of the money lapse."""
    return Adjustment((p * old + cost * new) / (old + new), old + new, old) if cost < p else None


def buyback(p: Decimal, new: Decimal, old: Decimal, offer: Decimal) -> Adjustment | None:
    """An offer at or below the market price needs no adjustment, since nobody would tender."""
    return Adjustment((p * old - offer * new) / (old - new), old - new, old) if offer > p else None


def split(p: Decimal, new: Decimal, old: Decimal) -> Adjustment:
    return Adjustment(p * old / new, new, old)


def stock_dividend(p: Decimal, new: Decimal, old: Decimal) -> Adjustment:
    return split(p, old + new, old)


def capital_change(
    p: Decimal, action: Action, rulebook: Rulebook, own: Callable[[Decimal | None], Decimal]
) -> Adjustment | None:
    """An action that changes the number of shares. `own` converts its amounts into the share's currency."""
    new, old = action.terms
    match action.type:
        case "rights":
            disadvantage = own(action.amount) if rulebook.formula == "units" else ZERO
            return rights(p, new, old, own(action.price) + disadvantage)
        case "buyback" if (action.treatment or rulebook.actions.buyback) == "adjust":
            return buyback(p, new, old, own(action.price))
        case "split":
            return split(p, new, old)
        case "stock_dividend":
            return stock_dividend(p, new, old)
    return None
