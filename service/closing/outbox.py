"""Recorded closes as messages, and as rows for the board."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from tickdex.engine.live.dtypes import LEVEL, Records, Status, units
from tickdex.engine.times import iso
from tickdex.publishers.messages import Listing, number
from tickdex.service.closing.index_store import Account, Keeper
from tickdex.store.models import Official
from tickdex.store.record import RecordError


def close_message(
    official: Official, accounts: Mapping[str, Account], simulated: bool = False
) -> dict[str, Any]:
    account = accounts.get(official.index)
    message = {
        "index": official.index,
        "date": official.day.isoformat(),
        "level": number(official.level),
        "revision": official.revision,
        "currency": account and account.rulebook.currency,
        "previous_close": number(official.previous),
        **dict(zip(("open", "high", "low"), map(number, official.span), strict=True)),
        "recorded": iso(official.recorded),
        "rulebook": official.rulebook,
        "fallbacks": official.fallbacks,
        "reason": official.reason,
    }
    return message | {"simulated": True} if simulated else message


def closed_levels(officials: Sequence[tuple[int, Official]], listings: Sequence[Listing]) -> Records:
    """Each close comes with its index's place in `listings`."""
    rows = []
    for index, official in officials:
        levels = (official.level, *official.span, official.previous)
        whole = (units(level, listings[index].places) for level in levels)
        rows.append((index, Status.CLOSED, official.day.toordinal(), official.time, *whole, 0))
    return np.array(rows, LEVEL)


class RecordOutbox:
    """A record that cannot be read or written costs at worst a close sent late, or twice."""

    def __init__(self, keeper: Keeper, simulated: bool) -> None:
        self._keeper = keeper
        self._simulated = simulated

    async def waiting(self, limit: int) -> list[tuple[int, dict[str, Any]]]:
        with suppress(RecordError):
            return [(place, self.message(official)) for place, official in self._keeper.record.outbox(limit)]
        return []

    async def acknowledge(self, number: int) -> None:
        with suppress(RecordError):
            await asyncio.to_thread(self._keeper.record.acknowledge, number)

    def latest(self) -> Iterable[dict[str, Any]]:
        return (
            self.message(account.official) for account in self._keeper.accounts.values() if account.official
        )

    def message(self, official: Official) -> dict[str, Any]:
        return close_message(official, self._keeper.accounts, self._simulated)
