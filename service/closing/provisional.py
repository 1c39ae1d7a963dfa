"""Open an index's day on time although the day before is not closed, from a close that is only a best guess.

That close takes the official figures that are not suspect, else the last confirmed trades, else the carried
prices. It is never stored or published. Every node of a cluster works out the same one for itself.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta
from functools import cache, partial
from typing import Any

from tickdex.engine.close_checks import CloseCheck
from tickdex.engine.formulas.base import LastTrades, Opening
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.fx import Fixings
from tickdex.engine.history import Backtest, Day
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.series import Series
from tickdex.engine.times import NEVER, local_date
from tickdex.service.closing.day_trades import DayTrades
from tickdex.service.closing.faults import as_input_error
from tickdex.service.closing.index_store import IndexState, IndexStore, same_opening
from tickdex.service.closing.price_coverage import zone_of
from tickdex.service.pacing import paced

_Distrusted = dict[str, set[tuple[str, date]]]  # rows, by table


class ProvisionalRolls:
    def __init__(self, index_store: IndexStore) -> None:
        self.openings: Mapping[str, Opening[Any]] = {}
        self.problems: Mapping[str, str] = {}  # of the indices that cannot be opened even so
        self._index_store = index_store
        self._basis: tuple[object, ...] = ()

    def live_opening(self, state: IndexState) -> tuple[Opening[Any] | None, bool]:
        """The opening that ticks work on, and whether it may yet change."""
        guess = self.openings.get(state.rulebook.id)
        if guess and state.opening and guess.day > state.opening.day:
            return guess, True
        return state.opening, state.problem is not None

    def update(self, now: int, trades: DayTrades) -> None:
        """An index moves on when its next calculation day begins: at midnight, or at an overnight close."""
        index_store = self._index_store
        days = dict(self._days_to_open(now))
        states = {name: index_store.states[name] for name in index_store.workspace.dependencies.ordered(days)}
        # The objects are kept as well as their ids, so that Python cannot give an id to another.
        basis = (
            days,
            id(index_store.workspace),
            list(map(id, states.values())),
            (index_store.workspace, states),
        )
        if days and basis[:-1] == self._basis[:-1]:
            return
        distrusted: _Distrusted = {"prices": set(), "fx": set()}
        openings: dict[str, Opening[Any]] = {}
        problems: dict[str, str] = {}
        while days:  # again for as long as a pass finds rows that the one before had trusted
            before = {table: set(rows) for table, rows in distrusted.items()}
            openings, problems = self._roll(days, states, trades, distrusted)
            if distrusted == before:
                break
        for name, opening in openings.items():
            if (old := self.openings.get(name)) and same_opening(states[name].rulebook, old, opening):
                openings[name] = old  # so that its live session is kept
        self.openings, self.problems, self._basis = openings, problems, basis if days else ()

    def _days_to_open(self, now: int) -> Iterator[tuple[str, date]]:
        today = cache(partial(local_date, now))
        for name, state in self._index_store.states.items():
            hours, formula = state.rulebook.hours, self._index_store.formulas.get(name)
            if formula and state.opening and hours and state.rulebook.is_intraday:
                day = today(hours.dates)
                while day > state.opening.day and not formula.is_calculation_day(day):
                    day -= timedelta(1)
                if state.opening.day < day <= formula.end_date:
                    yield name, day

    def _roll(
        self,
        days: Mapping[str, date],
        states: Mapping[str, IndexState],
        trades: DayTrades,
        distrusted: _Distrusted,
    ) -> tuple[dict[str, Opening[Any]], dict[str, str]]:
        """Leaves out the `distrusted` rows, and adds those to them that it finds suspect."""
        workspace, settings = self._index_store.workspace, self._index_store.workspace.settings.closing
        market = _trusted(workspace.market, distrusted, states)
        backtest = Backtest(
            {name: state.rulebook for name, state in states.items()},
            market,
            self._index_store.record.level,
            self._index_store.record.stored_close,
        )
        last_days = dict(days)
        for name in days:
            for ancestor in workspace.dependencies.ancestors(name):
                last_days[ancestor] = max(last_days.get(ancestor, date.min), days[name])
        openings, problems, figures = {}, {}, trades.figures(market, settings.tolerance)

        def last_trades(rulebook: Rulebook, day: date) -> LastTrades:
            return trades.last_prices(
                day, zone_of(rulebook, settings), NEVER, rulebook.early_end(day, market)
            )

        for name, state in paced(states.items()):
            zone, traded = zone_of(state.rulebook, settings), partial(last_trades, state.rulebook)
            try:
                for day in _unclosed_days(backtest, state, last_days[name] - timedelta(1), traded):
                    required = day.formula.required_prices(day.opening) if day.opening else ()
                    check = CloseCheck(
                        day.formula, day.opening, day.close, required, figures(day.close.day, zone)
                    )
                    for suspect in check.suspects():
                        distrusted[suspect.table] |= {(each, day.close.day) for each in suspect.ids}
                if name in days and (opening := backtest.opening(name, days[name])):
                    openings[name] = opening
            except Exception as error:
                problems[name] = str(as_input_error(name, error))
        return openings, problems


def _unclosed_days(
    backtest: Backtest, state: IndexState, last: date, last_trades: Callable[[date], LastTrades]
) -> Iterator[Day]:
    name, opening = state.rulebook.id, state.opening
    if state.close is None or opening is None:
        return
    formula = backtest.formulas[name]
    backtest.resume(name, state.close)
    # Not rolled again, since a broken table may have cost the market an action that this opening has.
    if opening.day <= last and not formula.follows_underlying:
        close = formula.close(opening, last_trades(opening.day))
        backtest.resume(name, close)
        yield Day(formula, opening, close)
    yield from backtest.days(name, last, last_trades)


def _trusted(market: Market, distrusted: _Distrusted, states: Mapping[str, IndexState]) -> Market:
    fixings = market.fx.series.without(distrusted["fx"])
    if any(fault.table == "fx" for fault in market.faults):
        fixings = _with_carried_fixings(fixings, states)
    return replace(market, prices=market.prices.without(distrusted["prices"]), fx=Fixings(fixings))


def _with_carried_fixings(series: Series, states: Mapping[str, IndexState]) -> Series:
    """The file of fixings may be unreadable, but each opening has those that it was rolled on."""
    rows = {}
    for state in states.values():
        if state.opening and state.rulebook.is_intraday:
            terms = formula_class(state.rulebook).linear_terms(state.rulebook, state.opening.position)
            for conversion in terms.fx.values():
                for leg, (day, rate) in zip(conversion.route.legs, conversion.fixings, strict=True):
                    rows[day, leg.pair] = float(rate)
    for pair in series.ids:
        own = series.rows(pair)
        for ordinal, fixing in zip(series.days[own].tolist(), series.close[own].tolist(), strict=True):
            rows[date.fromordinal(ordinal), pair] = fixing
    return Series.of((day, pair, rate) for (day, pair), rate in rows.items())
