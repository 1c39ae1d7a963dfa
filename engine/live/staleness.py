"""Which indices are stale: those whose members are all silent, of the markets that are open now."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tickdex.engine.jit import compiled
from tickdex.engine.live.dtypes import Rows
from tickdex.engine.live.session import NO_SLOT, IndexSession, all_members
from tickdex.engine.numbers import Flags, Ints
from tickdex.engine.times import NEVER, SECOND

# A market with fewer members than this may well be silent without any fault.
_TELLING_MEMBERS = 5


class Staleness:
    """Indices go by their place in `sessions`. `heard` is the tick filter's, by slot."""

    def __init__(self, sessions: Sequence[IndexSession], after: int) -> None:
        self.stale: Flags = np.zeros(len(sessions), np.bool_)
        self.next_check = -NEVER
        self._after = after
        holders = defaultdict(list)
        for number, session in enumerate(sessions):
            for market in session.markets:
                holders[market].append(number)
        self._markets = list(holders)
        self._indices_by_market = {market: np.array(numbers) for market, numbers in holders.items()}
        self._members, self._firsts = self._flatten(sessions)
        self._hours = np.array([(session.opens, session.closes) for session in sessions], np.int64).reshape(
            -1, 2
        )
        edges = {edge for market in self._markets for span in market.spans for edge in span}
        self._edges = np.array(
            sorted({*edges, *self._hours[:, 0], *(self._hours[:, 1] + 1), NEVER}), np.int64
        )
        self._next_edge = -NEVER
        self._open_since = np.zeros(len(self._markets), np.int64)
        self._deadlines = np.full(len(sessions), -NEVER)
        self._silent = self.stale.copy()  # stale by its own members, not through an input
        self._any_silent = False
        self._awaited: Flags = np.zeros(int(self._members["slot"].max(initial=0)) + 2, np.bool_)
        numbers = {session.rulebook.id: number for number, session in enumerate(sessions)}
        self._inputs = [
            (number, [numbers[name] for name in session.inputs if name in numbers])
            for number, session in enumerate(sessions)
            if session.inputs
        ]
        held = np.zeros((len(self._markets), len(self._awaited)), np.bool_)
        held[self._members["market"], self._members["slot"]] = True  # NO_SLOT is the last
        self._slots_by_market = [np.flatnonzero(slots[:-1]) for slots in held]

    @classmethod
    def warm_up(cls) -> None:
        (empty := cls((), 1)).check(np.zeros(1, np.int64), 0, 0)
        _mark_slots(empty.stale, empty._firsts, empty._members, empty._awaited)

    def awaits(self, slots: Any) -> bool:
        """Whether a tick of one of these slots may end some index's staleness."""
        return self._any_silent and bool(self._awaited.take(slots, mode="clip").any())

    def check(self, heard: Ints, start: int, now: int) -> bool:
        """Update `stale`, and say whether it has changed. Silence before `start` does not count."""
        if now >= self._next_edge:
            self._open_since[:] = [
                next((opens for opens, closes in market.spans if opens <= now < closes), NEVER)
                for market in self._markets
            ]
            self._deadlines[:] = -NEVER
            self._next_edge = int(self._edges[self._edges.searchsorted(now, "right")])
        indices = (self._firsts, self._hours, self._deadlines)
        _renew_deadlines(indices, self._members, self._open_since, heard.copy(), start, now, self._after)
        silent = self._deadlines <= now
        # On whole seconds, so that many quiet indices do not each bring a check of their own.
        deadline = int(self._deadlines[~silent].min(initial=NEVER))
        self.next_check = min(self._next_edge, deadline + -deadline % min(SECOND, self._after))
        if np.array_equal(silent, self._silent):
            return False
        self._silent, self._any_silent, self.stale = silent, bool(silent.any()), silent.copy()
        for number, inputs in self._inputs:
            self.stale[number] |= self.stale[inputs].any()
        self._awaited[:] = False
        _mark_slots(silent, self._firsts, self._members, self._awaited)
        self._awaited[-1] = False  # stands for every slot in no index
        return True

    def silent_markets(self, heard: Ints, start: int, now: int) -> Iterator[str]:
        """Open markets that are silent, in an index that its other markets keep from being stale."""
        running = ~self.stale & (self._hours[:, 0] <= now - self._after) & (now <= self._hours[:, 1])
        for number, (market, slots) in enumerate(zip(self._markets, self._slots_by_market, strict=True)):
            if market.name and len(slots) >= _TELLING_MEMBERS:
                since = max(start, int(self._open_since[number]), int(heard[slots].max()))
                if since <= now - self._after and running[self._indices_by_market[market]].any():
                    yield market.name

    def _flatten(self, sessions: Sequence[IndexSession]) -> tuple[Rows, Ints]:
        """All members, with their markets numbered alike, and where each index's begin."""
        numbers = {market: number for number, market in enumerate(self._markets)}
        members, owners = all_members(sessions)
        sizes = np.array([len(session.members) for session in sessions], np.int64)
        renumbered = np.array(
            [numbers[market] for session in sessions for market in session.markets], np.int64
        )
        offsets = np.cumsum([0, *(len(session.markets) for session in sessions)])[:-1]
        members["market"] = renumbered[offsets[owners] + members["market"]]
        return members, np.concatenate([[0], np.cumsum(sizes)])


@compiled
def _renew_deadlines(
    indices: Any, members: Rows, open_since: Ints, heard: Ints, start: int, now: int, after: int
) -> None:
    """For each index whose deadline has passed: the time until which it is sure not to be stale."""
    firsts, hours, deadlines = indices
    for number in range(len(deadlines)):
        if deadlines[number] > now:
            continue
        opened, latest = NEVER, max(start, hours[number, 0])
        in_hours = hours[number, 0] <= now <= hours[number, 1]
        for row in range(firsts[number], firsts[number + 1] if in_hours else 0):
            member = members[row]
            if member.slot != NO_SLOT and open_since[member.market] != NEVER and now < member.until:
                opened, latest = min(opened, open_since[member.market]), max(latest, heard[member.slot])
        deadlines[number] = max(opened, latest) + after if opened != NEVER else NEVER


@compiled
def _mark_slots(chosen: Flags, firsts: Ints, members: Rows, slots: Flags) -> None:
    """Those of the chosen indices' members."""
    for number in range(len(chosen)):
        for row in range(firsts[number], firsts[number + 1] if chosen[number] else 0):
            slots[members[row].slot] = True
