"""Mark a position to a day's closes, in floats."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

import numpy as np

from tickdex.engine.formulas.base import InputIndices, LastTrades
from tickdex.engine.formulas.equity.position import EquityPosition
from tickdex.engine.market import Market
from tickdex.engine.numbers import Flags, Floats, Ints, rounded, rounded_if_safe, rounded_quotes
from tickdex.engine.rulebook import Rulebook

_PREFETCH_DAYS = 48


class PositionMarker:
    """Values positions at a day's closes. Caches arrays of members and shares, which seldom change."""

    def __init__(self, rulebook: Rulebook, market: Market, inputs: InputIndices) -> None:
        self._inputs = inputs
        self._rulebook = rulebook
        self._market = market
        self._ids: tuple[str, ...] = ()
        self._shares: tuple[Decimal, ...] = ()
        self._times_marked = 0  # since the members last changed
        self._prefetched_from = 0  # the first day in `_prefetched`

    def mark(self, position: EquityPosition, day: date, last_trades: LastTrades) -> EquityPosition:
        self._resolve(position)
        rulebook = self._rulebook
        until = self._quote_cutoffs(position, day)
        dated, quotes = self._latest(until)
        for name in position.indices:
            member = position.ids.index(name)
            last = date.fromordinal(until if isinstance(until, int) else until[member])
            found = self._inputs.latest(name, last, date.fromordinal(position.dated[member]))
            dated[member], quotes[member] = (found[0].toordinal(), found[1]) if found else (0, np.nan)
        traded = self._use_last_trades(position, day, last_trades, until, dated, quotes)
        fresh = dated >= position.dated
        marked = EquityPosition(
            position.ids,
            position.currencies,
            position.shares,
            np.where(fresh, rounded_quotes(quotes, rulebook.rounding.price), position.prices),
            np.maximum(dated, position.dated),
            position.divisor,
            {
                c: self._market.fx.conversion(c, rulebook.currency, day, rulebook.rounding.fx)
                for c in position.fx
            },
            {
                name: price
                for name, price in position.theoretical.items()
                if not fresh[position.ids.index(name)]
            },
            position.standings,
            traded,
            position.indices,
            position.plan,
        )
        return self._write_down(marked, day, dated == day.toordinal()) if position.standings else marked

    def estimate(self, position: EquityPosition) -> float:
        self._resolve(position)
        if position.shares is not self._shares:
            self._shares, self._share_floats = position.shares, np.array(position.shares, np.float64)
        rates = [float(position.fx[currency].rate) for currency in self._currencies]
        values = self._share_floats * position.prices
        total = (
            values.sum() * rates[0] if len(rates) == 1 else (values * np.array(rates)[self._currency]).sum()
        )
        return float(total) / float(position.divisor)

    def level(self, position: EquityPosition) -> Decimal:
        places = self._rulebook.rounding.level
        safe = rounded_if_safe(self.estimate(position), places, len(position.ids))
        return rounded(position.level(), places) if safe is None else safe

    def _resolve(self, position: EquityPosition) -> None:
        if position.ids is not self._ids:
            self._ids, self._times_marked, self._prefetched_from = position.ids, 0, 0
            self._handles: Ints | None = None  # looked up lazily, since a roll needs none
            self._currencies = list(position.fx)
            self._currency = np.fromiter(map(self._currencies.index, position.currencies), np.int32)

    def _latest(self, until: int | Ints) -> tuple[Ints, Floats]:
        """Each member's latest close, with its day. In a run over history, several weeks are prefetched."""
        table, self._times_marked = self._market.prices, self._times_marked + 1
        if self._handles is None:
            self._handles = table.handles(self._ids)
        if not isinstance(until, int) or self._times_marked < 3:
            rows = table.latest_rows(self._handles, until)
            return table.days[rows], table.close[rows]
        if not 0 <= until - self._prefetched_from < _PREFETCH_DAYS:
            rows = table.latest_rows_by_day(self._handles, until, _PREFETCH_DAYS)
            self._prefetched_from, self._prefetched = until, (table.days[rows], table.close[rows])
        (days, closes), offset = self._prefetched, until - self._prefetched_from
        return days[offset].copy(), closes[offset].copy()

    def _quote_cutoffs(self, position: EquityPosition, day: date) -> int | Ints:
        """The date of the latest quote that each member may use: earlier than `day` if halted or frozen."""
        if not position.standings:
            return day.toordinal()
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
            return frozenset()
        lacking = np.flatnonzero((dated < day.toordinal()) & (until == day.toordinal())).tolist()
        traded = [member for member in lacking if position.ids[member] in last_trades]
        dated[traded] = day.toordinal()
        quotes[traded] = [last_trades[position.ids[member]] for member in traded]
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
