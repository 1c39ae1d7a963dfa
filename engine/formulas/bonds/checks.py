"""What can be wrong with a bond's terms, or with an action on it."""

from collections.abc import Iterator

from tickdex.engine.actions import BOND_TYPES, Action
from tickdex.engine.errors import InputError, suggest
from tickdex.engine.formulas.bonds.day_counts import Cycle, DayCount
from tickdex.engine.market import BondTerms, Market

_FREQUENCIES = (0, 1, 2, 3, 4, 6, 12)
# Fewer business days than any month has, so that only one coupon is ever detached.
_EX_DAYS_A_MONTH = 15
# Covers any real bond, but excludes the years 1 and 9999 that vendors write for "none".
_YEARS = range(1600, 3200)


def check_bonds(market: Market) -> list[InputError]:
    """Every problem in the bonds table and in the bond actions."""
    problems = [problem for terms in market.bonds.values() for problem in problems_of_terms(terms)]
    for action in market.actions.all:
        if action.type in BOND_TYPES:
            problems.extend(problems_of_action(action, market))
    return problems


def problems_of_terms(terms: BondTerms) -> list[InputError]:
    found = [*_conventions(terms), *_dates(terms)] or _off_cycle(terms)
    return [InputError(f"the bond {terms.id} {cause}", remedy, terms.origin) for cause, remedy in found]


def problems_of_action(action: Action, market: Market) -> Iterator[InputError]:
    terms = market.bonds.get(action.id)
    if terms is None:
        yield action.error("is not on a bond", "Add the bond to the bonds table, or correct the id.")
    elif action.type == "coupon_change" and not terms.frequency:
        yield action.error("is on a bond that pays no coupons", "Give the bond a frequency above 0.")
    if action.type == "exchange" and action.amount is not None and action.amount > 1:
        yield action.error(f"has the amount {action.amount}", "Give the fraction exchanged: 0.9 is 90%.")
    if action.type == "exchange" and action.other not in market.bonds:
        yield action.error(f"is into {action.other!r}, which is not a bond", "Add it to the bonds table.")


def _conventions(terms: BondTerms) -> Iterator[tuple[str, str]]:
    if DayCount.named(terms.day_count) is None:
        known = [count.value for count in DayCount]
        yield f"has the unknown day count {terms.day_count!r}", suggest(terms.day_count, known)
    if not (terms.coupon.is_finite() and terms.coupon >= 0):
        yield f"has a coupon of {terms.coupon}", "Give percent a year, 0 or more."
    elif terms.coupon and terms.frequency == 0:
        yield "has a coupon but a frequency of 0", "Give the coupons a year, or a coupon of 0."
    if terms.frequency not in _FREQUENCIES:
        remedy = "Give the coupons a year: 1, 2, 3, 4, 6 or 12, or 0 for a zero."
        yield f"has a frequency of {terms.frequency}", remedy
    elif (most := _EX_DAYS_A_MONTH * 12 // (terms.frequency or 1)) < terms.ex_days or terms.ex_days < 0:
        yield f"has {terms.ex_days} ex_days", f"Give 0 to {most} business days."


def _dates(terms: BondTerms) -> Iterator[tuple[str, str]]:
    issue, first, maturity = terms.issue_date, terms.first_coupon, terms.maturity
    for column, day in (("issue_date", issue), ("first_coupon", first), ("maturity", maturity)):
        if day and day.year not in _YEARS:
            yield f"has the {column} {day}", "Give the real date; a perpetual's maturity is left empty."
    if maturity is None and terms.frequency == 0:
        yield "has neither coupons nor a maturity", "Give a zero its maturity."
    if maturity and maturity <= issue:
        yield f"matures on {maturity}, not after its issue on {issue}", "Correct one of the dates."
    if first and first <= issue:
        yield f"has its first coupon on {first}, not after its issue on {issue}", "Correct one of the dates."
    if first and maturity and first > maturity:
        yield f"has its first coupon on {first}, after it matures on {maturity}", "Correct one of the dates."


def _off_cycle(terms: BondTerms) -> Iterator[tuple[str, str]]:
    if terms.first_coupon and terms.maturity and terms.frequency:
        cycle = Cycle.through(terms.maturity, terms.frequency)
        number = cycle.number(terms.first_coupon)
        if cycle[number] != terms.first_coupon:
            yield (
                f"has its first coupon on {terms.first_coupon}, which is not one of its coupon dates",
                f"They run back from maturity: the nearest are {cycle[number]} and {cycle[number + 1]}.",
            )
