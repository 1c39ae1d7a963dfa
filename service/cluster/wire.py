"""The values that nodes store in JetStream or send to each other. Each begins with a format number."""

from datetime import date
from typing import TypeVar

import msgspec
import numpy as np
from msgspec import Struct

from tickdex.engine.errors import TickdexError
from tickdex.engine.ticks import ANY_SLOT, Cancellation, Symbols, Ticks, Unreadable
from tickdex.store.models import Decision, StoredClose

_T = TypeVar("_T")

# Fields may be added, with defaults. Any other change needs a new format number.
FORMAT = 1

Key = tuple[str, date, int]  # of a close: index, day and revision


def pack(value: object) -> bytes:
    return bytes([FORMAT]) + msgspec.msgpack.encode(value)


def unpack(data: bytes, kind: type[_T]) -> _T:
    if data[:1] != bytes([FORMAT]):
        found = data[0] if data else 0
        raise TickdexError(f"the cluster uses format {found}, and this tickdex only {FORMAT}; upgrade it")
    return msgspec.msgpack.decode(memoryview(data)[1:], type=kind)


class TickColumns(Struct, omit_defaults=True):
    """Ticks with their instruments' names, because slot numbers differ from process to process."""

    names: list[str] = []
    places: bytes = b""  # each tick's position in `names`
    times: bytes = b""
    prices: bytes = b""
    unreadable: list[Unreadable] = []
    cancellations: list[tuple[str, Cancellation]] = []  # each after its instrument's name, if it has one
    trades: bytes = b""
    starts: bytes = b""  # a bit for each tick, set where a message begins

    @classmethod
    def of(cls, ticks: Ticks, symbols: Symbols) -> "TickColumns":
        slots, places = np.unique(ticks.slots, return_inverse=True)
        return cls(
            [symbols.names[slot] for slot in slots.tolist()],
            places.astype("<i4").tobytes(),
            ticks.times.astype("<i8", copy=False).tobytes(),
            ticks.prices.astype("<f8", copy=False).tobytes(),
            [Unreadable(why, text.encode(errors="replace").decode()) for why, text in ticks.unreadable],
            [
                ("" if each.slot == ANY_SLOT else symbols.names[each.slot], each)
                for each in ticks.cancellations
            ],
            b"" if ticks.trades is None else ticks.trades.astype("<i8", copy=False).tobytes(),
            b"" if ticks.messages is None else np.packbits(np.diff(ticks.messages, prepend=0) != 0).tobytes(),
        )

    def ticks(self, symbols: Symbols) -> Ticks:
        slots = np.array([symbols.slot(name) for name in self.names], np.int32)
        starts = (
            np.unpackbits(np.frombuffer(self.starts, np.uint8), count=len(self.times) // 8)
            if self.starts
            else None
        )
        return Ticks(
            slots[np.frombuffer(self.places, "<i4")],
            np.frombuffer(self.times, "<i8").astype(np.int64),
            np.frombuffer(self.prices, "<f8").astype(np.float64),
            self.unreadable,
            [each._replace(slot=symbols.slot(name)) if name else each for name, each in self.cancellations],
            np.frombuffer(self.trades, "<i8").astype(np.int64) if self.trades else None,
            None if starts is None else np.cumsum(starts, dtype=np.int64),
        )


class LogEntry(Struct, omit_defaults=True):
    """One entry of the log. Times strictly increase. An entry with only a time is a heartbeat."""

    time: int
    ticks: TickColumns | None = None
    heard: bool = False  # the ticks came from feeds that every node receives
    decision: Decision | None = None
    command: str = ""  # the id of the command that asked for the decision


class RecordEntry(Struct, omit_defaults=True):
    """One entry of the record stream."""

    entries: list[StoredClose] = []
    announce: list[Key] = []  # closes to be published
    announced: list[Key] = []  # closes that the broker has acknowledged
    decisions: list[Decision] = []
    block: int = 0  # no longer written: its numbers are far below those of any `seq_block`
    seq_block: int = 0  # the block of level `seq` numbers that the writer reserves


class ConfigDigest(Struct, frozen=True):
    """Hashes of a node's configuration. Nodes with the same digest calculate the same levels."""

    rulebooks: str = ""
    tables: str = ""
    settings: str = ""

    def differences(self, other: "ConfigDigest") -> list[str]:
        return [part for part in self.__struct_fields__ if getattr(self, part) != getattr(other, part)]


class LeaseValue(Struct, frozen=True):
    """The value of a lease."""

    node: str
    seconds: float  # 0: released
    digest: ConfigDigest
