"""Which end-of-day files there are in state/eod/DATE/, and writing or removing one index's."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path

from tickdex.common.atomic_write import remove_partials, replace_file
from tickdex.store.paths import StatePaths

FILE_KINDS = ("closing", "opening", "actions", "proforma")
# It is always there, and written last, so it shows that all of a day's files are.
LAST_KIND = "actions"


class EndOfDayFolder:
    def __init__(self, workspace: Path) -> None:
        self._paths = StatePaths(workspace)

    def days(self) -> dict[date, Path]:
        """Each day's folder, oldest first."""
        found = {}
        for folder in sorted(self._paths.eod.glob("????-??-??")):
            with suppress(ValueError):
                if folder.is_dir():
                    found[date.fromisoformat(folder.name)] = folder
        return found

    def has_files(self, index: str, day: date) -> bool:
        return any(self._paths.eod_file(index, day, kind).exists() for kind in FILE_KINDS)

    def write(
        self, index: str, day: date, files: Mapping[str, str], kinds: tuple[str, ...] = FILE_KINDS
    ) -> None:
        """Of `kinds`, write those that `files` has, and remove the others."""
        for kind in sorted(kinds, key=LAST_KIND.__eq__):
            path = self._paths.eod_file(index, day, kind)
            if kind in files:
                replace_file(path, files[kind])
            else:
                path.unlink(missing_ok=True)

    def remove(self, index: str, day: date) -> None:
        self.write(index, day, {})
        with suppress(OSError):  # it stays if it has other files
            (self._paths.eod / str(day)).rmdir()


def index_of(file_name: str) -> str | None:
    """The index in a name of the form ID-KIND.csv."""
    index, _, rest = file_name.rpartition("-")
    return index if index and rest.endswith(".csv") and rest.removesuffix(".csv") in FILE_KINDS else None


def remove_if_empty(folder: Path) -> None:
    remove_partials(folder)
    with suppress(OSError):
        folder.rmdir()
