"""The scanner's prices and times. Each `scan_` function gives the position after what it read, or `NO`."""

from math import frexp, isnan, ldexp, nan

import numpy as np

from tickdex.engine.jit import inlined
from tickdex.engine.times import MILLISECOND, SECOND
from tickdex.feeds.decoding.byte_scan import (
    NO,
    QUOTE,
    SPACE,
    ZERO,
    append_digits,
    byte_at,
    skip_string,
    word_between,
)
from tickdex.feeds.decoding.values import LATEST, POWERS_OF_TEN

_MOST_DIGITS = 18  # fit in 63 bits
_POWERS_OF_FIVE = np.array([5**power for power in range(len(POWERS_OF_TEN))])
_MONTH_STARTS = np.array([0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365])

_COLON, _POINT, _MINUS, _PLUS, _T, _Z = b":.-+TZ"
_NULL, _TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"null", b"true", b"false"))


@inlined
def _decimal(data: bytes, start: int, most_digits: int = _MOST_DIGITS) -> tuple[int, int, int]:
    """The position after an unsigned number, its digits as a whole number, and its decimal places."""
    point, digits = append_digits(data, start, 0)
    leading_zero = byte_at(data, start) == ZERO
    if point == start or (leading_zero and point > start + 1):
        return NO, 0, 0
    end, places = point, 0
    if byte_at(data, point) == _POINT:
        end, digits = append_digits(data, point + 1, digits)
        places = end - point - 1
    if end == point + 1 or point - start - leading_zero + places > most_digits:
        return NO, 0, 0
    return end, digits, places


@inlined
def _nearest_float(digits: int, places: int) -> float:
    """digits / 10^places, correctly rounded; NaN in the rare cases that need the Python fallback."""
    if digits <= 2**53:
        return float(digits / POWERS_OF_TEN[places])  # both are exact, so there is one rounding
    # The estimate of digits / 5^places is within two units, so its remainder is exact modulo 2^64.
    divisor = _POWERS_OF_FIVE[places]
    fraction, exponent = frexp(digits / divisor)
    units, shift = int(fraction * 2.0**53), 53 - exponent
    if shift < 0 or not 2**52 + 2 < units < 2**53 - 2:
        return nan
    remainder = np.int64((np.uint64(digits) << np.uint64(shift)) - np.uint64(units) * np.uint64(divisor))
    units += (2 * remainder + divisor) // (2 * divisor)  # the divisor is odd, so there is no tie
    return ldexp(float(units), -shift - places)


@inlined
def scan_price(data: bytes, position: int) -> tuple[int, float]:
    """A number, bare or in quotes; NaN for null."""
    quoted = byte_at(data, position) == QUOTE
    end, digits, places = _decimal(data, position + quoted)
    if end == NO:
        return position + 4 if word_between(data, position, position + 4) == _NULL else NO, nan
    price = _nearest_float(digits, places)
    if isnan(price) or (quoted and byte_at(data, end) != QUOTE):
        return NO, nan
    return end + quoted, price


@inlined
def skip_literal(data: bytes, position: int) -> int:
    if word_between(data, position, position + 4) in (_NULL, _TRUE):
        return position + 4
    return position + 5 if word_between(data, position, position + 5) == _FALSE else NO


@inlined
def skip_scalar(data: bytes, position: int) -> int:
    if byte_at(data, position) == QUOTE:
        return skip_string(data, position)
    end = skip_literal(data, position)
    if end != NO:
        return end
    return _decimal(data, position + (byte_at(data, position) == _MINUS))[0]


@inlined
def _two_digits(data: bytes, position: int) -> int:
    """The value of two digits. If they are not digits, a value too large for any part of a date or time."""
    tens, ones = byte_at(data, position) - ZERO, byte_at(data, position + 1) - ZERO
    return tens * 10 + ones if 0 <= tens <= 9 and 0 <= ones <= 9 else 9999


@inlined
def _epoch_day(data: bytes, at: int) -> int:
    """2024-01-31 as days since 1970, up to 2099."""
    year = _two_digits(data, at) * 100 + _two_digits(data, at + 2)
    month, day = _two_digits(data, at + 5), _two_digits(data, at + 8)
    if not (
        1970 < year < 2100 and 1 <= month <= 12 and byte_at(data, at + 4) == byte_at(data, at + 7) == _MINUS
    ):
        return NO
    leap = year % 4 == 0
    first = _MONTH_STARTS[month - 1] + (leap and month > 2)
    if not 1 <= day <= _MONTH_STARTS[month] + (leap and month > 1) - first:
        return NO
    return int((year - 1970) * 365 + (year - 1969) // 4 + first + day - 1)


@inlined
def _minutes(data: bytes, at: int) -> int:
    """09:30 as 570; negative if it is no time of day."""
    hour, minute = _two_digits(data, at), _two_digits(data, at + 3)
    return hour * 60 + minute if hour < 24 and minute < 60 and byte_at(data, at + 2) == _COLON else NO


@inlined
def scan_iso_time(data: bytes, at: int) -> tuple[int, int]:
    """2024-01-31T09:30:00, any decimals, Z or an offset, and the closing quote."""
    day, minutes, seconds = _epoch_day(data, at), _minutes(data, at + 11), _two_digits(data, at + 17)
    divider = byte_at(data, at + 10)
    punctuated = divider in (_T, SPACE) and byte_at(data, at + 16) == _COLON
    if day == NO or minutes == NO or seconds > 59 or not punctuated:
        return NO, 0
    end, nanoseconds = at + 19, 0
    if byte_at(data, end) == _POINT:
        end, decimals = append_digits(data, at + 20, 0)
        if not 1 <= end - (at + 20) <= 9:
            return NO, 0
        nanoseconds = decimals * int(POWERS_OF_TEN[at + 29 - end])
    sign = byte_at(data, end)
    if sign != _Z:
        offset = _minutes(data, end + 1)
        if offset < 0 or (sign != _PLUS and sign != _MINUS):
            return NO, 0
        minutes += offset if sign == _MINUS else -offset
        end += 5
    if byte_at(data, end + 1) != QUOTE:
        return NO, 0
    return end + 2, ((day * 1440 + minutes) * 60 + seconds) * SECOND + nanoseconds


@inlined
def scan_time(data: bytes, position: int) -> tuple[int, int]:
    if byte_at(data, position) == QUOTE:
        return scan_iso_time(data, position + 1)
    end, digits, places = _decimal(data, position)
    if places or digits >= LATEST // MILLISECOND:
        return NO, 0
    return end, digits * MILLISECOND


@inlined
def scan_count(data: bytes, position: int, unit: int) -> tuple[int, int]:
    """A count of units, bare or in quotes, as nanoseconds."""
    quoted = byte_at(data, position) == QUOTE
    end, digits, places = _decimal(data, position + quoted, _MOST_DIGITS + 1)  # too large turns negative
    if end == NO or digits < 0 or places > 9 or (quoted and byte_at(data, end) != QUOTE):
        return NO, 0
    # Python reads a bare fraction as a float, which keeps every digit only below 2^52.
    if places and not quoted and digits >= 2**52:
        return NO, 0
    step = unit // int(POWERS_OF_TEN[places]) if places else unit
    if not step or digits > LATEST // step:
        return NO, 0
    return end + quoted, digits * step
