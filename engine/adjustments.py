"""The theoretical price p* after each kind of action, and the factor on a divisor index's shares.

p is the price before, and T = new/old. Amounts and prices are all in the share's own currency.
"""

from collections.abc import Callable
from decimal import Decimal
from itertools import takewhile
from typing import NamedTuple

from tickdex.engine.actions import Action, Actions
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
    p: Decimal,
    action: Action,
    rulebook: Rulebook,
    actions: Actions,
    own: Callable[[Decimal | None, str | None], Decimal],
) -> Adjustment | None:
    """An action that changes the number of shares. `own` converts an amount into the share's currency."""
    new, old = action.terms
    match action.type:
        case "rights":
            disadvantage = (
                own(*_disadvantage(action, rulebook, actions)) if rulebook.formula == "units" else ZERO
            )
            return rights(p, new, old, own(action.price, action.currency) + disadvantage)
        case "buyback" if (action.treatment or rulebook.actions.buyback) == "adjust":
            return buyback(p, new, old, own(action.price, action.currency))
        case "split":
            return split(p, new, old)
        case "stock_dividend":
            return stock_dividend(p, new, old)
    return None


def _disadvantage(action: Action, rulebook: Rulebook, actions: Actions) -> tuple[Decimal | None, str | None]:
    """The dividend that the new shares miss, with its currency."""
    if action.amount is not None or rulebook.actions.rights_disadvantage == "none":
        return action.amount, action.currency
    amount, currency = ZERO, None
    for earlier in takewhile(lambda each: each is not action, actions.of(action.id, rulebook.id)):
        if earlier.type == "dividend":
            amount, currency = earlier.amount or ZERO, earlier.currency
        elif earlier.type in ("split", "stock_dividend"):
            amount = (split if earlier.type == "split" else stock_dividend)(amount, *earlier.terms).price
    return amount, currency
