"""Every node hears the feeds, and one writes them to the log. This tells its successor where to go on."""

from collections import Counter, deque
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

import numpy as np

from tickdex.engine.live.dtypes import Rows
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import NEVER

MEMORY = 60.0  # seconds
_MOST_TICKS = 5_000_000
# How far one node's feed may lag another's.
_LAG = 10.0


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
        while self.batches and (self.batches[0].when < oldest or self._size > _MOST_TICKS):
            self._size -= len(self.batches.popleft().ticks)


class TickDeduplicator:
    """Each logged tick cancels one heard tick with its id, time and price: so two equal trades both count."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self.heard, self.logged = RecentBatches(MEMORY, clock), RecentBatches(MEMORY + _LAG, clock)
        self._clock = clock
        self._newest = np.empty(0, np.int64)
        self._owed: Counter[tuple[int, int, int]] = Counter()
        self._until = 0.0

    def take_over(self, accepted: Rows) -> list[ReceivedBatch]:
        """What was heard and is not in the log. `accepted` has each instrument's last accepted tick."""
        self.heard.trim()
        self._newest = np.full(int(accepted["slot"].max(initial=-1)) + 2, -NEVER)
        self._newest[accepted["slot"]] = accepted["time"]
        logged = Ticks.join([batch.ticks for batch in self.logged.batches])
        self._owed = Counter(_identities(logged.take(self._may_count(logged))))
        self._until = self._clock() + _LAG
        news = (
            ReceivedBatch(self.without(ticks.take(slice(None))), when) for ticks, when in self.heard.batches
        )
        return [batch for batch in news if len(batch.ticks)]

    def without(self, ticks: Ticks) -> Ticks:
        """For a while after a takeover, this node may still hear what its predecessor logged."""
        if self._clock() > self._until:
            return ticks
        new = self._may_count(ticks)
        if self._owed:
            rows = np.flatnonzero(new)
            for row, identity in zip(rows.tolist(), _identities(ticks.take(rows)), strict=True):
                if identity in self._owed:
                    new[row] = False
                    self._owed[identity] -= 1
                    if not self._owed[identity]:
                        del self._owed[identity]
        return Ticks(ticks.slots[new], ticks.times[new], ticks.prices[new], ticks.unreadable)

    def _may_count(self, ticks: Ticks) -> Rows:
        """A tick from before its instrument's last would only be rejected, whether or not it is an echo."""
        return ticks.times >= self._newest[np.minimum(ticks.slots, len(self._newest) - 1)]


def _identities(ticks: Ticks) -> list[tuple[int, int, int]]:
    """A price goes by its bits, so that one which is no number equals itself."""
    bits = np.ascontiguousarray(ticks.prices).view(np.int64)
    return list(zip(ticks.slots.tolist(), ticks.times.tolist(), bits.tolist(), strict=True))
