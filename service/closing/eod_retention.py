"""Remove the end-of-day files that are older than `[eod] retention_days`."""

from collections.abc import Callable, Iterator
from datetime import date
from functools import cache
from pathlib import Path

from tickdex.service.closing.eod_folder import EndOfDayFolder, index_of, remove_if_empty
from tickdex.service.closing.index_store import IndexStore


class EndOfDayPruner:
    """Counts back from the newest close, so neither a wrong clock nor a long outage empties the folder.

    It uses no formula, so it can run beside a close.
    """

    def __init__(self, index_store: IndexStore, failed: Callable[[Exception], None]) -> None:
        self._index_store, self._failed = index_store, failed
        self._folder = EndOfDayFolder(index_store.workspace.path)
        self._pruned_for: dict[str, date] = {}  # each index's last close at the last complete run

    def steps(self) -> Iterator[None]:
        """A step for each file. It may be abandoned after any."""
        index_store, retention = self._index_store, self._index_store.workspace.settings.eod.retention_days
        last_days = {name: state.close.day for name, state in index_store.states.items() if state.close}
        if retention is None or not last_days or last_days == self._pruned_for:
            return
        newest, last_close, complete = max(last_days.values()), cache(self._last_close), True
        for day, folder in self._folder.days().items():
            if (newest - day).days <= retention or folder.is_symlink():
                continue
            for path in folder.iterdir():
                if (index := index_of(path.name)) and day < last_close(index):
                    complete &= self._remove(path)
                yield
            remove_if_empty(folder)
        if complete:
            self._pruned_for = last_days

    def _last_close(self, index: str) -> date:
        """The record also knows indices whose rulebook is gone. A name that it lacks is not one of ours."""
        return next((each.day for each in self._index_store.record.closes(index, limit=1)), date.min)

    def _remove(self, path: Path) -> bool:
        try:
            if path.is_file() and not path.is_symlink():
                path.unlink(missing_ok=True)
        except OSError as error:
            self._failed(error)
            return False
        return True
