"""What an index follows: another index at its published level, or an instrument."""

from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import InputIndices, LastTrades
from tickdex.engine.formulas.equity.corporate_actions import theoretical_price
from tickdex.engine.formulas.equity.portfolio import Portfolio
from tickdex.engine.fx import Conversion
from tickdex.engine.market import Market
from tickdex.engine.numbers import decimal_of, exactly, rounded
from tickdex.engine.rulebook import Rulebook


class Adjusted(NamedTuple):
    """A level after the corporate actions up to a day, in that day's currency."""

    price: Decimal
    currency: str
    ex_date: date | None = None
    notes: tuple[str, ...] = ()


class Underlying:
    def __init__(self, name: str, rulebook: Rulebook, market: Market, inputs: InputIndices) -> None:
        self.name = name
        self.index = inputs.formulas.get(name)  # None for an instrument
        self._rulebook, self._market, self._inputs = rulebook, market, inputs

    def currency(self, day: date) -> str:
        """One that only has prices is in the index's currency."""
        if self.index:
            return self.index.rulebook.currency
        known = self.name in self._market.instruments
        return self._market.currency_of(self.name, day) if known else self._rulebook.currency

    def conversion(self, currency: str, day: date) -> Conversion:
        return self._market.fx.conversion(currency, self._rulebook.currency, day, self._rulebook.rounding.fx)

    def quote(self, day: date) -> Decimal | None:
        """Its close on exactly this day."""
        if self.index:
            return self._inputs.levels(self.name, day)
        prices = self._market.prices
        row = prices.latest_row(self.name, day)
        return decimal_of(prices.close[row]) if prices.days[row] == day.toordinal() else None

    def level(self, day: date, last_trades: LastTrades) -> Decimal:
        quote = self.quote(day)
        if quote is None and self.index is None and self.name in last_trades:
            quote = decimal_of(last_trades[self.name])
        if quote is None:
            remedy = "Start on one of its calculation days." if self.index else "Add it to the prices table."
            raise InputError(f"the underlying {self.name} has no level on {day}", remedy)
        return rounded(quote, self._rulebook.rounding.underlying)

    def days_back(self, last: date) -> Iterator[date]:
        """The days on which it has a level, from `last` back to its first."""
        if self.index is None:
            prices = self._market.prices
            yield from map(date.fromordinal, prices.days[prices.rows(self.name, last)][::-1].tolist())
            return
        while found := self._inputs.latest(self.name, last):
            yield found[0]
            last = found[0] - timedelta(1)

    @exactly
    def adjusted(self, price: Decimal, since: date, day: date) -> Adjusted:
        """`price` is its level on `since`."""
        known = () if self.index else self._market.actions.of(self.name, self._rulebook.id)
        actions = [action for action in known if since < action.date <= day]
        if not actions:
            return Adjusted(price, self.currency(since))
        portfolio = Portfolio(self._rulebook, self._market, since, {})
        holding, notes = (
            portfolio.entrant(self.name, price, since, actions[0].origin, self.currency(since)),
            [],
        )
        for action in actions:
            if theoretical_price(portfolio, holding, action):
                notes.append(action.type)
        ex_date = date.fromordinal(holding.dated) if notes else None
        return Adjusted(holding.price, holding.currency, ex_date, tuple(notes))
