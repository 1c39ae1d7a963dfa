"""Decode a vendor's messages by a mapping: with the compiled scanner, and in Python where that declines."""

import re
from collections.abc import Callable, Generator, Iterator, Mapping
from threading import Thread
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from tickdex.engine.fx import major
from tickdex.engine.ticks import Cancellation, Symbols, Ticks
from tickdex.feeds.decoding.decoder import WORTH_COMPILING, refusal
from tickdex.feeds.decoding.json_split import BOM, LARGEST_MESSAGE, MOST_DAMAGE, next_piece, parsed
from tickdex.feeds.decoding.mapping import (
    Conditions,
    TickMapping,
    completed,
    is_by_position,
    is_in_parts,
    origin_of,
    unit_of,
)
from tickdex.feeds.decoding.records import (
    BatchBuilder,
    Reason,
    Tick,
    cancellation,
    correction,
    parse_tick,
    slot_of,
)
from tickdex.feeds.decoding.values import time_of

if TYPE_CHECKING:
    from tickdex.feeds.decoding.mapped_scanner import MappedScanner

_LINE = re.compile(rb"[^\r\n]*+\r?\n?")


class MappedDecoder:
    """Decodes a vendor's messages. `ids` gives our id for a vendor's name, where they differ."""

    def __init__(
        self,
        symbols: Symbols,
        mapping: TickMapping,
        now: Callable[[], int] | None = None,
        ids: Mapping[str, str] | None = None,
    ) -> None:
        self._symbols, self._mapping, self._now = symbols, completed(mapping), now
        self._ids = {} if ids is None else ids
        self._zone = ZoneInfo(mapping.timezone) if mapping.timezone else None
        self._unit, self._origin = unit_of(mapping), origin_of(mapping)
        self._message: object = None
        self._topic = self._key = ""
        self._scanner: MappedScanner | None = None
        self._bytes_until_compiling = WORTH_COMPILING

    def compile(self) -> None:
        """Use the compiled scanner from now on, if it can follow the mapping. No result changes."""
        from tickdex.feeds.decoding.mapped_scanner import MappedScanner  # numba takes a while to import
        from tickdex.feeds.decoding.scan_plan import plan_of

        self._bytes_until_compiling = 0
        if plan := plan_of(self._mapping):
            self._scanner = MappedScanner(self._symbols, self._mapping, plan, self._now, self._ids)

    def forget_ids(self) -> None:
        """Call this when `ids` has changed."""
        if self._scanner:
            self._scanner.forget_ids()

    def decode(self, payload: bytes, topic: str = "") -> Ticks:
        """The ticks of one message; this never raises. `topic` is what "$topic" stands for."""
        if len(payload) > LARGEST_MESSAGE:
            return refusal(f"over {LARGEST_MESSAGE >> 20} MiB: ", payload)
        if self._scanner:
            if (ticks := self._scanner.message(bytes(payload), topic)) is not None:
                return ticks
        elif self._bytes_until_compiling > 0:
            self._bytes_until_compiling -= len(payload)
            if self._bytes_until_compiling <= 0:
                # The first time this takes seconds, which a live feed cannot wait. Python decodes meanwhile.
                Thread(target=self.compile, name="compile scanner").start()
        batch = BatchBuilder()
        self.gather(batch, payload, topic=topic)
        return batch.take()

    def gather_lines(
        self, batch: BatchBuilder, text: bytes, file: str, line: int, size: int
    ) -> Generator[Ticks, None, int]:
        """Add each line's message, and yield the batch when it reaches `size`. Returns the next `line`."""
        position = 0
        while position < len(text):
            if self._scanner:
                ticks, position, line = self._scanner.lines(text, position, size - len(batch), file, line)
                batch.extend(ticks)
            if len(batch) < size and (found := _LINE.match(text, position)) and (message := found[0]):
                if message.strip():
                    self.gather(batch, message, f"{file}:{line}: ")
                position, line = position + len(message), line + 1
            if len(batch) >= size:
                yield batch.take()
        return line

    def gather(self, batch: BatchBuilder, text: bytes, place: str = "", topic: str = "") -> None:
        self._topic = topic
        for message, source in _messages(text.removeprefix(BOM)):
            if message is None:
                batch.add("malformed", source, place)
            elif isinstance(message, list) and is_in_parts(self._mapping):
                for part in message:
                    self.gather_message(batch, part, place)
            else:
                self.gather_message(batch, message, place)

    def gather_message(self, batch: BatchBuilder, message: object, place: str = "") -> None:
        mapping, self._message = self._mapping, message
        if self._any(mapping.ignore, message):
            return
        if self._any(mapping.error, message):
            batch.add("vendor_error", message, place)
            return
        found = _follow(message, mapping.ticks) if mapping.ticks else message
        if found is None:
            batch.add("malformed", message, place)
            return
        for key, record in self._records(found):
            self._key = key
            if record is message or not self._any(mapping.ignore, record):
                trade = self._field(record, mapping.trade_id) if mapping.trade_id else None
                batch.add(self._parse_record(record, trade), {key: record} if key else record, place, trade)

    def _records(self, found: object) -> list[tuple[str, object]]:
        if isinstance(found, dict) and self._mapping.id == "$key":
            return list(found.items())
        if isinstance(found, list) and (
            not is_by_position(self._mapping) or all(isinstance(item, list) for item in found)
        ):
            return [("", record) for record in found]
        return [("", found)]

    def _parse_record(self, record: object, trade: object) -> Tick | Cancellation | Reason:
        mapping, field = self._mapping, self._field
        if self._any(mapping.error, record):
            return "vendor_error"
        name = field(record, mapping.id)
        if isinstance(name, str | int):
            name = self._ids.get(str(name), name)
        if mapping.time == "$now":
            time = self._now() if self._now else None
        else:
            time = time_of(field(record, mapping.time), self._unit, self._zone, self._origin)
        # Before the filters, which are about trades: one that was filtered is simply not found.
        if (cancels := self._any(mapping.cancel, record)) or self._any(mapping.correct, record):
            slot, paths = slot_of(self._symbols, name), mapping.correction
            if isinstance(slot, str):
                return slot
            if cancels:
                return cancellation(slot, trade, time, field(record, mapping.price))
            trade = field(record, paths.trade_id) if paths.trade_id else trade
            new_trade = field(record, paths.new_trade_id) if paths.new_trade_id else None
            return correction(slot, trade, time, field(record, paths.price or mapping.price), new_trade)
        if name is not None and (self._any(mapping.skip, record) or self._lacks(mapping.only, record)):
            return "filtered"
        price, bid, ask = field(record, mapping.price), field(record, mapping.bid), field(record, mapping.ask)
        verdict = parse_tick(self._symbols, name, time, price, bid, ask, mids=not mapping.price)
        if mapping.currency and not isinstance(verdict, str):
            own, given = self._symbols.currencies.get(verdict[0]), field(record, mapping.currency)
            if own and isinstance(given, str) and major(given) != major(own):
                return "filtered"
        return verdict

    def _any(self, conditions: Conditions, record: object) -> bool:
        tests = conditions.items()
        return bool(tests) and any(_among(self._field(record, path), listed) for path, listed in tests)

    def _lacks(self, conditions: Conditions, record: object) -> bool:
        tests = conditions.items()
        return bool(tests) and not all(_among(self._field(record, path), listed) for path, listed in tests)

    def _field(self, record: object, path: str) -> object:
        if path[:1] not in ("=", "$"):
            found = _follow(record, path)
            if found is None and "|" in path:
                first, _, others = path.partition("|")
                return self._field(record, others) if (found := _follow(record, first)) is None else found
            return found
        if path.startswith("="):
            return path[1:]
        if path.startswith("$."):
            return _follow(self._message, path[2:])
        return {"$key": self._key, "$value": record, "$topic": self._topic}.get(path)


def _follow(value: object, path: str) -> object:
    while True:
        if isinstance(value, dict) and path in value:  # also a key with a dot in it: "05. price"
            return value[path]
        step, more, path = path.partition(".")
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            return None
        if not more:
            return value


def _among(value: object, listed: tuple[str | int | bool, ...]) -> bool:
    """Whether the value, or any in a list of them, is listed. 12 and "12" are the same code."""
    codes = [str(code) for code in listed]
    items = value if isinstance(value, list) else (value,)
    return any(isinstance(item, str | int) and str(item) in codes for item in items)


def _messages(text: bytes) -> Iterator[tuple[object, bytes]]:
    """The whole text as one JSON value or, if it is malformed, each of its pieces (`None` for a bad one)."""
    if (whole := parsed(text)) is not None or not (piece := next_piece(text, 0)):
        yield whole, text
        return
    damage = 0
    while piece and damage < MOST_DAMAGE:
        yield piece.value, text[piece.start : piece.end]
        damage += piece.value is None
        piece = next_piece(text, piece.end)
    if piece:
        yield None, text[piece.start :]
