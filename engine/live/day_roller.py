"""Passes time for a calculator, and replaces it when indices move on to their next day.

The live service, `tickdex replay` and the Python `Engine` all do that here. They differ only in what
decides on the next sessions: the closing job, `ReplayPlan` or `MidnightPlan`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.dtypes import Rows, Screened
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.numbers import Ints
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import NEVER

_MOST_LEVELS = 2_000_000  # from one batch of ticks, so that they fit in memory
_MANY_INDICES = 100


class DayPlan(Protocol):
    """Decides when indices move on, and to which sessions."""

    next_roll: int

    def roll(self, roller: "DayRoller", time: int) -> None:
        """Carry out the rolls that are due by `time`, each with `roller.pass_time` and `roller.open`."""


class DayRoller:
    def __init__(
        self,
        tick_filter: TickFilter,
        emit: Callable[[Sequence[IndexSession], Rows], None],
        plan: DayPlan | None = None,
        disruptions: Sequence[Disruption] = (),
    ) -> None:
        """`emit` takes levels. Without a plan, the owner calls `switch` when it has new sessions."""
        self.tick_filter = tick_filter
        self.calculator = Calculator(())
        self.now = -NEVER
        # Takes the held ticks that time out. `None` where their verdicts come from a journal instead.
        self.on_release: Callable[[Screened], object] | None = self._apply
        self._emit = emit
        self._plan = plan
        self._disruptions = disruptions
        self._batch_size = _MOST_LEVELS

    @property
    def next_due(self) -> int:
        """When time alone next changes something within the day."""
        return min(self.calculator.next_event, self.tick_filter.next_release if self.on_release else NEVER)

    def screen(self, ticks: Ticks) -> Iterator[Screened]:
        """Guard and apply ticks that are in time order, each at its own time. A late one counts now."""
        clocks = ticks.times.clip(self.now) if len(ticks) and ticks.times[0] < self.now else ticks.times
        for rows in self._batches(clocks):
            yield self._apply(self.tick_filter.screen(ticks.take(rows), clocks[rows], continued=True))

    def follow(self, screened: Screened) -> None:
        """Apply ticks from a journal as they were once judged, each at the time when it arrived."""
        self.on_release = None
        for rows in self._batches(screened.clocks):
            self.tick_filter.restore(self._apply(screened.take(rows)))

    def advance(self, time: int) -> None:
        """Let time pass, across days too."""
        self._roll(time)
        self.pass_time(time)

    def pass_time(self, time: int) -> None:
        """Open, publish, shut and end holds up to `time`, with the sessions that there are."""
        while (due := self.next_due) <= time:
            self.now = max(self.now, due)
            self._emit(self.calculator.state.sessions, self.calculator.advance(self.now))
            if self.on_release and self.tick_filter.next_release <= self.now:
                self.on_release(self.tick_filter.release(self.now))
        self.now = max(self.now, time)

    def open(self, sessions: Sequence[IndexSession]) -> None:
        self.switch(Calculator(sessions, self._disruptions))
        self._batch_size = max(256, _MOST_LEVELS // max(1, sum(not session.period for session in sessions)))

    def switch(self, calculator: Calculator) -> None:
        """Sessions that are in both calculators keep their day so far. All get the latest prices."""
        calculator.take_over(self.calculator, self.tick_filter, self.now)
        self.calculator = calculator

    def _roll(self, time: int) -> None:
        if self._plan and self._plan.next_roll <= time:
            self._plan.roll(self, time)

    def _batches(self, clocks: Ints) -> Iterator[slice]:
        """Cut ticks at the rolls, and into batches whose levels fit in memory."""
        first = 0
        while first < len(clocks):
            start = int(clocks[first])
            self._roll(start)
            if self.calculator.next_event <= start:
                self.pass_time(start)
            limit = self._plan.next_roll if self._plan else NEVER
            if len(self.calculator.state.sessions) > _MANY_INDICES:
                limit = min(limit, self.calculator.next_event)
            end = first + min(int(clocks[first:].searchsorted(limit)), self._batch_size)
            yield slice(first, end)
            first, self.now = end, max(self.now, int(clocks[end - 1]))

    def _apply(self, screened: Screened) -> Screened:
        self._emit(self.calculator.state.sessions, self.calculator.apply(screened))
        return screened
