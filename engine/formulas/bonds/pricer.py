"""A day's prices, accrued interest and FX rates, for all of an index's bonds at once."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.formulas.base import LastTrades
from tickdex.engine.formulas.bonds.bond import Bonds, Stretch
from tickdex.engine.formulas.bonds.day_counts import clocks
from tickdex.engine.formulas.bonds.position import MARK, Lots, Marks
from tickdex.engine.market import Market
from tickdex.engine.numbers import Flags, Floats, Ints, rounded_quotes
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import LAST_ORDINAL

_STRETCH = np.dtype([(name, np.float64 if name == "rate" else np.int64) for name in Stretch._fields])


class _Keys(NamedTuple):
    ids: tuple[str, ...]
    slots: Ints


class Pricer:
    """Marks lots from the tables.

    It caches each bond's latest stretch, so a day costs Python time only for the few bonds that
    pass a coupon date or an ex-date. The cache changes no result, in whatever order days are asked for.
    """

    def __init__(self, rulebook: Rulebook, market: Market) -> None:
        self.bonds = Bonds(market, market.calendars[rulebook.calendar], rulebook.id)
        self._rulebook = rulebook
        self._market = market
        self._slots = {name: slot for slot, name in enumerate(market.bonds)}
        self._handles = market.prices.handles(market.bonds)
        self._stretches = np.zeros(len(market.bonds), _STRETCH)
        self._last_rows = market.prices.latest_rows(self._handles, LAST_ORDINAL)
        self._recent_rows = self._last_rows.copy()
        self._keys = _Keys((), np.zeros(0, np.int64))

    def marks(self, lots: Lots, day: date, carried: Marks | None, last_trades: LastTrades) -> Marks:
        """Each lot at its latest bid, unless the carried price is newer. Without either, NaN."""
        prices, today = self._market.prices, day.toordinal()
        marks = np.zeros(len(lots.ids), MARK)
        rows = self._price_rows(lots, day)
        marks["price"] = self._quoted(prices.close[rows])
        marks["price_date"] = prices.days[rows]
        if carried is not None and (newer := carried["price_date"] > marks["price_date"]).any():
            marks[newer] = carried[newer]
        if last_trades:
            trades = np.array([last_trades.get(name, np.nan) for name in lots.ids], np.float64)
            used = (trades > 0) & np.isfinite(trades) & (marks["price_date"] < today)
            marks["price"][used] = self._quoted(trades[used])
            marks["price_date"][used] = today
            marks["last_trade"][used] = True
        stretches = self._stretches_on(lots, day)
        readings = np.array(clocks(day))[stretches["clock"]]
        marks["rate"] = stretches["rate"]
        marks["accrued"] = stretches["offset"] + stretches["step"] * readings
        marks["cp_adj"] = stretches["detached"] * (lots.entered < stretches["ex_date"])
        marks["basis"] = stretches["basis"]
        return marks

    def asks(self, lots: Lots, day: date) -> Floats:
        """The ask in the row of each lot's latest bid, or NaN."""
        prices = self._market.prices
        if "ask" not in prices.columns:
            return np.full(len(lots.ids), np.nan)
        return self._quoted(prices.columns["ask"][self._price_rows(lots, day)])

    def may_pay(self, lots: Lots, after: date, until: date) -> Flags:
        """Flags every lot with a coupon date or its maturity after `after` and on or before `until`."""
        ended: Flags = self._stretches_on(lots, after)["until"] <= until.toordinal()
        return ended

    def fx(self, currencies: Iterable[str], day: date) -> dict[str, Decimal]:
        rulebook, fx = self._rulebook, self._market.fx
        return {
            source: fx.rate(source, rulebook.currency, day, rulebook.rounding.fx) for source in currencies
        }

    def _quoted(self, quotes: Floats) -> Floats:
        return rounded_quotes(quotes, self._rulebook.rounding.price)

    def _price_rows(self, lots: Lots, day: date) -> Ints:
        """Each lot's latest price row. It is usually the one after the last used, which saves a search."""
        prices, slots = self._market.prices, self._slots_of(lots)
        recent = self._recent_rows[slots]
        rows: Ints = np.minimum(recent + (recent > 0), self._last_rows[slots])
        missed = prices.days[rows] != day.toordinal()
        rows[missed] = prices.latest_rows(self._handles[slots[missed]], day.toordinal())
        self._recent_rows[slots] = rows
        return rows

    def _stretches_on(self, lots: Lots, day: date) -> NDArray[np.void]:
        slots, today = self._slots_of(lots), day.toordinal()
        stretches = self._stretches.take(slots)
        for row in np.flatnonzero((stretches["since"] > today) | (stretches["until"] <= today)).tolist():
            stretches[row] = self._stretches[slots[row]] = self.bonds[lots.ids[row]].stretch(day)
        return stretches

    def _slots_of(self, lots: Lots) -> Ints:
        keys = self._keys
        if keys.ids is not lots.ids:
            try:
                slots = np.fromiter(map(self._slots.__getitem__, lots.ids), np.int64)
            except KeyError as error:
                self.bonds.resolve(error.args[0])  # raises an InputError that names the bond
                raise
            keys = self._keys = _Keys(lots.ids, slots)
        return keys.slots
