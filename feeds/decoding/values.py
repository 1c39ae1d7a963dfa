"""Parse and validate prices and times, in the same way for every tick source."""

import re
from datetime import datetime, tzinfo
from decimal import Decimal
from math import isfinite
from numbers import Real

import numpy as np

from tickdex.engine.numbers import Floats
from tickdex.engine.times import DAY, MILLISECOND, instant

# 1971 to 2099. Epoch seconds mistaken for milliseconds fall in 1970, and microseconds long after.
EARLIEST = 365 * DAY
LATEST = 47_482 * DAY

POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])

_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?\s*", re.ASCII)
_BELOW_MICROSECONDS = re.compile(r":\d\d[.,]\d{6}(\d{1,3})", re.ASCII)
_LONGEST_VALUE = 64


def number_of(value: object) -> float | None:
    """A finite number, written as one or in a string."""
    if isinstance(value, float):
        number = value
    elif isinstance(value, str):
        if len(value) > _LONGEST_VALUE or not _NUMBER.fullmatch(value):
            return None
        number = float(value)
    elif value is None or isinstance(value, bool) or not isinstance(value, int | Decimal | Real):
        return None
    else:
        try:
            number = float(str(value))  # through its digits, so that a float32 of 1.1 is 1.1
        except ValueError:
            return None
    return number if isfinite(number) else None


def mid(bid: float, ask: float) -> float:
    """The float nearest to the decimal mid.

    Plain halving can miss it, so the result is rounded to 15 digits.
    """
    middle, scale = bid / 2 + ask / 2, 1e22
    while middle * scale >= 1e15 and scale > 1:
        scale /= 10
    return round(middle * scale) / scale if 1e13 <= middle * scale < 1e15 else middle


def mids(bids: Floats, asks: Floats) -> Floats:
    """`mid` for columns; NaN where a side is missing or not positive."""
    middles = np.where((bids > 0) & (asks > 0), bids / 2 + asks / 2, np.nan)
    snapped = middles.copy()
    with np.errstate(over="ignore"):
        for scale in POWERS_OF_TEN:
            scaled = middles * scale
            fits = (scaled >= 1e13) & (scaled < 1e15)
            snapped[fits] = np.rint(scaled[fits]) / scale
    return snapped


def price_of(price: object, bid: object, ask: object, by_quotes: bool) -> float | None:
    """A tick's value: with `by_quotes`, the mid if both sides are valid; otherwise `price`."""
    if by_quotes and bid is not None:
        low, high = number_of(bid), number_of(ask)
        # Vendors write a missing side as zero, which would make the mid half of the other side.
        if low is not None and high is not None and low > 0 and high > 0:
            return mid(low, high)
    return number_of(price)


def time_of(
    value: object, unit: int = MILLISECOND, zone: tzinfo | None = None, origin: int = 0
) -> int | None:
    """The instant of an ISO time (with an offset, unless `zone` is given) or a count of units."""
    if type(value) is int:
        found: int | None = origin + value * unit
    elif isinstance(value, datetime):
        found = _instant(value, zone)
    elif number_of(value) is not None:
        found = origin + int(Decimal(str(value)) * unit)
    elif isinstance(value, str) and len(value) <= _LONGEST_VALUE:
        found = _iso_instant(value, zone)
    else:
        return None
    return found if found is not None and EARLIEST <= found < LATEST else None


def _iso_instant(text: str, zone: tzinfo | None) -> int | None:
    try:
        found = _instant(datetime.fromisoformat(text.strip().upper()), zone)
    except ValueError:
        return None
    if found is not None and (rest := _BELOW_MICROSECONDS.search(text)):
        return found + int(rest[1].ljust(3, "0"))
    return found


def _instant(moment: datetime, zone: tzinfo | None) -> int | None:
    if moment.tzinfo is None:
        return instant(moment.replace(tzinfo=zone)) if zone else None
    return instant(moment) + int(getattr(moment, "nanosecond", 0))  # pandas keeps nanoseconds apart
