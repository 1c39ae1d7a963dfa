"""One day's official closes and fixings, each beside its previous figure and its trades."""

from collections.abc import Mapping, Sequence
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tickdex.engine.market import Market
from tickdex.engine.numbers import Floats
from tickdex.engine.series import Series


class TradeRange(NamedTuple):
    """One instrument's accepted prices of one day. `last` is 0 if all of them were unconfirmed."""

    low: float
    high: float
    last: float
    # The lowest and highest of the ticks that were held, and then counted only because no other followed.
    unconfirmed: tuple[float, float] | None = None

    def admits(self, price: float, tolerance: float) -> bool:
        if self.last and self.low * (1 - tolerance) <= price <= self.high * (1 + tolerance):
            return True
        held = self.unconfirmed
        return held is not None and held[0] * (1 - tolerance) <= price <= held[1] * (1 + tolerance)

    def __str__(self) -> str:
        return f"at {self.low:.10g}" if self.low == self.high else f"from {self.low:.10g} to {self.high:.10g}"


class Figure(NamedTuple):
    id: str
    price: float
    previous: float  # adjusted for the actions since; 0 if that is not known
    unadjusted: float  # the table's previous figure, or 0
    trades: TradeRange | None  # only if some were confirmed
    admitted: bool  # within the tolerance of any of the day's ticks

    @property
    def repeated(self) -> bool:
        return self.price == self.unadjusted


class CloseColumns(NamedTuple):
    """What the quick check of a close needs, for many ids at once."""

    prices: Floats  # NaN where there is none, and infinite where the day's trades do not admit it
    unadjusted: Floats
    misses: Floats  # how far the last trade is below the price, as a share of it; or 0


class DayFigures:
    """Each is worked out once, however many indices hold it."""

    def __init__(self, market: Market, day: date, trades: Mapping[str, TradeRange], tolerance: float) -> None:
        self.tolerance = tolerance
        self._market, self._day, self._trades = market, day, trades
        self._closes: dict[str, Figure | None] = {}
        self._fixings: dict[str, Figure | None] = {}

    def closes(self, ids: Sequence[str]) -> list[Figure]:
        """Of those that have one on the day."""
        return self._of(self._market.prices, ids, self._closes)

    def columns(self, ids: Sequence[str]) -> CloseColumns:
        return CloseColumns._make(self._columns.take(self._market.prices.codes(ids), axis=0).T)

    @cached_property
    def _columns(self) -> Floats:
        """A row for each of the price table's codes."""
        table, day = self._market.prices, self._day.toordinal()
        rows, earlier = table.latest_rows_of_all(day), table.latest_rows_of_all(day - 1)
        prices = np.where(table.days[rows] == day, table.close[rows], np.nan)
        last_trades, contradicted = np.full(len(rows), np.nan), np.zeros(len(rows), np.bool_)
        traded = {name: trades for name, trades in self._trades.items() if trades.last and name in table}
        codes = table.codes(list(traded))
        last_trades[codes] = [trades.last for trades in traded.values()]
        contradicted[codes] = [
            price > 0 and not trades.admits(price, self.tolerance)
            for trades, price in zip(traded.values(), prices[codes].tolist(), strict=True)
        ]
        misses = np.nan_to_num(1 - last_trades / prices)
        return np.column_stack([np.where(contradicted, np.inf, prices), table.close[earlier], misses])

    def fixings(self, pairs: Sequence[str]) -> list[Figure]:
        return self._of(self._market.fx.series, pairs, self._fixings)

    def _of(self, series: Series, ids: Sequence[str], known: dict[str, Figure | None]) -> list[Figure]:
        if new := [name for name in ids if name not in known]:
            day, handles = self._day.toordinal(), series.handles(new)
            rows = [series.latest_rows(handles, each) for each in (day, day - 1)]
            columns = (column[each].tolist() for each in rows for column in (series.days, series.close))
            for name, dated, price, was_dated, was in zip(new, *columns, strict=True):
                known[name] = self._figure(name, price, was_dated, was) if dated == day else None
        return [figure for name in ids if (figure := known[name])]

    def _figure(self, name: str, price: float, was_dated: int, was: float) -> Figure:
        trades, was = self._trades.get(name), was if was_dated else 0.0
        actions = self._market.actions.of(name)
        adjusted = any(was_dated < action.date.toordinal() <= self._day.toordinal() for action in actions)
        admitted = bool(trades and trades.admits(price, self.tolerance))
        return Figure(
            name, price, 0.0 if adjusted else was, was, trades if trades and trades.last else None, admitted
        )
