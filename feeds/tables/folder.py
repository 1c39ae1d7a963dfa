"""Which files of a data folder make up which table."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

TABLES = (
    "instruments",
    "bonds",
    "prices",
    "fx",
    "compositions",
    "actions",
    "fundamentals",
    "calendars",
    "rates",
    "forwards",
)
FileStamps = tuple[tuple[str, str, int, int, int], ...]
_OnFailure = Callable[[Path, OSError], None]
_PAUSE = 3 * 10**9  # nanoseconds
_SUFFIXES = {"csv", "tsv", "txt", "gz", "zip", "xlsx", "xlsm", "xls", "ods", "parquet"}


def entries_of(folder: Path | str) -> list[os.DirEntry[str]]:
    """A folder's entries by name, or none if it is missing.

    Much cheaper than `Path`s, for frequent polling.
    """
    try:
        with os.scandir(folder) as entries:
            return sorted(entries, key=attrgetter("name"))
    except (FileNotFoundError, NotADirectoryError):
        return []


def files_in(folder: Path, failed: _OnFailure | None = None) -> Iterator[Path]:
    """Every file below a folder, less the hidden ones and those that editors leave.

    With `failed`, an entry below it that cannot be looked into is passed to that, and raises nothing.
    """
    return (Path(entry) for _, entry in _files_below(folder, "", failed))


def _files_below(
    folder: Path | str, prefix: str = "", failed: _OnFailure | None = None
) -> Iterator[tuple[str, os.DirEntry[str]]]:
    for entry in entries_of(folder):
        if is_hidden(entry.name):
            continue
        try:
            if entry.is_dir():
                yield from _files_below(entry.path, f"{prefix}{entry.name}/", failed)
            else:
                yield prefix + entry.name, entry
        except OSError as error:
            if failed is None:
                raise
            failed(Path(entry), error)


def is_hidden(name: str) -> bool:
    system = name.casefold() in ("thumbs.db", "desktop.ini", "__macosx")
    return system or name.startswith((".", "~$", "#")) or name.endswith(("~", ".tmp", ".part", ".crdownload"))


def table_of(path: Path, folder: Path) -> str | None:
    """The table that a file belongs to: NAME.csv and the like, or any such file in NAME/."""
    return _table_at(path.relative_to(folder).as_posix())


def _table_at(place: str) -> str | None:
    first, *below = place.casefold().split("/")
    if below:
        return first if first in TABLES and below[-1].rpartition(".")[2] in _SUFFIXES else None
    name, *suffixes = first.split(".")
    return name if name in TABLES and suffixes and _SUFFIXES.issuperset(suffixes) else None


def fingerprint(folder: Path) -> FileStamps:
    """A value that changes whenever a file of the folder does."""
    marks = []
    for place, entry in _files_below(folder):
        if table := _table_at(place):
            with suppress(FileNotFoundError):  # deleted meanwhile, or a dangling link
                status = os.stat(entry)  # noqa: PTH116 (on Windows, entry.stat() may be stale)
                marks.append((table, entry.path, status.st_size, status.st_mtime_ns, status.st_ino))
    return tuple(marks)


def is_being_written(marks: FileStamps, now: int) -> bool:
    """Whether a CSV file stops in the middle of a line, and has grown only just now."""
    for _, name, size, modified, _ in marks:
        if name.casefold().endswith((".csv", ".tsv", ".txt")) and abs(now - modified) < _PAUSE:
            with suppress(OSError), Path(name).open("rb") as file:
                file.seek(max(0, size - 2))
                if not file.read().rstrip(b"\0").endswith((b"\n", b"\r")):
                    return True
    return False
