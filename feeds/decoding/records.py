"""Ticks from records that are already Python values."""

from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias
from unicodedata import normalize

from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.feeds.decoding.values import price_of, time_of

Reason: TypeAlias = Literal["malformed", "unknown_id", "bad_price", "bad_time", "filtered"]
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
    if isinstance(name, int) and not isinstance(name, bool) and abs(name) < 2**63:
        name = str(name)
    if not isinstance(name, str):
        return "malformed"
    slot = symbols.slots.get(name)
    if slot is None and (slot := symbols.slots.get(normalize("NFC", name.strip()))) is None:
        return "unknown_id"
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
    """Collects ticks and unreadable input into a batch."""

    def __init__(self) -> None:
        self._ticks: list[Tick] = []
        self._unreadable: list[Unreadable] = []

    def __len__(self) -> int:
        return len(self._ticks) + len(self._unreadable)

    def add(self, verdict: Tick | Reason, source: object, place: str = "") -> None:
        if isinstance(verdict, str):
            self._unreadable.append(Unreadable(verdict, place + excerpt(source)))
        else:
            self._ticks.append(verdict)

    def take(self) -> Ticks:
        """Return the batch so far, and start a new one."""
        ticks, unreadable = self._ticks, self._unreadable
        self._ticks, self._unreadable = [], []
        slots, times, prices = zip(*ticks, strict=True) if ticks else ((), (), ())
        return Ticks.of(slots, times, prices, unreadable)


def ticks_of(records: Iterable[Mapping[str, object]], symbols: Symbols) -> Ticks:
    """A batch from mappings with `id`, `time`, and `price` or `bid` and `ask`. A time may be a datetime."""
    batch = BatchBuilder()
    for record in records:
        batch.add(judge_record(symbols, record), record)
    return batch.take()
