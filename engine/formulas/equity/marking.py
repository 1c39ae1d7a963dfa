"""Mark a position to a day's closes, in floats."""

from datetime import date
from decimal import Decimal
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from tickdex.engine.formulas.base import InputIndices, LastTrades
from tickdex.engine.formulas.equity.members import Members
from tickdex.engine.formulas.equity.position import EquityPosition
from tickdex.engine.market import Market
from tickdex.engine.numbers import Flags, Floats, Ints, rounded, rounded_if_safe, rounded_quotes
from tickdex.engine.rulebook import Rulebook

_NONE: frozenset[str] = frozenset()
_float = lru_cache(maxsize=1024)(float)  # converting a decimal is slow


class PositionMarker:
    """Values positions at a day's closes."""

    def __init__(self, rulebook: Rulebook, market: Market, inputs: InputIndices) -> None:
        self._inputs = inputs
        self._rulebook = rulebook
        self._market = market
        self._members: Members | None = None
        self._estimated: tuple[EquityPosition | None, float] = None, 0.0

    def members(self, position: EquityPosition) -> Members:
        if self._members is None or self._members.ids is not position.ids:
            lookups = self._members.lookups if self._members else 0
            self._members = Members(position, self._market.prices, self._rulebook.rounding.price, lookups)
        return self._members

    def mark(self, position: EquityPosition, day: date, last_trades: LastTrades) -> EquityPosition:
        rulebook, members = self._rulebook, self.members(position)
        until = self._quote_cutoffs(position, day) if position.standings else day.toordinal()
        dated, quotes = members.latest(until)
        traded = _NONE
        if position.indices or last_trades:
            self._use_levels(position, until, dated, quotes)
            traded = self._use_last_trades(position, day, last_trades, until, dated, quotes)
        stale = dated < position.dated
        theoretical = {}
        if 1 in stale.tobytes():  # several times as fast as `any`
            quotes, dated = np.where(stale, position.prices, quotes), np.maximum(dated, position.dated)
            theoretical = {name: p for name, p in position.theoretical.items() if stale[members.places[name]]}
        marked = EquityPosition(
            position.ids,
            position.currencies,
            position.shares,
            quotes,
            dated,
            position.divisor,
            self._market.fx.conversions(members.currencies, rulebook.currency, day, rulebook.rounding.fx),
            theoretical,
            position.standings,
            traded,
            position.indices,
            position.plan,
        )
        return (
            self._write_down(marked, day, ~stale & (dated == day.toordinal()))
            if position.standings
            else marked
        )

    def estimate(self, position: EquityPosition) -> float:
        """The unrounded level. The next roll asks for a close's again."""
        if self._estimated[0] is not position:
            self._estimated = position, self._estimate(position)
        return self._estimated[1]

    def _estimate(self, position: EquityPosition) -> float:
        if len(position.fx) == 1:
            (conversion,) = position.fx.values()
            total = float(position.shares.floats.dot(position.prices)) * float(conversion.rate)
        else:
            total = float(position.shares.floats.dot(self.converted_prices(position)))
        return total / float(position.divisor)

    def converted_prices(self, position: EquityPosition) -> Floats:
        """In the index's currency."""
        members = self.members(position)
        rates: Floats = np.array([_float(position.fx[currency].rate) for currency in members.currencies])
        return position.prices * rates.take(members.currency)

    def level(self, position: EquityPosition) -> Decimal:
        places = self._rulebook.rounding.level
        safe = rounded_if_safe(self.estimate(position), places, len(position.prices))
        return rounded(position.level(), places) if safe is None else safe

    def _use_levels(self, position: EquityPosition, until: int | Ints, dated: Ints, quotes: Floats) -> None:
        for name in position.indices:
            member = position.ids.index(name)
            last = date.fromordinal(until if isinstance(until, int) else until[member])
            dated[member], quotes[member] = 0, np.nan
            if found := self._inputs.latest(name, last, date.fromordinal(position.dated[member])):
                dated[member], quotes[member] = (
                    found[0].toordinal(),
                    rounded(found[1], self._rulebook.rounding.price),
                )

    def _quote_cutoffs(self, position: EquityPosition, day: date) -> Ints:
        """The date of the latest quote that each member may use: earlier than `day` if halted or frozen."""
        until = np.full(len(position.ids), day.toordinal())
        for name, status in position.standings.items():
            until[position.ids.index(name)] = min(day, status.deaf_after or day).toordinal()
        return until

    def _use_last_trades(
        self,
        position: EquityPosition,
        day: date,
        last_trades: LastTrades,
        until: int | Ints,
        dated: Ints,
        quotes: Floats,
    ) -> frozenset[str]:
        if not last_trades:
            return _NONE
        lacking = np.flatnonzero((dated < day.toordinal()) & (until == day.toordinal())).tolist()
        traded = [member for member in lacking if position.ids[member] in last_trades]
        if traded:
            prices = np.array([last_trades[position.ids[member]] for member in traded], np.float64)
            dated[traded], quotes[traded] = (
                day.toordinal(),
                rounded_quotes(prices, self._rulebook.rounding.price),
            )
        return frozenset(position.ids[member] for member in traded)

    def _write_down(self, position: EquityPosition, day: date, quoted: Flags) -> EquityPosition:
        """An insolvent member with no close today counts at the rulebook's insolvent price."""
        price = self._rulebook.actions.insolvent_price
        theoretical = dict(position.theoretical)
        for name, status in position.standings.items():
            member = position.ids.index(name)
            if status.insolvent and not quoted[member]:
                theoretical[name] = price
                position.prices[member], position.dated[member] = float(price), day.toordinal()
        return replace(position, theoretical=theoretical)
