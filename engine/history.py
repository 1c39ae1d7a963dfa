"""Run indices from close to close over the tables."""

from collections.abc import Callable, Iterator, Mapping
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from tickdex.engine.decrement import DecrementFormula
from tickdex.engine.formula import Close, Formula, LastTrades, Opening
from tickdex.engine.formulas import Blame, bind
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook


class Day(NamedTuple):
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
    with Blame(rulebook.id, rulebook.start_date) as blame:
        if close is None:
            close = formula.start()
            yield Day(formula, None, close)
        while (day := formula.next_day(close)) and day <= last:
            if isinstance(formula, DecrementFormula) and formula.quote(day) is None and not last_trades(day):
                return  # the underlying's levels end here
            blame.day = close.day
            opening = formula.roll(close, day)
            blame.day = day
            close = formula.close(opening, last_trades(day))
            yield Day(formula, opening, close)
