"""Apply one action to a member, at the previous close, so that the level stays where it is."""

import dataclasses
from datetime import date, timedelta
from decimal import Decimal

from msgspec.structs import replace

from tickdex.engine import adjustments
from tickdex.engine.actions import BOND_TYPES, EXITS, Action
from tickdex.engine.adjustments import Adjustment
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import IndexEnded
from tickdex.engine.formulas.equity.portfolio import Holding, Portfolio
from tickdex.engine.formulas.equity.position import ORDINARY, MemberStatus
from tickdex.engine.numbers import ZERO

# These read no other holding, and change neither a member's standing nor who is a member.
LOCAL_ACTIONS = frozenset(
    {"dividend", "special_dividend", "return_of_capital", "other_stock"}
    | {"rights", "buyback", "split", "stock_dividend"}
)


def apply(portfolio: Portfolio, holding: Holding, action: Action) -> str:
    """Apply the action, and return a short description of what was done."""
    rules = portfolio.rulebook.actions
    if holding.standing.frozen and not (
        holding.standing.awaits_exit and action.type in ("merger", "delisting")
    ):
        return "ignored: the member is frozen"
    if action.type in LOCAL_ACTIONS:
        return _adjust_for(portfolio, holding, action)
    if action.type in BOND_TYPES:
        raise action.error("is an action of a bond", "Correct its id or its type.")
    if action.type in ("halt", "resume"):
        return _halt_or_resume(holding, action)
    if action.type == "insolvency" and (action.treatment or rules.insolvency) == "hold":
        holding.standing = MemberStatus(insolvent=True)  # a halt ends here: any close counts
        return "held until the next composition"
    if action.type == "takeover_bid" and (action.treatment or rules.takeover_bid) == "freeze":
        return _freeze(portfolio, holding, action)
    if action.type == "conversion":
        return _convert(portfolio, holding, action)
    if action.type == "share_change":
        return _change_shares(portfolio, holding, action)
    if action.type in (*EXITS, "insolvency"):
        return _exit(portfolio, holding, action)
    if action.type == "spin_off" and (treatment := action.treatment or rules.spin_off) != "cash":
        return _spin_off(portfolio, holding, action, one_day=treatment == "one_day")
    return _adjust_for(portfolio, holding, action)


def _adjust_for(portfolio: Portfolio, holding: Holding, action: Action) -> str:
    adjustment = _adjustment(portfolio, holding, action)
    if adjustment is None:
        return "no adjustment"
    _adjust(portfolio, holding, action, adjustment)
    return "adjusted"


def theoretical_price(portfolio: Portfolio, holding: Holding, action: Action) -> bool:
    """Move only the price, as for an underlying. Says whether the action has changed it."""
    if action.type == "conversion":
        if action.other:
            raise action.error("ends an underlying", f"End the index, and start one on {action.other}.")
        _requote(portfolio, holding, action)
        return True
    keeps = action.type == "spin_off" and (action.treatment or portfolio.rulebook.actions.spin_off) != "cash"
    if keeps and action.price is None and portfolio.latest_close(action.other or "") is None:
        return False
    if adjustment := _adjustment(portfolio, holding, action):
        _carry(holding, action, adjustment.price)
    return adjustment is not None


def remove(portfolio: Portfolio, holding: Holding, cash: Decimal) -> None:
    """The member leaves, and `cash`, in the index currency, is spread over the rest."""
    del portfolio.holdings[holding.id]
    if not portfolio.holdings:
        raise IndexEnded(f"its last member, {holding.id}, leaves")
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
    if action.type == "dividend" and rulebook.return_type == "price":
        return None
    if action.type in ("dividend", "special_dividend", "return_of_capital"):
        amount = portfolio.convert(action.amount or ZERO, action.currency, holding)
        if amount >= p:
            cause = f"is not below the price of {p:.6g} {holding.currency}"
            raise action.error(cause, "Check the amount and its currency: pence are GBp.")
        return adjustments.cash_dividend(p, amount, _withholding(portfolio, action))
    if action.type in ("other_stock", "spin_off"):
        return adjustments.other_stock(
            p, *action.terms, _other_price(portfolio, holding, action, action.price)
        )
    return adjustments.capital_change(
        p,
        action,
        rulebook,
        portfolio.market.actions,
        lambda amount, currency: portfolio.convert(amount or ZERO, currency, holding),
    )


def _adjust(portfolio: Portfolio, holding: Holding, action: Action, adjustment: Adjustment) -> None:
    shares, price, (adjusted, new, old) = holding.shares, holding.price, adjustment
    _carry(holding, action, adjusted)
    if not portfolio.has_divisor:
        holding.shares = shares * price / adjusted if price else shares * (new / old)
        return
    if new != old and not portfolio.rulebook.price_weighted:
        holding.shares = shares * new / old
    if change := holding.shares * adjusted * holding.rate - shares * price * holding.rate:
        after = portfolio.value()
        portfolio.divisor = portfolio.divisor * after / (after - change)


def _carry(holding: Holding, action: Action, price: Decimal) -> None:
    if price < 0 or (price == 0 and holding.price > 0):
        cause = f"takes the price from {holding.price:.6g} to {price:.6g}"
        raise action.error(cause, "Check its terms, its price and their currency.")
    holding.carry(price, action.date)


