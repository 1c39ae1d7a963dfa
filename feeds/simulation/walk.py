"""Simulated ticks: a Brownian bridge from each day's start price to its close, sampled at any time."""

from collections.abc import Iterable, Sequence

import numpy as np

from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import HOUR
from tickdex.feeds.simulation.venue_days import VenueDay, aligned, correlated
from tickdex.feeds.simulation.venues import BONDS, FX

# The overnight gap has the variance of this much trading time.
_OVERNIGHT = HOUR


class Walk:
    def __init__(self, symbols: Symbols, seed: int) -> None:
        self._symbols = symbols
        self._random = np.random.default_rng(seed)
        self._bridges: dict[str, _Bridge] = {}

    def closing(self, ended: Iterable[VenueDay]) -> Ticks:
        """A final tick at the official close, for each venue day that was producing ticks and has ended."""
        batches = []
        for venue_day in ended:
            bridge = self._bridges.pop(venue_day.venue.name, None)
            if bridge and bridge.venue_day is venue_day:
                batches.append(bridge.ticks(bridge.live, venue_day.closes, venue_day.close[bridge.live]))
        return Ticks.join(batches)

    def step(self, venue_days: Iterable[VenueDay], now: int, count: int) -> Ticks:
        """`count` ticks across the open venues, plus one per instrument of a venue that just opened."""
        trading = [
            venue_day for venue_day in venue_days if venue_day.opens <= now and venue_day.venue.name != BONDS
        ]
        common, batches, bridges = self._random.normal(), [], []
        for venue_day in trading:
            old = self._bridges.get(venue_day.venue.name)
            fits = old and old.venue_day is venue_day and old.version == self._symbols.version
            bridge = self._bridges[venue_day.venue.name] = (
                old if old and fits else self._bridge(venue_day, old)
            )
            bridge.move(
                now, correlated(venue_day.venue, common, self._random.normal(size=len(venue_day.start)))
            )
            if old is None:
                batches.append(bridge.quotes(bridge.live))
            if len(bridge.live):
                bridges.append(bridge)
        return Ticks.join(batches + self._sample(bridges, count))

    def _sample(self, bridges: Sequence["_Bridge"], count: int) -> list[Ticks]:
        sizes = np.array([len(bridge.live) for bridge in bridges])
        counts = self._random.multinomial(count, sizes / sizes.sum()) if bridges else ()
        return [
            bridge.quotes(self._random.choice(bridge.live, share))
            for bridge, share in zip(bridges, counts, strict=True)
        ]

    def _bridge(self, venue_day: VenueDay, old: "_Bridge | None") -> "_Bridge":
        bridge = _Bridge(venue_day, self._symbols)
        if old and old.venue_day.day == venue_day.day:  # the tables were reloaded during the day
            bridge.done = old.done
            bridge.noise = np.nan_to_num(aligned(old.noise, old.venue_day.venue, venue_day.venue))
        return bridge


class _Bridge:
    """A log price is the straight line from start to close, plus noise that is 0 at both ends."""

    def __init__(self, venue_day: VenueDay, symbols: Symbols) -> None:
        self.venue_day = venue_day
        self.version = symbols.version
        self.done = 0.0  # the fraction of the day's variance that has elapsed
        self.noise: Floats = np.zeros(len(venue_day.start))
        self._now = 0
        self._slots = np.array([symbols.slots.get(name, -1) for name in venue_day.venue.ids], np.int32)
        self.live: Ints = np.flatnonzero(venue_day.trading & (self._slots >= 0))

    def move(self, now: int, shocks: Floats) -> None:
        venue_day = self.venue_day
        begins = venue_day.opens - (0 if venue_day.venue.name == FX else _OVERNIGHT)
        done = max(self.done, (now - begins) / (venue_day.closes - begins))
        left = (1 - done) / (1 - self.done)
        self.noise = (
            self.noise * left + venue_day.venue.volatility * ((done - self.done) * left) ** 0.5 * shocks
        )
        self.done, self._now = done, now

    def quotes(self, places: Ints) -> Ticks:
        start, close = self.venue_day.start[places], self.venue_day.close[places]
        prices = start * (close / start) ** self.done * np.exp(self.noise[places])
        return self.ticks(places, self._now, self.venue_day.venue.rounded(prices))

    def ticks(self, places: Ints, time: int, prices: Floats) -> Ticks:
        return Ticks(self._slots[places], np.full(len(places), time, np.int64), prices)
