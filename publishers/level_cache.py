"""The level cache: the newest level of every index, and a subscription to it for each publisher."""

import asyncio
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from tickdex.engine.jit import compiled
from tickdex.engine.live.dtypes import LEVEL, Rows, Status, joined
from tickdex.engine.numbers import Flags, Floats, Ints
from tickdex.engine.times import MINUTE
from tickdex.publishers.messages import Listing, level_messages

# A publisher with more levels than this waiting has fallen behind, and gets only the newest.
MAX_BACKLOG = 1024
MINUTES = 24 * 60
_NORMAL_STATUSES = (Status.FIRM, Status.PARTIAL)


class LevelCache:
    """An index's number is its position in `listings`. An index with no level yet has a `seq` of 0."""

    def __init__(self, first_seq: int = 1, simulated: bool = False) -> None:
        self.simulated = simulated
        self.listings: list[Listing] = []
        self.numbers: dict[str, int] = {}
        self.levels: Rows = np.zeros(0, LEVEL)
        self.first_seq = first_seq
        self.stale: Flags = np.zeros(0, np.bool_)
        self._fresh_status = np.zeros(0, np.int64)  # each index's status, ignoring `stale`
        # By minute of the UTC day, then index, so that only minutes in use take memory: a level plus 1, or 0.
        self._chart: Floats = np.zeros((MINUTES, 0))
        self._chart_day = np.zeros(0, np.int64)  # the day that each chart shows
        self._subscriptions: list[Subscription] = []

    @staticmethod
    def warm_up() -> None:
        """Compile `_post` now, so that the first level does not wait for it."""
        level_cache = LevelCache()
        _post(
            level_cache.levels,
            level_cache.levels,
            level_cache._fresh_status,
            level_cache._chart,
            level_cache._chart_day,
            0,
            level_cache.stale,
        )

    def list_indices(self, listings: list[Listing]) -> None:
        """Replace the list of indices. Those that stay keep their levels, unless their decimals change."""
        if listings == self.listings:
            self.listings = listings
            return
        old = np.array([self.numbers.get(listing.id, -1) for listing in listings], np.int64)
        rescaled = [
            n for n, was in enumerate(old) if was >= 0 and self.listings[was].places != listings[n].places
        ]
        self.first_seq = max(self.first_seq, self.highest_seq() + 1)
        old[rescaled] = -1

        def reordered(values: Any) -> Any:
            result = np.zeros(len(old), values.dtype)
            result[old >= 0] = values[old[old >= 0]]
            return result

        self.levels, self._fresh_status = reordered(self.levels), reordered(self._fresh_status)
        chart, self._chart = self._chart, np.zeros((MINUTES, len(old)))
        for minute in np.flatnonzero(chart.any(axis=1)):
            self._chart[minute] = reordered(chart[minute])
        self._chart_day = reordered(self._chart_day)
        self.stale = reordered(self.stale)
        self.levels["index"] = np.arange(len(listings))
        self.listings, self.numbers = (
            listings,
            {listing.id: number for number, listing in enumerate(listings)},
        )
        for subscription in self._subscriptions:
            subscription.reset()

    def post(self, levels: Rows, arrived: float | None = None) -> None:
        """Store `levels` and pass them to the subscriptions. Their `seq` and status are set in place.

        `arrived` is when their ticks arrived, by `perf_counter`.
        """
        if len(levels):
            _post(
                levels,
                self.levels,
                self._fresh_status,
                self._chart,
                self._chart_day,
                self.first_seq,
                self.stale,
            )
            for subscription in self._subscriptions:
                subscription.offer(levels, arrived)

    def repeat(self, numbers: Ints, time: int | Ints, status: Status | None = None) -> None:
        """Post these indices' last levels again, with a new time and their current or given status."""
        levels = self.levels[numbers]
        levels["time"], levels["status"] = time, self._fresh_status[numbers] if status is None else status
        self.post(levels)

    def show_staleness(self, time: int) -> None:
        """Repost levels whose status disagrees with `stale`. A periodic index waits for its next level."""
        status = self.levels["status"]
        outdated = np.where(self.stale, np.isin(status, _NORMAL_STATUSES), status == Status.STALE)
        outdated &= self.levels["seq"] > 0
        self.repeat(
            np.array([n for n in np.flatnonzero(outdated) if not self.listings[n].periodic], np.int64), time
        )

    def restore_charts(self, numbers: Ints, days: Ints, minutes: Mapping[int, Floats]) -> None:
        """Set these indices' charts from levels that were recalculated, without publishing them again."""
        self._chart[:, numbers[self._chart_day[numbers] != 0]] = 0
        self._chart_day[numbers] = days
        for minute, levels in minutes.items():
            self._chart[minute, numbers] = levels

    def chart(self, index: str) -> list[tuple[int, float]]:
        """The start and last level of each minute, for the day of the index's newest level."""
        number = self.numbers[index]
        if self._chart_day[number] != self.levels["day"][number]:
            return []
        newest, scale = int(self.levels["time"][number]) // MINUTE, 10 ** self.listings[number].places
        minutes = np.arange(newest - MINUTES + 1, newest + 1)
        values = self._chart[minutes % MINUTES, number]
        return [
            (m * MINUTE, (v - 1) / scale) for m, v in zip(minutes.tolist(), values.tolist(), strict=True) if v
        ]

    def highest_seq(self) -> int:
        return int(self.levels["seq"].max(initial=0))

    def room(self) -> int:
        """The most levels that any subscription can still queue before it falls behind."""
        return max([subscription.room for subscription in self._subscriptions], default=0)

    def messages(self, levels: Rows) -> list[dict[str, Any]]:
        return level_messages(levels, self.listings, self.simulated)

    def newest(self) -> Rows:
        return self.levels[self.levels["seq"] > 0]

    @contextmanager
    def subscribe(self, every_level: bool = False) -> Iterator["Subscription"]:
        """Subscribe, starting with each index's newest level. Levels are conflated unless `every_level`."""
        subscription = Subscription(self, MAX_BACKLOG if every_level else 0)
        self._subscriptions.append(subscription)
        try:
            yield subscription
        finally:
            self._subscriptions.remove(subscription)