def _withholding(portfolio: Portfolio, action: Action) -> Decimal:
    rulebook = portfolio.rulebook
    if rulebook.return_type == "gross" or action.type == "return_of_capital":
        return ZERO
    if action.withholding is not None:
        return action.withholding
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
    return portfolio.convert(given, portfolio.market.currency_of(other.id, portfolio.day), holding)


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
    usual = (action.type == "nationalisation" and rules.nationalisation) or rules.removal
    removal = action.treatment if action.treatment in ("reinvest", "freeze") else usual
    if removal == "freeze":
        return (
            "ignored: the member is frozen"
            if holding.standing.frozen
            else _freeze(portfolio, holding, action)
        )
    price = None if action.price is None else portfolio.convert(action.price, action.currency, holding)
    note = "leaves"
    if action.type == "merger" and (action.amount is not None or action.new is not None):
        new, old = action.terms
        cash_leg = portfolio.convert(action.amount or ZERO, action.currency, holding)
        if acquirer := _acquirer_taking_shares(portfolio, action):
            acquirer.shares += holding.shares * new / old
            price, note = cash_leg, f"becomes shares of {acquirer.id}"
        elif price is None:
            price = cash_leg + (_other_price(portfolio, holding, action, None) * new / old if new else ZERO)
    cash = holding.shares * (holding.price if price is None else price) * holding.rate
    if removal == "replace" and cash and (heir := _reserve(portfolio, action)):
        heir.shares = cash / (heir.price * heir.rate)
        _put_in_place_of(portfolio, holding, heir)
        return f"{note}, and is replaced by {heir.id}"
    remove(portfolio, holding, cash)
    return note


def _freeze(portfolio: Portfolio, holding: Holding, action: Action) -> str:
    if not portfolio.market.actions.is_halted(holding.id, action.date, portfolio.rulebook.id):
        _resume(holding, action.date)  # otherwise a resumption on this date would be ignored
    deaf_after = (
        min(action.date, holding.standing.deaf_after or date.max) if action.price is None else date.min
    )
    awaits_exit = portfolio.rulebook.actions.removal != "freeze" and action.type in (
        "takeover_bid",
        "nationalisation",
    )
    holding.standing = MemberStatus(frozen=True, deaf_after=deaf_after, awaits_exit=awaits_exit)
    if action.price is not None:
        holding.carry(portfolio.convert(action.price, action.currency, holding), action.date)
    return "frozen until the next composition"


def _reserve(portfolio: Portfolio, action: Action) -> Holding | None:
    """The best name of the last ranking that is no member, has a price and has not left the market."""
    for name in portfolio.plan.reserves:
        latest = None if name in portfolio.holdings else portfolio.latest_close(name)
        own = portfolio.market.actions.of(name, portfolio.rulebook.id)
        since = portfolio.plan.ranked_on or date.min
        if (
            latest
            and latest[1]
            and not any(each.is_exit and since < each.date <= action.date for each in own)
        ):
            return portfolio.entrant(name, latest[1], latest[0], action.origin)
    return None


def _put_in_place_of(portfolio: Portfolio, old: Holding, new: Holding) -> None:
    del portfolio.holdings[old.id]
    portfolio.holdings[new.id] = new
    portfolio.succeed(old.id, new.id)


def _requote(portfolio: Portfolio, holding: Holding, action: Action) -> None:
    """p/T, in the currency that the shares are converted into."""
    currency = portfolio.market.currency_of(action.other or action.id, action.date, action.origin)
    if not action.other and currency == holding.currency:
        raise action.error(
            f"is into {currency}, which it is in already", "Keep its first currency in the instruments table."
        )
    new, old = action.terms
    price = holding.price * holding.rate / portfolio.rate(currency) * old / new
    holding.currency, holding.rate = currency, portfolio.rate(currency)
    holding.carry(price, action.date)


def _convert(portfolio: Portfolio, holding: Holding, action: Action) -> str:
    before, (new, old) = portfolio.value(), action.terms
    _requote(portfolio, holding, action)
    if not portfolio.rulebook.price_weighted:
        holding.shares = holding.shares * new / old
    if member := portfolio.holdings.get(action.other or ""):
        member.shares += ZERO if portfolio.rulebook.price_weighted else holding.shares
        _put_in_place_of(portfolio, holding, member)
    elif action.other:
        _put_in_place_of(portfolio, holding, dataclasses.replace(holding, id=action.other, standing=ORDINARY))
    if member or portfolio.rulebook.price_weighted:
        _absorb(portfolio, before)
    return f"becomes {action.other}" if action.other else f"is quoted in {holding.currency}"


def _change_shares(portfolio: Portfolio, holding: Holding, action: Action) -> str:
    if portfolio.rulebook.price_weighted:
        return "no adjustment"
    before, (new, old) = portfolio.value(), action.terms
    holding.shares = holding.shares * new / old
    _absorb(portfolio, before)
    return "adjusted"


def _absorb(portfolio: Portfolio, before: Decimal) -> None:
    """Keep the level where it was when the holdings were worth `before`."""
    after = portfolio.value()
    if portfolio.has_divisor:
        portfolio.divisor = portfolio.divisor * after / before
    else:
        for holding in portfolio.holdings.values():
            holding.shares = holding.shares * before / after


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
