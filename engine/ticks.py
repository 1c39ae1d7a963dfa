"""Batches of ticks as columns, and the integer slots that identify instruments and FX pairs in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.id_column import IdColumn
from tickdex.engine.market import Market
from tickdex.engine.numbers import Floats, Ints

# No market quotes beyond these, and arithmetic on such a price would overflow.
LOWEST_PRICE, HIGHEST_PRICE = 1e-12, 1e12


class Unreadable(NamedTuple):
    """A tick that could not be decoded. `text` is the input, truncated for logging."""

    reason: Literal["malformed", "unknown_id", "bad_price", "bad_time", "filtered", "vendor_error"]
    text: str


ANY_SLOT = -1


class Cancellation(NamedTuple):
    """Withdraws a trade or, with `new_price`, corrects it. 0 stands for what the feed does not say.

    It names the trade by its id, or else by its time and price.
    """

    slot: int
    trade: int = 0
    time: int = 0
    price: float = 0.0
    new_price: float = 0.0
    new_trade: int = 0


@dataclass(frozen=True, slots=True)
class Ticks:
    """A batch in order of arrival. Prices are as sent (an FX quote's mid): the guards check them later."""

    slots: NDArray[np.int32]
    times: Ints
    prices: Floats
    unreadable: Sequence[Unreadable] = ()
    cancellations: Sequence[Cancellation] = ()  # they take effect after the batch's ticks
    trades: Ints | None = None  # a hash of each trade's id, or 0 where it has none
    messages: Ints | None = None  # changes where the next message begins. None: all came in one

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def size(self) -> int:
        """How much it holds, of any kind."""
        return len(self.slots) + len(self.unreadable) + len(self.cancellations)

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
        """Each batch stays a message, or several, of its own."""
        if len(batches) <= 1:
            return batches[0] if batches else cls.of((), (), ())
        sizes = [len(batch.slots) for batch in batches]
        messages = np.repeat(np.arange(len(sizes)), sizes)
        if (inner := _joined([batch.messages for batch in batches], sizes)) is not None:
            messages += np.cumsum(np.diff(inner, prepend=0) != 0)
        return cls(
            np.concatenate([batch.slots for batch in batches]),
            np.concatenate([batch.times for batch in batches]),
            np.concatenate([batch.prices for batch in batches]),
            [tick for batch in batches for tick in batch.unreadable],
            [each for batch in batches for each in batch.cancellations],
            _joined([batch.trades for batch in batches], sizes),
            messages,
        )

    def take(self, rows: slice | Ints | NDArray[np.bool_]) -> "Ticks":
        """These ticks, and nothing else."""
        trades = None if self.trades is None else self.trades[rows]
        messages = None if self.messages is None else self.messages[rows]
        return Ticks(self.slots[rows], self.times[rows], self.prices[rows], (), (), trades, messages)

    def keep(self, rows: slice | Ints | NDArray[np.bool_]) -> "Ticks":
        """These ticks, with the unreadable input and the cancellations."""
        return replace(self.take(rows), unreadable=self.unreadable, cancellations=self.cancellations)


def _joined(columns: Sequence[Ints | None], sizes: Sequence[int]) -> Ints | None:
    if all(column is None for column in columns):
        return None
    pairs = zip(columns, sizes, strict=True)
    return np.concatenate([np.zeros(size, np.int64) if column is None else column for column, size in pairs])


def trade_number(name: object) -> int:
    """A trade's id as the number that ticks carry, the same in every process. 0 for no id."""
    if not isinstance(name, str | int) or name == "":
        return 0
    digest = blake2b(str(name).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True) | 1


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
        self._by_number = np.full(1, -1, np.int32)  # a cache of the same. The last is for any higher number

    def __len__(self) -> int:
        return len(self.names)

    def slot(self, name: str) -> int:
        """The slot of an id, allocated if it has none. Feeds accept an id only after `learn` registers it."""
        if name not in self._allocated:
            self._allocated[name] = len(self.names)
            self.names.append(name)
        return self._allocated[name]

    def slots_of(self, names: Sequence[str]) -> NDArray[np.int32]:
        ids = IdColumn.of(names)
        slots = self._by_number.take(ids.numbers, mode="clip")
        if len(unseen := (slots < 0).nonzero()[0]):
            numbers = ids.numbers[unseen]
            if (short := int(numbers.max()) + 2 - len(self._by_number)) > 0:
                self._by_number = np.pad(self._by_number, (0, short + len(self)), constant_values=-1)
            slots[unseen] = self._by_number[numbers] = list(map(self.slot, IdColumn(numbers)))
        return slots

    def learn(self, market: Market, underlyings: Sequence[str] = ()) -> None:
        """Register the tables' instruments, aliases and pairs as the ids that ticks may use."""
        pairs = {pair: self.slot(pair) for pair in market.fx.series.ids}
        slots = {f"{pair[:3]}/{pair[3:]}": slot for pair, slot in pairs.items()}
        for instrument in market.instruments.values():
            slots.update(dict.fromkeys(instrument.aliases, self.slot(instrument.id)))
        slots |= {name: self.slot(name) for name in (*market.instruments, *underlyings)} | pairs
        currencies = {
            slots[name]: one.currency
            for name, one in market.instruments.items()
            if name not in market.actions.new_currencies
        }
        if currencies != self.currencies:  # a new object makes each feed rebuild its tables
            self.currencies = currencies
        if slots != self.slots:
            self.slots, self.pairs = slots, frozenset(pairs.values())
            self.version += 1
