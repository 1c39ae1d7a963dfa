"""What a bond pays into the index's cash between two closes (guideline 3.1, 3.3)."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal

from tickdex.engine.actions import Action
from tickdex.engine.formulas.bonds.bond import PAR, Bond
from tickdex.engine.formulas.bonds.position import Event
from tickdex.engine.numbers import ZERO

EXITS = ("call", "default", "maturity")


def exit_action(bond: Bond, after: date, until: date) -> Action | None:
    """The first call or default after one day and up to another, unless the bond has matured before it."""
    last = min(until, bond.maturity)
    return next((a for a in bond.actions if a.type in EXITS and after < a.date <= last), None)


def events(bond: Bond, entered: date, after: date, until: date, gross: bool) -> Iterator[Event]:
    """A lot's events in order, with their cash per 100 of face. The caller values a default, at the bid."""
    name, action = bond.terms.id, exit_action(bond, after, until)
    last = action.date if action else until
    defaults_on = action.date if action and action.type == "default" else date.max
    if gross:
        for period in bond.periods(after, last):
            # Of the actions of one date, a call comes before flat trading.
            called = action is not None and action.type == "call" and action.date == period.end
            paying = period.end < bond.flat_from or (called and period.end == bond.flat_from)
            if paying and period.end < defaults_on and period.rate and entered < bond.ex_date(period):
                yield Event(name, "coupon", period.end, period.coupon)
    if action and action.type == "call":
        yield Event(name, "call", last, (action.price or ZERO) + _interest(bond, last, entered, gross))
    elif action:
        yield Event(name, "default", last)
    elif bond.maturity <= until:
        yield Event(name, "maturity", bond.maturity, PAR)
    elif after < bond.flat_from <= until:
        yield Event(name, "flat", bond.flat_from)


def _interest(bond: Bond, day: date, entered: date, gross: bool) -> Decimal:
    return bond.owed(day, entered) if gross and day <= bond.flat_from else ZERO
