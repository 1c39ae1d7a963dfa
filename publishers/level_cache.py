"""The newest level of every index, and each publisher's place among them."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from tickdex.engine.jit import compiled
from tickdex.engine.live.dtypes import LEVEL, Rows, Status, joined
from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.times import MINUTE
from tickdex.publishers.messages import Listing, level_messages

# A publisher with more levels than this waiting has fallen behind, and gets only the newest.
MAX_BACKLOG = 1024
MINUTES = 24 * 60
_CALM = (Status.FIRM, Status.PARTIAL)


class LevelCache:
    """Indices go by their place in `listings`. One that has no level yet has a `seq` of 0."""

    def __init__(self, first_seq: int = 1, simulated: bool = False) -> None:
        self.simulated = simulated
        self.listings: list[Listing] = []
        self.numbers: dict[str, int] = {}
        self.levels: Rows = np.zeros(0, LEVEL)
        self.first_seq = first_seq
        self.stale = False
        self._fresh_status = np.zeros(0, np.int64)  # what each status is when the feeds talk
        self._chart: Floats = np.zeros((0, MINUTES))  # by minute of the UTC day: a level plus 1, or 0
        self._charted = np.zeros(0, np.int64)  # the day that each chart shows
        self._readers: list[Subscription] = []

    @staticmethod
    def warm_up() -> None:
        level_cache = LevelCache()
        _post(
            level_cache.levels,
            level_cache.levels,
            level_cache._fresh_status,
            level_cache._chart,
            level_cache._charted,
            0,
            False,
        )

    def list_indices(self, listings: list[Listing]) -> None:
        if listings == self.listings:
            self.listings = listings
            return
        old = np.array([self.numbers.get(listing.id, -1) for listing in listings], np.int64)
        rescaled = [
            n for n, was in enumerate(old) if was >= 0 and self.listings[was].places != listings[n].places
        ]
        self.first_seq = max(self.first_seq, self.highest_seq() + 1)
        old[rescaled] = -1

        def moved(values: Any) -> Any:
            result = np.zeros((len(old), *values.shape[1:]), values.dtype)
            result[old >= 0] = values[old[old >= 0]]
            return result

        self.levels, self._fresh_status = moved(self.levels), moved(self._fresh_status)
        self._chart, self._charted = moved(self._chart), moved(self._charted)
        self.levels["index"] = np.arange(len(listings))
        self.listings, self.numbers = (
            listings,
            {listing.id: number for number, listing in enumerate(listings)},
        )
        for reader in self._readers:
            reader.start_over()

    def post(self, levels: Rows, arrived: float | None = None) -> None:
        """Takes over `levels`, and numbers them. `arrived` is when their ticks did, by `perf_counter`."""
        if len(levels):
            _post(
                levels,
                self.levels,
                self._fresh_status,
                self._chart,
                self._charted,
                self.first_seq,
                self.stale,
            )
            for reader in self._readers:
                reader.offer(levels, arrived)

    def repeat(self, numbers: Ints, time: int | Ints, status: Status | None = None) -> None:
        """Post last levels again, for the sake of their status."""
        levels = self.levels[numbers]
        levels["time"], levels["status"] = time, self._fresh_status[numbers] if status is None else status
        self.post(levels)

    def show_staleness(self, time: int) -> None:
        """Bring statuses into line with `stale`. An index with a period does so at its next level."""
        status = self.levels["status"]
        wrong = (np.isin(status, _CALM) if self.stale else status == Status.STALE) & (self.levels["seq"] > 0)
        self.repeat(
            np.array([n for n in np.flatnonzero(wrong) if not self.listings[n].periodic], np.int64), time
        )

    def restore_chart(self, number: int, day: int, minutes: Floats) -> None:
        """A day's levels that were calculated again, and are not published again."""
        self._chart[number], self._charted[number] = minutes, day

    def chart(self, index: str) -> list[tuple[int, float]]:
        """The last level of each minute of the day that the index shows, with that minute's start."""
        number = self.numbers[index]
        if self._charted[number] != self.levels["day"][number]:
            return []
        newest, scale = int(self.levels["time"][number]) // MINUTE, 10 ** self.listings[number].places
        minutes = np.arange(newest - MINUTES + 1, newest + 1)
        values = self._chart[number, minutes % MINUTES]
        return [
            (m * MINUTE, (v - 1) / scale) for m, v in zip(minutes.tolist(), values.tolist(), strict=True) if v
        ]

    def highest_seq(self) -> int:
        return int(self.levels["seq"].max(initial=0))

    def room(self) -> int:
        """How many more levels some publisher could take one by one."""
        return max([reader.room for reader in self._readers], default=0)

    def messages(self, levels: Rows) -> list[dict[str, Any]]:
        return level_messages(levels, self.listings, self.simulated)

    def newest(self) -> Rows:
        return self.levels[self.levels["seq"] > 0]

    @contextmanager
    def reader(self, every_level: bool = False) -> Iterator["Subscription"]:
        """A reader starts with the newest level of every index."""
        reader = Subscription(self, MAX_BACKLOG if every_level else 0)
        self._readers.append(reader)
        try:
            yield reader
        finally:
            self._readers.remove(reader)


