"""Append every tick, with the tick filter's verdict, to a file for each UTC day of the service's clock."""

import logging
import os
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import numpy as np
import orjson

from tickdex.engine.live.dtypes import Screened
from tickdex.engine.ticks import ANY_SLOT, Cancellation, Symbols, Unreadable
from tickdex.engine.times import DAY, EPOCH_ORDINAL, MINUTE
from tickdex.store.journal_format import (
    CANCELLATIONS,
    CANCELLATIONS_START,
    FILE_HEADER,
    NAMES,
    TICKS,
    TRADES,
    UNREADABLE,
    Damage,
    encode,
    frames,
    upgrade_header,
)

log = logging.getLogger(__name__)

# While writes fail, up to this much is queued in memory. Beyond that, ticks are counted as lost.
BACKLOG_BYTES = 64 << 20
# Unreadable input beyond this is only counted, so that a flood of it cannot fill the disk.
LISTED_A_MINUTE = 1000


class Extent(NamedTuple):
    """A journal file, up to a size (or whole)."""

    path: Path
    size: int | None = None


def journal_path(folder: Path, day: date) -> Path:
    return folder / f"{day}.ticks"


def journal_days(folder: Path) -> list[date]:
    days = []
    for path in folder.glob("????-??-??.ticks"):
        with suppress(ValueError):
            days.append(date.fromisoformat(path.stem))
    return sorted(days)


def extents(folder: Path, first: date = date.min, last: date = date.max) -> list[Extent]:
    """The files of these UTC days, with their current sizes."""
    paths = [journal_path(folder, day) for day in journal_days(folder) if first <= day <= last]
    return [Extent(path, path.stat().st_size) for path in paths]


