"""The bounded queue between the feeds and the calculation."""

import asyncio
from collections import deque
from time import perf_counter

from tickdex.engine.ticks import Ticks

CAPACITY = 250_000  # ticks
# A batch has few enough ticks that publishers and HTTP soon get their turn.
LARGEST_BATCH = 16_384
_SMALLEST_LIMIT = 1024
_TURN = 0.03  # seconds


class Bus:
    """A full bus makes the feeds wait; it drops nothing."""

    def __init__(self) -> None:
        self.depth = 0
        self._limit = LARGEST_BATCH
        self._batches: deque[tuple[Ticks, float]] = deque()
        self._filled = asyncio.Event()
        self._drained = asyncio.Event()

    async def put(self, ticks: Ticks) -> None:
        arrived = perf_counter()
        while self.depth >= CAPACITY:
            self._drained.clear()
            await self._drained.wait()
        while len(ticks) > self._limit:
            self._add(ticks.take(slice(self._limit)), arrived)
            rest = ticks.take(slice(self._limit, None))
            ticks = Ticks(rest.slots, rest.times, rest.prices, ticks.unreadable)
        self._add(ticks, arrived)

    async def take(self) -> tuple[Ticks, float]:
        """What is waiting, as one batch, and when its first tick arrived."""
        if self._batches:
            await asyncio.sleep(0)
        while not self._batches:
            self._filled.clear()
            await self._filled.wait()
        return self.take_now()

    def take_now(self) -> tuple[Ticks, float]:
        arrived, batches, size = self._batches[0][1], [], 0
        while self._batches and size < self._limit:
            batches.append(self._batches.popleft()[0])
            size += _size(batches[-1])
        self.depth -= size
        self._drained.set()
        return Ticks.join(batches), arrived

    def note_pace(self, ticks: int, seconds: float) -> None:
        """How long a batch took to calculate. With very many indices, a tick can cost microseconds."""
        if ticks >= _SMALLEST_LIMIT and seconds > 0:
            self._limit = min(max(int(ticks * _TURN / seconds), _SMALLEST_LIMIT), LARGEST_BATCH)

    def _add(self, ticks: Ticks, arrived: float) -> None:
        if size := _size(ticks):
            self._batches.append((ticks, arrived))
            self.depth += size
            self._filled.set()


def _size(ticks: Ticks) -> int:
    return len(ticks.slots) + len(ticks.unreadable)
