"""A vendor's own message format, as the paths to the id, the price and the time."""

from datetime import datetime
from typing import Any, Literal, TypeAlias

from msgspec.structs import replace

from tickdex.engine.schema import BadKey, Section
from tickdex.engine.times import MILLISECOND, SECOND, instant, is_zone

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


def unit_of(mapping: TickMapping) -> int:
    return _UNITS[mapping.time_unit]


def origin_of(mapping: TickMapping) -> int:
    return instant(mapping.time_origin) if mapping.time_origin else 0


def is_by_position(mapping: TickMapping) -> bool:
    """Whether fields are addressed by position, so that a list of scalars is a single tick."""
    return mapping.price[:1].isdigit() or mapping.bid[:1].isdigit()


def is_in_parts(mapping: TickMapping) -> bool:
    """Whether a list at the top holds several messages."""
    return bool(mapping.ticks) and not mapping.ticks[0].isdigit()


# Alpaca's cancellations have the fields of its trades, and would pass for trades without these keys.
ALPACA_AMENDMENTS: dict[str, Any] = {
    "trade_id": "i",
    "cancel": {"T": ("x",)},
    "correct": {"T": ("c",)},
    "correction": CorrectionPaths(trade_id="oi", price="cp", new_trade_id="ci"),
    "error": {"T": ("error",)},
}


def completed(mapping: TickMapping) -> TickMapping:
    """The mapping, with the keys for amendments if it is Alpaca's and lacks them."""
    is_alpaca = (mapping.id, mapping.price, mapping.time) == ("S", "p", "t") and "T" in {
        *mapping.ignore,
        *mapping.only,
    }
    if not is_alpaca or mapping.cancel or mapping.correct:
        return mapping
    return replace(mapping, **ALPACA_AMENDMENTS | {"error": mapping.error or ALPACA_AMENDMENTS["error"]})
