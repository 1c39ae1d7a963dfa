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
        for session in ended:
            bridge = self._bridges.pop(session.venue.name, None)
            if bridge and bridge.session is session:
                batches.append(bridge.ticks(bridge.live, session.closes, session.close[bridge.live]))
        return Ticks.join(batches)

    def step(self, sessions: Iterable[VenueDay], now: int, count: int) -> Ticks:
        """`count` ticks across the open venues, plus one per instrument of a venue that just opened."""
        trading = [session for session in sessions if session.opens <= now and session.venue.name != BONDS]
        common, batches, bridges = self._random.normal(), [], []
        for session in trading:
            old = self._bridges.get(session.venue.name)
            fits = old and old.session is session and old.version == self._symbols.version
            bridge = self._bridges[session.venue.name] = old if old and fits else self._bridge(session, old)
            bridge.move(now, correlated(session.venue, common, self._random.normal(size=len(session.start))))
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

    def _bridge(self, session: VenueDay, old: "_Bridge | None") -> "_Bridge":
        bridge = _Bridge(session, self._symbols)
        if old and old.session.day == session.day:  # the tables were reloaded during the day
            bridge.done = old.done
            bridge.noise = np.nan_to_num(aligned(old.noise, old.session.venue, session.venue))
        return bridge


class _Bridge:
    """A log price is the straight line from start to close, plus noise that is 0 at both ends."""

    def __init__(self, session: VenueDay, symbols: Symbols) -> None:
        self.session = session
        self.version = symbols.version
        self.done = 0.0  # the fraction of the day's variance that has elapsed
        self.noise: Floats = np.zeros(len(session.start))
        self._now = 0
        self._slots = np.array([symbols.slots.get(name, -1) for name in session.venue.ids], np.int32)
        self.live: Ints = np.flatnonzero(session.trading & (self._slots >= 0))

    def move(self, now: int, shocks: Floats) -> None:
        session = self.session
        begins = session.opens - (0 if session.venue.name == FX else _OVERNIGHT)
        done = max(self.done, (now - begins) / (session.closes - begins))
        left = (1 - done) / (1 - self.done)
        self.noise = (
            self.noise * left + session.venue.volatility * ((done - self.done) * left) ** 0.5 * shocks
        )
        self.done, self._now = done, now

    def quotes(self, places: Ints) -> Ticks:
        start, close = self.session.start[places], self.session.close[places]
        prices = start * (close / start) ** self.done * np.exp(self.noise[places])
        return self.ticks(places, self._now, self.session.venue.rounded(prices))

    def ticks(self, places: Ints, time: int, prices: Floats) -> Ticks:
        return Ticks(self._slots[places], np.full(len(places), time, np.int64), prices)
