"""Batches of ticks as columns, and the integer slots that identify instruments and FX pairs in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.market import Market
from tickdex.engine.numbers import Floats, Ints


class Unreadable(NamedTuple):
    """A tick that could not be decoded. `text` is the input, truncated for logging."""

    reason: Literal["malformed", "unknown_id", "bad_price", "bad_time", "filtered"]
    text: str


@dataclass(frozen=True, slots=True)
class Ticks:
    """A batch in order of arrival. Prices are as sent (an FX quote's mid): the guards check them later."""

    slots: NDArray[np.int32]
    times: Ints
    prices: Floats
    unreadable: Sequence[Unreadable] = ()

    def __len__(self) -> int:
        return len(self.slots)

    @classmethod
    def of(
        cls,
        slots: Sequence[int],
        times: Sequence[int],
        prices: Sequence[float],
        bad: Sequence[Unreadable] = (),
    ) -> "Ticks":
        return cls(np.array(slots, np.int32), np.array(times, np.int64), np.array(prices, np.float64), bad)

    @classmethod
    def join(cls, batches: Sequence["Ticks"]) -> "Ticks":
        if len(batches) <= 1:
            return batches[0] if batches else cls.of((), (), ())
        return cls(
            np.concatenate([batch.slots for batch in batches]),
            np.concatenate([batch.times for batch in batches]),
            np.concatenate([batch.prices for batch in batches]),
            [tick for batch in batches for tick in batch.unreadable],
        )

    def take(self, rows: slice | Ints | NDArray[np.bool_]) -> "Ticks":
        return Ticks(self.slots[rows], self.times[rows], self.prices[rows])


class Symbols:
    """Slots by id or alias.

    A slot is never reused, so queued batches stay valid when the tables are reloaded.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.slots: dict[str, int] = {}
        self.pairs: frozenset[int] = frozenset()
        self.currencies: dict[int, str] = {}  # of instruments, for feeds whose ticks name theirs
        self.version = 0  # incremented when `slots` changes, so that copies can be refreshed
        self._allocated: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self.names)

    def slot(self, name: str) -> int:
        """The slot of an id, allocated if it has none. Feeds accept an id only after `learn` registers it."""
        if name not in self._allocated:
            self._allocated[name] = len(self.names)
            self.names.append(name)
        return self._allocated[name]

    def slots_of(self, names: Sequence[str]) -> list[int]:
        try:
            return list(map(self._allocated.__getitem__, names))
        except KeyError:
            return list(map(self.slot, names))

    def learn(self, market: Market, underlyings: Sequence[str] = ()) -> None:
        """Register the tables' instruments, aliases and pairs as the ids that ticks may use."""
        pairs = {pair: self.slot(pair) for pair in market.fx.series.ids}
        slots = {f"{pair[:3]}/{pair[3:]}": slot for pair, slot in pairs.items()}
        for instrument in market.instruments.values():
            slots.update(dict.fromkeys(instrument.aliases, self.slot(instrument.id)))
        slots |= {name: self.slot(name) for name in (*market.instruments, *underlyings)} | pairs
        self.currencies = {slots[name]: one.currency for name, one in market.instruments.items()}
        if slots != self.slots:
            self.slots, self.pairs = slots, frozenset(pairs.values())
            self.version += 1
