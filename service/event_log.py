"""The event log puts ticks and operators' decisions in one order, and gives each its time.

It drives the tick processor. A single node's log is just its bus and its clock; a cluster's is a
stream that all nodes read (`cluster/shared_log.py`).
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from time import perf_counter

from msgspec.structs import replace

from tickdex.common.tasks import Job, first_of
from tickdex.feeds.sources import FeedSettings
from tickdex.service.core import Core
from tickdex.store.models import Decision


class EventLog(ABC):
    @property
    def connected(self) -> bool:
        return True

    @property
    def serves_other_nodes(self) -> bool:
        """Whether indices elsewhere, whose hours may differ, wait for this node to order their ticks."""
        return False

    @property
    def writes(self) -> bool:
        """Whether this node's ticks go into the log."""
        return True

    def finish(self) -> None:  # noqa: B027
        """Called once the feeds have stopped."""

    def adopt(self, feeds: Sequence[FeedSettings]) -> Sequence[FeedSettings]:
        """The feeds to run. A log may read some of them in a way of its own."""
        return feeds

    @abstractmethod
    async def open(self) -> None:
        """Find where to go on from, and which disruptions hold. Nothing has been calculated yet."""

    @abstractmethod
    def jobs(self) -> list[Job]:
        """What must run for as long as the service does."""

    @abstractmethod
    async def decide(self, decision: Decision) -> Decision:
        """Check a decision and put it after all ticks so far. Returns it with its time, once applied."""


class LocalLog(EventLog):
    """Ticks count in the order in which they leave the bus, at the time on the service's clock."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._timer = 0  # the time that `_run_timer` is sleeping until
        self._timer_changed = asyncio.Event()
        core.scheduler.listeners.append(lambda closes: self._timer_changed.set())

    async def open(self) -> None:
        self._core.decisions.load(self._core.index_store.record.decisions(), latest=self._core.start_time)

    def jobs(self) -> list[Job]:
        return [self._process_ticks(), self._run_timer()]

    async def decide(self, decision: Decision) -> Decision:
        core = self._core
        core.processor.advance(core.clock.now())
        # Strictly after every tick so far, so that a replay keeps the order.
        decision = replace(decision, time=core.processor.now + 1)
        core.decisions.check(decision, core.index_store.whole)
        core.decisions.apply(decision)
        self._timer_changed.set()
        await core.decisions.writer.flush()
        return decision

    def finish(self) -> None:
        while self._core.bus.depth:  # so that the next run finds them in the journal
            self._core.processor.ingest(self._core.bus.take_now()[0], self._core.clock.now())

    async def _process_ticks(self) -> None:
        bus, processor, clock = self._core.bus, self._core.processor, self._core.clock
        while True:
            ticks, arrived = await bus.take()
            started = perf_counter()
            processor.ingest(ticks, clock.now(), arrived)
            bus.record_batch_time(len(ticks), perf_counter() - started)
            if processor.next_due < self._timer:
                self._timer_changed.set()

    async def _run_timer(self) -> None:
        """Opens, periods and holds fall due without any tick."""
        processor, clock = self._core.processor, self._core.clock
        while True:
            processor.advance(clock.now())
            self._timer = processor.next_due
            self._timer_changed.clear()
            await first_of(clock.sleep_until(self._timer), self._timer_changed.wait())
