"""Looks after the books while ticks flow: rereads, closes, restates, and hands the results to the desk."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from typing import TypeVar

from tickdex.engine.errors import TickdexError
from tickdex.engine.times import MINUTE, NEVER, local_date
from tickdex.feeds.sources.context import Clock
from tickdex.feeds.sources.supervisor import first_of
from tickdex.service.closing import commands
from tickdex.service.closing.index_store import Keeper
from tickdex.service.closing.job import ClosingJob, Trigger, Wait
from tickdex.service.closing.restatement import Change, Request
from tickdex.service.closing.session_switch import Handover
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.intraday.recovery import ranges_of
from tickdex.service.intraday.tick_processor import Desk
from tickdex.service.pacing import in_background
from tickdex.service.workspace.file_watcher import Lookout
from tickdex.service.workspace.loader import Workspace
from tickdex.store.journal_reader import last_prices, last_trades
from tickdex.store.models import Official

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_REST_AFTER_FAILURE = 0.25  # seconds


class Steward:
    """One piece of work at a time, in a thread. Listeners are called on the loop after each."""

    def __init__(self, keeper: Keeper, desk: Desk, clock: Clock) -> None:
        self.keeper = keeper
        self.desk = desk
        self.waits: dict[str, Wait] = {}
        self.error: str | None = None
        self.closes_recorded = self.closes_on_fallbacks = 0
        self.last_recorded: int | None = None
        self.listeners: list[Callable[[Sequence[Official]], None]] = []
        # Whether closes are this node's to record. A standby gets them from the one that does.
        self.may_close: Callable[[], bool] = lambda: True
        self._clock = clock
        self._lock = asyncio.Lock()
        self._due = 0
        self._replanned = asyncio.Event()
        self.handover = Handover(keeper, desk)

    async def start(self, progress: Callable[[int, int], None]) -> None:
        """The journal comes first, since a day that is closed now may have been calculated live."""
        await self.work(lambda: None)
        await self._close(None, progress)

    async def run(self) -> None:
        lookout = Lookout(self.keeper.tables_changed, self.keeper.rulebooks_changed)
        while True:
            self._replanned.clear()
            if self._due > self._clock.now():
                await first_of(
                    self._clock.sleep_until(self._due), self._replanned.wait(), lookout.until_change()
                )
                if self._replanned.is_set():
                    continue
            try:
                await self._close(None)
                self.error = None
            except Exception as error:  # whatever fails here, the ticks go on
                if not isinstance(error, TickdexError | OSError) and self.error != str(error):
                    log.exception("the closing job failed unexpectedly")
                self.error = str(error)
                self._due_by(self._clock.now() + MINUTE // 6)
                await asyncio.sleep(_REST_AFTER_FAILURE)

    async def close(self, trigger: Trigger) -> commands.Closed:
        try:
            return commands.outcome(await self._close(trigger), trigger)
        finally:
            self.look_again()

    async def restate(self, request: Request) -> list[Change]:
        try:
            fresh = await asyncio.to_thread(Workspace.open, self.keeper.workspace.path)
            return await self.work(lambda: commands.restate(self.keeper, fresh, request, self._clock.now()))
        finally:
            self.look_again()

    @property
    def busy(self) -> bool:
        return self._lock.locked()

    def look_again(self) -> None:
        """Something that a waiting close depends on has changed."""
        self._due_by(0)

    def _due_by(self, instant: int) -> None:
        self._due = min(self._due, instant)
        self._replanned.set()

    async def work(self, job: Callable[[], _T]) -> _T:
        """Change the books, then make the live state follow, even if the job got only part of the way."""
        async with self._lock:
            return await self._work(job)

    async def read(self, job: Callable[[], _T]) -> _T:
        """Use the keeper's formulas, which serve one thread at a time."""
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
            self.keeper.interrupted = True
            await asyncio.gather(work, return_exceptions=True)
            self.keeper.interrupted = False
            raise

    async def _close(
        self, trigger: Trigger | None, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> ClosingJob:
        async with self._lock:
            desk = self.desk
            if trigger is None:
                self._due = NEVER  # what asks for another look from here on gets one
            # From before the reading, so that a wait never runs out on tables older than its end.
            now = max(desk.now, self._clock.now())
            # A late action changes the day's high and low too, so it goes live before the close is taken.
            await self._work(self.keeper.refresh)
            desk.advance(self._clock.now())
            job = ClosingJob(
                self.keeper,
                now,
                self._trades(),
                ranges_of(desk.calculator),
                still_disrupted(desk.disruptions),
                trigger,
                progress,
            )
            if not self.may_close():
                self._due_by(desk.now + MINUTE)
                return job
            await self._work(job.run)
            if trigger is None:
                self.waits = job.waits
                self._due_by(job.next_due)
            if (days := self.keeper.workspace.settings.journal.retention_days) and job.closed:
                await asyncio.to_thread(self._prune, days)
            return job

    def _trades(self) -> Callable[..., dict[str, float]]:
        """From the journal; the tape adds the newest where the disk has refused them."""
        desk, journalled = self.desk, partial(last_trades, self.desk.journal.folder)
        if not (desk.journal.error or desk.journal.ticks_lost):
            return journalled
        newest = partial(last_prices, desk.tape.latest(desk.now), desk.symbols)
        return lambda day, zone, until: journalled(day, zone, until) | newest(day, zone)

    def _prune(self, days: int) -> None:
        """A day that some index has yet to close keeps its journal, however old."""
        needed = [
            account.close.day
            for account in self.keeper.accounts.values()
            if account.close and account.opening
        ]
        self.desk.journal.prune(min([local_date(self.desk.now, "UTC") - timedelta(days), *needed]))

    async def _go_live(self) -> None:
        await self.handover.run()
        stored, self.keeper.stored = self.keeper.stored, []
        self.closes_recorded += len(stored)
        self.closes_on_fallbacks += sum(bool(official.fallbacks) for official in stored)
        self.last_recorded = self.desk.now if stored else self.last_recorded
        for listener in self.listeners:
            listener(stored)
        await self.handover.let_go()


def _is_cancelled() -> bool:
    task = asyncio.current_task()
    return bool(task and task.cancelling())
