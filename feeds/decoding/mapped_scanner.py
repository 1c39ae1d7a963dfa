"""Run the compiled scanner for one mapping: keep its tables up to date, and turn its output into batches."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
import orjson

from tickdex.engine.jit import specialised
from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.feeds.decoding.byte_scan import NO
from tickdex.feeds.decoding.json_outline import COLUMNS
from tickdex.feeds.decoding.mapped_scan import FILTERED, IN_MESSAGE, UNKNOWN_ID, Instruments, Memory, scan
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.records import Reason, excerpt, slot_of
from tickdex.feeds.decoding.scan_plan import MOST_FIELDS, ScanPlan, is_given
from tickdex.feeds.decoding.text_table import ABSENT, id_entry, id_table
from tickdex.feeds.decoding.trade_hash import BLOCK_WORDS

_REASONS: dict[int, Reason] = {FILTERED: "filtered", UNKNOWN_ID: "unknown_id"}
# The rows of working memory. A message with more values than that is left to Python.
_FEWEST_ROWS, _MOST_ROWS, _BYTES_PER_ROW = 2**10, 2**20, 4


class MappedScanner:
    """Creating one compiles the scanner, or loads it from its cache. Use one per thread."""

    def __init__(
        self,
        symbols: Symbols,
        mapping: TickMapping,
        plan: ScanPlan,
        now: Callable[[], int] | None,
        ids: Mapping[str, str],
    ) -> None:
        self._symbols, self._mapping, self._plan, self._now, self._ids = symbols, mapping, plan, now, ids
        self._id_is_given = is_given(mapping)
        # The tables are left to the first message, since another thread may be changing the ids until then.
        self._instruments = Instruments(id_table({}, frozenset()), np.zeros(0, np.int64))
        self._version, self._currencies = -1, symbols.currencies
        self._memory = _memory(_FEWEST_ROWS)
        self._loop = specialised(scan, b"", 0, False, 0, 0, 0, plan, self._instruments, self._memory)

    def forget_ids(self) -> None:
        self._version = -1

    def message(self, data: bytes, topic: str) -> Ticks | None:
        """The ticks of one message, or `None` if it is for Python."""
        _, messages, count, rejected = self._scan(data, 0, False, 1, topic)
        return self._batch(data, count, rejected) if messages else None

    def lines(self, data: bytes, position: int, wanted: int, file: str, line: int) -> tuple[Ticks, int, int]:
        """Read a message a line, until there are `wanted` ticks and rejects or a line is for Python.

        Gives them, and the position and the line reached.
        """
        position, messages, count, rejected = self._scan(data, position, True, wanted, "")
        return self._batch(data, count, rejected, file, line), position, line + messages

    def _scan(
        self, data: bytes, position: int, by_line: bool, wanted: int, topic: str
    ) -> tuple[int, int, int, int]:
        symbols = self._symbols
        if self._version != symbols.version or self._currencies is not symbols.currencies:
            self._rebuild_tables()
        rows = len(self._memory.slots)
        if len(data) > _BYTES_PER_ROW * rows and rows < _MOST_ROWS:
            self._memory = _memory(min(2 * len(data) // _BYTES_PER_ROW, _MOST_ROWS))
        entry = self._given_entry(topic) if self._id_is_given else IN_MESSAGE
        time = IN_MESSAGE if self._mapping.time != "$now" else self._now() if self._now else 0
        return self._loop(
            data, position, by_line, wanted, entry, time, self._plan, self._instruments, self._memory
        )

    def _given_entry(self, topic: str) -> int:
        name = topic if self._mapping.id == "$topic" else self._mapping.id[1:]
        slot = slot_of(self._symbols, self._ids.get(name, name))
        return ABSENT if isinstance(slot, str) else id_entry(slot, self._symbols.pairs)

    def _batch(self, data: bytes, count: int, rejected: int, file: str = "", line: int = 0) -> Ticks:
        memory, unreadable = self._memory, []
        for verdict, start, end, message in memory.rejects[:rejected].tolist() if rejected else ():
            place = f"{file}:{line + message}: " if line else ""
            unreadable.append(Unreadable(_REASONS[verdict], place + excerpt(orjson.loads(data[start:end]))))
        trades = None
        if self._mapping.trade_id and np.count_nonzero(memory.trades[:count]):
            trades = memory.trades[:count].copy()
        slots, times, prices = memory.slots[:count], memory.times[:count], memory.prices[:count]
        return Ticks(slots.copy(), times.copy(), prices.copy(), unreadable, (), trades)

    def _rebuild_tables(self) -> None:
        symbols = self._symbols
        self._version, self._currencies = symbols.version, symbols.currencies
        renamed = {name: slot_of(symbols, ours) for name, ours in dict(self._ids).items()}
        slots = {name: slot for name, slot in (symbols.slots | renamed).items() if not isinstance(slot, str)}
        words = np.zeros(len(symbols), np.int64)
        if self._mapping.currency:
            words[list(self._currencies)] = [_word(currency) for currency in self._currencies.values()]
        self._instruments = Instruments(id_table(slots, symbols.pairs), words)


@cache
def _word(currency: str) -> int:
    """A currency as the scanner compares it. One too long to be told by a word matches nothing."""
    text = currency.encode()
    return int.from_bytes(text, "little") if len(text) < 8 else NO


def _memory(rows: int) -> Memory:
    return Memory(
        found=np.full(MOST_FIELDS, NO, np.int64),
        block=np.empty(BLOCK_WORDS, np.uint64),
        outline=np.empty((rows, COLUMNS), np.int64),
        slots=np.empty(rows, np.int32),
        times=np.empty(rows, np.int64),
        prices=np.empty(rows, np.float64),
        trades=np.empty(rows, np.int64),
        rejects=np.empty((rows, 4), np.int64),
    )
