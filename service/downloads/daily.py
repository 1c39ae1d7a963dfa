"""Run the downloads at their times, and again for as long as they fail."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from functools import partial

from tickdex.engine.errors import TickdexError
from tickdex.engine.times import HOUR, NEVER
from tickdex.feeds.downloads.settings import DownloadSettings, parse_downloads
from tickdex.feeds.sources.context import ClockProtocol
from tickdex.feeds.sources.secrets import Secrets
from tickdex.publishers.health import Alert
from tickdex.service.downloads.progress import DownloadProgress, ProgressFile
from tickdex.service.downloads.rounds import DownloadRound, run_rounds
from tickdex.service.downloads.timetable import Timetable
from tickdex.service.pacing import in_background
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.settings import period

log = logging.getLogger(__name__)

_QUICK_RETRIES = 6  # after these, once an hour


def downloads_of(workspace: WorkspaceData) -> list[DownloadSettings]:
    return parse_downloads(workspace.settings.downloads, workspace.settings.closing.timezone)


async def fetch(
    workspace: WorkspaceData, downloads: Sequence[DownloadSettings], now: int, only_failed: bool = False
) -> list[DownloadRound]:
    file = ProgressFile(workspace.path)
    earlier = file.read()
    rounds = [
        DownloadRound(
            workspace.path,
            workspace.settings.tables,
            workspace.rulebooks,
            Timetable(download, workspace.market, now),
            earlier.get(download.name, DownloadProgress()),
            only_failed,
        )
        for download in downloads
    ]
    await run_rounds(rounds)
    for each in rounds:
        await in_background(partial(file.write, each.download.name, each.progress))
    return rounds


class DailyDownloads:
    def __init__(self, workspace: Callable[[], WorkspaceData], clock: ClockProtocol) -> None:
        self._workspace, self._clock = workspace, clock
        self._downloads = downloads_of(workspace())
        self._file = ProgressFile(workspace().path)
        self._retries: dict[str, int] = {}  # when, by name
        self._tries: Counter[tuple[str, date]] = Counter()
        self._error: str | None = None
        self._ended = 0  # a closing job that began before this may have read the tables too early
        self._days: Mapping[str, date | None] = {
            name: progress.day for name, progress in self._file.read().items()
        }
        for download in self._downloads:  # what no retry would mend is refused at the start
            Secrets(download.name, repr(download), "download")
            workspace().market.calendars[download.calendar]

    def expected(self, day: date, now: int) -> int:
        """Until when a download may yet bring a day's closes, before any retry."""
        expected = now if now < self._ended else 0
        for download in self._downloads:
            if calendar := self._workspace().market.calendars.get(download.calendar):
                is_running = self._days.get(download.name) != self._timetable(download, now).day
                due = download.instant_on(day) if not download.lag and calendar.may_be_open(day) else 0
                expected = max(expected, due, now if is_running else 0)
        return expected

    async def run(self, on_round: Callable[[], None]) -> None:
        while self._downloads:
            now = self._clock.now()
            try:
                wake = await self._run_due(now, on_round)
                self._error = None
            except Exception as error:  # whatever fails here, the ticks go on
                if not isinstance(error, TickdexError | OSError) and self._error != str(error):
                    log.exception("the downloads failed unexpectedly")
                self._error, wake = str(error), now + min(period(each.retry) for each in self._downloads)
            await self._clock.sleep_until(wake)

    async def _run_due(self, now: int, on_round: Callable[[], None]) -> int:
        """Say when to look again."""
        timetables = [self._timetable(download, now) for download in self._downloads]
        progress = self._file.read()
        due = [each for each in timetables if self._next(each, progress) <= now]
        try:
            rounds = await fetch(self._workspace(), [each.download for each in due], now, only_failed=True)
        finally:
            if (days := {each.download.name: each.day for each in timetables}) != self._days:
                self._days, self._ended = days, self._clock.now()
                on_round()
        for timetable, done in zip(due, rounds, strict=True):
            name, pause = timetable.download.name, period(timetable.download.retry)
            self._tries[name, timetable.day] += 1
            is_slow = timetable.download.url and self._tries[name, timetable.day] > _QUICK_RETRIES
            self._retries[name] = now + (max(pause, HOUR) if is_slow else pause)
            progress[name] = done.progress
            if done.written:
                log.info("the download %s wrote %s", name, ", ".join(map(str, done.written)))
        return min(min(self._next(each, progress), each.next_due) for each in timetables)

    def _next(self, timetable: Timetable, progress: Mapping[str, DownloadProgress]) -> int:
        download = timetable.download
        known = progress.get(download.name)
        if not known or known.day != timetable.day:
            return 0
        # More files may be put into a folder later in the day.
        is_open = known.failed or (download.folder and timetable.today == timetable.day)
        return self._retries.get(download.name, 0) if is_open else NEVER

    def _timetable(self, download: DownloadSettings, now: int) -> Timetable:
        return Timetable(download, self._workspace().market, now)

    def alerts(self) -> Iterator[Alert]:
        """From the file, so that a `tickdex fetch` that succeeds ends them."""
        if self._error:
            yield Alert("download", "", f"the downloads cannot run: {self._error}")
            return
        progress = self._file.read() if self._downloads else {}
        for name in (download.name for download in self._downloads if download.name in progress):
            failed, warnings = list(progress[name].failed.values()), progress[name].warnings
            for texts, verb in ((failed, "failed"), (warnings, "warns")):
                if texts:
                    more = f" (and {len(texts) - 1} more: `tickdex fetch` lists them)" if texts[1:] else ""
                    yield Alert(
                        "download",
                        name,
                        f"the download {name} of {progress[name].day} {verb}: {texts[0]}{more}",
                    )
