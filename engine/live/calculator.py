"""The live state, run by the trading hours. Time is an argument, so live, replay and restart share this."""

from collections.abc import Sequence

import numpy as np

from tickdex.engine.live.dtypes import LEVEL, NO_LEVEL, Rows, Screened, Status, joined
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.state import LiveState
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.live.trading_hours import DISRUPTED, RUNNING, SHUT, Disruption, TradingHours
from tickdex.engine.numbers import Ints
from tickdex.engine.times import NEVER

_NO_LEVELS = np.empty(0, LEVEL)


class Calculator:
    """With `notices`, a change of status alone repeats the last level, as subscribers need."""

    def __init__(
        self, sessions: Sequence[IndexSession], disruptions: Sequence[Disruption] = (), notices: bool = False
    ) -> None:
        self.state = LiveState(sessions)
        self.carried = self.state.carried()
        self.now = -NEVER
        self.in_hours = 0
        self._notices = notices
        self._phases = np.full(len(sessions), SHUT)
        self._trading_hours = TradingHours(sessions)
        self.disrupt(disruptions)

    def disrupt(self, disruptions: Sequence[Disruption]) -> None:
        """Replace the disruptions. Only what lies after `now` takes effect."""
        self._trading_hours.disrupt(disruptions)
        self.next_event = self._trading_hours.next_after(self.now)

    def advance(self, time: int) -> Rows:
        """Open, publish and shut whatever is due up to and including `time`."""
        levels = []
        while self.next_event <= time:
            levels += self._step(self.next_event)
            self.next_event = self._trading_hours.next_after(self.next_event)
        self.now = max(self.now, time)
        return joined(levels)

    def apply(self, screened: Screened, budget: int = NEVER) -> Rows:
        """Take ticks in order of their clocks. `budget` is as for `kernel.run`."""
        clocks, levels, first = screened.clocks, [], 0
        if not len(clocks):
            return _NO_LEVELS
        last = int(clocks[-1])
        while self.next_event <= last:
            end = first + int(clocks[first:].searchsorted(self.next_event))
            if end > first:
                levels.append(self.state.apply(screened.take(slice(first, end)), budget, self._notices))
            levels.append(self.advance(self.next_event))
            first = end
        levels.append(
            self.state.apply(screened.take(slice(first, None)) if first else screened, budget, self._notices)
        )
        self.now = max(self.now, last)
        return joined(levels)

    def take_over(self, old: "Calculator | None", tick_filter: TickFilter, now: int) -> None:
        """Go on from the old calculator at the filter's latest prices, and tell the filter what to guard."""
        self.state.set_ticking(np.zeros(len(self._phases), np.bool_))
        if old is not None:
            self.state.take_over(old.state)
        self.state.apply(tick_filter.latest(now))
        self.guard(tick_filter)
        self.now, self.next_event = now, self._trading_hours.next_after(now)
        self._enter(self._trading_hours.phases(now))

    def guard(self, tick_filter: TickFilter) -> None:
        ticks = self.carried.ticks
        tick_filter.expect(ticks["slot"], ticks["price"], ticks["time"])

    def current(self) -> Rows:
        """The newest level of each index that is in its hours, or was and saw a trade."""
        indices, phases = self.state.indices, self._phases
        has_level = (indices["level"] != NO_LEVEL) & ((phases == RUNNING) | (indices["traded"] > 0))
        return self._repeated(np.flatnonzero(has_level | (phases == DISRUPTED)))

    def _step(self, time: int) -> list[Rows]:
        hours, indices = self._trading_hours, self.state.indices
        phases = hours.phases(time)
        changed, running = phases != self._phases, phases == RUNNING
        due = running & hours.on_boundary(time)
        levels = []
        if changed.any():
            self._enter(phases)
            at_open = time == hours.starts
            # After a disruption, an index with a period waits for a boundary, and a dependent for its inputs.
            resumes = ~at_open & (hours.periods == 0) & ~indices["follows"]
            # One that follows an underlying has no opening level, unless it has a period and inputs.
            opens = at_open & (~indices["needs_trade"] | (indices["follows"] & (hours.periods > 0)))
            due |= changed & running & (opens | resumes)
            if self._notices:
                stopped = changed & ~running & ((indices["level"] != NO_LEVEL) | (phases == DISRUPTED))
                levels.append(self._repeated(np.flatnonzero(stopped), time))
        if due.any():
            levels.append(self.state.publish(np.flatnonzero(due), time))
        return levels

    def _enter(self, phases: Ints) -> None:
        self._phases, self.in_hours = phases, int(np.count_nonzero(phases))
        self.state.set_ticking((phases == RUNNING) & (self._trading_hours.periods == 0))

    def _repeated(self, numbers: Ints, time: int | None = None) -> Rows:
        levels, phases = self.state.last_levels(numbers), self._phases[numbers]
        levels["level"] = np.where(levels["level"] == NO_LEVEL, levels["previous"], levels["level"])
        levels["status"][phases == SHUT] = Status.CLOSED
        levels["status"][phases == DISRUPTED] = Status.DISRUPTED
        stopped = phases != RUNNING
        levels["time"][stopped] = np.minimum(self._trading_hours.closes[numbers], time or self.now)[stopped]
        return levels
