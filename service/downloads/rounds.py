"""One round of a download: get its files, leave out those that are unusable or stale, and import the rest."""

import asyncio
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote, urlsplit

from msgspec.structs import replace
from polars.exceptions import PanicException

from tickdex.engine.errors import InputError, TickdexError
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.downloads.client import DownloadClient, NotDownloaded
from tickdex.feeds.importers.contents import AnyDownload, Choices, Quotes
from tickdex.feeds.importers.importer import import_downloads
from tickdex.feeds.importers.recognition import check_headings, check_names, read_downloads
from tickdex.feeds.sources.secrets import VARIABLE, Secrets
from tickdex.feeds.tables.codes import currency_of
from tickdex.feeds.tables.folder import files_in, is_being_written
from tickdex.feeds.tables.formats import Formats
from tickdex.feeds.tables.problems import Problems
from tickdex.service.downloads.progress import DownloadProgress
from tickdex.service.downloads.requests import requests_of, vendor_names
from tickdex.service.downloads.timetable import Timetable, newest_day
from tickdex.service.pacing import in_background, paced, yield_to_loop

_WHOLE = ""  # the key of a failure that is not one file's
_LONGEST_WRITE = 10  # seconds that a round waits for a file in a folder that keeps growing
_OPTION = re.compile(r"--(id|currency|index|adjusted|replace|priced-only|with-prices)\b")
_FORMAT_OPTION = re.compile(r'--(column|where) "([^"=]*)=([^"]*)"')


@dataclass
class _Fetched:
    key: str
    path: Path
    instrument: str | None = None
    day: date | None = None
    symbol: str = ""
    stamp: tuple[int, int] | None = None  # in a folder
    contents: list[AnyDownload] = field(default_factory=list)
    is_dated: bool = False  # a list of dividends or splits is not, and so is never stale


