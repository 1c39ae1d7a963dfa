"""The intraday levels that recorded ticks give, over any number of days."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from tickdex.engine.formulas.base import Close, Formula, LastTrades, Opening
from tickdex.engine.formulas.decrement import DecrementFormula
from tickdex.engine.formulas.registry import ErrorContext, bind
from tickdex.engine.history import days
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.dtypes import Rows, Screened, Verdict
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.tick_filter import Limits, TickFilter
from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.market import Market
from tickdex.engine.numbers import Ints
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import NEVER, local_date, local_instant


def in_time_order(batches: Iterable[Ticks], slots: int, rejected: Callable[[Screened], None]) -> Ticks:
    """Reject what is bad or out of order as the files have it, and sort the rest by time."""
    tick_filter, kept = TickFilter(Limits()), []
    tick_filter.make_room(slots)
    for batch in batches:
        # Nothing is expected of this tape, so it holds nothing and gives one row for each tick.
        screened = tick_filter.screen(batch, batch.times)
        bad = screened.ticks["verdict"] != Verdict.ACCEPTED
        if bad.any():
            rejected(screened.take(bad))
        kept.append(batch.take(~bad if bad.any() else slice(None)))
    ticks = Ticks.join(kept)
    in_order = np.all(ticks.times[1:] >= ticks.times[:-1])
    return ticks if in_order else ticks.take(np.argsort(ticks.times, kind="stable"))


def dates_of(times: Ints, zone: str) -> list[date]:
    """The local dates on which ascending instants fall."""
    dates, row = [], 0
    while row < len(times):
        dates.append(local_date(int(times[row]), zone))
        row = int(times.searchsorted(local_instant(dates[-1] + timedelta(1), zone)))
    return dates


def openings(
    rulebooks: Mapping[str, Rulebook],
    market: Market,
    wanted: Mapping[str, Collection[date]],
    last_trades: Callable[[Rulebook, date], LastTrades],
) -> Iterator[tuple[Rulebook, Opening[Any]]]:
    """Roll each index into those of its wanted days that are calculation days.

    Days after the end of the prices table close on `last_trades`, as they would live.
    """
    levels: dict[tuple[str, date], Decimal] = {}
    last = max(
        (day for dates in wanted.values() for day in dates), default=date.min + timedelta(1)
    ) - timedelta(1)
    priced = market.prices.last_day or date.min
    for name, formula in bind(rulebooks, market, lambda index, day: levels.get((index, day))).items():
        rulebook = formula.rulebook
        waiting = deque(day for day in sorted(wanted.get(name, ())) if day > rulebook.start_date)

        def beyond_table(day: date, rulebook: Rulebook = rulebook) -> LastTrades:
            return last_trades(rulebook, day) if day > priced else {}

        close: Close[Any] | None = None
        for day in days(formula, last, last_trades=beyond_table):
            levels[name, day.close.day] = day.close.level
            while close and waiting and waiting[0] <= day.close.day:
                yield from rolled_into(formula, close, waiting.popleft())
            close = day.close
        while close and waiting:
            yield from rolled_into(formula, close, waiting.popleft())


def rolled_into(
    formula: Formula[Any], close: Close[Any], day: date
) -> Iterator[tuple[Rulebook, Opening[Any]]]:
    on_weekend = isinstance(formula, DecrementFormula) and day.weekday() >= 5
    if formula.calendar.is_open(day) and not on_weekend and formula.next_day(close) is not None:
        with ErrorContext(formula.rulebook.id, close.day):
            opening = formula.roll(close, day)
        yield formula.rulebook, opening


class Replay:
    """Moves each index on to its next session when its hours end, and hands levels to `emit`.

    Ticks come either raw, through `screen`, or from a journal, through `follow`.
    """

    def __init__(
        self,
        sessions: Iterable[IndexSession],
        tick_filter: TickFilter,
        emit: Callable[[Sequence[IndexSession], Rows], None],
        disruptions: Sequence[Disruption] = (),
    ) -> None:
        self._queues: dict[str, deque[IndexSession]] = {}
        for session in sessions:
            self._queues.setdefault(session.rulebook.id, deque()).append(session)
        self._tick_filter = tick_filter
        self._emit = emit
        self._disruptions = disruptions
        self._judging = False
        self._calculator = self._load(None, -NEVER)

    def screen(self, ticks: Ticks) -> Iterator[Screened]:
        """Guard and apply ticks that are in time order, each at its own time."""
        self._judging = True
        for rows in self._stretches(ticks.times):
            part = ticks.take(rows)
            yield self._apply(self._tick_filter.screen(part, part.times))

    def follow(self, screened: Screened) -> None:
        """Apply ticks as they were once judged, each at the time it arrived."""
        for rows in self._stretches(screened.clocks):
            self._tick_filter.restore(self._apply(screened.take(rows)))

    def finish(self) -> None:
        last = max((queue[-1].closes for queue in self._queues.values()), default=-NEVER)
        while self._next_roll <= last:
            self._roll()
        self._advance(last + 1)

    def _stretches(self, clocks: Ints) -> Iterator[slice]:
        """Cut ticks at the rolls, and short enough that their levels fit in memory."""
        first = 0
        while first < len(clocks):
            while self._next_roll <= clocks[first]:
                self._roll()
            end = min(first + int(clocks[first:].searchsorted(self._next_roll)), first + self._stretch)
            if self._calculator.next_event <= clocks[first]:
                self._advance(int(clocks[first]))
            if len(self._queues) > 100:
                end = min(end, first + int(clocks[first:].searchsorted(self._calculator.next_event)))
            yield slice(first, end)
            first = end

    def _apply(self, screened: Screened) -> Screened:
        self._emit(self._calculator.state.sessions, self._calculator.apply(screened))
        return screened

    def _advance(self, time: int) -> None:
        if self._judging and self._tick_filter.next_release <= time:
            self._apply(self._tick_filter.release(time))
        while self._calculator.next_event <= time:
            self._emit(self._calculator.state.sessions, self._calculator.advance(self._calculator.next_event))

    def _roll(self) -> None:
        now = self._next_roll
        self._advance(now)
        for queue in self._queues.values():
            if len(queue) > 1 and queue[0].closes < now:
                queue.popleft()
        self._calculator = self._load(self._calculator, now)

    def _load(self, old: Calculator | None, now: int) -> Calculator:
        sessions = [queue[0] for queue in self._queues.values()]
        self._next_roll = min(
            (queue[0].closes + 1 for queue in self._queues.values() if len(queue) > 1), default=NEVER
        )
        self._stretch = max(256, 2_000_000 // max(1, sum(not session.period for session in sessions)))
        calculator = Calculator(sessions, self._disruptions)
        calculator.take_over(old, self._tick_filter, now)
        return calculator
