"""Bring the end-of-day files of restated days into line with the record, whoever restated them and when."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import date, timedelta

from tickdex.engine.errors import InputError
from tickdex.publishers.eod_csv import composition_files
from tickdex.service.closing.eod_contents import actions_ahead, day_files, pro_forma
from tickdex.service.closing.eod_folder import EndOfDayFolder
from tickdex.service.closing.eod_mark import RestatementMark, mark_at, read_mark, write_mark
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.reports.day_lookup import find, next_opening


class RestatedFiles:
    """Only a day that has files of an index gets them rewritten: none that was skipped or pruned returns."""

    def __init__(
        self, index_store: IndexStore, write_last: Callable[[str], None], failed: Callable[[Exception], None]
    ) -> None:
        """`write_last` writes the files of an index's last close."""
        self._index_store, self._write_last, self._failed = index_store, write_last, failed
        self._folder = EndOfDayFolder(index_store.workspace.path)
        self._mark: RestatementMark | None = None

    def steps(self) -> Iterator[None]:
        """Ask the record what there is to do, which may take long. Only the steps need the formulas."""
        record = self._index_store.record
        self._mark = mark = self._mark or read_mark(self._index_store.workspace.path, record)
        revised, position = record.revised_since(mark.position)
        days = defaultdict(set, {index: set(days) for index, days in mark.postponed.items()})
        for index, day in revised:
            days[index].add(day)
        return self._rewrite_all(days, position)

    def _rewrite_all(self, restated: dict[str, set[date]], position: int) -> Iterator[None]:
        index_store, postponed = self._index_store, dict[str, list[date]]()
        for index, days in restated.items():
            for day in sorted(days):
                try:
                    done = self._follow(index, day, days)
                except Exception as error:  # it holds up no other day or index
                    self._failed(error)
                    done = False
                if not done:
                    postponed.setdefault(index, []).append(day)
                yield
        if (mark := mark_at(index_store.record, position, postponed)) != self._mark:
            write_mark(index_store.workspace.path, mark)
            self._mark = mark

    def _follow(self, index: str, day: date, restated: set[date]) -> bool:
        """False if it has to wait until the index has a formula again."""
        record, folder = self._index_store.record, self._folder
        if record.level(index, day) is None:
            folder.remove(index, day)
        # The opening for a day is among the files of the close before it.
        before = [each.day for each in record.closes(index, last=day - timedelta(1), limit=1)]
        due = [each for each in (*set(before) - restated, day) if folder.has_files(index, each)]
        if due and index not in self._index_store.formulas:
            return False
        for each in due:
            self._rewrite(index, each, only_opening=each != day)
        return True

    def _rewrite(self, index: str, day: date, only_opening: bool) -> None:
        index_store, last = self._index_store, self._index_store.states[index].close
        if last and last.day == day:
            self._write_last(index)
            return
        found = find(index_store.whole, index, day, index_store.record)
        formula, close = found.formula, found.close
        try:
            opening = next_opening(found, index_store.whole, index_store.record)[1]
        except InputError:  # as for a last close that cannot be rolled: no file is better than a wrong one
            opening = None
        if only_opening:
            self._folder.write(index, day, composition_files(formula, close, opening), ("opening",))
            return
        try:
            proposal = pro_forma(formula, close)
        except InputError:
            proposal = None
        actions = actions_ahead(formula, close, opening, proposal)
        self._folder.write(index, day, day_files(formula, close, opening, actions, proposal))
