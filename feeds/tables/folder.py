"""Which files of a data folder make up which table."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

TABLES = ("instruments", "bonds", "prices", "fx", "compositions", "actions", "fundamentals", "calendars")
Marks = tuple[tuple[str, str, int, int, int], ...]
_PAUSE = 3 * 10**9  # nanoseconds
_SUFFIXES = {"csv", "tsv", "txt", "gz", "zip", "xlsx", "xlsm", "xls", "ods", "parquet"}


def files_in(folder: Path) -> Iterator[Path]:
    """Every file below a folder, less the hidden ones and those that editors leave."""
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if is_hidden(path.name):
            continue
        if path.is_dir():
            yield from files_in(path)
        else:
            yield path


def is_hidden(name: str) -> bool:
    system = name.casefold() in ("thumbs.db", "desktop.ini", "__macosx")
    return system or name.startswith((".", "~$", "#")) or name.endswith(("~", ".tmp", ".part", ".crdownload"))


def table_of(path: Path, folder: Path) -> str | None:
    """The table that a file belongs to: NAME.csv and the like, or any such file in NAME/."""
    first, *below = path.relative_to(folder).as_posix().casefold().split("/")
    if below:
        return first if first in TABLES and below[-1].rpartition(".")[2] in _SUFFIXES else None
    name, *suffixes = first.split(".")
    return name if name in TABLES and suffixes and _SUFFIXES.issuperset(suffixes) else None


def fingerprint(folder: Path) -> Marks:
    """A value that changes whenever a file of the folder does."""
    marks = []
    with suppress(FileNotFoundError):  # a file went while we looked; the next look will differ
        for path in files_in(folder):
            if table := table_of(path, folder):
                status = path.stat()
                marks.append((table, str(path), status.st_size, status.st_mtime_ns, status.st_ino))
    return tuple(marks)


def is_being_written(marks: Marks, now: int) -> bool:
    """Whether a CSV file stops in the middle of a line, and has grown only just now."""
    for _, name, size, modified, _ in marks:
        if name.casefold().endswith((".csv", ".tsv", ".txt")) and abs(now - modified) < _PAUSE:
            with suppress(OSError), Path(name).open("rb") as file:
                file.seek(max(0, size - 2))
                if not file.read().rstrip(b"\0").endswith((b"\n", b"\r")):
                    return True
    return False
