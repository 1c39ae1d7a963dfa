"""Read a workspace's rulebooks and tables again when their files change."""

import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tickdex.engine.errors import InputError
from tickdex.engine.market import Market
from tickdex.engine.times import NEVER
from tickdex.feeds import tables
from tickdex.feeds.rulebooks import RulebookSet, read_rulebooks, rulebook_entries
from tickdex.feeds.tables.folder import FileStamps, entries_of, is_being_written
from tickdex.service.pacing import paced
from tickdex.service.workspace.loader import WorkspaceData

_ATTEMPTS = 3
_LONGEST_WRITE = 10.0  # seconds that each attempt waits for a file that keeps growing


class Fingerprints(NamedTuple):
    """Values that change whenever the files do."""

    rulebooks: Hashable
    tables: FileStamps

    @classmethod
    def of(cls, path: Path) -> "Fingerprints":
        return cls(_rulebooks_fingerprint(path), _tables_fingerprint(path))


_UNKNOWN = Fingerprints(None, ())  # equal to no real ones, so the files are read again


class Reloader:
    def __init__(self, workspace: WorkspaceData, seen: Fingerprints | None) -> None:
        """`seen` was taken before the workspace was read. Without it, the files are never read again."""
        self.seen = seen
        self.rulebook_set = workspace.files
        self.market = workspace.market  # as last read
        self.tables_problem: str | None = None
        self._last_change = None if seen else NEVER
        self._path, self._formats = workspace.path, workspace.settings.tables
        self._market_marks = seen.tables if seen else ()

    @property
    def last_change(self) -> int:
        """When the files last changed, for as long as they are those that the service started with."""
        if self._last_change is None:
            self._last_change = _last_change(self._path)
        return self._last_change

    def rulebooks_changed(self) -> bool:
        return self.seen is not None and _rulebooks_fingerprint(self._path) != self.seen.rulebooks

    def tables_changed(self) -> bool:
        return self.seen is not None and _tables_fingerprint(self._path) != self.seen.tables

    def reload(self, apply: Callable[[RulebookSet, Market], None], interrupted: Callable[[], bool]) -> None:
        """If a file has changed, call `apply`. If that fails, everything stays as it was."""
        if not any(self._attempt(apply, interrupted) for _ in range(_ATTEMPTS)):
            self.seen, self.tables_problem = _UNKNOWN, "the files keep changing while they are read"

    def _attempt(self, apply: Callable[[RulebookSet, Market], None], interrupted: Callable[[], bool]) -> bool:
        """Whether the files stayed the same while they were read. A half-written one can look whole."""
        seen = Fingerprints.of(self._path)
        if self.seen is None or seen == self.seen:
            return True
        deadline = time.monotonic() + _LONGEST_WRITE
        while is_being_written(seen.tables, time.time_ns()):
            if interrupted() or time.monotonic() > deadline:
                return False
            time.sleep(0.1)
            seen = Fingerprints.of(self._path)
        market, problem = self.market, None
        before = self.rulebook_set.ids
        if reads_rulebooks := seen.rulebooks != self.seen.rulebooks:
            self.rulebook_set = read_rulebooks(self._path / "indices")
        ids, earlier = self.rulebook_set.ids, (market, self._market_marks)
        # A member that was unknown may be an index that is new.
        mendable = ids - before and any(fault.table == "compositions" for fault in market.faults)
        if seen.tables != self._market_marks or mendable:
            market = tables.read_sound_rows(self._path / "data", self._formats, earlier, ids | before)
        if _tables_fingerprint(self._path) != seen.tables or (
            reads_rulebooks and _rulebooks_fingerprint(self._path) != seen.rulebooks
        ):
            self.seen = _UNKNOWN
            return False
        try:
            apply(self.rulebook_set, market)
        except InputError as error:
            problem = str(error)
        self.seen, self.tables_problem, self._last_change = seen, problem, NEVER
        if not problem:
            self.market, self._market_marks = market, seen.tables
        return True


def _rulebooks_fingerprint(path: Path) -> Hashable:
    try:
        stats = ((entry.name, entry.stat()) for entry in paced(rulebook_entries(path / "indices")))
        return tuple((name, stat.st_size, stat.st_mtime_ns) for name, stat in stats)
    except OSError as error:  # a file was removed after the folder was listed
        return str(error)


def _tables_fingerprint(path: Path) -> FileStamps:
    try:
        return tables.fingerprint(path / "data")
    except OSError:  # reading the tables will report it
        return ()


def _last_change(path: Path) -> int:
    """When a rulebook or a table was last written, moved or removed."""
    times, folders = [0], [str(path / "indices"), str(path / "data")]
    for folder in folders:
        with suppress(OSError):
            times.append(Path(folder).stat().st_ctime_ns)
            for entry in paced(entries_of(folder)):
                with suppress(OSError):  # a dangling link
                    times.append(entry.stat().st_ctime_ns)
                    folders += [entry.path] * entry.is_dir(follow_symlinks=False)
    return max(times)
