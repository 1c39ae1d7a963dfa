"""The feed of type "simulated"."""

import asyncio
from dataclasses import replace
from time import monotonic, time_ns
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Meta

from tickdex.engine.ticks import Ticks
from tickdex.feeds.simulation.delivery import deliver
from tickdex.feeds.simulation.simulation import Simulation
from tickdex.feeds.simulation.venue_days import VenueDay
from tickdex.feeds.simulation.walk import Walk
from tickdex.feeds.sources.link import FeedSettings

if TYPE_CHECKING:
    from tickdex.feeds.sources.link import Link

_STEP = 0.05  # seconds between batches
# After a delay, the feed catches up on at most this many seconds of ticks, and skips the rest.
_MAX_CATCH_UP = 1.0


class SimulatedFeed(FeedSettings, frozen=True, kw_only=True):
    seed: Annotated[int, Meta(ge=0)] = 1
    # Ticks per real second, so that a faster service clock adds no load.
    rate: Annotated[float, Meta(gt=0, le=10_000_000)] = 200
    write_closes: bool = False

    async def run(self, link: "Link") -> None:
        simulation = Simulation(self.seed, catch_up=self.write_closes)
        walk, undelivered = Walk(link.context.symbols, self.seed), list[VenueDay]()

        def step(count: int) -> Ticks:
            now = link.context.clock.now()
            ended = simulation.advance(link.context.market(), now)
            if ended and self.write_closes:
                undelivered.extend(ended)
                _deliver(link, undelivered)
            ticks = Ticks.join([walk.closing(ended), walk.step(simulation.venue_days.values(), now, count)])
            # With ids, equal trades are no repeats, even while the clock stands.
            return replace(ticks, trades=time_ns() + np.arange(len(ticks)))

        link.connected()
        owed, last = 0.0, monotonic()
        while True:
            now = monotonic()
            owed, last = owed % 1 + self.rate * min(now - last, _MAX_CATCH_UP), now
            await link.emit(await asyncio.to_thread(step, int(owed)))
            await asyncio.sleep(max(0, last + _STEP - monotonic()))


def _deliver(link: "Link", venue_days: list[VenueDay]) -> None:
    """Write the closes.

    After a failure, ticks continue and the write is retried at the next venue's close.
    """
    try:
        deliver(link.context.workspace / "data", venue_days)
        venue_days.clear()
    except OSError as error:
        link.complain(f"the closes cannot be written to data/ ({error.strerror})")
