"""Ticks from records that are already Python values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias
from unicodedata import normalize

import numpy as np

from tickdex.engine.ticks import (
    HIGHEST_PRICE,
    LOWEST_PRICE,
    Cancellation,
    Symbols,
    Ticks,
    Unreadable,
    trade_number,
)
from tickdex.feeds.decoding.values import number_of, price_of, time_of

Reason: TypeAlias = Literal["malformed", "unknown_id", "bad_price", "bad_time", "filtered", "vendor_error"]
Tick: TypeAlias = tuple[int, int, float]  # slot, time, price


def excerpt(what: object, longest: int = 200) -> str:
    """The input on one line, truncated for logging."""
    try:
        text = what[: longest + 1].decode(errors="replace") if isinstance(what, bytes) else str(what)
    except (RecursionError, ValueError):
        text = "(too large to show)"
    if len(text) > longest:
        text = text[:longest] + "…"
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))


def slot_of(symbols: Symbols, name: object) -> int | Reason:
    if isinstance(name, int) and not isinstance(name, bool) and abs(name) < 2**63:
        name = str(name)
    if not isinstance(name, str):
        return "malformed"
    slot = symbols.slots.get(name)
    if slot is None and (slot := symbols.slots.get(normalize("NFC", name.strip()))) is None:
        return "unknown_id"
    return slot


def cancellation(slot: int, trade: object, time: int | None, price: object) -> Cancellation:
    return Cancellation(slot, trade_number(trade), time or 0, _sound_price(price))


def correction(
    slot: int, trade: object, time: int | None, price: object, new_trade: object
) -> Cancellation | Reason:
    """`price` is the new one."""
    if not (new_price := _sound_price(price)):
        return "bad_price"
    return Cancellation(slot, trade_number(trade), time or 0, 0.0, new_price, trade_number(new_trade))


def _sound_price(price: object) -> float:
    number = number_of(price) or 0.0
    return number if LOWEST_PRICE <= number <= HIGHEST_PRICE else 0.0


def parse_tick(
    symbols: Symbols,
    name: object,
    time: int | None,
    price: object,
    bid: object = None,
    ask: object = None,
    mids: bool = False,
) -> Tick | Reason:
    """A tick from its fields, or the reason for rejecting it.

    With `mids`, shares too are priced at the mid.
    """
    slot = slot_of(symbols, name)
    if isinstance(slot, str):
        return slot
    value = price_of(price, bid, ask, mids or slot in symbols.pairs)
    if value is None:
        return "bad_price"
    return "bad_time" if time is None else (slot, time, value)


def judge_record(symbols: Symbols, record: object) -> Tick | Reason:
    if not isinstance(record, dict | Mapping):
        return "malformed"
    get = record.get
    return parse_tick(symbols, get("id"), time_of(get("time")), get("price"), get("bid"), get("ask"))


class BatchBuilder:
    """Collects ticks, cancellations and unreadable input into a batch."""

    def __init__(self) -> None:
        self._clear()

    def __len__(self) -> int:
        return self._size

    def add(
        self, verdict: Tick | Cancellation | Reason, source: object, place: str = "", trade: object = None
    ) -> None:
        self._size += 1
        if isinstance(verdict, str):
            self._unreadable.append(Unreadable(verdict, place + excerpt(source)))
        elif isinstance(verdict, Cancellation):
            self._cancellations.append(verdict)
        else:
            if trade is not None:
                self._trades[len(self._ticks)] = trade_number(trade)
            self._ticks.append(verdict)

    def extend(self, ticks: Ticks) -> None:
        """Add what a scanner has decoded."""
        self._size += ticks.size
        self._unreadable += ticks.unreadable
        if len(ticks):
            if self._ticks:
                self._parts.append(self._take_added())
            self._parts.append(ticks.take(slice(None)))

    def take(self) -> Ticks:
        """Return the batch so far, and start a new one."""
        batch = self._take_added(self._unreadable)
        if self._parts:
            batch = replace(Ticks.join([*self._parts, batch]), messages=None)
        if self._cancellations:
            batch = replace(batch, cancellations=self._cancellations)
        self._clear()
        return batch

    def _take_added(self, unreadable: Sequence[Unreadable] = ()) -> Ticks:
        """The ticks that were added one by one, as columns."""
        slots, times, prices = zip(*self._ticks, strict=True) if self._ticks else ((), (), ())
        batch = Ticks.of(slots, times, prices, unreadable)
        if self._trades:
            trades = np.zeros(len(batch), np.int64)
            trades[list(self._trades)] = list(self._trades.values())
            batch = replace(batch, trades=trades)
        self._ticks.clear()
        self._trades.clear()
        return batch

    def _clear(self) -> None:
        self._size = 0
        self._parts: list[Ticks] = []  # they come before `_ticks`
        self._ticks: list[Tick] = []
        self._trades: dict[int, int] = {}  # by row
        self._cancellations: list[Cancellation] = []
        self._unreadable: list[Unreadable] = []


def ticks_of(records: Iterable[Mapping[str, object]], symbols: Symbols) -> Ticks:
    """A batch from mappings with `id`, `time`, and `price` or `bid` and `ask`. A time may be a datetime."""
    batch = BatchBuilder()
    for record in records:
        batch.add(judge_record(symbols, record), record)
    return batch.take()
