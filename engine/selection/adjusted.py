"""Price history with the jumps of corporate actions taken out. Ordinary dividends stay in."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from operator import mul
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tickdex.engine import adjustments
from tickdex.engine.actions import Action
from tickdex.engine.calendars import Calendar
from tickdex.engine.fx import major
from tickdex.engine.market import Market
from tickdex.engine.numbers import ZERO, Floats, Ints, decimal_of, exactly
from tickdex.engine.rulebook import Rulebook

# Floats, or decimals as objects.
Numbers: TypeAlias = NDArray[Any]

_ADJUSTING = (
    "special_dividend",
    "return_of_capital",
    "conversion",
    "other_stock",
    "rights",
    "buyback",
    "split",
    "stock_dividend",
    "spin_off",
)
_ONE_DAY = timedelta(days=1)
_MILLIONTHS = 10**6


class History:
    """The prices table, adjusted for corporate actions as one index's rulebook treats them."""

    def __init__(self, rulebook: Rulebook, market: Market) -> None:
        self.rulebook = rulebook
        self.market = market
        self._prices = market.prices
        self._factors: dict[tuple[str, int], Decimal] = {}
        self._trading_days: dict[tuple[Calendar, date, date], int] = {}
        self._actions_by_row: dict[str, dict[int, list[Action]]] = {}

    @cached_property
    def cache_key(self) -> tuple[object, ...]:
        """A cache key: indices for which it is equal get the same indicator values."""
        rulebook = self.rulebook
        has_own_actions = any(action.index == rulebook.id for action in self.market.actions.all)
        treatments = (
            rulebook.actions.buyback,
            rulebook.actions.spin_off,
            rulebook.actions.rights_disadvantage,
            rulebook.formula,
        )
        return (*treatments, rulebook.calendar, has_own_actions and rulebook.id)

    def calendar_of(self, name: str) -> Calendar:
        return self.market.exchange_of(name) or self.market.calendars[self.rulebook.calendar]

    def rows(self, names: Iterable[str], day: date) -> list[int]:
        """Each name's last row on or before a day, or 0."""
        rows: list[int] = self._prices.latest_rows(self._prices.handles(names), day.toordinal()).tolist()
        return rows

    def trading_days(self, name: str, first: date, last: date) -> int:
        """The number of trading days of an instrument's exchange from `first` to `last`, both included."""
        key = (self.calendar_of(name), first, last)
        if key not in self._trading_days:
            self._trading_days[key] = sum(1 for _ in key[0].days(first, last))
        return self._trading_days[key]

    def closes(self, name: str, first: int, last: int, exact: bool) -> Numbers:
        """One instrument's closes in rows `first` to `last`, back-adjusted to be comparable with the last."""
        values = self._quotes("close", np.arange(first, last + 1), exact)
        self._adjust(name, first, [values])
        return values

    def windows(
        self, columns: Sequence[str], names: Sequence[str], day: date, length: int, exact: bool
    ) -> tuple[list[str], list[Numbers]]:
        """The ids that have `length` rows up to `day`, and those rows as a days × ids array per column."""
        prices, handles = self._prices, self._prices.handles(names)
        firsts = np.maximum(prices.latest_rows(handles, day.toordinal()) - length + 1, 0)
        whole = (firsts > 0) & (prices.latest_rows(handles, prices.days[firsts]) == firsts)
        starts = {names[position]: int(firsts[position]) for position in np.flatnonzero(whole).tolist()}
        rows = firsts[whole] + np.arange(length)[:, None]
        tables = [self._quotes(column, rows, exact) for column in columns]
        for position, (name, first) in enumerate(starts.items()):
            if self._actions_after_rows(name):
                self._adjust(name, first, [table[:, position] for table in tables])
        return list(starts), tables

    def turnover(self, names: Sequence[str], first: date, last: date, exact: bool) -> list[Any]:
        """Σ close × volume from one day to another, or `None` with no volume in that time."""
        prices = self._prices
        if "volume" not in prices.columns:
            return [None] * len(names)
        totals: list[Any] = []
        for name, before, end in zip(
            names, self.rows(names, first - _ONE_DAY), self.rows(names, last), strict=True
        ):
            span = slice(before + 1 if before else prices.rows(name).start, end + 1 if end else 0)
            close, volume = prices.close[span], prices.columns["volume"][span]
            if np.isnan(volume.sum()):
                close, volume = close[~np.isnan(volume)], volume[~np.isnan(volume)]
            totals.append((_exact_dot if exact else np.dot)(close, volume) if len(volume) else None)
        return totals

    @exactly
    def after_action(self, price: Decimal, action: Action) -> Decimal:
        """The theoretical price, before tax."""
        adjustment = self._adjustment(price, action)
        if adjustment and adjustment.price <= 0:
            cause = f"takes the price from {price:.6g} to {adjustment.price:.6g}"
            raise action.error(cause, "Check its terms, its amount and their currency.")
        return adjustment.price if adjustment else price

    @exactly
    def convert(self, amount: Decimal, source: str, target: str, day: date) -> Decimal:
        """At the day's fixing, unrounded. Either currency may be pence."""
        currency, subunits = major(target)
        return amount * self.market.fx.rate(source, currency, day) * subunits if amount else ZERO

    def other_price(self, action: Action) -> Decimal:
        """The value of one share of the other company on the day before the action, in its own currency."""
        eve = action.date - _ONE_DAY
        if action.price is not None:
            return action.price
        if latest := self._prices.latest(action.other or "", eve):
            return latest[1]
        if action.type == "spin_off" and (action.treatment or self.rulebook.actions.spin_off) != "cash":
            return ZERO
        remedy = f"Give the action a `price`, or add a close of {action.other} on or before {eve}."
        raise action.error(f"cannot value {action.other}", remedy)

    def _quotes(self, column: str, rows: Ints, exact: bool) -> Numbers:
        """The close stands in for a missing high or low."""
        quotes = self._prices.columns.get(column, self._prices.close)[rows]
        gaps = np.isnan(quotes)
        quotes[gaps] = self._prices.close[rows[gaps]]
        return np.array(_decimals(quotes.ravel()), object).reshape(rows.shape) if exact else quotes

    def _adjust(self, name: str, first: int, columns: Sequence[Numbers]) -> None:
        """Scale, in place, the quotes before each action. The columns begin with row `first`."""
        for row in self._actions_after_rows(name):
            if first <= row < first + len(columns[0]) - 1:
                factor = self._factor(name, row)
                for values in columns:
                    values[: row - first + 1] *= factor if values.dtype == object else float(factor)

    def _adjustment(self, p: Decimal, action: Action) -> adjustments.Adjustment | None:
        new, old = action.terms
        currency = self.market.currency_of(action.id, action.date - _ONE_DAY, action.origin)

        def own(amount: Decimal | None, source: str | None = action.currency) -> Decimal:
            return self.convert(amount or ZERO, source or currency, currency, action.date - _ONE_DAY)

        match action.type:
            case "conversion" if action.currency and not action.other:
                return adjustments.split(
                    self.convert(p, currency, action.currency, action.date - _ONE_DAY), new, old
                )
            case "special_dividend" | "return_of_capital":
                return adjustments.cash_dividend(p, own(action.amount), ZERO)
            case "other_stock" | "spin_off":
                other = self.market.instruments.get(action.other or "")
                value = own(self.other_price(action), other.currency if other else currency)
                return adjustments.other_stock(p, new, old, value)
        return adjustments.capital_change(p, action, self.rulebook, self.market.actions, own)

    def _actions_after_rows(self, name: str) -> dict[int, list[Action]]:
        """A name's actions, by the last row before each."""
        if name not in self._actions_by_row:
            gaps = self._actions_by_row[name] = defaultdict(list)
            for action in self.market.actions.of(name, self.rulebook.id):
                if action.type in _ADJUSTING:
                    gaps[self._prices.latest_row(name, action.date - _ONE_DAY)].append(action)
        return self._actions_by_row[name]

    @exactly
    def _factor(self, name: str, row: int) -> Decimal:
        if (name, row) not in self._factors:
            price = close = decimal_of(self._prices.close[row])
            for action in self._actions_by_row[name][row]:
                price = self.after_action(price, action)
            self._factors[name, row] = price / close
        return self._factors[name, row]


def _decimals(quotes: Floats) -> list[Decimal]:
    return list(map(decimal_of, quotes.tolist()))


def _exact_dot(close: Floats, volume: Floats) -> Decimal:
    """Quotes are nearly always whole millionths, and integers are much quicker than decimals."""
    scaled = np.rint(close * _MILLIONTHS)
    is_whole = (scaled / _MILLIONTHS == close) & (scaled < 1e15) & (volume % 1 == 0) & (volume < 1e15)
    if is_whole.all():
        total = sum(map(mul, scaled.astype(np.int64).tolist(), volume.astype(np.int64).tolist()))
        return Decimal(total) / _MILLIONTHS
    return sum(map(mul, _decimals(close), _decimals(volume)), ZERO)
