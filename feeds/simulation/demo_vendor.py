"""The demo's tables: written once with their history, then updated as a data vendor would update them."""

from dataclasses import replace
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

from tickdex.engine.actions import Action, Actions
from tickdex.engine.fx import Fixings
from tickdex.engine.market import BondTerms, Instrument, Market
from tickdex.engine.series import Series
from tickdex.engine.times import local_date, local_instant
from tickdex.feeds.simulation import demo_universe
from tickdex.feeds.simulation.delivery import Row, append, deliver
from tickdex.feeds.simulation.demo_universe import ANNOUNCEMENT_COLUMNS, SHARES, Share, month_after
from tickdex.feeds.simulation.simulation import Simulation
from tickdex.feeds.simulation.venue_days import VenueDay

_OLDEST_BOND = 36  # months before the first price


def write_history(data: Path, first: date, now: int, seed: int) -> None:
    """Everything from the month that begins on `first` up to the instant `now`."""
    prices = {share.id: demo_universe.first_price(share, seed) for share in SHARES}
    market, simulation = _initial_market(first, prices), Simulation(seed, catch_up=True)
    tables: dict[str, list[Row]] = {name: [] for name in ANNOUNCEMENT_COLUMNS}
    announcements = {
        "bonds": [
            demo_universe.new_bond(month_after(first, -age), seed) for age in range(_OLDEST_BOND, 0, -1)
        ]
    }
    month, venue_days = first, list[VenueDay]()
    while local_instant(month, "UTC") <= now:
        for table, rows in demo_universe.announcements(month, prices, seed).items():
            announcements.setdefault(table, []).extend(rows)
            tables[table] += announcements[table]
        market, month, announcements = _with_announcements(market, announcements), month_after(month), {}
        venue_days += simulation.advance(market, min(now, local_instant(month, "UTC")))
        for venue_day in simulation.ended.values():
            prices.update(zip(venue_day.venue.ids, venue_day.close.tolist(), strict=True))
    append(data / "instruments.csv", Share._fields, SHARES)
    deliver(data, venue_days, "history")
    for table, rows in tables.items():
        append(data / f"{table}.csv", ANNOUNCEMENT_COLUMNS[table], rows)


class Vendor:
    """Writes each venue's closes when its day ends, and new bonds, actions and fundamentals a month ahead."""

    def __init__(self, data: Path, seed: int) -> None:
        self._data = data
        self._seed = seed
        self._simulation = Simulation(seed, catch_up=True)

    @property
    def next_due(self) -> int:
        return min((venue_day.closes for venue_day in self._simulation.venue_days.values()), default=0)

    def has_trading(self, day: date) -> bool:
        """Whether any exchange is open."""
        venues = [venue_day.venue for venue_day in self._simulation.venue_days.values()]
        return any(venue.calendar.timezone and venue.calendar.is_open(day) for venue in venues)

    def deliver(self, market: Market, now: int) -> None:
        deliver(self._data, self._simulation.advance(market, now))
        today = local_date(now, "UTC")
        month = month_after(today)
        if not any(bond.issue_date >= month for bond in market.bonds.values()):
            eve = date.fromordinal(today.replace(day=1).toordinal() - 1)
            prices = {s.id: float(market.prices.close[market.prices.latest_row(s.id, eve)]) for s in SHARES}
            announcements = demo_universe.announcements(month, prices, self._seed)
            # Write the bond last: its presence marks the month as complete.
            for table in sorted(announcements, key=lambda table: table == "bonds"):
                append(self._data / f"{table}.csv", ANNOUNCEMENT_COLUMNS[table], announcements[table])


def _initial_market(first: date, prices: dict[str, float]) -> Market:
    eve = date.fromordinal(first.toordinal() - 1)
    return Market(
        {s.id: Instrument(s.id, s.currency, s.exchange, attributes={"type": s.type}) for s in SHARES},
        Series.of((eve, name, price) for name, price in prices.items()),
        Fixings(Series.of((eve, pair, rate) for pair, rate in demo_universe.FIXINGS.items())),
    )


def _with_announcements(market: Market, announcements: dict[str, list[Row]]) -> Market:
    """The market plus the new bonds and actions, which prices depend on. Faster than going through files."""

    def records(table: str) -> list[dict[str, Any]]:
        return [dict(zip(ANNOUNCEMENT_COLUMNS[table], row, strict=True)) for row in announcements[table]]

    def action(row: dict[str, Any]) -> Action:
        amount, new, old = (Decimal(str(row[key])) if row[key] else None for key in ("amount", "new", "old"))
        return Action(row["date"], row["id"], row["type"], amount, new=new, old=old)

    terms = ("currency", "coupon", "frequency", "day_count", "issue_date", "maturity")
    bonds = {r["id"]: BondTerms(r["id"], **{key: r[key] for key in terms}) for r in records("bonds")}
    return replace(
        market,
        instruments={**market.instruments, **{name: Instrument(name, "EUR") for name in bonds}},
        bonds={**market.bonds, **bonds},
        actions=Actions([*market.actions.all, *map(action, records("actions"))]),
    )
