"""Move indices from day to day as the ticks' own time passes, with no list of days made in advance."""

import logging
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from tickdex.engine.formulas.base import Close, Formula, LastTrades
from tickdex.engine.formulas.registry import bind, with_underlyings
from tickdex.engine.history import days
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.dtypes import Rows, Screened
from tickdex.engine.live.replay import rolled_into
from tickdex.engine.live.session import IndexSession, SessionFactory
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import NEVER, local_date, local_instant
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.journal_reader import last_prices

log = logging.getLogger(__name__)

_ONE_DAY = timedelta(1)


class Days:
    """An index opens a day when time first stops on that date in its zone, as it does in a replay."""

    def __init__(
        self, workspace: WorkspaceData, symbols: Symbols, emit: Callable[[Sequence[IndexSession], Rows], None]
    ) -> None:
        rulebooks, market = workspace.rulebooks, workspace.market
        self._rulebooks = with_underlyings([n for n in rulebooks if rulebooks[n].is_intraday], rulebooks)
        self._symbols, self._emit = symbols, emit
        self._priced = market.prices.last_day or date.min
        self._levels: dict[tuple[str, date], Decimal] = {}
        self._followed = {rules.decrement.underlying for rules in rulebooks.values() if rules.decrement}
        self._formulas = bind(self._rulebooks, market, lambda index, day: self._levels.get((index, day)))
        self._closes: dict[str, Close[Any]] = {}
        self._maker = SessionFactory(market, symbols)
        self._sessions: dict[str, IndexSession] = {}
        exchanges = filter(None, map(self._maker.zone, symbols.names))
        self._zones = {*map(_zone, self._rulebooks.values()), *exchanges}
        self._dates: dict[str, date] = {}  # where each zone stands
        self._traded: dict[tuple[date, str], dict[str, float]] = {}  # on days that the table lacks
        self._next_midnight = -NEVER
        self._warned = date.min
        self.tick_filter = TickFilter(workspace.settings.guards.limits())
        self.tick_filter.make_room(len(symbols))
        self.calculator: Calculator | None = None
        self.now = -NEVER

    def take(self, ticks: Ticks, note: Callable[[Screened], None]) -> None:
        """Guard and apply ticks that are in time order. One that is late counts now."""
        while len(ticks):
            if ticks.times[0] >= self._next_midnight:
                self._turn(int(ticks.times[0]))
            end = int(ticks.times.searchsorted(self._next_midnight))
            today, ticks = ticks.take(slice(end)), ticks.take(slice(end, None))
            screened = self.tick_filter.screen(today, today.times.clip(self.now))
            note(screened)
            self._apply(screened)
            self.now = max(self.now, int(today.times[-1]))

    def advance(self, time: int) -> None:
        if time >= self._next_midnight:
            self._turn(time)
        self._pass(time)

    def _apply(self, screened: Screened) -> None:
        if self.calculator:
            self._emit(self.calculator.state.sessions, self.calculator.apply(screened))

    def _pass(self, time: int) -> None:
        if self.tick_filter.next_release <= time:
            self._apply(self.tick_filter.release(time))
        if self.calculator:
            self._emit(self.calculator.state.sessions, self.calculator.advance(time))
        self.now = max(self.now, time)

    def _turn(self, time: int) -> None:
        """Pass the last midnight of each zone whose date has changed. After an error it can be repeated."""
        dates = {zone: local_date(time, zone) for zone in self._zones}
        changed = [zone for zone in dates if dates[zone] != self._dates.get(zone)]
        for midnight, zone in sorted((local_instant(dates[zone], zone), zone) for zone in changed):
            self._pass(midnight - 1)
            if (ended := self._dates.get(zone, date.min)) > self._priced:
                self._traded[ended, zone] = self._last_prices(ended, zone)
            self._open(zone, dates[zone])
            self._dates[zone] = dates[zone]
        midnights = (local_instant(day + _ONE_DAY, zone) for zone, day in dates.items())
        self._next_midnight = min(midnights, default=NEVER)
        oldest = min((close.day for close in self._closes.values()), default=date.max)
        self._traded = {key: prices for key, prices in self._traded.items() if key[0] > oldest}

    def _open(self, zone: str, day: date) -> None:
        due = [name for name, rules in self._rulebooks.items() if rules.is_intraday and _zone(rules) == zone]
        trades: dict[tuple[str, date], LastTrades] = {}
        for name in with_underlyings(due, self._rulebooks):
            self._close(self._formulas[name], day - _ONE_DAY, trades)
        opened = {
            name: self._maker.of(rulebook, opening, self._rulebooks)
            for name in due
            if name in self._closes and self._closes[name].day < day
            for rulebook, opening in rolled_into(self._formulas[name], self._closes[name], day)
        }
        if opened:
            self._sessions |= opened
            calculator = Calculator(
                [self._sessions[name] for name in self._rulebooks if name in self._sessions]
            )
            self.tick_filter.make_room(len(self._symbols))
            calculator.take_over(self.calculator, self.tick_filter, self.now)
            self.calculator = calculator

    def _close(self, formula: Formula[Any], last: date, known: dict[tuple[str, date], LastTrades]) -> None:
        name, trades = formula.rulebook.id, partial(self._last_trades, _zone(formula.rulebook), known)
        for day in days(formula, last, self._closes.get(name), trades):
            self._closes[name] = day.close
            if name in self._followed:
                self._levels[name, day.close.day] = day.close.level

    def _last_trades(self, own_zone: str, known: dict[tuple[str, date], LastTrades], day: date) -> LastTrades:
        """Days after the end of the prices table close on these, as they would live."""
        if day <= self._priced:
            return {}
        if day > self._warned:
            log.warning(
                "the prices table ends before %s: that day closes on last trades or carried prices", day
            )
            self._warned = day
        if (own_zone, day) not in known:
            known[own_zone, day] = {
                name: price
                for zone in self._zones
                for name, price in (self._traded.get((day, zone)) or self._last_prices(day, zone)).items()
                if (self._maker.zone(name) or own_zone) == zone
            }
        return known[own_zone, day]

    def _last_prices(self, day: date, zone: str) -> dict[str, float]:
        return last_prices(self.tick_filter.latest(self.now), self._symbols, day, zone)


def _zone(rulebook: Rulebook) -> str:
    return rulebook.hours.timezone if rulebook.hours else "UTC"
