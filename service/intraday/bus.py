"""The bounded queue between the feeds and the calculation."""

import asyncio
from collections import deque
from time import perf_counter

from tickdex.engine.ticks import Ticks

CAPACITY = 250_000  # ticks
# In ticks. Batches are limited so that calculating one does not hold up the publishers and HTTP.
LARGEST_BATCH = 16_384
_MIN_BATCH_LIMIT = 1024
_TARGET_BATCH_TIME = 0.03  # seconds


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
            ticks = ticks.keep(slice(self._limit, None))
        self._add(ticks, arrived)

    async def take(self) -> tuple[Ticks, float]:
        """Wait for ticks. Returns them as one batch of limited size, with the first one's time of arrival."""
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
            size += batches[-1].size
        self.depth -= size
        self._drained.set()
        return Ticks.join(batches), arrived

    def record_batch_time(self, ticks: int, seconds: float) -> None:
        """Adapt the batch size to how long a batch took. With many indices, a tick can cost microseconds."""
        if ticks >= _MIN_BATCH_LIMIT and seconds > 0:
            self._limit = min(max(int(ticks * _TARGET_BATCH_TIME / seconds), _MIN_BATCH_LIMIT), LARGEST_BATCH)

    def _add(self, ticks: Ticks, arrived: float) -> None:
        if size := ticks.size:
            self._batches.append((ticks, arrived))
            self.depth += size
            self._filled.set()
