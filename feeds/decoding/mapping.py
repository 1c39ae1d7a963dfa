"""Decode a vendor's own message format, given the paths to the id, the price and the time."""

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Literal, TypeAlias
from zoneinfo import ZoneInfo

from tickdex.engine.fx import major
from tickdex.engine.schema import BadKey, Section
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import MILLISECOND, SECOND, instant, is_zone
from tickdex.feeds.decoding.decoder import refusal
from tickdex.feeds.decoding.json_split import BOM, LARGEST_MESSAGE, MOST_DAMAGE, next_piece, parsed
from tickdex.feeds.decoding.records import BatchBuilder, Reason, Tick, parse_tick
from tickdex.feeds.decoding.values import time_of

Conditions: TypeAlias = dict[str, tuple[str | int | bool, ...]]

_UNITS = {"s": SECOND, "ms": MILLISECOND, "us": 1000, "ns": 1}
_SPECIAL = ("$key", "$value", "$topic", "$now")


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

    def __post_init__(self) -> None:
        if self.timezone and not is_zone(self.timezone):
            cause = f"unknown time zone {self.timezone!r}"
            raise BadKey(("mapping", "timezone"), cause, "Use a name such as Europe/Berlin.")
        if self.time_origin and not self.time_origin.tzinfo:
            remedy = "Write it like 2024-01-31T00:00:00-05:00."
            raise BadKey(("mapping", "time_origin"), "time_origin has no offset", remedy)
        for key in ("id", "time", "price", "bid", "ask"):
            path = getattr(self, key)
            if path.startswith("$") and not path.startswith("$.") and path not in _SPECIAL:
                remedy = f"Use a path, $.path or one of: {', '.join(_SPECIAL)}."
                raise BadKey(("mapping", key), f"{key} cannot be {path!r}", remedy)


class MappedDecoder:
    """Decodes a vendor's messages. `ids` gives our id for a vendor's name, where they differ."""

    def __init__(
        self,
        symbols: Symbols,
        mapping: TickMapping,
        now: Callable[[], int] | None = None,
        ids: Mapping[str, str] | None = None,
    ) -> None:
        self._symbols, self._mapping, self._now = symbols, mapping, now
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
        found = _follow(message, mapping.ticks) if mapping.ticks else message
        if found is None:
            batch.add("malformed", message, place)
            return
        for key, record in self._records(found):
            self._key = key
            if record is message or not self._any(mapping.ignore, record):
                batch.add(self._parse_record(record), {key: record} if key else record, place)

    def _records(self, found: object) -> list[tuple[str, object]]:
        if isinstance(found, dict) and self._mapping.id == "$key":
            return list(found.items())
        if isinstance(found, list):
            # If fields are addressed by position, a list of scalars is a single tick.
            by_position = self._mapping.price[:1].isdigit() or self._mapping.bid[:1].isdigit()
            if not by_position or all(isinstance(item, list) for item in found):
                return [("", record) for record in found]
        return [("", found)]

    def _parse_record(self, record: object) -> Tick | Reason:
        mapping, field = self._mapping, self._field
        name = field(record, mapping.id)
        if name is not None and (self._any(mapping.skip, record) or self._lacks(mapping.only, record)):
            return "filtered"
        if mapping.time == "$now":
            time = self._now() if self._now else None
        else:
            time = time_of(field(record, mapping.time), _UNITS[mapping.time_unit], self._zone, self._origin)
        if isinstance(name, str | int):
            name = self._ids.get(str(name), name)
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
            return _follow(record, path)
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
