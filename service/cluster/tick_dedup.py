"""Avoid losing or duplicating ticks when another node becomes the sequencer.

Every node receives the feeds, but only the sequencer writes their ticks to the log. Each node therefore
remembers what it has recently received and what was logged, and a new sequencer logs the difference.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

import numpy as np

from tickdex.engine.live.dtypes import Rows
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import NEVER

MEMORY = 60.0  # seconds for which received ticks are remembered
_MAX_TICKS = 5_000_000
# Seconds by which one node's feed may lag another's.
_MAX_FEED_LAG = 10.0


class ReceivedBatch(NamedTuple):
    ticks: Ticks
    when: float


class RecentBatches:
    """The batches of the last `seconds`."""

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self.batches: deque[ReceivedBatch] = deque()
        self._seconds, self._clock, self._size = seconds, clock, 0

    def add(self, ticks: Ticks) -> None:
        self.batches.append(ReceivedBatch(ticks, self._clock()))
        self._size += len(ticks)
        self.trim()

    def trim(self) -> None:
        oldest = self._clock() - self._seconds
        while self.batches and (self.batches[0].when < oldest or self._size > _MAX_TICKS):
            self._size -= len(self.batches.popleft().ticks)


class TickDeduplicator:
    """Each logged tick cancels one received tick of the same id, time and price: equal trades all count."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self.heard, self.logged = RecentBatches(MEMORY, clock), RecentBatches(MEMORY + _MAX_FEED_LAG, clock)
        self._clock = clock
        self._newest = np.empty(0, np.int64)
        self._unmatched: Counter[tuple[int, int, int]] = Counter()  # logged, but not yet received here
        self._active_until = 0.0

    def take_over(self, accepted: Rows) -> list[ReceivedBatch]:
        """Return the received ticks that the log lacks. `accepted`: each instrument's last accepted tick."""
        self.heard.trim()
        self._newest = np.full(int(accepted["slot"].max(initial=-1)) + 2, -NEVER)
        self._newest[accepted["slot"]] = accepted["time"]
        logged = Ticks.join([batch.ticks for batch in self.logged.batches])
        self._unmatched = Counter(_keys(logged.take(self._is_current(logged))))
        self._active_until = self._clock() + _MAX_FEED_LAG
        unlogged = (
            ReceivedBatch(self.drop_duplicates(replace(ticks, unreadable=())), when)
            for ticks, when in self.heard.batches
        )
        return [batch for batch in unlogged if batch.ticks.size]

    def drop_duplicates(self, ticks: Ticks) -> Ticks:
        """Remove duplicates: just after a takeover, ticks that the last sequencer logged can still arrive."""
        if self._clock() > self._active_until:
            return ticks
        new = self._is_current(ticks)
        if self._unmatched:
            rows = np.flatnonzero(new)
            for row, key in zip(rows.tolist(), _keys(ticks.take(rows)), strict=True):
                if key in self._unmatched:
                    new[row] = False
                    self._unmatched[key] -= 1
                    if not self._unmatched[key]:
                        del self._unmatched[key]
        return ticks.keep(new)

    def _is_current(self, ticks: Ticks) -> Rows:
        """False for a tick older than its instrument's last, which would be rejected, duplicate or not."""
        return ticks.times >= self._newest[np.minimum(ticks.slots, len(self._newest) - 1)]


def _keys(ticks: Ticks) -> list[tuple[int, int, int]]:
    """Prices are compared by their bits, so that a NaN equals itself."""
    bits = np.ascontiguousarray(ticks.prices).view(np.int64)
    return list(zip(ticks.slots.tolist(), ticks.times.tolist(), bits.tolist(), strict=True))
