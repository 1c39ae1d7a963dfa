"""Recorded closes as messages, and as rows for the level cache."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from tickdex.engine.live.dtypes import LEVEL, Rows, Status, to_scaled_int
from tickdex.engine.times import iso
from tickdex.publishers.messages import Listing, number
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.store.models import OfficialClose
from tickdex.store.record import RecordError
from tickdex.store.record_errors import DamagedRecord


def close_message(
    official: OfficialClose, states: Mapping[str, IndexState], simulated: bool = False
) -> dict[str, Any]:
    state = states.get(official.index)
    message = {
        "index": official.index,
        "date": official.day.isoformat(),
        "level": number(official.level),
        "revision": official.revision,
        "currency": state and state.rulebook.currency,
        "previous_close": number(official.previous),
        **dict(zip(("open", "high", "low"), map(number, official.span), strict=True)),
        "recorded": iso(official.recorded),
        "rulebook": official.rulebook,
        "fallbacks": official.fallbacks,
        "reason": official.reason,
    }
    return message | {"simulated": True} if simulated else message


def closed_levels(officials: Sequence[tuple[int, OfficialClose]], listings: Sequence[Listing]) -> Rows:
    """Each close comes with its index's place in `listings`."""
    rows = []
    for index, official in officials:
        levels = (official.level, *official.span, official.previous)
        whole = (to_scaled_int(level, listings[index].places) for level in levels)
        rows.append((index, Status.CLOSED, official.day.toordinal(), official.time, *whole, 0))
    return np.array(rows, LEVEL)


class RecordOutbox:
    """The closes that no broker has acknowledged. If the record fails, at worst one is sent late or twice."""

    def __init__(self, index_store: IndexStore, simulated: bool) -> None:
        self._index_store = index_store
        self._simulated = simulated

    async def waiting(self, limit: int) -> list[tuple[int, dict[str, Any]]]:
        return [(place, self.message(official)) for place, official in await self._queued(limit)]

    async def acknowledge(self, number: int) -> None:
        with suppress(RecordError):
            await asyncio.to_thread(self._index_store.record.acknowledge, number)

    def latest(self) -> Iterable[dict[str, Any]]:
        return (self.message(state.official) for state in self._index_store.states.values() if state.official)

    def message(self, official: OfficialClose) -> dict[str, Any]:
        return close_message(official, self._index_store.states, self._simulated)

    async def _queued(self, limit: int) -> list[tuple[int, OfficialClose]]:
        read = self._index_store.record.outbox
        try:
            # "Empty" is answered at once, or a close recorded meanwhile would be in `latest` and sent twice.
            # Rows are read in a thread: SQLite gives up the GIL for each, and the loop would wait for it.
            return read(1) and await asyncio.to_thread(read, limit)
        except DamagedRecord as error:
            self._index_store.damage = f"no close is announced: {error}"
        except RecordError:
            pass
        return []
