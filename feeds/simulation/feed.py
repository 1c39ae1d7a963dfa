"""The feed of type "simulated"."""

import asyncio
from time import monotonic
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta

from tickdex.engine.ticks import Ticks
from tickdex.feeds.simulation.delivery import deliver
from tickdex.feeds.simulation.simulation import Simulation
from tickdex.feeds.simulation.walk import Walk
from tickdex.feeds.source import FeedContext
from tickdex.feeds.sources.base import FeedSettings

if TYPE_CHECKING:
    from tickdex.feeds.sources.link import Link

_STEP = 0.05  # seconds between batches
# A feed that was held up makes good this many seconds' worth of ticks, and forgoes the rest.
_LONGEST_ARREARS = 1.0


class SimulatedFeed(FeedSettings, frozen=True, kw_only=True):
    seed: Annotated[int, Meta(ge=0)] = 1
    # In real seconds, so that a faster clock costs no more.
    rate: Annotated[float, Meta(gt=0, le=10_000_000)] = 200
    write_closes: bool = False

    async def run(self, link: "Link") -> None:
        context = link.context
        # After a failed delivery, the tables say where to go on from.
        fresh = Simulation(self.seed, catch_up=self.write_closes)
        simulation = fresh if self.write_closes else link.memory.setdefault("simulation", fresh)
        walk = Walk(context.symbols, self.seed)
        link.connected()
        owed, last = 0.0, monotonic()
        while True:
            now = monotonic()
            owed, last = owed % 1 + self.rate * min(now - last, _LONGEST_ARREARS), now
            await link.emit(await asyncio.to_thread(self._step, context, simulation, walk, int(owed)))
            await asyncio.sleep(max(0, last + _STEP - monotonic()))

    def _step(self, context: FeedContext, simulation: Simulation, walk: Walk, count: int) -> Ticks:
        now = context.clock.now()
        ended = simulation.advance(context.market(), now)
        if self.write_closes:
            deliver(context.workspace / "data", ended)
        return Ticks.join([walk.closing(ended), walk.step(simulation.sessions.values(), now, count)])
