"""JSON ticks in the standard form: an object, an array of them, or JSON Lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.feeds.decoding.json_split import LARGEST_MESSAGE, MOST_DAMAGE, next_piece
from tickdex.feeds.decoding.records import Reason, excerpt, judge_record

_INITIAL_CAPACITY = 4096  # initial size of the buffers, in ticks
# Below this many bytes, decoding in Python is faster than loading a compiled scanner.
WORTH_COMPILING = 2**18


class Fault(NamedTuple):
    """A span of the input that could not be decoded as a tick."""

    reason: Reason
    start: int
    end: int


class Decoder:
    """Decodes with the compiled scanner, and falls back to Python where that stops. Use one per thread."""

    def __init__(self, symbols: Symbols, *, compiled: bool = True) -> None:
        self._symbols = symbols
        self._version = -1
        self._scan: Callable[..., tuple[int, int, int]] | None = None
        self._compiled = compiled
        self._table = np.empty((0, 2), np.int64)
        self._unknown_spans = np.empty((1024, 2), np.int64)
        self._slots = np.empty(_INITIAL_CAPACITY, np.int32)
        self._times = np.empty(_INITIAL_CAPACITY, np.int64)
        self._prices = np.empty(_INITIAL_CAPACITY, np.float64)

    def decode(self, payload: bytes) -> Ticks:
        """The ticks of one message. What cannot be read is listed in `unreadable`; this never raises."""
        if len(payload) > LARGEST_MESSAGE:
            return refusal(f"over {LARGEST_MESSAGE >> 20} MiB: ", payload)
        ticks, faults, reached = self.read(bytes(payload), len(payload))
        if not faults and (len(ticks.slots) or b"".join(payload.split()) == b"[]"):
            return ticks
        if reached < len(payload) or not faults:
            faults.append(Fault("malformed", reached if faults else 0, len(payload)))
        unreadable = [Unreadable(reason, excerpt(payload[start:end])) for reason, start, end in faults]
        return Ticks(ticks.slots, ticks.times, ticks.prices, unreadable)

    def read(self, data: bytes, stop: int) -> tuple[Ticks, list[Fault], int]:
        """The ticks and faults that begin before `stop`, and the position reached.

        The position is short of `stop` only if decoding gave up after `MOST_DAMAGE` malformed pieces.
        """
        if self._version != self._symbols.version:
            self._rebuild_id_table()
        faults: list[Fault] = []
        position = count = damage = 0
        while position < stop and damage < MOST_DAMAGE:
            self._grow_buffers(count)
            if self._scan:
                columns = (self._slots, self._times, self._prices)
                position, count, unknown = self._scan(
                    data, position, stop, self._table, *columns, count, self._unknown_spans
                )
                if unknown:
                    faults += [Fault("unknown_id", *span) for span in self._unknown_spans[:unknown].tolist()]
                if position >= stop or count == len(self._slots) or unknown == len(self._unknown_spans):
                    continue
            piece = next_piece(data, position)
            if piece is None or piece.start >= stop:
                position = stop if piece is None else piece.start
                break
            position = piece.end
            verdict = judge_record(self._symbols, piece.value)
            if isinstance(verdict, str):
                faults.append(Fault(verdict, piece.start, piece.end))
                damage += verdict == "malformed"
            else:
                self._slots[count], self._times[count], self._prices[count] = verdict
                count += 1
        ticks = Ticks(self._slots[:count].copy(), self._times[:count].copy(), self._prices[:count].copy())
        return ticks, faults, position

    def _rebuild_id_table(self) -> None:
        self._version = self._symbols.version
        if self._compiled:
            from tickdex.feeds.decoding import scanner, text_table  # numba takes a while to import

            self._table = text_table.id_table(self._symbols.slots, self._symbols.pairs)
            self._scan = scanner.scan

    def _grow_buffers(self, count: int) -> None:
        if count == len(self._slots):
            self._slots = np.resize(self._slots, 2 * count)
            self._times = np.resize(self._times, 2 * count)
            self._prices = np.resize(self._prices, 2 * count)


def refusal(why: str, payload: bytes) -> Ticks:
    return Ticks.of((), (), (), [Unreadable("malformed", why + excerpt(payload))])


def warm_up() -> None:
    """Compile the scanner, or load it from its cache, so that the first tick does not wait for it."""
    Decoder(Symbols()).decode(b"[]")
