"""Run indices from close to close over the tables."""

import logging
from collections.abc import Callable, Iterator, Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import msgspec

from tickdex.engine.errors import ErrorContext
from tickdex.engine.formulas.base import (
    NO_INPUTS,
    Close,
    Closes,
    Formula,
    IndexEnded,
    LastTrades,
    Levels,
    Opening,
)
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook

log = logging.getLogger(__name__)


class Day(msgspec.Struct, frozen=True):
    """One calculation day of one index. The start date has no opening."""

    formula: Formula[Any]
    opening: Opening[Any] | None
    close: Close[Any]

    @property
    def index(self) -> str:
        return self.formula.rulebook.id


def roll(formula: Formula[Any], close: Close[Any], day: date | None = None) -> Opening[Any] | None:
    """The opening of `day`, by default the next calculation day. An index that has ended has none."""
    with ErrorContext(formula.rulebook.id, close.day):
        day = day or formula.next_day(close)
        try:
            return formula.roll(close, day) if day and day <= formula.end_date else None
        except IndexEnded as cause:
            log.warning("%s ends with its close of %s: %s", formula.rulebook.id, close.day, cause)
            return None


def days(
    formula: Formula[Any],
    last: date,
    close: Close[Any] | None = None,
    last_trades: Callable[[date], LastTrades] = lambda day: {},
) -> Iterator[Day]:
    """One index's days after `close`, or from its start."""
    rulebook = formula.rulebook
    if close is None:
        if rulebook.start_date > last:
            return
        with ErrorContext(rulebook.id, rulebook.start_date):
            close = formula.start()
        yield Day(formula, None, close)
    while True:
        with ErrorContext(rulebook.id, close.day):
            day = formula.next_day_to_close(close, last, last_trades)
        if not (day and (opening := roll(formula, close, day))):
            return
        with ErrorContext(rulebook.id, day):
            close = formula.close(opening, last_trades(day))
        yield Day(formula, opening, close)


class Backtest:
    """Closes indices from the tables alone, each going on from the last day that it reached.

    `formulas` lists inputs first. The caller must close an index's inputs as far as the index itself.
    """

    def __init__(
        self,
        rulebooks: Mapping[str, Rulebook],
        market: Market,
        earlier: Levels = NO_INPUTS.levels,
        earlier_closes: Closes = NO_INPUTS.closes,
    ) -> None:
        """`earlier` has the closes from before those that the indices `resume` from."""
        self.graph = DependencyGraph(rulebooks, market)
        self.formulas = self.graph.bind(
            lambda index, day: (
                self._levels[index][day] if day in self._levels[index] else earlier(index, day)
            ),
            closes=lambda index, day: self._closes[index].get(day) or earlier_closes(index, day),
        )
        self.last_closes: dict[str, Close[Any]] = {}
        self._levels: dict[str, dict[date, Decimal]] = {
            name: {} for index in self.formulas for name in self.graph.inputs(index)
        }
        self._closes: dict[str, dict[date, Close[Any]]] = {
            name: {}
            for formula in self.formulas.values()
            if formula.reads_positions
            for name in formula.inputs.formulas
        }

    def days(
        self, index: str, last: date, last_trades: Callable[[date], LastTrades] = lambda day: {}
    ) -> Iterator[Day]:
        for day in days(self.formulas[index], last, self.last_closes.get(index), last_trades):
            self.resume(index, day.close)
            yield day

    def resume(self, index: str, close: Close[Any]) -> None:
        """Let the index go on from this close."""
        self.last_closes[index] = close
        if index in self._levels:
            self._levels[index][close.day] = close.level
        if index in self._closes:
            self._closes[index][close.day] = close

    def close_before(self, index: str, day: date, last_trades: Callable[[date], LastTrades]) -> None:
        """Days after the end of the prices table close on `last_trades`, as they would live."""
        priced = self.graph.market.last_day or date.min
        for _ in self.days(index, day - timedelta(1), lambda day: last_trades(day) if day > priced else {}):
            pass

    def opening(self, index: str, day: date) -> Opening[Any] | None:
        """The roll from its last close into `day`, if that is a later calculation day."""
        formula, close = self.formulas[index], self.last_closes.get(index)
        if close and close.day < day and formula.is_calculation_day(day) and formula.next_day(close):
            return roll(formula, close, day)
        return None


def closes(rulebooks: Mapping[str, Rulebook], market: Market, until: date | None = None) -> Iterator[Day]:
    """Each index's days in turn, to `until` or the last date in the prices, whichever comes first."""
    last = min(until or date.max, market.last_day or date.min)
    backtest = Backtest(rulebooks, market)
    for index in backtest.formulas:
        yield from backtest.days(index, last)
