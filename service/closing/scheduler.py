"""Runs the slow work beside the ticks: rereading files, closing and restating. Its results then go live."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from typing import TypeVar

from tickdex.common.tasks import first_of
from tickdex.engine.errors import TickdexError
from tickdex.engine.times import MINUTE, NEVER, local_date
from tickdex.feeds.sources.context import ClockProtocol
from tickdex.service.closing import commands
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import CloseRequest, ClosingJob, PendingClose
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.closing.session_switch import SessionSwitcher
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.intraday.recovery import ranges_of
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.service.pacing import in_background
from tickdex.service.workspace.file_watcher import FileWatcher
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.journal_reader import last_trades
from tickdex.store.models import OfficialClose

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_PAUSE_AFTER_FAILURE = 0.25  # seconds


class CloseScheduler:
    """Runs one job at a time, in a thread. After each, it calls its listeners on the event loop."""

    def __init__(self, index_store: IndexStore, processor: TickProcessor, clock: ClockProtocol) -> None:
        self.index_store = index_store
        self.processor = processor
        self.pending: dict[str, PendingClose] = {}
        self.error: str | None = None
        self.closes_recorded = self.closes_on_fallbacks = 0
        self.last_recorded: int | None = None
        self.listeners: list[Callable[[Sequence[OfficialClose]], None]] = []
        # Whether this node records closes. A standby gets them from its leader instead.
        self.may_close: Callable[[], bool] = lambda: True
        self._clock = clock
        self._lock = asyncio.Lock()
        self._due = 0
        self._rescheduled = asyncio.Event()
        self.session_switcher = SessionSwitcher(index_store, processor)

    async def start(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        """Close the days that are due. The journal is read first, for their open, high and low."""
        await self.work(lambda: None)
        await self._close(None, progress)

    def refuse_if_nothing_runs(self) -> None:
        errors = [pending.error for pending in self.pending.values() if pending.error]
        if errors and not any(state.close for state in self.index_store.states.values()):
            raise errors[0]

    async def run(self) -> None:
        reloader = self.index_store.reloader
        watcher = FileWatcher(reloader.tables_changed, reloader.rulebooks_changed)
        while True:
            self._rescheduled.clear()
            if self._due > self._clock.now():
                await first_of(
                    self._clock.sleep_until(self._due), self._rescheduled.wait(), watcher.until_change()
                )
                if self._rescheduled.is_set():
                    continue
            try:
                await self._close(None)
                self.error = None
            except Exception as error:  # whatever fails here, the ticks go on
                if not isinstance(error, TickdexError | OSError) and self.error != str(error):
                    log.exception("the closing job failed unexpectedly")
                self.error = str(error)
                self._due_by(self._clock.now() + MINUTE // 6)
                await asyncio.sleep(_PAUSE_AFTER_FAILURE)

    async def close(self, request: CloseRequest) -> commands.CloseResult:
        try:
            return commands.outcome(await self._close(request), request)
        finally:
            self.reschedule()

    async def restate(self, request: RestateRequest) -> list[Correction]:
        try:
            fresh = await asyncio.to_thread(WorkspaceData.open, self.index_store.workspace.path)
            return await self.work(
                lambda: commands.restate(self.index_store, fresh, request, self._clock.now())
            )
        finally:
            self.reschedule()

    @property
    def busy(self) -> bool:
        return self._lock.locked()

    def reschedule(self) -> None:
        """Something that a waiting close depends on has changed."""
        self._due_by(0)

    def _due_by(self, instant: int) -> None:
        self._due = min(self._due, instant)
        self._rescheduled.set()

    async def work(self, job: Callable[[], _T]) -> _T:
        """Run a job that changes the index store, then update the live state, even if the job failed."""
        async with self._lock:
            return await self._work(job)

    async def read(self, job: Callable[[], _T]) -> _T:
        """Run a job that only uses the index store's formulas, which serve one thread at a time."""
        async with self._lock:
            return await self._in_thread(job)

    async def _work(self, job: Callable[[], _T]) -> _T:
        try:
            return await self._in_thread(job)
        finally:
            if not _is_cancelled():
                await self._go_live()

    async def _in_thread(self, job: Callable[[], _T]) -> _T:
        """A thread cannot be cancelled, so the lock is kept until it has ended."""
        work = asyncio.ensure_future(in_background(job))
        try:
            return await asyncio.shield(work)
        except asyncio.CancelledError:
            self.index_store.interrupted = True
            await asyncio.gather(work, return_exceptions=True)
            self.index_store.interrupted = False
            raise

    async def _close(
        self, request: CloseRequest | None, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> ClosingJob:
        async with self._lock:
            processor = self.processor
            if request is None:
                self._due = NEVER  # reset first, so that a `reschedule` during this run is not lost
            # Taken before the files are read, so that a deadline is never judged on tables from before it.
            now = max(processor.now, self._clock.now())
            # A late action changes the day's high and low too, so it goes live before the close is taken.
            await self._work(self.index_store.refresh)
            processor.advance(self._clock.now())
            job = ClosingJob(
                self.index_store,
                now,
                self._trades(),
                ranges_of(processor.calculator),
                still_disrupted(processor.disruptions),
                request,
                progress,
            )
            if not self.may_close():
                self._due_by(processor.now + MINUTE)
                return job
            await self._work(job.run)
            if request is None:
                self.pending = job.pending
                self._due_by(job.next_due)
            if (days := self.index_store.workspace.settings.journal.retention_days) and job.closed:
                await asyncio.to_thread(self._prune, days)
            return job

    def _trades(self) -> Callable[..., dict[str, float]]:
        """Last trades from the journal. If the disk has refused some, the tick filter has the latest."""
        processor, journalled = self.processor, partial(last_trades, self.processor.journal.folder)
        if not (processor.journal.error or processor.journal.ticks_lost):
            return journalled
        newest = partial(processor.tick_filter.latest(processor.now).last_prices, processor.symbols)
        return lambda day, zone, until: journalled(day, zone, until) | newest(day, zone)

    def _prune(self, days: int) -> None:
        """A day that some index has yet to close keeps its journal, however old."""
        needed = [
            state.close.day for state in self.index_store.states.values() if state.close and state.opening
        ]
        self.processor.journal.prune(min([local_date(self.processor.now, "UTC") - timedelta(days), *needed]))

    async def _go_live(self) -> None:
        await self.session_switcher.run()
        stored, self.index_store.stored = self.index_store.stored, []
        self.closes_recorded += len(stored)
        self.closes_on_fallbacks += sum(bool(official.fallbacks) for official in stored)
        self.last_recorded = self.processor.now if stored else self.last_recorded
        for listener in self.listeners:
            listener(stored)
        await self.session_switcher.free_old_sessions()


def _is_cancelled() -> bool:
    task = asyncio.current_task()
    return bool(task and task.cancelling())
