"""Make the live state follow the books: new sessions for the desk, new closes for the board."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from tickdex.engine.live.dtypes import Records, Status
from tickdex.engine.live.session import Session, Sessions
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.publishers.messages import Listing
from tickdex.service.closing.index_store import Keeper
from tickdex.service.closing.outbox import closed_levels
from tickdex.service.intraday.tick_processor import Desk
from tickdex.service.pacing import give_way, in_background, paced
from tickdex.service.workspace.loader import learn
from tickdex.store.models import Official

log = logging.getLogger(__name__)


class Handover:
    """All that can be is prepared in a thread, so that the ticks pause only for the switch itself."""

    def __init__(self, keeper: Keeper, desk: Desk) -> None:
        self.farewells: list[dict[str, Any]] = []  # last levels, for whoever sends them to take
        self._keeper = keeper
        self._desk = desk
        self._market: Market | None = None
        self._rulebooks: Mapping[str, Rulebook] = {}
        self._listings: list[Listing] = []
        self._sessions: list[Session] | None = None
        self._spent: list[Session] = []
        self._shown: dict[str, Official | None] = {}

    async def run(self) -> None:
        desk, board = self._desk, self._desk.board
        sessions, closed = await in_background(self._prepare)
        live = closed[:0]
        if sessions != self._sessions or self._listings is not board.listings:
            recovery = await desk.prepare(sessions)
            self._see_off()
            board.list_indices(self._listings)
            self._spent += self._sessions or ()
            live, self._sessions = desk.switch(recovery), sessions
        # A corrected close of yesterday must not interrupt an index that is ticking today.
        showing = desk.showing()
        board.post(closed[~showing[closed["index"]]])
        board.post(live)
        # An index that has lost its session in mid-day must not be left looking firm.
        stranded = (board.levels["seq"] > 0) & (board.levels["status"] != Status.CLOSED) & ~showing
        board.repeat(np.flatnonzero(stranded), desk.now, Status.CLOSED)

    async def let_go(self) -> None:
        """Of the sessions that were replaced: freeing thousands at once would hold up the ticks."""
        if spent := self._spent:
            self._spent = []
            await in_background(lambda: _empty(spent))

    def _see_off(self) -> None:
        """The broker would otherwise retain a live level of an index that is no more."""
        board, kept = self._desk.board, {listing.id for listing in self._listings}
        gone = board.levels[[number for name, number in board.numbers.items() if name not in kept]]
        for message in board.messages(gone[gone["seq"] > 0]):
            log.warning("%s has no rulebook any more, and is no longer calculated", message["index"])
            self.farewells.append(message | {"status": "closed", "seq": message["seq"] + 1})

    def _prepare(self) -> tuple[list[Session], Records]:
        workspace, accounts = self._keeper.workspace, self._keeper.accounts
        relisted = list(workspace.rulebooks.items()) != list(self._rulebooks.items())
        if relisted:
            self._listings = [
                Listing.of(rulebook, workspace.rulebooks) for rulebook in workspace.rulebooks.values()
            ]
        if relisted or workspace.market is not self._market:
            learn(self._desk.symbols, workspace.rulebooks, workspace.market)

        # A session that has not changed stays the same object, and so keeps its day so far.
        maker, sessions = Sessions(workspace.market, self._desk.symbols), []
        running = {session.rulebook.id: session for session in self._sessions or ()}
        for name, account in paced(accounts.items()):
            if account.opening and account.rulebook.is_intraday:
                old = running.get(name)
                if not (old and old.opening is account.opening and old.rulebook == account.rulebook):
                    old = maker.of(account.rulebook, account.opening, workspace.rulebooks)
                sessions.append(old)

        news = [
            (number, account.official)
            for number, (name, account) in enumerate(accounts.items())
            if account.official
            and (account.official != self._shown.get(name) or account.rulebook != self._rulebooks.get(name))
        ]
        self._market, self._rulebooks = workspace.market, workspace.rulebooks
        self._shown = {name: account.official for name, account in accounts.items()}
        return sessions, closed_levels(news, self._listings)


def _empty(sessions: list[Session]) -> None:
    while sessions:
        give_way()
        sessions.pop()
