"""Apply one action to a member, at the previous close, so that the level stays where it is."""

from datetime import date, timedelta
from decimal import Decimal

from msgspec.structs import replace

from tickdex.engine import adjustments
from tickdex.engine.actions import BOND_TYPES, EXITS, Action
from tickdex.engine.adjustments import Adjustment
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.equity.portfolio import Holding, Portfolio
from tickdex.engine.formulas.equity.position import MemberStatus
from tickdex.engine.numbers import ZERO


def apply(portfolio: Portfolio, holding: Holding, action: Action) -> str:
    """Apply the action, and return a short description of what was done."""
    rules = portfolio.rulebook.actions
    if holding.standing.frozen:
        return "ignored: the member is frozen"
    if action.type in BOND_TYPES:
        raise action.error("is an action of a bond", "Correct its id or its type.")
    if action.type in ("halt", "resume"):
        return _halt_or_resume(holding, action)
    if action.type == "insolvency" and (action.treatment or rules.insolvency) == "hold":
        holding.standing = MemberStatus(insolvent=True)  # a halt ends here: any close counts
        return "held until the next composition"
    if action.type in (*EXITS, "insolvency"):
        return _exit(portfolio, holding, action)
    if action.type == "spin_off" and (treatment := action.treatment or rules.spin_off) != "cash":
        return _spin_off(portfolio, holding, action, one_day=treatment == "one_day")
    adjustment = _adjustment(portfolio, holding, action)
    if adjustment is None:
        return "no adjustment"
    _adjust(portfolio, holding, action, adjustment)
    return "adjusted"


def remove(portfolio: Portfolio, holding: Holding, cash: Decimal) -> None:
    """The member leaves, and `cash`, in the index currency, is spread over the rest."""
    del portfolio.holdings[holding.id]
    rest = portfolio.value()
    if rest <= 0:
        cause = f"nothing of value is left when {holding.id} leaves"
        raise InputError(cause, f"Add a composition for {portfolio.day} that replaces it.")
    if portfolio.has_divisor:
        portfolio.divisor = portfolio.divisor * rest / (rest + cash)
    else:
        for other in portfolio.holdings.values():
            other.shares = other.shares * (rest + cash) / rest


def halted(standing: MemberStatus, since: date) -> MemberStatus:
    return standing if standing.halted else replace(standing, halted=True, deaf_after=since - timedelta(1))


def _adjustment(portfolio: Portfolio, holding: Holding, action: Action) -> Adjustment | None:
    rulebook, p = portfolio.rulebook, holding.price
    new, old = action.terms

    def own(amount: Decimal | None) -> Decimal:
        return portfolio.convert(amount or ZERO, action.currency, holding)

    match action.type:
        case "dividend" if rulebook.return_type == "price":
            return None
        case "dividend" | "special_dividend":
            if own(action.amount) >= p:
                cause = f"is not below the price of {p:.6g} {holding.currency}"
                raise action.error(cause, "Check the amount and its currency: pence are GBp.")
            return adjustments.cash_dividend(p, own(action.amount), _withholding(portfolio, action))
        case "other_stock" | "spin_off":
            return adjustments.other_stock(
                p, new, old, _other_price(portfolio, holding, action, action.price)
            )
    return adjustments.capital_change(p, action, rulebook, own)


def _adjust(portfolio: Portfolio, holding: Holding, action: Action, adjustment: Adjustment) -> None:
    before, price = holding.value, holding.price
    _carry(holding, action, adjustment.price)
    if not portfolio.has_divisor:
        old_for_new = adjustment.new / adjustment.old
        holding.shares = holding.shares * price / adjustment.price if price else holding.shares * old_for_new
        return
    if not portfolio.rulebook.price_weighted:
        holding.shares = holding.shares * adjustment.new / adjustment.old
    if change := holding.value - before:
        after = portfolio.value()
        portfolio.divisor = portfolio.divisor * after / (after - change)


def _carry(holding: Holding, action: Action, price: Decimal) -> None:
    if price < 0 or (price == 0 and holding.price > 0):
        cause = f"takes the price from {holding.price:.6g} to {price:.6g}"
        raise action.error(cause, "Check its terms, its price and their currency.")
    holding.carry(price, action.date)


