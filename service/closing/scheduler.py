"""Runs the slow work beside the ticks: rereading files, closing and restating. Its results then go live."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from functools import partial
from time import perf_counter
from typing import TypeVar

from tickdex.common.tasks import first_of
from tickdex.engine.errors import TickdexError, refuse
from tickdex.engine.live.dtypes import DayRanges
from tickdex.engine.times import DAY, MINUTE, NEVER, local_date, local_instant
from tickdex.feeds.sources.context import ClockProtocol
from tickdex.service.closing import commands
from tickdex.service.closing.day_close import PendingClose
from tickdex.service.closing.day_trades import DayTrades, LatestPrices
from tickdex.service.closing.future_rows import zones_of
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import ClosingJob
from tickdex.service.closing.price_coverage import zone_of
from tickdex.service.closing.provisional import ProvisionalRolls
from tickdex.service.closing.record_watch import RecordWatch
from tickdex.service.closing.requests import CloseRequest, CloseResult
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.closing.session_switch import SessionSwitcher
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.intraday.recovery import ranges_of
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.service.pacing import in_background
from tickdex.service.workspace.file_watcher import FileWatcher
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
        self.stuck: dict[str, PendingClose] = {}  # those of them that are held or overdue
        self.error: str | None = None
        self.closes_recorded = self.closes_on_fallbacks = 0
        self.last_recorded: int | None = None
        # Closes of the last day that had fallbacks or doubts, though later ones may have followed at once.
        self.recent_irregular: dict[tuple[str, date], OfficialClose] = {}
        self.listeners: list[Callable[[Sequence[OfficialClose]], None]] = []
        # Whether this node records closes. A standby gets them from its leader instead.
        self.may_close: Callable[[], bool] = lambda: True
        self.on_stored: Callable[[], None] = lambda: None  # as in `ClosingJob`, but on the event loop
        self._clock = clock
        self._lock = asyncio.Lock()
        self._due = 0
        self._rescheduled = asyncio.Event()
        self.provisional = ProvisionalRolls(index_store)
        self.record_watch = RecordWatch(index_store)
        self.session_switcher = SessionSwitcher(index_store, self.provisional, processor)
        processor.cancellations.on_new = self._rescheduled.set

    async def start(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        """Close the days that are due. The journal is read first, for their open, high and low."""
        async with self._lock:
            await self._work(partial(self.index_store.start_at, self._now()))
        await self._close(None, progress)

    def refuse_if_nothing_runs(self) -> None:
        index_store, pending = self.index_store, self.pending
        faults = [fault.error for fault in index_store.whole.market.faults]
        if not index_store.whole.rulebooks:
            refuse([*faults, *index_store.choice.problems])
        if not any(
            state.close or (name in pending and pending[name].early)
            for name, state in index_store.states.items()
        ):
            refuse([each.error for each in pending.values() if each.error][:1])

    async def run(self) -> None:
        reloader = self.index_store.reloader
        watcher = FileWatcher(reloader.tables_changed, reloader.rulebooks_changed)
        while True:
            self._rescheduled.clear()
            if self.processor.cancellations.waiting and self._due > self._clock.now():
                await self._apply_cancellations()
                continue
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

    async def _apply_cancellations(self) -> None:
        """It rests for as long as it took, so that a stream of them leaves the ticks room."""
        started = perf_counter()
        try:
            async with self._lock:
                await self._go_live()
        except Exception:
            self.reschedule()  # the closing job meets the same fault, and reports it
        failed = self.processor.journal.error
        await asyncio.sleep(_PAUSE_AFTER_FAILURE if failed else perf_counter() - started)

    async def close(self, request: CloseRequest) -> CloseResult:
        try:
            return commands.outcome(await self._close(request), request)
        finally:
            self.reschedule()

    async def restate(self, request: RestateRequest) -> list[Correction]:
        try:
            return await self.work(lambda: commands.restate(self.index_store, request, self._now()))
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
            return await self._work(self._opening_on_time(job))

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
            processor, index_store = self.processor, self.index_store
            if request is None:
                self._due = NEVER  # reset first, so that a `reschedule` during this run is not lost
            # Taken before the files are read, so that a deadline is never judged on tables from before it.
            now = self._now()
            try:
                # A late action changes the day's high and low too, so it goes live before the close is taken.
                await self._work(partial(index_store.refresh, now))
            except Exception:
                await self._work(self._opening_on_time(lambda: None))
                raise
            processor.advance(self._clock.now())
            trades, disrupted = self._trades(), still_disrupted(processor.disruptions)
            job = ClosingJob(
                index_store, now, trades, await self._live_ranges(), disrupted, request, progress
            )
            job.on_stored = partial(asyncio.get_running_loop().call_soon_threadsafe, self.on_stored)
            if not self.may_close():
                await self._work(self._opening_on_time(lambda: None, trades))
                self._due_by(processor.now + MINUTE)
                return job
            await self._work(self._opening_on_time(job.run, trades))
            if request is None:
                stuck, due = await self._in_thread(lambda: (job.stuck, self._next_due(job)))
                self.pending, self.stuck = job.pending, stuck
                self._due_by(due)
            if (days := index_store.workspace.settings.journal.retention_days) and job.closed:
                await asyncio.to_thread(self._prune, days)
            return job

    def _now(self) -> int:
        return max(self.processor.now, self._clock.now())

    def _opening_on_time(self, job: Callable[[], _T], trades: DayTrades | None = None) -> Callable[[], _T]:
        """The job, followed by a provisional roll of whatever it has left unclosed, even if it failed."""
        now, known = self._now(), trades or self._trades()

        def both() -> _T:
            try:
                return job()
            finally:
                self.provisional.update(now, known)

        return both

    def _next_due(self, job: ClosingJob) -> int:
        """At midnight too, when an unclosed index must move on, or rows dated ahead begin to count."""
        index_store, settings = self.index_store, self.index_store.workspace.settings.closing
        names = [name for name, pending in job.pending.items() if not pending.early]
        zones = {zone_of(index_store.states[name].rulebook, settings) for name in names}
        zones |= zones_of(index_store.whole) if index_store.future_rows else set()
        midnights = [local_instant(local_date(job.now, zone) + timedelta(1), zone) for zone in zones]
        return min([job.next_due, *midnights])

    async def _live_ranges(self) -> DayRanges:
        """Not those of provisional sessions, which the real opening may change."""
        state = self.processor.calculator.state
        ranges = await self._in_thread(partial(ranges_of, state.sessions, state.indices.copy()))
        for name, opening in self.provisional.openings.items():
            ranges.pop((name, opening.day), None)
        return ranges

    def _trades(self) -> DayTrades:
        processor, workspace, latest = self.processor, self.index_store.workspace, None
        if processor.journal.error or processor.journal.ticks_lost:
            ticks = processor.tick_filter.latest(processor.now)
            latest = LatestPrices(ticks, processor.symbols.names, workspace.settings.guards.max_jump)
        return DayTrades(processor.journal.folder, workspace.market, latest)

    def _prune(self, days: int) -> None:
        """A day that some index has yet to close keeps its journal, however old."""
        needed = [
            state.close.day for state in self.index_store.states.values() if state.close and state.opening
        ]
        self.processor.journal.prune(min([local_date(self.processor.now, "UTC") - timedelta(days), *needed]))

    async def _go_live(self) -> None:
        await self.session_switcher.run()
        await self._in_thread(self._count_stored)
        stored, self.index_store.stored = self.index_store.stored, []
        self.record_watch.wake()
        for listener in self.listeners:
            listener(stored)
        await self.session_switcher.free_old_sessions()

    def _count_stored(self) -> None:
        stored, recent = self.index_store.stored, self.recent_irregular
        self.closes_recorded += len(stored)
        irregular = [official for official in stored if official.is_irregular]
        self.closes_on_fallbacks += sum(bool(official.fallbacks) for official in irregular)
        self.last_recorded = self.processor.now if stored else self.last_recorded
        if recent or irregular:
            recent = recent | {(official.index, official.day): official for official in stored}
        self.recent_irregular = {
            key: official
            for key, official in recent.items()
            if official.is_irregular and official.recorded > self.processor.now - DAY
        }
        self.record_watch.note()


def _is_cancelled() -> bool:
    task = asyncio.current_task()
    return bool(task and task.cancelling())
