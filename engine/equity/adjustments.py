"""The theoretical price p* after each kind of action, and the factor on a divisor index's shares.

p is the price before, and T = new/old. Amounts and prices are all in the share's own currency.
"""

from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.numbers import ONE


class Adjustment(NamedTuple):
    """p*, and x'/x as two numbers, so that 1 for 3 loses nothing."""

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
    """Nobody tenders at or below the market."""
    return Adjustment((p * old - offer * new) / (old - new), old - new, old) if offer > p else None


def split(p: Decimal, new: Decimal, old: Decimal) -> Adjustment:
    return Adjustment(p * old / new, new, old)


def stock_dividend(p: Decimal, new: Decimal, old: Decimal) -> Adjustment:
    return split(p, old + new, old)