class Journal:
    """Writes are unbuffered, so they survive a process crash. `sync` makes them survive a power cut."""

    def __init__(self, folder: Path, symbols: Symbols) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.error: str | None = None
        self.bytes_written = 0
        self.ticks_lost = 0
        self._unsynced: set[Path] = set()
        self._symbols = symbols
        self._backlog: deque[tuple[int, int, bytes]] = deque()
        self._backlog_bytes = self._gap_ticks = 0
        self._unlisted: Counter[str] = Counter()
        self._clock = self._listed_minute = self._listed = 0
        self._file: int | None = None
        self._path = folder
        self._day = self._size = self._names_written = self._names_checksum = 0

    @property
    def unsynced(self) -> bool:
        return bool(self._unsynced)

    def repair(self) -> tuple[list[Damage], int | None]:
        """Truncate an unfinished write in the newest file. Returns the damage found, and the last clock."""
        damage, clock = [], None
        for day in reversed(journal_days(self.folder)):
            for _, frame in frames(journal_path(self.folder, day)):
                if isinstance(frame, Damage):
                    damage.append(frame)
                else:
                    clock = frame.clock
            if damage and damage[-1].at_end:
                _truncate(damage[-1])
            if clock is not None:
                break
        return damage, clock

    def write(self, screened: Screened, unreadable: Sequence[Unreadable] = (), clock: int = 0) -> None:
        """Append ticks. A failure sets `error` instead of raising. `clock` is for the unreadable ticks."""
        clocks = screened.clocks
        if len(clocks) and clocks[0] == clocks[-1]:
            self._append_ticks(screened)
        elif len(clocks):
            for rows in np.split(np.arange(len(clocks)), np.flatnonzero(np.diff(clocks)) + 1):
                self._append_ticks(screened.take(rows))
        if unreadable or self._unlisted:
            self._append_unreadable(unreadable, clock or self._clock)

    def write_cancellations(self, cancellations: Sequence[Cancellation], clock: int) -> None:
        names = self._symbols.names
        rows = [("" if each.slot == ANY_SLOT else names[each.slot], *each[1:]) for each in cancellations]
        self._append(CANCELLATIONS, clock, CANCELLATIONS_START + orjson.dumps(rows) + b"}")

    def retry(self) -> None:
        """Write the backlog that failed writes have left."""
        try:
            while self._backlog:
                self._write(*self._backlog[0])
                self._backlog_bytes -= len(self._backlog.popleft()[2])
        except OSError as error:
            self._failed(error)
            return
        if self.error:
            log.warning("the journal is being written again; %d ticks are missing from it", self._gap_ticks)
        self.error, self._gap_ticks = None, 0

    def sync(self) -> None:
        """May be called from another thread."""
        for path in list(self._unsynced):
            self._unsynced.discard(path)  # first, so that a write meanwhile puts it back
            try:
                _sync(path, os.O_RDONLY if path == self.folder else os.O_RDWR)
            except OSError as error:
                if not isinstance(error, FileNotFoundError):
                    self._unsynced.add(path)
                self._failed(error)

    def prune(self, before: date) -> None:
        for day in journal_days(self.folder):
            if day < before:
                for path in self.folder.glob(f"{day}.ticks*"):
                    path.unlink()

    def close(self) -> None:
        self._append_unlisted()
        self.retry()
        self.sync()
        self._close_file()

    def _append_ticks(self, screened: Screened) -> None:
        ticks, clocks, trades = screened
        if trades is None:
            self._append(TICKS, int(clocks[0]), ticks.tobytes(), len(ticks))
        else:
            self._append(TRADES, int(clocks[0]), ticks.tobytes() + trades.astype("<i8").tobytes(), len(ticks))

    def _append_unreadable(self, unreadable: Sequence[Unreadable], clock: int) -> None:
        if clock // MINUTE != self._listed_minute:
            self._append_unlisted()
            self._listed_minute, self._listed = clock // MINUTE, 0
        listed = unreadable[: LISTED_A_MINUTE - self._listed]
        self._listed += len(listed)
        self._unlisted.update(tick.reason for tick in unreadable[len(listed) :])
        if listed:
            self._append(UNREADABLE, clock, _encode_unreadable(listed))

    def _append_unlisted(self) -> None:
        if self._unlisted:
            counts = [(reason, f"{count} more in that minute") for reason, count in self._unlisted.items()]
            self._unlisted.clear()
            self._append(UNREADABLE, self._clock, orjson.dumps(counts))

    def _append(self, kind: int, clock: int, payload: bytes, ticks: int = 0) -> None:
        self._clock = clock
        if not self._backlog:
            try:
                return self._write(kind, clock, payload)
            except OSError as error:
                self._failed(error)
        if (
            kind == CANCELLATIONS and self._gap_ticks
        ):  # they are few, and one that is lost leaves a wrong price
            self._backlog.insert(-1, (kind, clock, payload))
            self._backlog_bytes += len(payload)
        elif kind == CANCELLATIONS or (self._backlog_bytes < BACKLOG_BYTES and not self._gap_ticks):
            self._backlog.append((kind, clock, payload))
            self._backlog_bytes += len(payload)
        elif ticks:
            # Record how many ticks were lost, in a note that stays last in the backlog.
            if self._gap_ticks:
                self._backlog_bytes -= len(self._backlog.pop()[2])
            self._gap_ticks += ticks
            self.ticks_lost += ticks
            note = orjson.dumps([["lost", f"{self._gap_ticks} ticks could not be written"]])
            self._backlog.append((UNREADABLE, clock, note))
            self._backlog_bytes += len(note)
        return None

    def _write(self, kind: int, clock: int, payload: bytes) -> None:
        if self._file is None or clock // DAY != self._day:
            self._open(clock // DAY)
        assert self._file is not None
        data = b"" if self._size else FILE_HEADER
        if self._names_written != len(self._symbols.names):
            names = self._symbols.names[:]
            listed = orjson.dumps(names)
            self._names_written, self._names_checksum = len(names), crc32(listed)
            data += encode(NAMES, self._names_checksum, clock, listed)
        data += encode(kind, self._names_checksum, clock, payload)
        try:
            written = os.write(self._file, data)
            while written < len(data):
                written += os.write(self._file, data[written:])
        except OSError:
            self._names_written = -1
            with suppress(OSError):  # if this fails too, readers skip the partial frame
                os.ftruncate(self._file, self._size)
            raise
        self._size += written
        self.bytes_written += written
        self._unsynced.add(self._path)

    def _open(self, day: int) -> None:
        self._close_file()
        self._path = path = journal_path(self.folder, date.fromordinal(EPOCH_ORDINAL + day))
        with suppress(FileNotFoundError):
            upgrade_header(path)
        self._file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o644)
        self._day, self._size, self._names_written = day, os.fstat(self._file).st_size, -1
        if os.name == "posix":  # a new file survives a power cut only if its folder is synced
            self._unsynced.add(self.folder)

    def _close_file(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None

    def _failed(self, error: OSError) -> None:
        if self.error is None:
            log.error("the journal cannot be written (%s); levels go on, unjournalled", error.strerror)
        self.error = error.strerror or str(error)


def _encode_unreadable(unreadable: Sequence[Unreadable]) -> bytes:
    return orjson.dumps([(reason, text.encode("utf-8", "replace").decode()) for reason, text in unreadable])


def _sync(path: Path, flags: int) -> None:
    file = os.open(path, flags)
    try:
        os.fsync(file)
    finally:
        os.close(file)


def _truncate(tail: Damage) -> None:
    """Remove a damaged tail. Its bytes are saved in a `.torn` file, if the disk has room."""
    with tail.path.open("r+b") as file:
        file.seek(tail.start)
        with suppress(OSError), tail.path.with_name(f"{tail.path.name}.torn").open("ab") as aside:
            aside.write(file.read())
        file.truncate(tail.start)
