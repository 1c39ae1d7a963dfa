"""Hours, periods and disruptions: when each index has a level. A function of time alone."""

from collections.abc import Sequence
from dataclasses import dataclass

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
    def __init__(self, sessions: Sequence[IndexSession], disruptions: Sequence[Disruption]) -> None:
        hours = [(session.opens, session.closes, session.period) for session in sessions]
        self.opens, self.closes, self.periods = np.array(hours, np.int64).reshape(-1, 3).T
        self._periodic = {times for times in hours if times[2]}
        self._disruptions = [
            (_with_dependents(each.index, sessions), each.start, each.end) for each in disruptions
        ]
        # Hours include the close itself, so they end one nanosecond later.
        edges = {edge for opens, closes, _ in hours for edge in (opens, closes + 1)}
        edges |= {edge for each in disruptions for edge in (each.start, each.end)}
        self._edges = np.array(sorted(edges | {NEVER}), np.int64)

    def next_after(self, time: int) -> int:
        """The next instant at which a phase changes or a period ends."""
        soonest = int(self._edges[self._edges.searchsorted(time, "right")])
        for opens, closes, period in self._periodic:
            boundary = time + period - (time - opens) % period
            if opens < boundary <= closes:
                soonest = min(soonest, boundary)
        return soonest

    def phases(self, time: int) -> Ints:
        phases = ((self.opens <= time) & (time <= self.closes)).astype(np.int64)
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
