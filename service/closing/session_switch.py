"""Bring the live state up to date with the index store: new sessions, and new closing levels."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from tickdex.engine.live.dtypes import Rows, Status
from tickdex.engine.live.session import NO_SLOT, IndexSession, SessionFactory
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.publishers.messages import Listing
from tickdex.service.closing.faults import as_input_error
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.outbox import closed_levels
from tickdex.service.closing.provisional import ProvisionalRolls
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.service.pacing import free_gradually, in_background, paced
from tickdex.store.models import OfficialClose


class SessionSwitcher:
    """All that can be is prepared in a thread, so that the ticks pause only for the switch itself."""

    def __init__(
        self, index_store: IndexStore, provisional: ProvisionalRolls, processor: TickProcessor
    ) -> None:
        self.final_levels: list[dict[str, Any]] = []  # of indices that were removed; the service sends them
        self.problems: Mapping[str, str] = {}  # of the indices that can have no session
        self._index_store = index_store
        self._provisional = provisional
        self._provisional_days: dict[str, date] = {}
        self._processor = processor
        self._market: Market | None = None
        self._rulebooks: Mapping[str, Rulebook] = {}
        self._listings: list[Listing] = []
        self._sessions: list[IndexSession] | None = None
        self._replaced: list[IndexSession] = []
        self._corrected: set[int] = set()  # slots that have lost a tick since their sessions were calculated
        self._shown: dict[str, OfficialClose | None] = {}

    async def run(self) -> None:
        processor, level_cache = self._processor, self._processor.level_cache
        self._corrected |= await processor.settle_cancellations()
        sessions, closed = await in_background(self._prepare)
        live = closed[:0]
        if sessions != self._sessions or self._listings is not level_cache.listings:
            rebuilt = await processor.prepare(sessions)
            if self._listings is not level_cache.listings:
                self._retire_removed()
                level_cache.list_indices(self._listings)
            self._replaced += self._sessions or ()
            live, self._sessions = processor.switch(rebuilt), sessions
        self._corrected = set()
        # A corrected close of yesterday must not interrupt an index that is ticking today.
        showing = processor.showing()
        level_cache.post(closed[~showing[closed["index"]]])
        level_cache.post(live)
        level_cache.show_staleness(processor.now)
        # An index that has lost its session in mid-day must not be left looking firm.
        stranded = (
            (level_cache.levels["seq"] > 0) & (level_cache.levels["status"] != Status.CLOSED) & ~showing
        )
        level_cache.repeat(np.flatnonzero(stranded), processor.now, Status.CLOSED)

    async def free_old_sessions(self) -> None:
        if replaced := self._replaced:
            self._replaced = []
            await in_background(lambda: free_gradually(replaced))

    def _retire_removed(self) -> None:
        """The broker would otherwise retain a live level of an index that has been removed."""
        level_cache, kept = self._processor.level_cache, {listing.id for listing in self._listings}
        gone = level_cache.levels[
            [number for name, number in level_cache.numbers.items() if name not in kept]
        ]
        for message in level_cache.messages(gone[gone["seq"] > 0]):
            self.final_levels.append(message | {"status": "closed", "seq": message["seq"] + 1})

    def _prepare(self) -> tuple[list[IndexSession], Rows]:
        workspace, states = self._index_store.workspace, self._index_store.states
        if workspace.rulebooks != self._rulebooks or workspace.market is not self._market:
            workspace.register_symbols(self._processor.symbols)
        sessions, provisional_days = self._current_sessions()
        if workspace.market.faults:  # members stay known to the feeds, even if their table cannot be read
            names = self._processor.symbols.names
            slots = {
                slot
                for s in sessions
                for slot in (*s.members["slot"].tolist(), *(x for r in s.rates for x in r.slots))
            }
            workspace.register_symbols(self._processor.symbols, (names[slot] for slot in slots - {NO_SLOT}))
        relisted = list(workspace.rulebooks.items()) != list(self._rulebooks.items())
        if relisted or provisional_days != self._provisional_days:
            rulebooks, graph = workspace.rulebooks, workspace.dependencies
            self._listings = [
                Listing.of(
                    rulebook, map(rulebooks.__getitem__, graph.ancestors(name)), provisional_days.get(name)
                )
                for name, rulebook in rulebooks.items()
            ]
        self._provisional_days = provisional_days
        changed = [
            (number, state.official)
            for number, (name, state) in enumerate(states.items())
            if state.official
            and (state.official != self._shown.get(name) or state.rulebook != self._rulebooks.get(name))
        ]
        self._market, self._rulebooks = workspace.market, workspace.rulebooks
        self._shown = {name: state.official for name, state in states.items()}
        return sessions, closed_levels(changed, self._listings)

    def _current_sessions(self) -> tuple[list[IndexSession], dict[str, date]]:
        """Also gives the day of each that is provisional, or stands on one that is."""
        workspace, sessions, problems = self._index_store.workspace, [], {}
        days: dict[str, date] = {}
        factory = SessionFactory(workspace.market, self._processor.symbols)
        running = {session.rulebook.id: session for session in self._sessions or ()}
        redone: set[str] = set()
        for name, state in paced(self._index_store.states.items()):
            opening, provisional = self._provisional.live_opening(state)
            if not (opening and state.rulebook.is_intraday):
                continue
            inputs = workspace.dependencies.inputs(name)
            if provisional or any(days.get(each) == opening.day for each in inputs):
                days[name] = opening.day
            # A session that has not changed stays the same object, and so keeps its day so far.
            session = running.get(name)
            same = session and session.opening is opening and session.rulebook == state.rulebook
            if not (session and same) or days.get(name) != self._provisional_days.get(name):
                try:
                    session = factory.of(state.rulebook, opening, workspace.rulebooks)
                except Exception as error:
                    problems[name] = str(as_input_error(name, error))
                    continue
            elif self._corrected and (not redone.isdisjoint(inputs) or _uses(session, self._corrected)):
                session = replace(session)
                redone.add(name)
            sessions.append(session)
        self.problems = problems
        return sessions, days


def _uses(session: IndexSession, slots: set[int]) -> bool:
    pairs = (slot for rate in session.rates for slot in rate.slots)
    return not (slots.isdisjoint(session.members["slot"].tolist()) and slots.isdisjoint(pairs))
