"""Move indices from day to day as the ticks' own time passes, with no list of days made in advance."""

import logging
from collections.abc import Mapping
from datetime import date, timedelta
from functools import cache, partial

from tickdex.engine.formulas.base import LastTrades
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.history import Backtest
from tickdex.engine.live.day_roller import DayRoller
from tickdex.engine.live.session import IndexSession, SessionFactory
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import NEVER, Zone, local_date, local_instant, member_zone

log = logging.getLogger(__name__)


class MidnightPlan:
    """An index opens a day when time first stops on that date in its zone."""

    def __init__(self, rulebooks: Mapping[str, Rulebook], market: Market, symbols: Symbols) -> None:
        intraday = [name for name, rulebook in rulebooks.items() if rulebook.is_intraday]
        self.next_roll = -NEVER
        self._rulebooks = DependencyGraph(rulebooks, market).ordered(intraday)
        self._backtest = Backtest(self._rulebooks, market)
        self._symbols = symbols
        self._factory = SessionFactory(market, symbols)
        self._sessions: dict[str, IndexSession] = {}
        exchange_zones = filter(None, map(self._factory.zone, symbols.names))
        self._zones = {*map(zone_or_utc, self._rulebooks.values()), *exchange_zones}
        self._dates: dict[Zone, date] = {}  # the date that each zone has reached
        self._priced = market.prices.last_day or date.min
        self._traded: dict[tuple[date, Zone], dict[str, float]] = {}  # last prices of days after `_priced`
        self._warned = date.min

    def roll(self, roller: DayRoller, time: int) -> None:
        """Pass the last midnight of each zone whose date has changed. After an error it can be repeated."""
        dates = {zone: local_date(time, zone) for zone in self._zones}
        changed = [zone for zone in dates if dates[zone] != self._dates.get(zone)]
        for midnight, zone in sorted(
            ((local_instant(dates[zone], zone), zone) for zone in changed),
            key=lambda pair: (pair[0], str(pair[1])),
        ):
            roller.pass_time(midnight - 1)
            if (ended := self._dates.get(zone, date.min)) > self._priced:
                self._traded[ended, zone] = self._last_prices(roller, ended, zone)
            self._open(roller, zone, dates[zone])
            self._dates[zone] = dates[zone]
        midnights = (local_instant(day + timedelta(1), zone) for zone, day in dates.items())
        self.next_roll = min(midnights, default=NEVER)
        oldest = min((close.day for close in self._backtest.last_closes.values()), default=date.max)
        self._traded = {key: prices for key, prices in self._traded.items() if key[0] > oldest}

    def _open(self, roller: DayRoller, zone: Zone, day: date) -> None:
        rulebooks, backtest = self._rulebooks, self._backtest
        due = [name for name, rules in rulebooks.items() if rules.is_intraday and zone_or_utc(rules) == zone]
        trades = cache(partial(self._last_trades, roller))
        for name, rulebook in backtest.graph.ordered(due).items():
            backtest.close_before(name, day, partial(trades, zone_or_utc(rulebook)))
        opened = {
            name: self._factory.of(rulebooks[name], opening, rulebooks)
            for name in due
            if (opening := backtest.opening(name, day))
        }
        if opened:
            self._sessions |= opened
            roller.tick_filter.make_room(len(self._symbols), self._symbols.pairs)
            roller.open([self._sessions[name] for name in rulebooks if name in self._sessions])

    def _last_trades(self, roller: DayRoller, own_zone: Zone, day: date) -> LastTrades:
        if day > self._warned:
            log.warning(
                "the prices table ends before %s: that day closes on last trades or carried prices", day
            )
            self._warned = day
        return {
            name: price
            for zone in self._zones
            for name, price in (self._traded.get((day, zone)) or self._last_prices(roller, day, zone)).items()
            if member_zone(own_zone, self._factory.zone(name)) == zone
        }

    def _last_prices(self, roller: DayRoller, day: date, zone: Zone) -> dict[str, float]:
        return roller.tick_filter.latest(roller.now).last_prices(self._symbols, day, zone)


def zone_or_utc(rulebook: Rulebook) -> Zone:
    return rulebook.hours.dates if rulebook.hours else "UTC"
