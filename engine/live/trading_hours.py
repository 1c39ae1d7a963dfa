"""Hours, periods and disruptions: when each index has a level. A function of time alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from tickdex.engine.live.session import IndexSession
from tickdex.engine.numbers import Flags, Ints
from tickdex.engine.times import NEVER

SHUT, RUNNING, DISRUPTED = range(3)


@dataclass(frozen=True)
class Disruption:
    index: str
    start: int
    end: int = NEVER


class TradingHours:
    def __init__(self, sessions: Sequence[IndexSession]) -> None:
        hours = [(session.opens, session.closes, session.period) for session in sessions]
        self.opens, self.closes, self.periods = np.array(hours, np.int64).reshape(-1, 3).T
        self.starts = np.array([session.starts for session in sessions], np.int64)
        self._periodic = {times for times in hours if times[2]}
        # Hours include the close itself, so they end one nanosecond later.
        self._own_edges = {NEVER, *self.starts.tolist(), *(self.closes + 1).tolist()}
        self._disrupted = cache(partial(_with_dependents, sessions=sessions))
        self.disrupt(())

    def disrupt(self, disruptions: Sequence[Disruption]) -> None:
        self._disruptions = [(self._disrupted(each.index), each.start, each.end) for each in disruptions]
        edges = {edge for each in disruptions for edge in (each.start, each.end)}
        self._edges = np.array(sorted(edges | self._own_edges), np.int64)

    def next_after(self, time: int) -> int:
        """The next instant at which a phase changes or a period ends."""
        soonest = int(self._edges[self._edges.searchsorted(time, "right")])
        for opens, closes, period in self._periodic:
            boundary = time + period - (time - opens) % period
            if opens < boundary <= closes:
                soonest = min(soonest, boundary)
        return soonest

    def phases(self, time: int) -> Ints:
        phases = ((self.starts <= time) & (time <= self.closes)).astype(np.int64)
        for numbers, start, end in self._disruptions:
            if start <= time < end:
                phases[numbers] = np.where(phases[numbers] == SHUT, SHUT, DISRUPTED)
        return phases

    def on_boundary(self, time: int) -> Flags:
        elapsed = time - self.opens
        return np.asarray((self.periods > 0) & (elapsed > 0) & (elapsed % np.maximum(self.periods, 1) == 0))


def _with_dependents(index: str, sessions: Sequence[IndexSession]) -> list[int]:
    """An empty `index` stands for all."""
    names, numbers = {index}, []
    for number, session in enumerate(sessions):
        if not index or session.rulebook.id in names or not names.isdisjoint(session.inputs):
            names.add(session.rulebook.id)
            numbers.append(number)
    return numbers