class Subscription:
    """Levels in order while it keeps up; otherwise the newest of each index in turn, so none starves."""

    def __init__(self, level_cache: LevelCache, patience: int) -> None:
        self._level_cache = level_cache
        self._patience = patience
        self._queue: deque[tuple[Rows, float | None]] = deque()
        self._news = asyncio.Event()
        self.arrived: float | None = None  # of the oldest tick behind the levels last taken
        self._waiting_since: float | None = None
        self.start_over()

    def start_over(self) -> None:
        self._sent = np.zeros(len(self._level_cache.listings), np.int64)
        self._round: Ints = np.empty(0, np.int64)
        self._round_arrived: float | None = None
        self._fall_behind(None)

    def offer(self, levels: Rows, arrived: float | None) -> None:
        if len(levels) <= self.room:
            self._queue.append((levels, arrived))
            self.room -= len(levels)
            self._news.set()
        elif not self._behind:
            self._fall_behind(self._queue[0][1] if self._queue else arrived)
        elif self._waiting_since is None:
            self._waiting_since = arrived

    @property
    def idle(self) -> bool:
        return not (self._queue or self._behind)

    async def take(self, limit: int) -> Rows:
        """Waits for at least one level."""
        while True:
            levels = self._newest(limit) if self._behind else self._queued(limit)
            if levels is not None:
                self._sent[levels["index"]] = levels["seq"]
                return levels
            self._news.clear()
            await self._news.wait()

    def delay(self) -> float | None:
        return None if self.arrived is None else perf_counter() - self.arrived

    def _fall_behind(self, since: float | None) -> None:
        self._queue.clear()
        self._behind, self.room, self._waiting_since = True, 0, since
        self._news.set()

    def _queued(self, limit: int) -> Rows | None:
        if not self._queue:
            return None
        levels, self.arrived = self._queue.popleft()
        while self._queue and len(levels) < limit:
            levels = joined((levels, self._queue.popleft()[0]))
        if len(levels) > limit:
            self._queue.appendleft((levels[limit:], self.arrived))
            levels = levels[:limit]
        self.room += len(levels)
        return levels

    def _newest(self, limit: int) -> Rows | None:
        if not len(self._round):
            self._round = self._next_round(limit)
            self._round_arrived, self._waiting_since = self._waiting_since, None
        numbers, self._round, self.arrived = self._round[:limit], self._round[limit:], self._round_arrived
        levels = self._level_cache.levels[numbers]
        self._sent[numbers] = levels["seq"]
        if not len(self._round) and np.array_equal(self._level_cache.levels["seq"], self._sent):
            self._behind, self.room = False, self._patience
        return levels if len(levels) else None

    def _next_round(self, limit: int) -> Ints:
        """Thousands of indices close at one instant. They share the rounds with those that go on."""
        waiting = np.flatnonzero(self._level_cache.levels["seq"] > self._sent)
        closed = self._level_cache.levels["status"][waiting] == Status.CLOSED
        live = waiting[~closed]
        return np.concatenate([live, waiting[closed][: max(len(live), limit - len(live))]])


@compiled
def _post(
    levels: Rows,
    newest: Rows,
    fresh_status: Ints,
    chart: Floats,
    charted: Ints,
    first_seq: int,
    stale: bool,
) -> None:
    for row in range(len(levels)):
        level = levels[row]
        number, last = level.index, newest[level.index]
        if level.status < Status.DISRUPTED.value:
            for minute in range(MINUTES if 0 != charted[number] != level.day else 0):
                chart[number, minute] = 0.0
            chart[number, level.time // MINUTE % MINUTES], charted[number] = level.level + 1.0, level.day
        fresh_status[number] = level.status
        if stale and level.status <= Status.PARTIAL.value:
            level.status = Status.STALE.value
        level.seq = max(last.seq + 1, first_seq)
        newest[number] = level
