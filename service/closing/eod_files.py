"""The files that index clients expect each evening, and the pro-forma of a coming rebalance."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from tickdex.common.atomic_write import replace_file
from tickdex.engine.errors import ErrorContext, InputError
from tickdex.engine.formulas.base import Cell, Close, Formula
from tickdex.engine.selection.rebalancer import Rebalancer
from tickdex.publishers.csv_text import csv_text
from tickdex.publishers.eod_csv import composition_files
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.service.pacing import paced
from tickdex.store.paths import StatePaths

Row = dict[str, Cell]

ACTIONS_AHEAD = timedelta(days=30)
ACTION_COLUMNS = ("date", "id", "type", "amount", "currency", "new", "old", "price", "other", "treatment")
# A supplied composition has no selection day, so it is announced this long before it applies.
_NOTICE = timedelta(days=7)
FILE_KINDS = ("closing", "opening", "actions", "proforma")
# It is always there, and written last, so it shows that all of a day's files are.
_LAST_KIND = "actions"


def coming_actions(formula: Formula[Any], close: Close[Any], members: set[str]) -> list[Row]:
    actions = formula.market.actions.between(close.day, close.day + ACTIONS_AHEAD, formula.rulebook.id)
    return [
        {name: getattr(action, name) for name in ACTION_COLUMNS} for action in actions if action.id in members
    ]


def pro_forma(formula: Formula[Any], close: Close[Any]) -> dict[str, Any] | None:
    """The composition that is decided at this close, but not yet in force after it."""
    rulebook, market, members = formula.rulebook, formula.market, formula.members(close.position)
    supplied = market.compositions.get(rulebook.id, {})
    days = [day for day in supplied if close.day < day <= close.day + _NOTICE]
    if not (days or rulebook.selection):
        return None
    rebalancer = Rebalancer(rulebook, market)
    reviews = rebalancer.reviews(close.day, close.day, members)
    days += [
        review.rebalance_day
        for review in reviews
        if review.selection_day and review.rebalance_day > close.day
    ]
    if not days:
        return None
    with ErrorContext(rulebook.id, min(days)):
        proposal = rebalancer.propose(min(days), members)
    return {
        "index": rulebook.id,
        "date": close.day,
        "selection_day": None if proposal.supplied else proposal.selection_day,
        "rebalance_day": proposal.rebalance_day,
        "supplied": proposal.supplied,
        "members": [*proposal.rows(), *({"id": name, "change": "drop"} for name in proposal.drops)],
    }


class EndOfDayWriter:
    """Keeps state/eod/DATE/ up to date for each index's last close, also when the tables change later."""

    def __init__(
        self, index_store: IndexStore, retain: Callable[[str, dict[str, Any] | None], None] | None = None
    ) -> None:
        self.error: str | None = None
        self.problems: dict[str, str] = {}  # of reviews, by index
        self.pro_formas: dict[str, dict[str, Any] | None] = {}
        self._index_store = index_store
        self._retain = retain
        self._written: dict[str, tuple[object, ...]] = {}
        self._changed = asyncio.Event()

    def wake(self) -> None:
        self._changed.set()

    async def run(self, exclusively: Callable[[Callable[[], bool]], Awaitable[bool]]) -> None:
        """`exclusively` runs a job while nothing else uses the formulas."""
        while True:
            await self._changed.wait()
            self._changed.clear()
            names = iter(list(self._index_store.states))
            self.error = None
            while await exclusively(partial(self._write_some, names)):
                pass
            for name, message in list(self.pro_formas.items()):
                if self._retain:
                    plain = message and msgspec.json.decode(_NUMBERS.encode(message))
                    self._retain(f"tickdex/index/{name}/proforma", plain)
            if self.error:
                await asyncio.sleep(5)
                self._changed.set()

    def write_all(self) -> None:
        names = iter(self._index_store.states)
        while self._write_some(names):
            pass

    def _write_some(self, names: Iterator[str]) -> bool:
        """A few at a time, so that a close or a command never waits for thousands of files."""
        for count, name in enumerate(paced(names)):
            state = self._index_store.states.get(name)
            try:
                if state and state.close:
                    self._write(self._index_store.formulas[name], state, state.close)
            except Exception as error:  # whatever fails here, the ticks go on
                cause = error.strerror if isinstance(error, OSError) else repr(error)
                self.error = f"the end-of-day files cannot be written: {cause}"
            if count == 100:
                return True
        return False

    def _is_on_disk(self, state: IndexState) -> bool:
        """Whether an earlier run wrote the files, after the last change to anything in them."""
        official, index_store = state.official, self._index_store
        if official is None or official.revision > 1:
            return False
        path = StatePaths(index_store.workspace.path).eod_file(official.index, official.day, _LAST_KIND)
        return path.exists() and path.stat().st_mtime_ns > index_store.reloader.last_change

    def _write(self, formula: Formula[Any], state: IndexState, close: Close[Any]) -> None:
        name, opening = state.rulebook.id, state.opening
        try:
            proposal = pro_forma(formula, close)
            self.problems.pop(name, None)
        except InputError as error:
            proposal, self.problems[name] = None, str(error)
        if proposal or name in self.pro_formas or state.rulebook.selection:
            self.pro_formas[name] = proposal
        entrants = (
            [str(row["id"]) for row in proposal["members"] if row["change"] == "add"] if proposal else []
        )
        members = {*formula.members((opening or close).position), *formula.members(close.position), *entrants}
        actions = coming_actions(formula, close, members)
        # Openings are compared by `id`. Keeping the object stops Python from giving its id to another.
        contents = (state.official, id(opening), actions, proposal, opening)
        if name not in self._written and self._is_on_disk(state):
            self._written[name] = contents
        if self._written.get(name, ())[:-1] == contents[:-1]:
            return
        files = composition_files(formula, close, opening)
        files["actions"] = csv_text(({"index": name} | row for row in actions), ("index", *ACTION_COLUMNS))
        if proposal:
            days = {key: proposal[key] for key in ("index", "selection_day", "rebalance_day")}
            files["proforma"] = csv_text(days | row for row in proposal["members"])
        write_files(self._index_store.workspace.path, name, close.day, files)
        self._written[name] = contents


_NUMBERS = msgspec.json.Encoder(decimal_format="number")


def write_files(workspace: Path, index: str, day: date, files: Mapping[str, str]) -> None:
    for kind in sorted(FILE_KINDS, key=_LAST_KIND.__eq__):
        path = StatePaths(workspace).eod_file(index, day, kind)
        if kind in files:
            replace_file(path, files[kind])
        else:
            path.unlink(missing_ok=True)