class DownloadRound:
    """`progress` is the outcome. With `only_failed`, what has come already on this day is not asked for."""

    def __init__(
        self,
        workspace: Path,
        formats: Formats,
        rulebooks: Mapping[str, Rulebook],
        timetable: Timetable,
        earlier: DownloadProgress,
        only_failed: bool,
    ) -> None:
        self.download = download = timetable.download
        self.report: list[str] = []
        self.written: list[Path] = []
        self._workspace, self._formats, self._rulebooks = workspace, formats, rulebooks
        self._timetable, self._secrets = timetable, Secrets(download.name, repr(download), "download")
        self._files: list[_Fetched] = []
        self._labels: dict[str, str] = {}  # for the temporary files, by path
        is_again = earlier.day == timetable.day
        self._failed_before = set(earlier.failed) if is_again and only_failed else set()
        self.progress = replace(
            earlier,
            day=timetable.day,
            before=earlier.before if is_again else earlier.done,
            failed={},
            warnings=earlier.warnings if is_again and only_failed else [],
        )

    @property
    def has_closes(self) -> bool:
        return any(file.is_dated for file in self._files)

    async def collect(self) -> None:
        with TemporaryDirectory(prefix="tickdex-") as scratch:
            try:
                await (self._look() if self.download.folder else self._get(Path(scratch)))
            except (TickdexError, OSError) as error:
                self._fail(_WHOLE, error)
            await in_background(self._read)

    def add(self) -> None:
        """Each file goes in whole or not at all, and one that is refused does not keep the others out."""
        files, progress = self._files, self.progress
        while contents := [content for file in files for content in file.contents]:
            try:
                imported = import_downloads(
                    self._workspace / "data", contents, self._formats, self._choices(), yield_to_loop
                )
            except (InputError, OSError) as error:
                files = self._without_refused(files, error)
                continue
            self.report, self.written = list(map(self._shown, imported.report)), imported.written
            progress.warnings = list(
                dict.fromkeys([*progress.warnings, *map(self._shown, imported.warnings)])
            )
            break
        progress.files = progress.files | {file.key: file.stamp for file in files if file.stamp}
        newest = max((file.day for file in self._files if file.day), default=None)
        is_due = newest is None or newest == self._timetable.calendar.shift(
            self._timetable.day, -(self.download.lag or 0)
        )
        if is_due and any(file.day == newest for file in files):
            progress.done = progress.day

    async def _get(self, scratch: Path) -> None:
        requests = await in_background(
            lambda: list(paced(requests_of(self._timetable, self._rulebooks, self.progress.before)))
        )
        requests = [request for request in requests if request.key in self._failed_before] or requests
        async with DownloadClient.opened(self.download, self._secrets, self._workspace) as client:
            for number, (key, url, instrument, day, symbol) in enumerate(requests):
                # The name may tell the vendor or the instrument, and [tables.files] goes by it.
                name = unquote(urlsplit(VARIABLE.sub("_", url)).path).rpartition("/")[2]
                path = (
                    scratch
                    / str(number)
                    / (re.sub(r"[^\w.^=& -]", "_", name[-100:]).strip(".") or "download")
                )
                path.parent.mkdir()
                self._labels[str(path)] = key or path.name
                try:
                    await client.save(url, path)
                    self._files.append(_Fetched(key, path, instrument, day, symbol))
                except NotDownloaded as error:
                    self._fail(key, error)

    async def _look(self) -> None:
        folder = self._workspace / (self.download.folder or "")
        if not folder.is_dir():
            raise InputError(f"there is no folder {folder}", "Create it, or correct the setting.")
        if folder.resolve().is_relative_to((self._workspace / "data").resolve()):
            raise InputError(f"{folder} is read as tables", "Choose a folder outside data/.")
        deadline = time.monotonic() + _LONGEST_WRITE
        while True:
            stamps = await asyncio.to_thread(_stamps, folder)
            marks = tuple(("", str(folder / name), *stamp, 0) for name, stamp in stamps.items())
            if not is_being_written(marks, time.time_ns()):
                break
            if time.monotonic() > deadline:
                raise NotDownloaded(f"a file in {folder} is still being written")
            await asyncio.sleep(0.1)
        self.progress.files = {
            name: stamp for name, stamp in stamps.items() if self.progress.files.get(name) == stamp
        }
        for name in sorted(stamps.keys() - self.progress.files.keys()):
            if stamps[name][0] > self.download.max_mb * (1 << 20):
                self._fail(name, f"the file is larger than max_mb = {self.download.max_mb:g}")
            else:
                self._files.append(_Fetched(name, folder / name, stamp=stamps[name]))
                self._labels[str(folder / name)] = name

    def _read(self) -> None:
        files = [file for file in paced(self._files) if self._parse(file)]
        if not self.download.folder:
            self._files = [file for file in files if self._is_fresh(file.key, [file])]
        elif self.progress.done == self.progress.day or self._is_fresh(_WHOLE, files):
            self._files = files  # those of earlier days too
        else:
            self._files = []

    def _parse(self, file: _Fetched) -> bool:
        problems, form = Problems(), self._formats.overridden(self.download.format).of(file.path)
        try:
            file.contents = read_downloads(file.path, form, self._choices(file), problems)
            problems.refuse()
            self._check_instrument(file)
            check_names(self.download.format)
            if self.download.url:  # a folder's settings may be for its other files
                check_headings(self.download.format, file.contents)
        except InputError as error:
            self._fail(file.key, error)
            return False
        except (Exception, PanicException) as error:  # a file that breaks a parser must not stop the others
            self._fail(file.key, f"the file cannot be read ({error!r})")
            return False
        self._rename(file.contents)
        for content in file.contents:
            file.is_dated |= newest_day(content) is not None
            if self._timetable.drop_unfinished(content):
                file.stamp = None  # so that it is read again
            if isinstance(content, Quotes) and self.download.url:
                content.saved = None
        file.contents = [each for each in file.contents if isinstance(each, Quotes) or newest_day(each)]
        return True

    def _check_instrument(self, file: _Fetched) -> None:
        """A file for {id} must not name another of our instruments. It may leave the suffix out."""
        asked = (file.instrument, file.symbol) if file.instrument else ()
        own = {spelling for name in asked for spelling in (name, name.rpartition(".")[0])}
        called = {each.called for each in file.contents if own and isinstance(each, Quotes)}
        for other in sorted((called - own) & self._timetable.market.instruments.keys()):
            remedy = "Check the url. If that is the vendor's name for it, say so in names."
            raise InputError(f"the file is of {other}, and not of {file.instrument}", remedy)

    def _rename(self, contents: Sequence[AnyDownload]) -> None:
        """A file for {ids} has the vendor's names."""
        if "ids" in self.download.placeholders:
            timetable = self._timetable
            names = vendor_names(self.download, timetable.market, self._rulebooks, timetable.day)
            ours = {theirs: name for name, theirs in names.items()}
            for each in contents:
                if isinstance(each, Quotes) and (name := ours.get(each.symbol.alias or each.symbol.name)):
                    each.symbol = each.symbol._replace(name=name, alias=None)

    def _is_fresh(self, key: str, files: Sequence[_Fetched]) -> bool:
        """One instrument that is up to date shows that a file is."""
        if not files and not self.progress.failed:
            self._fail(key, f"there is no new file in {self.download.folder}")
        found = [
            (newest, file.day or self._timetable.due_from(content))
            for file in files
            for content in paced(file.contents)
            if (newest := newest_day(content))
        ]
        if any(newest >= due for newest, due in found) or not any(file.is_dated for file in files):
            return True
        cause = "it ends on {}, and {} is due".format(*max(found)) if found else "it has no day that is over"
        remedy = "If that is usual, correct time, lag or calendar."
        self._fail(
            key, f"{'the file' if key or self.download.url else 'what is new'} is stale: {cause}. {remedy}"
        )
        return False

    def _choices(self, file: _Fetched | None = None) -> Choices:
        download = self.download
        return Choices(
            id=(file and file.instrument) or download.id,
            currency=download.currency and currency_of(download.currency),
            index=download.index,
            day=file.day if file else None,
            priced_only=download.priced_only,
            with_prices=download.with_prices,
            replace=download.replace,
            adjusted=download.adjusted,
            today=self._timetable.today,
        )

    def _without_refused(self, files: Sequence[_Fetched], error: InputError | OSError) -> list[_Fetched]:
        problems = error.problems if isinstance(error, InputError) else ()
        blamed = {problem.origin.file: problem for problem in reversed(problems) if problem.origin}
        refused = {
            file.key: blamed[each.file] for file in files for each in file.contents if each.file in blamed
        }
        # Otherwise the fault is in the tables, or the disk.
        for key in refused or (file.key for file in files):
            self._fail(key, refused.get(key, error))
        return [file for file in files if refused and file.key not in refused]

    def _fail(self, key: str, why: Exception | str) -> None:
        text = self._shown(str(why.problems[0] if isinstance(why, InputError) else why))
        self.progress.failed[key] = text if text.startswith(key) else f"{key}: {text}"

    def _shown(self, text: str) -> str:
        """Without secrets and temporary paths, and with our keys for the options of `tickdex import`."""
        for path, label in self._labels.items():
            text = text.replace(path, label)
        text = _FORMAT_OPTION.sub(r'format.\1 = { "\2" = "\3" }', text).replace(
            "format.column ", "format.columns "
        )
        text = text.replace("--column names", "format.columns names").replace("--where", "format.where")
        text = re.sub(r"--date\b", "{date} in a url", text)
        text = re.sub(r"--headings ([\w,]+)", lambda found: f"format.headings = {found[1].split(',')}", text)
        return self._secrets.hide(_OPTION.sub(lambda found: f"`{found[1].replace('-', '_')}`", text))


def _stamps(folder: Path) -> dict[str, tuple[int, int]]:
    found = {path.relative_to(folder).as_posix(): path.stat() for path in files_in(folder)}
    return {name: (status.st_size, status.st_mtime_ns) for name, status in found.items()}


async def run_rounds(rounds: Sequence[DownloadRound]) -> None:
    """Lists of actions are imported first, since the closes may complete a day, and have it recorded."""
    for each in rounds:
        await each.collect()
    for each in sorted(rounds, key=lambda each: each.has_closes):
        await in_background(each.add)
