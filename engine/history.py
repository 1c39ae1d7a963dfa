"""Run indices from close to close over the tables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from tickdex.engine.formulas.base import Close, Formula, LastTrades, Opening
from tickdex.engine.formulas.decrement import DecrementFormula
from tickdex.engine.formulas.registry import ErrorContext, bind
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook


@dataclass(frozen=True, slots=True)
class Day:
    """One calculation day of one index. The start date has no opening."""

    formula: Formula[Any]
    opening: Opening[Any] | None
    close: Close[Any]

    @property
    def index(self) -> str:
        return self.formula.rulebook.id


def closes(rulebooks: Mapping[str, Rulebook], market: Market, until: date | None = None) -> Iterator[Day]:
    """Each index's days in turn, to `until` or the last date in the prices, whichever comes first."""
    last = min(until or date.max, market.prices.last_day or date.min)
    followed = {rulebook.decrement.underlying for rulebook in rulebooks.values() if rulebook.decrement}
    levels: dict[tuple[str, date], Decimal] = {}
    for name, formula in bind(rulebooks, market, lambda index, day: levels.get((index, day))).items():
        for day in days(formula, last):
            if name in followed:
                levels[name, day.close.day] = day.close.level
            yield day


def days(
    formula: Formula[Any],
    last: date,
    close: Close[Any] | None = None,
    last_trades: Callable[[date], LastTrades] = lambda day: {},
) -> Iterator[Day]:
    """One index's days after `close`, or from its start."""
    rulebook = formula.rulebook
    if close is None and rulebook.start_date > last:
        return
    with ErrorContext(rulebook.id, rulebook.start_date) as blame:
        if close is None:
            close = formula.start()
            yield Day(formula, None, close)
        while day := _next_day(formula, close, last, last_trades):
            blame.day = close.day
            opening = formula.roll(close, day)
            blame.day = day
            close = formula.close(opening, last_trades(day))
            yield Day(formula, opening, close)


def _next_day(
    formula: Formula[Any], close: Close[Any], last: date, last_trades: Callable[[date], LastTrades]
) -> date | None:
    day = formula.next_day(close)
    if day is None or not isinstance(formula, DecrementFormula):
        return day if day and day <= last else None
    # A decrement index has the weekdays on which its underlying has a level, if only a last trade.
    weekdays = formula.market.calendars["weekdays"].days(close.day + timedelta(1), last)
    return next(
        (d for d in weekdays if formula.quote(d) is not None or formula.underlying in last_trades(d)), None
    )