def _withholding(portfolio: Portfolio, action: Action) -> Decimal:
    rulebook = portfolio.rulebook
    if rulebook.return_type == "gross":
        return ZERO
    moved = portfolio.market.fundamentals.latest("country", action.id, action.date)
    country = str(moved[1]) if moved else portfolio.market.instrument(action.id, action.origin).country
    rate = rulebook.withholding.get(country or "default", rulebook.withholding.get("default"))
    if rate is None and rulebook.return_type == "net":
        cause = f"needs a withholding rate for {country or 'an instrument with no country'}"
        raise action.error(cause, "Add the country, or `default`, to [withholding] in the rulebook.")
    return rate or ZERO


def _other_price(portfolio: Portfolio, holding: Holding, action: Action, given: Decimal | None) -> Decimal:
    """The other company's price, in this member's currency."""
    other = portfolio.market.instrument(action.other or "", action.origin)
    if given is None:
        latest = portfolio.latest_close(other.id)
        if latest is None:
            remedy = f"Give the action a `price`, or add a close of {other.id} on or before {portfolio.day}."
            raise action.error(f"cannot value {other.id}", remedy)
        given = latest[1]
    return portfolio.convert(given, other.currency, holding)


def _spin_off(portfolio: Portfolio, parent: Holding, action: Action, one_day: bool) -> str:
    name = action.other or ""
    child = portfolio.holdings.get(name)
    if child is None:
        latest = portfolio.latest_close(name)
        price = action.price if action.price is not None else latest[1] if latest else ZERO
        child = portfolio.holdings[name] = portfolio.entrant(name, price, action.date, action.origin)
        child.theoretical = True
        if one_day:
            child.standing = MemberStatus(one_day=action.date)
    new, old = action.terms
    child_price = portfolio.convert(child.price, child.currency, parent)
    _carry(parent, action, adjustments.other_stock(parent.price, new, old, child_price).price)
    child.shares += parent.shares * new / old
    return f"{name} joins" + (" for a day" if one_day else "")


def _exit(portfolio: Portfolio, holding: Holding, action: Action) -> str:
    rules = portfolio.rulebook.actions
    removal = action.treatment if action.treatment in ("reinvest", "freeze") else rules.removal
    price = None if action.price is None else portfolio.convert(action.price, action.currency, holding)
    if removal == "freeze":
        if not portfolio.market.actions.is_halted(holding.id, action.date, portfolio.rulebook.id):
            _resume(holding, action.date)  # otherwise a resumption on this date would be ignored
        deaf_after = min(action.date, holding.standing.deaf_after or date.max)
        holding.standing = MemberStatus(frozen=True, deaf_after=deaf_after if price is None else date.min)
        if price is not None:
            holding.carry(price, action.date)
        return "frozen until the next composition"

    note = "leaves"
    if action.type == "merger" and (action.amount is not None or action.new is not None):
        new, old = action.terms
        cash_leg = portfolio.convert(action.amount or ZERO, action.currency, holding)
        if acquirer := _acquirer_taking_shares(portfolio, action):
            acquirer.shares += holding.shares * new / old
            price, note = cash_leg, f"becomes shares of {acquirer.id}"
        elif price is None:
            price = cash_leg + (_other_price(portfolio, holding, action, None) * new / old if new else ZERO)
    remove(portfolio, holding, holding.shares * (holding.price if price is None else price) * holding.rate)
    return note


def _acquirer_taking_shares(portfolio: Portfolio, action: Action) -> Holding | None:
    rulebook = portfolio.rulebook
    treatment = action.treatment if action.treatment in ("shares", "cash") else rulebook.actions.merger
    acquirer = portfolio.holdings.get(action.other or "")
    if acquirer is None or acquirer.standing.frozen or action.new is None:
        return None
    return acquirer if treatment == "shares" and not rulebook.price_weighted else None


def _halt_or_resume(holding: Holding, action: Action) -> str:
    if action.type == "halt":
        holding.standing = halted(holding.standing, action.date)
        return "price carried until trading resumes"
    _resume(holding, action.date)
    return "quotes count again"


def _resume(holding: Holding, day: date) -> None:
    if holding.standing.halted:
        holding.standing = replace(holding.standing, halted=False, deaf_after=None)
        holding.carry(holding.price, day)
