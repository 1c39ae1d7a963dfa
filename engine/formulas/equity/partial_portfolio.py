"""A portfolio for the usual eventful day, whose actions each change one member and the divisor at most."""

from collections.abc import Iterable
from decimal import Decimal

from msgspec.structs import replace

from tickdex.engine.formulas.equity.members import Members
from tickdex.engine.formulas.equity.portfolio import Holding, Portfolio
from tickdex.engine.formulas.equity.position import ORDINARY, EquityPosition
from tickdex.engine.numbers import ZERO

_NONE: frozenset[str] = frozenset()


class PartialPortfolio(Portfolio):
    """Holds only some members, and knows the others as one sum. So a roll costs by its events."""

    def take_part(self, position: EquityPosition, members: Members, names: Iterable[str]) -> None:
        self.divisor, self.plan, self._fx = position.divisor, position.plan, dict(position.fx)
        self._position, self._members = position, members
        self._others: Decimal | None = None
        theoretical = position.theoretical
        # Those with a theoretical price come too, since the floats do not have it in full.
        for name in (*theoretical, *names):
            place = members.places[name]
            currency, is_theoretical = members.currencies[members.currency.item(place)], name in theoretical
            self.holdings[name] = Holding(
                name,
                currency,
                position.shares[place],
                theoretical[name] if is_theoretical else Decimal(repr(position.prices.item(place))),
                position.fx[currency].rate,
                position.dated.item(place),
                is_theoretical,
                position.standings.get(name, ORDINARY),
            )

    def value(self) -> Decimal:
        if self._others is None:
            self._others = self._value_of_others()
        total = self._others
        for holding in self.holdings.values():
            total += holding.shares * holding.price * holding.rate
        return total

    def position(self) -> EquityPosition:
        old, places = self._position, self._members.places
        prices, dated, counts, theoretical = old.prices.copy(), old.dated.copy(), {}, {}
        for name, holding in self.holdings.items():
            place = places[name]
            if holding.theoretical:
                prices[place], dated[place], theoretical[name] = (
                    float(holding.price),
                    holding.dated,
                    holding.price,
                )
            if holding.shares != old.shares[place]:
                counts[place] = holding.shares
        return replace(
            old,
            shares=old.shares.changed(counts) if counts else old.shares,
            prices=prices,
            dated=dated,
            divisor=self.divisor,
            theoretical=theoretical,
            last_traded=_NONE,
        )

    def _value_of_others(self) -> Decimal:
        position, members = self._position, self._members
        prices = position.prices.copy()
        for name in self.holdings:
            prices[members.places[name]] = 0
        total = ZERO
        for number, currency in enumerate(members.currencies):
            own = prices if len(members.currencies) == 1 else prices * (members.currency == number)
            total += position.shares.worth(own) * position.fx[currency].rate
        return total
