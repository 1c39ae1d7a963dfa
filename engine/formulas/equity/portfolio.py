"""A mutable copy of a position, in decimals, at one day's closing prices and FX rates."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

import numpy as np
from msgspec.structs import replace

from tickdex.engine.errors import Origin
from tickdex.engine.formulas.base import NO_INPUTS, InputIndices, LastTrades
from tickdex.engine.formulas.equity.position import NO_PLAN, ORDINARY, EquityPosition, MemberStatus
from tickdex.engine.formulas.equity.shares import Shares
from tickdex.engine.fx import Conversion
from tickdex.engine.id_column import IdColumn
from tickdex.engine.market import Market
from tickdex.engine.numbers import ONE, ZERO, decimal_of, rounded
from tickdex.engine.rulebook import Rulebook


@dataclass(slots=True, eq=False)
class Holding:
    id: str
    currency: str
    shares: Decimal
    price: Decimal
    rate: Decimal
    dated: int
    theoretical: bool = False
    standing: MemberStatus = ORDINARY

    @property
    def value(self) -> Decimal:
        return self.shares * self.price * self.rate

    def carry(self, price: Decimal, ex_date: date) -> None:
        """Carry a theoretical price until a quote from the ex-date on replaces it."""
        self.price, self.theoretical = price, True
        self.dated = max(self.dated, ex_date.toordinal())


class Portfolio:
    """Holdings and divisor, for actions and rebalances to change.

    Use it only inside an `@exactly` function.
    """

    def __init__(
        self,
        rulebook: Rulebook,
        market: Market,
        day: date,
        last_trades: LastTrades,
        inputs: InputIndices = NO_INPUTS,
    ) -> None:
        self._inputs = inputs
        self.rulebook = rulebook
        self.market = market
        self.day = day
        self.holdings: dict[str, Holding] = {}
        self.has_divisor = rulebook.formula == "divisor"
        self.divisor = ONE
        self.plan = NO_PLAN
        self._last_trades = last_trades
        self._fx: dict[str, Conversion] = {}

    def take_over(self, position: EquityPosition) -> None:
        self.divisor, self.plan = position.divisor, position.plan
        self._fx = dict(position.fx)
        columns = (position.currencies, position.shares, position.exact_prices(), position.dated.tolist())
        for name, currency, shares, price, dated in zip(position.ids, *columns, strict=True):
            self.holdings[name] = Holding(
                name,
                currency,
                shares,
                price,
                self._fx[currency].rate,
                dated,
                name in position.theoretical,
                position.standings.get(name, ORDINARY),
            )

    def position(self) -> EquityPosition:
        holdings = list(self.holdings.values())
        currencies = tuple(holding.currency for holding in holdings)
        return EquityPosition(
            IdColumn.of(self.holdings),
            IdColumn.of(currencies),
            Shares([holding.shares for holding in holdings]),
            np.array([float(holding.price) for holding in holdings], np.float64),
            np.array([holding.dated for holding in holdings], np.int64),
            self.divisor,
            {currency: self._fx[currency] for currency in sorted(set(currencies))},
            {holding.id: holding.price for holding in holdings if holding.theoretical},
            {holding.id: holding.standing for holding in holdings if holding.standing is not ORDINARY},
            indices=tuple(name for name in self._inputs.formulas if name in self.holdings),
            plan=self.plan,
        )

    def value(self) -> Decimal:
        return value_of(self.holdings.values())

    def level(self) -> Decimal:
        return self.value() / self.divisor

    def rate(self, currency: str) -> Decimal:
        if currency not in self._fx:
            rulebook = self.rulebook
            self._fx[currency] = self.market.fx.conversion(
                currency, rulebook.currency, self.day, rulebook.rounding.fx
            )
        return self._fx[currency].rate

    def convert(self, amount: Decimal, currency: str | None, holding: Holding) -> Decimal:
        """Convert an amount into a member's own currency, through the index currency (d·g/f)."""
        if currency is None or currency == holding.currency:
            return amount
        return amount * self.rate(currency) / holding.rate

    def latest_close(self, name: str) -> tuple[date, Decimal] | None:
        found = (self._inputs if name in self._inputs.formulas else self.market.prices).latest(name, self.day)
        if name in self._last_trades:
            found = self.day, decimal_of(self._last_trades[name])
        return found and (found[0], rounded(found[1], self.rulebook.rounding.price))

    def is_index(self, name: str) -> bool:
        return name in self._inputs.formulas

    def succeed(self, old: str, new: str) -> None:
        """Let a member take another's place in resets, and in a phased rebalance."""
        plan, target = self.plan, dict(self.plan.target)
        if old in target:
            target[new] = target.pop(old) + target.get(new, ZERO)
        heirs = {name: new if heir == old else heir for name, heir in plan.heirs.items()}
        self.plan = replace(plan, target=target, heirs={old: new} | heirs)

    def entrant(
        self, name: str, price: Decimal, day: date, origin: Origin | None, currency: str | None = None
    ) -> Holding:
        """A holding of no shares yet, and not yet in the portfolio."""
        index = self._inputs.formulas.get(name)
        currency = currency or (
            index.rulebook.currency if index else self.market.currency_of(name, day, origin)
        )
        return Holding(name, currency, ZERO, price, self.rate(currency), day.toordinal())


def value_of(holdings: Iterable[Holding]) -> Decimal:
    return sum([holding.shares * holding.price * holding.rate for holding in holdings], ZERO)
