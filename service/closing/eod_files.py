"""Keep the files that index clients expect each evening up to date."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import msgspec

from tickdex.engine.errors import InputError, TickdexError
from tickdex.engine.formulas.base import Close, Formula
from tickdex.service.closing.eod_contents import actions_ahead, coming_actions, day_files, pro_forma
from tickdex.service.closing.eod_folder import FILE_KINDS, LAST_KIND, EndOfDayFolder
from tickdex.service.closing.eod_restated import RestatedFiles
from tickdex.service.closing.eod_retention import EndOfDayPruner
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.service.pacing import in_background, paced
from tickdex.store.paths import StatePaths

__all__ = ["FILE_KINDS", "EndOfDayWriter", "coming_actions"]

_Runner = Callable[[Callable[[], bool]], Awaitable[bool]]

# The work is done in pieces of this many steps, so that a close or a command never waits for all of it.
_PIECE = 100
_RETRY_AFTER = 5.0  # seconds
_NUMBERS = msgspec.json.Encoder(decimal_format="number")


class EndOfDayWriter:
    """Keeps state/eod/DATE/ up to date, in this order of urgency.

    It writes the files of each index's last close, again when the tables change; rewrites those of restated
    days; and removes old ones.
    """

    def __init__(
        self, index_store: IndexStore, retain: Callable[[str, str, dict[str, Any] | None], None] | None = None
    ) -> None:
        self.error: str | None = None
        self.problems: dict[str, str] = {}  # of reviews, by index
        self.pro_formas: dict[str, dict[str, Any] | None] = {}
        self._index_store = index_store
        self._retain = retain
        self._folder = EndOfDayFolder(index_store.workspace.path)
        self._cannot_write = partial(self._fail, "the end-of-day files cannot be written")
        self._cannot_prune = partial(self._fail, "old end-of-day files cannot be removed")
        self._restated = RestatedFiles(index_store, self._rewrite_last, self._cannot_write)
        self._pruner = EndOfDayPruner(index_store, self._cannot_prune)
        self._written: dict[str, tuple[object, ...]] = {}
        self._latest_error: str | None = None  # of this round
        self._changed = asyncio.Event()

    def wake(self) -> None:
        self._changed.set()

    async def run(self, exclusively: _Runner) -> None:
        """`exclusively` runs a job while nothing else uses the formulas."""
        while True:
            await self._changed.wait()
            self._latest_error = None
            await self._update_last_closes(exclusively)
            restated = await asyncio.to_thread(self._restated_steps)
            woken = await self._in_pieces(exclusively, restated, self._cannot_write, exclusively)
            woken |= await self._in_pieces(
                in_background, self._pruner.steps(), self._cannot_prune, exclusively
            )
            self.error = self._latest_error
            if self.error:
                await asyncio.sleep(_RETRY_AFTER)
            if self.error or woken:
                self._changed.set()

    def write_all(self) -> None:
        self.error = None
        for make_steps, failed in (
            (self._last_close_steps, self._cannot_write),
            (self._restated_steps, self._cannot_write),
            (self._pruner.steps, self._cannot_prune),
        ):
            steps = make_steps()
            while _take_piece(steps, failed):
                pass

    async def _update_last_closes(self, exclusively: _Runner) -> None:
        self._changed.clear()
        steps = self._last_close_steps()
        while await exclusively(partial(_take_piece, steps, self._cannot_write)):
            pass
        for name, message in list(self.pro_formas.items()):
            if self._retain:
                plain = message and msgspec.json.decode(_NUMBERS.encode(message))
                self._retain(name, "proforma", plain)

    async def _in_pieces(
        self,
        runner: _Runner,
        steps: Iterator[None],
        failed: Callable[[Exception], None],
        exclusively: _Runner,
    ) -> bool:
        """Long work, which lets the files of a new close go first. Gives whether there was such a change."""
        woken = False
        while await runner(partial(_take_piece, steps, failed)):
            if self._changed.is_set():
                woken = True
                await self._update_last_closes(exclusively)
        return woken

    def _fail(self, what: str, error: Exception) -> None:
        cause = str(error) if isinstance(error, TickdexError) else repr(error)
        if isinstance(error, OSError) and error.strerror:
            cause = error.strerror
        self.error = self._latest_error = f"{what}: {cause}"

    def _last_close_steps(self) -> Iterator[None]:
        for name in list(self._index_store.states):
            try:
                self._write_last(name)
            except Exception as error:  # it holds up no other index
                self._cannot_write(error)
            yield

    def _restated_steps(self) -> Iterator[None]:
        try:
            return self._restated.steps()
        except Exception as error:  # whatever fails here, the ticks go on
            self._cannot_write(error)
            return iter(())

    def _rewrite_last(self, name: str) -> None:
        self._written[name] = ()
        self._write_last(name)

    def _write_last(self, name: str) -> None:
        """An index without a formula is skipped. It has an alert of its own."""
        state, formula = self._index_store.states.get(name), self._index_store.formulas.get(name)
        if state and state.close and formula:
            self._write(formula, state, state.close)

    def _is_on_disk(self, state: IndexState) -> bool:
        """Whether an earlier run wrote the files, after the last change to anything in them."""
        official, index_store = state.official, self._index_store
        if official is None or official.revision > 1:
            return False
        path = StatePaths(index_store.workspace.path).eod_file(official.index, official.day, LAST_KIND)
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
        actions = actions_ahead(formula, close, opening, proposal)
        # Openings are compared by `id`. Keeping the object stops Python from giving its id to another.
        contents = (state.official, id(opening), actions, proposal, opening)
        if name not in self._written and self._is_on_disk(state):
            self._written[name] = contents
        if self._written.get(name, ())[:-1] == contents[:-1]:
            return
        self._folder.write(name, close.day, day_files(formula, close, opening, actions, proposal))
        self._written[name] = contents


def _take_piece(steps: Iterator[None], failed: Callable[[Exception], None]) -> bool:
    """Gives whether steps may be left."""
    try:
        return len(list(paced(islice(steps, _PIECE)))) == _PIECE
    except Exception as error:  # whatever fails here, the ticks go on
        failed(error)
        return False
