"""A tick filter that checks the instruments of all shards, so that every node holds the same ticks."""

import asyncio
import logging
import zlib
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.live.tick_filter import Limits, TickFilter
from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.service.cluster.jetstream import JetStream, Unavailable
from tickdex.service.cluster.wire import TickColumns, pack, unpack
from tickdex.service.workspace.settings import Shard

log = logging.getLogger(__name__)


class SharedTickFilter(TickFilter):
    """Each shard's leader stores in the KV bucket the prices that its indices start their days from."""

    def __init__(self, limits: Limits, jet: JetStream, symbols: Symbols, shard: Shard) -> None:
        super().__init__(limits)
        self._jet, self._symbols, self._shard = jet, symbols, shard
        self._carried: dict[int, Ticks] = {}  # by shard; a price's time is when trades start to count
        self._shared: Ticks | None = None
        self._revisions: dict[int, int] = {}

    @property
    def revision(self) -> int:
        """The revision of the prices that this node has stored. The others reread them when it rises."""
        return self._revisions.get(self._shard.number, 0)

    @property
    def shards_known(self) -> int:
        """The number of shards whose prices this filter has, including its own."""
        return len(self._carried)

    def expect(self, slots: NDArray[np.int32], prices: Floats, since: Ints) -> None:
        self._carried[self._shard.number] = _price_extremes(Ticks(slots, since, prices))
        self._merge()

    async def share(self) -> None:
        """Store this shard's prices, if they have changed."""
        own, key = self._carried.get(self._shard.number), self._key(self._shard.number)
        if own is None or own is self._shared:
            return
        data = await asyncio.to_thread(lambda: pack(zlib.compress(pack(TickColumns.of(own, self._symbols)))))
        if len(data) > self._jet.max_payload:
            log.warning("this shard has too many instruments for the others to guard them too")
            self._shared = own
            return
        with suppress(Unavailable):
            await self._jet.update(key, lambda old: data)
            stored = await self._jet.get(key)
            self._shared, self._revisions[self._shard.number] = own, stored.revision if stored else 0

    async def load_shard(self, shard: int, revision: int | None = None) -> None:
        """Load another shard's prices, unless this filter already has `revision`."""
        if shard == self._shard.number or (
            revision is not None and revision <= self._revisions.get(shard, 0)
        ):
            return
        if stored := await self._jet.get(self._key(shard)):
            columns = unpack(zlib.decompress(unpack(stored.data, bytes)), TickColumns)
            self._carried[shard], self._revisions[shard] = columns.ticks(self._symbols), stored.revision
            self._merge()

    def _merge(self) -> None:
        carried = Ticks.join([self._carried[shard] for shard in sorted(self._carried)])
        self.make_room(len(self._symbols))
        super().expect(carried.slots, carried.prices, carried.times)

    def _key(self, shard: int) -> str:
        return f"guards.{shard}of{self._shard.of}"


def _price_extremes(carried: Ticks) -> Ticks:
    """The lowest and highest price for each slot and time. The tick filter uses no others."""
    rows = carried.take(np.lexsort((carried.prices, carried.times, carried.slots)))
    edges = (np.diff(rows.slots, prepend=-1, append=-1) != 0) | (
        np.diff(rows.times, prepend=-1, append=-1) != 0
    )
    first, last = np.flatnonzero(edges[:-1]), np.flatnonzero(edges[1:])
    return rows.take(np.concatenate([first, last[rows.prices[first] != rows.prices[last]]]))
