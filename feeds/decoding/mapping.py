"""Decode a vendor's own message format, given the paths to the id, the price and the time."""

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any, Literal, TypeAlias
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from tickdex.engine.fx import major
from tickdex.engine.schema import BadKey, Section
from tickdex.engine.ticks import Cancellation, Symbols, Ticks
from tickdex.engine.times import MILLISECOND, SECOND, instant, is_zone
from tickdex.feeds.decoding.decoder import refusal
from tickdex.feeds.decoding.json_split import BOM, LARGEST_MESSAGE, MOST_DAMAGE, next_piece, parsed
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

Conditions: TypeAlias = dict[str, tuple[str | int | bool, ...]]

_UNITS = {"s": SECOND, "ms": MILLISECOND, "us": 1000, "ns": 1}
_SPECIAL = ("$key", "$value", "$topic", "$now")


class CorrectionPaths(Section, frozen=True, kw_only=True):
    """Where a correction's fields are, if not where a trade's are."""

    trade_id: str | None = None
    price: str | None = None
    new_trade_id: str | None = None


class TickMapping(Section, frozen=True, kw_only=True):
    """Each field is a path such as "quote.last" or "prices.0"; docs/feeds.md has the special ones."""

    ticks: str = ""
    id: str = "id"
    time: str = "time"
    price: str = "price"
    bid: str = "bid"
    ask: str = "ask"
    currency: str | None = None  # an ISIN can trade in several; ticks in other currencies are filtered
    time_unit: Literal["s", "ms", "us", "ns"] = "ms"
    time_origin: datetime | None = None
    timezone: str | None = None
    only: Conditions = {}  # noqa: RUF012 (msgspec copies an empty default)
    skip: Conditions = {}  # noqa: RUF012
    ignore: Conditions = {}  # noqa: RUF012
    columns: tuple[str, ...] = ()
    trade_id: str | None = None
    cancel: Conditions = {}  # noqa: RUF012
    correct: Conditions = {}  # noqa: RUF012
    correction: CorrectionPaths = CorrectionPaths()
    error: Conditions = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if self.timezone and not is_zone(self.timezone):
            cause = f"unknown time zone {self.timezone!r}"
            raise BadKey(("mapping", "timezone"), cause, "Use a name such as Europe/Berlin.")
        if self.time_origin and not self.time_origin.tzinfo:
            remedy = "Write it like 2024-01-31T00:00:00-05:00."
            raise BadKey(("mapping", "time_origin"), "time_origin has no offset", remedy)
        if self.correct and not self.trade_id:
            cause = "a correction cannot find its trade without the trade's id"
            raise BadKey(("mapping", "correct"), cause, "Give its path as trade_id.")
        for key in ("id", "time", "price", "bid", "ask"):
            path = getattr(self, key)
            if path.startswith("$") and not path.startswith("$.") and path not in _SPECIAL:
                remedy = f"Use a path, $.path or one of: {', '.join(_SPECIAL)}."
                raise BadKey(("mapping", key), f"{key} cannot be {path!r}", remedy)


# Alpaca's cancellations have the fields of its trades, and would pass for trades without these keys.
ALPACA_AMENDMENTS: dict[str, Any] = {
    "trade_id": "i",
    "cancel": {"T": ("x",)},
    "correct": {"T": ("c",)},
    "correction": CorrectionPaths(trade_id="oi", price="cp", new_trade_id="ci"),
    "error": {"T": ("error",)},
}


def _completed(mapping: TickMapping) -> TickMapping:
    is_alpaca = (mapping.id, mapping.price, mapping.time) == ("S", "p", "t") and "T" in {
        *mapping.ignore,
        *mapping.only,
    }
    if not is_alpaca or mapping.cancel or mapping.correct:
        return mapping
    return replace(mapping, **ALPACA_AMENDMENTS | {"error": mapping.error or ALPACA_AMENDMENTS["error"]})


class MappedDecoder:
    """Decodes a vendor's messages. `ids` gives our id for a vendor's name, where they differ."""

    def __init__(
        self,
        symbols: Symbols,
        mapping: TickMapping,
        now: Callable[[], int] | None = None,
        ids: Mapping[str, str] | None = None,
    ) -> None:
        self._symbols, self._mapping, self._now = symbols, _completed(mapping), now
        self._ids = {} if ids is None else ids
        self._zone = ZoneInfo(mapping.timezone) if mapping.timezone else None
        self._origin = instant(mapping.time_origin) if mapping.time_origin else 0
        self._message: object = None
        self._topic = self._key = ""

    def decode(self, payload: bytes, topic: str = "") -> Ticks:
        """The ticks of one message; this never raises. `topic` is what "$topic" stands for."""
        if len(payload) > LARGEST_MESSAGE:
            return refusal(f"over {LARGEST_MESSAGE >> 20} MiB: ", payload)
        batch = BatchBuilder()
        self.gather(batch, payload, topic=topic)
        return batch.take()

    def gather(self, batch: BatchBuilder, text: bytes, place: str = "", topic: str = "") -> None:
        self._topic = topic
        for message, source in _messages(text.removeprefix(BOM)):
            if message is None:
                batch.add("malformed", source, place)
            elif isinstance(message, list) and self._mapping.ticks and not self._mapping.ticks[0].isdigit():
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
        if isinstance(found, list):
            # If fields are addressed by position, a list of scalars is a single tick.
            by_position = self._mapping.price[:1].isdigit() or self._mapping.bid[:1].isdigit()
            if not by_position or all(isinstance(item, list) for item in found):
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
            time = time_of(field(record, mapping.time), _UNITS[mapping.time_unit], self._zone, self._origin)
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
