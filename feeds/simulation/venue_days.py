"""One venue's day: where each price starts, after the day's actions, and where it will close."""

import zlib
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

import numpy as np

from tickdex.engine import adjustments
from tickdex.engine.actions import Action
from tickdex.engine.fx import major
from tickdex.engine.market import Market
from tickdex.engine.numbers import Flags, Floats, Ints, decimal_of
from tickdex.feeds.simulation.venues import BONDS, FX, SimulatedVenue

_PAR = 100.0
_DRIFT = 0.07 / 252  # of shares, in a day
_LONGEST_PULL = 500  # days in which a bond drifts back to par


@dataclass(frozen=True, eq=False)
class VenueDay:
    """The arrays are in the order of `venue.ids`.

    An instrument that does not trade stays at `start`, which is NaN if it has no price.
    """

    venue: SimulatedVenue
    day: date
    opens: int
    closes: int
    trading: Flags
    known: Flags  # the tables have its close already
    start: Floats
    close: Floats
    volume: Floats


def simulate_day(
    venue: SimulatedVenue, day: date, market: Market, seed: int, before: VenueDay | None = None
) -> VenueDay:
    """Simulate a day.

    The seed and the date determine the returns; `before` supplies closes the tables lack.
    """
    today, series, handles = day.toordinal(), venue.series, venue.handles
    rows = series.latest_rows(handles, today - 1)
    start, dated = series.close[rows], series.days[rows]
    if before:
        _carry(before, venue, start, dated)
    if venue.name == BONDS:
        start[np.isnan(start) & (venue.first <= today)] = _PAR
    elif venue.name != FX:
        _go_ex(venue, day, market, start, dated)
    trading = (start > 0) & (venue.first <= today) & (today < venue.end)
    for name in market.actions.ever_halted.intersection(venue.ids):
        trading[venue.ids.index(name)] &= not market.actions.is_halted(name, day)

    own = np.random.default_rng([seed, today, zlib.crc32(venue.name.encode())]).normal(size=(2, len(start)))
    moves = venue.volatility * correlated(venue, np.random.default_rng([seed, today]).normal(), own[0])
    usable = np.where(trading, start, _PAR)
    if venue.name == BONDS:
        moves += np.log(_PAR / usable) / np.clip(venue.end - today, 1, _LONGEST_PULL)
    elif venue.name != FX:
        moves += _DRIFT
    close = np.where(trading, venue.rounded(usable * np.exp(moves)), start)
    # If the tables already have the day's close, use that one.
    rows = series.latest_rows(handles, today)
    known = series.days[rows] == today
    close = np.where(known & (series.close[rows] > 0), series.close[rows], close)
    volume = np.rint(venue.turnover * np.exp(own[1] / 4) / usable)
    return VenueDay(venue, day, *venue.hours(day), trading, known, start, close, volume)


def correlated(venue: SimulatedVenue, common: float, own: Floats) -> Floats:
    """Standard normal shocks, from the market's and each instrument's own."""
    return np.asarray(venue.loading * common + np.sqrt(1 - venue.loading**2) * own)


def aligned(values: Floats, old: SimulatedVenue, new: SimulatedVenue) -> Floats:
    """Reorder values from `old.ids` to `new.ids`, after the tables were reloaded. A new id gets NaN."""
    if old.ids == new.ids:
        return values
    known = dict(zip(old.ids, values.tolist(), strict=True))
    return np.array([known.get(name, np.nan) for name in new.ids])


def _carry(before: VenueDay, venue: SimulatedVenue, start: Floats, dated: Ints) -> None:
    closes = aligned(before.close, before.venue, venue)
    newer = (dated < before.day.toordinal()) & (closes > 0)
    start[newer], dated[newer] = closes[newer], before.day.toordinal()


def _go_ex(venue: SimulatedVenue, day: date, market: Market, start: Floats, dated: Ints) -> None:
    oldest = int(dated[start > 0].min(initial=day.toordinal()))
    actions = market.actions.between(date.fromordinal(oldest), day)
    places = {name: place for place, name in enumerate(venue.ids)} if actions else {}
    for action in actions:
        place = places.get(action.id)
        if place is not None and start[place] > 0 and dated[place] < action.date.toordinal():
            start[place] = _ex_price(decimal_of(start[place]), action, market)


def _ex_price(price: Decimal, action: Action, market: Market) -> Decimal:
    """The market price after an action, regardless of any index's treatment and of tax."""

    def own(amount: Decimal | None, currency: str | None = action.currency) -> Decimal:
        if not (amount and currency and action.id in market.instruments):
            return amount or Decimal(0)
        target, subunits = major(market.instruments[action.id].currency)
        return amount * market.fx.rate(currency, target, action.date) * subunits

    adjustment = None
    match action.type:
        case "dividend" | "special_dividend":
            return price - own(action.amount)
        case "split":
            adjustment = adjustments.split(price, *action.terms)
        case "stock_dividend":
            adjustment = adjustments.stock_dividend(price, *action.terms)
        case "rights":
            adjustment = adjustments.rights(price, *action.terms, own(action.price))
        case "buyback":
            adjustment = adjustments.buyback(price, *action.terms, own(action.price))
        case "spin_off" | "other_stock" if other := market.instruments.get(action.other or ""):
            quote = market.prices.latest(other.id, action.date)
            value = own(action.price or (quote[1] if quote else None), other.currency)
            adjustment = adjustments.other_stock(price, *action.terms, value)
    return adjustment.price if adjustment else price