class Subscription:
    """One publisher's place in the level cache.

    While the publisher keeps up, it gets every level in order. Once it falls behind, it gets only the newest
    level of each index, in rounds over all indices so that none is starved.
    """

    def __init__(self, level_cache: LevelCache, max_backlog: int) -> None:
        self._level_cache = level_cache
        self._max_backlog = max_backlog
        self._queue: deque[tuple[Rows, float | None]] = deque()
        self._wakeup = asyncio.Event()
        self.arrived: float | None = None  # when the oldest tick behind the last `take` arrived
        self._waiting_since: float | None = None
        self.reset()

    def reset(self) -> None:
        self._sent_seq = np.zeros(len(self._level_cache.listings), np.int64)
        self._round: Ints = np.empty(0, np.int64)
        self._round_arrived: float | None = None
        self._fall_behind(None)

    def offer(self, levels: Rows, arrived: float | None) -> None:
        if len(levels) <= self.room:
            self._queue.append((levels, arrived))
            self.room -= len(levels)
            self._wakeup.set()
        elif not self._behind:
            self._fall_behind(self._queue[0][1] if self._queue else arrived)
        elif self._waiting_since is None:
            self._waiting_since = arrived

    def skip_to_newest(self) -> None:
        if self._queue:
            self._fall_behind(self._queue[0][1])

    @property
    def idle(self) -> bool:
        return not (self._queue or self._behind)

    async def take(self, limit: int) -> Rows:
        """Waits for at least one level."""
        while True:
            levels = self._newest(limit) if self._behind else self._queued(limit)
            if levels is not None:
                self._sent_seq[levels["index"]] = levels["seq"]
                return levels
            self._wakeup.clear()
            await self._wakeup.wait()

    def delay(self) -> float | None:
        return None if self.arrived is None else perf_counter() - self.arrived

    def _fall_behind(self, since: float | None) -> None:
        self._queue.clear()
        self._behind, self.room, self._waiting_since = True, 0, since
        self._wakeup.set()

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
        self._sent_seq[numbers] = levels["seq"]
        if not len(self._round) and np.array_equal(self._level_cache.levels["seq"], self._sent_seq):
            self._behind, self.room = False, self._max_backlog
        return levels if len(levels) else None

    def _next_round(self, limit: int) -> Ints:
        """The indices to send next. Thousands can close at once, so a round takes only some closed ones."""
        waiting = np.flatnonzero(self._level_cache.levels["seq"] > self._sent_seq)
        closed = self._level_cache.levels["status"][waiting] == Status.CLOSED
        live = waiting[~closed]
        return np.concatenate([live, waiting[closed][: max(len(live), limit - len(live))]])


@compiled
def _post(
    levels: Rows,
    newest: Rows,
    fresh_status: Ints,
    chart: Floats,
    chart_day: Ints,
    first_seq: int,
    stale: Flags,
) -> None:
    for row in range(len(levels)):
        level = levels[row]
        number, last = level.index, newest[level.index]
        if level.status < Status.DISRUPTED.value:
            for minute in range(MINUTES if 0 != chart_day[number] != level.day else 0):
                if chart[minute, number]:
                    chart[minute, number] = 0.0
            chart[level.time // MINUTE % MINUTES, number], chart_day[number] = level.level + 1.0, level.day
        fresh_status[number] = level.status
        if stale[number] and level.status <= Status.PARTIAL.value:
            level.status = Status.STALE.value
        level.seq = max(last.seq + 1, first_seq)
        newest[number] = level
