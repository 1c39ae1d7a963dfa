"""What the record holds: closes, with all that it takes to explain them, and operators' decisions."""

import zlib
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import msgspec

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Attribution, Close, Opening
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.rulebook import Rulebook
from tickdex.store.compression import deflate

_MOST_DIGITS = 15  # what a JSON number keeps exactly


class OfficialClose(msgspec.Struct, frozen=True, gc=False):
    """One revision of one close. A restatement withdraws a day with a revision that has no level."""

    index: str
    day: date
    revision: int
    level: Decimal | None
    previous: Decimal | None
    open: Decimal | None  # open, high and low of the intraday levels, if the day was calculated live
    high: Decimal | None
    low: Decimal | None
    time: int  # when the day's hours ended
    recorded: int
    rulebook: str  # its version
    reason: str | None = None  # for a restatement or an approval
    operator: str | None = None  # who restated, approved or triggered it
    # What stood in for a missing official close or fixing, by instrument or pair.
    fallbacks: dict[str, Literal["last_trade", "carried", "last_fixing"]] = {}
    doubts: str | None = None  # what looked wrong about its prices, if it was recorded all the same

    @property
    def is_irregular(self) -> bool:
        return bool(self.fallbacks or self.doubts)

    @property
    def span(self) -> tuple[Decimal | None, Decimal | None, Decimal | None]:
        """Open, high and low as published: the close is one of the day's levels too."""
        if self.high is None or self.low is None or self.level is None:
            return self.open, self.high, self.low
        return self.open, max(self.high, self.level), min(self.low, self.level)


class StoredClose(msgspec.Struct, frozen=True):
    official: OfficialClose
    rules: str
    # JSON that is complete in itself, plain or in zlib's format; or nothing, if the day is withdrawn.
    detail: bytes

    @property
    def text(self) -> bytes:
        return self.detail if self.detail[:1] in b"{" else zlib.decompress(self.detail)

    def compressed(self) -> "StoredClose":
        """The only form in which it may leave the process."""
        if not self.detail.startswith(b"{"):
            return self
        return StoredClose(self.official, self.rules, deflate(self.detail))

    @property
    def rulebook(self) -> Rulebook:
        return rulebook_of(self.rules)

    def unpack(self) -> tuple[Opening[Any] | None, Close[Any]]:
        rulebook, detail = self.rulebook, msgspec.json.decode(self.text, type=_Detail)
        return _opening(rulebook, detail.opening) if detail.opening else None, self._close(rulebook, detail)

    def close(self, rulebook: Rulebook | None = None) -> Close[Any]:
        """The closing position alone, which is half the work of `unpack`. Give its rulebook, if at hand."""
        return self._close(rulebook or self.rulebook, msgspec.json.decode(self.text, type=_ClosingHalf))

    def _close(self, rulebook: Rulebook, stored: "_Detail | _ClosingHalf") -> Close[Any]:
        position = formula_class(rulebook).decode(stored.position)
        return Close(self.official.day, self.official.level or Decimal(0), position, stored.last_trades)


Action: TypeAlias = Literal["accept", "reject", "override", "strike", "disrupt", "resume"]


class Decision(msgspec.Struct, frozen=True):
    """`subject` is an instrument, or for a disruption an index; there, "" is every index."""

    time: int
    action: Action
    subject: str
    operator: str
    reason: str
    price: float | None = None
    # Of the tick to strike. The journal keeps it; the record has it only as part of the reason.
    tick_time: int | msgspec.UnsetType = msgspec.UNSET

    @property
    def as_recorded(self) -> "Decision":
        return msgspec.structs.replace(self, tick_time=msgspec.UNSET)

    @property
    def is_on_price(self) -> bool:
        return self.action in ("accept", "reject", "override", "strike")


class _StoredOpening(msgspec.Struct):
    day: date
    previous_day: date
    previous_level: Decimal
    position: msgspec.Raw
    steps: tuple[Attribution, ...]


class _ClosingHalf(msgspec.Struct):
    position: msgspec.Raw
    last_trades: dict[str, float]


class _Detail(msgspec.Struct):
    opening: _StoredOpening | None
    position: msgspec.Raw
    last_trades: dict[str, float]


@lru_cache(maxsize=256)
def rulebook_of(rules: str) -> Rulebook:
    return msgspec.json.decode(rules, type=Rulebook)


def pack(rulebook: Rulebook, opening: Opening[Any] | None, close: Close[Any], compress: bool = True) -> bytes:
    """A close that is stored soon need not be compressed: that saves time, for four times the memory."""
    if len(close.level.as_tuple().digits) > _MOST_DIGITS:
        cause = f"the level {close.level:f} has more than the {_MOST_DIGITS} digits that a message can carry"
        raise InputError(cause, "Check the day's prices, or round the level to fewer places.")
    position = msgspec.Raw(formula_class(rulebook).encode(close.position))
    detail = _Detail(_stored(rulebook, opening) if opening else None, position, dict(close.last_trades))
    text = msgspec.json.encode(detail)
    return deflate(text) if compress else text


def encode_opening(rulebook: Rulebook, opening: Opening[Any]) -> bytes:
    return msgspec.json.encode(_stored(rulebook, opening))


def decode_opening(rulebook: Rulebook, text: bytes) -> Opening[Any]:
    return _opening(rulebook, msgspec.json.decode(text, type=_StoredOpening))


def same_position(rulebook: Rulebook, one: Any, other: Any) -> bool:
    return formula_class(rulebook).is_same(rulebook, one, other)


def _stored(rulebook: Rulebook, opening: Opening[Any]) -> _StoredOpening:
    position = msgspec.Raw(formula_class(rulebook).encode(opening.position))
    return _StoredOpening(opening.day, opening.previous_day, opening.previous_level, position, opening.steps)


def _opening(rulebook: Rulebook, stored: _StoredOpening) -> Opening[Any]:
    position = formula_class(rulebook).decode(stored.position)
    return Opening(stored.day, stored.previous_day, stored.previous_level, position, stored.steps)
