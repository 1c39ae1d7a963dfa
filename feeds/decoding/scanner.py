"""The compiled path: plain ticks straight from bytes to columns.

It takes flat objects of ASCII strings without escapes and numbers without exponents, and stops in
front of anything else, which the general path then judges. So it need never explain a fault.

Every byte is read through `_at`, which gives 0 beyond the end. A position of `_NO` means "not mine".
"""

from collections.abc import Callable, Mapping
from math import frexp, isnan, ldexp, nan
from typing import TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.times import MILLISECOND, SECOND
from tickdex.feeds.decoding import values
from tickdex.feeds.decoding.pieces import LARGEST_TICK
from tickdex.feeds.decoding.values import EARLIEST, LATEST, POWERS_OF_TEN

# A hash table with a row per id: its bytes in three words, then 2 × slot + (1 for a pair), or -1 if free.
IdTable: TypeAlias = Ints
_LONGEST_ID = 24
_FREE = -1

_NO = -1
_MOST_DIGITS = 18  # fit in 63 bits
_POWERS_OF_FIVE = np.array([5**power for power in range(len(POWERS_OF_TEN))])
_MONTH_STARTS = np.array([0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365])

_QUOTE, _BACKSLASH, _COMMA, _COLON, _POINT, _MINUS, _PLUS, _ZERO = b'"\\,:.-+0'
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _SPACE, _TAB, _RETURN, _NEWLINE, _T, _Z = b"{}[] \t\r\nTZ"
_ID, _TIME, _PRICE, _BID, _ASK, _NULL = (
    int.from_bytes(word, "little") for word in (b"id", b"time", b"price", b"bid", b"ask", b"null")
)

_F = TypeVar("_F", bound=Callable[..., object])


def _compiled(function: _F) -> _F:
    # Nothing here allocates, and counting references to the arguments would double the time.
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function))


def _part(function: _F) -> _F:
    """Called only from compiled code, so it needs no wrapper for Python, which is slow to compile."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(_F, numba.njit(error_model="numpy", **options)(function))


_mid = _part(values.mid)


@_part
def _at(data: bytes, position: int) -> int:
    index = np.uint64(position)
    return int(np.int64(data[index])) if index < np.uint64(len(data)) else 0


@_part
def _is_space(byte: int) -> bool:
    return byte <= _SPACE and ((byte == _SPACE) | (byte == _NEWLINE) | (byte == _RETURN) | (byte == _TAB))


@_part
def _skip_space(data: bytes, position: int) -> int:
    while _is_space(_at(data, position)):
        position += 1
    return position


@_part
def _string(data: bytes, position: int) -> tuple[int, int]:
    """The position after a string, and its first eight bytes as a word."""
    if _at(data, position) != _QUOTE:
        return _NO, 0
    word = shift = 0
    while True:
        position += 1
        byte = _at(data, position)
        if byte == _QUOTE:
            return position + 1, word
        if byte < _SPACE or byte > 126 or byte == _BACKSLASH:
            return _NO, 0
        if shift < 64:
            word |= byte << shift
            shift += 8


@_part
def _word(data: bytes, start: int, end: int) -> int:
    word = 0
    for offset in range(min(end - start, 8)):
        word |= _at(data, start + offset) << 8 * offset
    return word


@_part
def _digits(data: bytes, position: int, value: int) -> tuple[int, int]:
    """Append a run of digits to `value`. Callers refuse runs that are long enough to overflow."""
    while True:
        digit = _at(data, position) - _ZERO
        if digit < 0 or digit > 9:
            return position, value
        value = value * 10 + digit
        position += 1


@_part
def _decimal(data: bytes, start: int) -> tuple[int, int, int]:
    """The position after an unsigned number, its digits as a whole number, and its decimal places."""
    point, digits = _digits(data, start, 0)
    leading_zero = _at(data, start) == _ZERO
    if point == start or (leading_zero and point > start + 1):
        return _NO, 0, 0
    end, places = point, 0
    if _at(data, point) == _POINT:
        end, digits = _digits(data, point + 1, digits)
        places = end - point - 1
    if end == point + 1 or point - start - leading_zero + places > _MOST_DIGITS:
        return _NO, 0, 0
    return end, digits, places


@_part
def _nearest_float(digits: int, places: int) -> float:
    """digits / 10^places, correctly rounded; NaN in the rare cases that this cannot settle."""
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


@_part
def _price(data: bytes, position: int) -> tuple[int, float]:
    """A number, bare or in quotes; NaN for null."""
    quoted = _at(data, position) == _QUOTE
    end, digits, places = _decimal(data, position + quoted)
    if end == _NO:
        return position + 4 if _word(data, position, position + 4) == _NULL else _NO, nan
    price = _nearest_float(digits, places)
    if isnan(price) or (quoted and _at(data, end) != _QUOTE):
        return _NO, nan
    return end + quoted, price


@_part
def _two_digits(data: bytes, position: int) -> int:
    """Their value, or one too large for any part of a date or time."""
    tens, ones = _at(data, position) - _ZERO, _at(data, position + 1) - _ZERO
    return tens * 10 + ones if 0 <= tens <= 9 and 0 <= ones <= 9 else 9999


@_part
def _epoch_day(data: bytes, at: int) -> int:
    """2024-01-31 as days since 1970, up to 2099."""
    year = _two_digits(data, at) * 100 + _two_digits(data, at + 2)
    month, day = _two_digits(data, at + 5), _two_digits(data, at + 8)
    if not (1970 < year < 2100 and 1 <= month <= 12 and _at(data, at + 4) == _at(data, at + 7) == _MINUS):
        return _NO
    leap = year % 4 == 0
    first = _MONTH_STARTS[month - 1] + (leap and month > 2)
    if not 1 <= day <= _MONTH_STARTS[month] + (leap and month > 1) - first:
        return _NO
    return int((year - 1970) * 365 + (year - 1969) // 4 + first + day - 1)


@_part
def _minutes(data: bytes, at: int) -> int:
    """09:30 as 570; negative if it is no time of day."""
    hour, minute = _two_digits(data, at), _two_digits(data, at + 3)
    return hour * 60 + minute if hour < 24 and minute < 60 and _at(data, at + 2) == _COLON else _NO


@_part
def _iso_time(data: bytes, at: int) -> tuple[int, int]:
    """2024-01-31T09:30:00, any decimals, Z or an offset, and the closing quote."""
    day, minutes, seconds = _epoch_day(data, at), _minutes(data, at + 11), _two_digits(data, at + 17)
    divider = _at(data, at + 10)
    punctuated = divider in (_T, _SPACE) and _at(data, at + 16) == _COLON
    if day == _NO or minutes == _NO or seconds > 59 or not punctuated:
        return _NO, 0
    end, nanoseconds = at + 19, 0
    if _at(data, end) == _POINT:
        end, decimals = _digits(data, at + 20, 0)
        if not 1 <= end - (at + 20) <= 9:
            return _NO, 0
        nanoseconds = decimals * int(POWERS_OF_TEN[at + 29 - end])
    sign = _at(data, end)
    if sign != _Z:
        offset = _minutes(data, end + 1)
        if offset < 0 or (sign != _PLUS and sign != _MINUS):
            return _NO, 0
        minutes += offset if sign == _MINUS else -offset
        end += 5
    if _at(data, end + 1) != _QUOTE:
        return _NO, 0
    return end + 2, ((day * 1440 + minutes) * 60 + seconds) * SECOND + nanoseconds


@_part
def _time(data: bytes, position: int) -> tuple[int, int]:
    if _at(data, position) == _QUOTE:
        return _iso_time(data, position + 1)
    end, digits, places = _decimal(data, position)
    if places or digits >= LATEST // MILLISECOND:
        return _NO, 0
    return end, digits * MILLISECOND


@_part
def _row(table: IdTable, first: int, second: int, third: int) -> int:
    """The row that holds an id, or the free one where it belongs."""
    mixed = np.uint64(first) + np.uint64(second) * np.uint64(31) + np.uint64(third) * np.uint64(961)
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    mask = len(table) - 1
    row = np.int64(mixed >> np.uint64(36)) & mask
    while table[row, 3] != _FREE and (
        table[row, 0] != first or table[row, 1] != second or table[row, 2] != third
    ):
        row = (row + 1) & mask
    return int(row)


@_part
def _id(data: bytes, position: int, table: IdTable) -> tuple[int, int]:
    """The position after an id, and its entry in the table."""
    after, first = _string(data, position)
    start, end = position + 1, after - 1
    padded = _at(data, start) == _SPACE or _at(data, end - 1) == _SPACE
    if after == _NO or end - start > _LONGEST_ID or padded:
        return _NO, 0
    return after, table[_row(table, first, _word(data, start + 8, end), _word(data, start + 16, end)), 3]


@_part
def _tick(data: bytes, position: int, table: IdTable) -> tuple[int, int, int, float]:
    """From an opening brace: the position after the object, its id's entry, its time and its value."""
    named, entry, time = False, _FREE, 0
    price = bid = ask = nan
    while True:
        position, key = _string(data, _skip_space(data, position + 1))
        position = _skip_space(data, position)
        if _at(data, position) != _COLON:
            return _NO, 0, 0, nan
        position = _skip_space(data, position + 1)
        if key == _ID:
            named = True
            position, entry = _id(data, position, table)
        elif key == _TIME:
            position, time = _time(data, position)
        elif key in (_PRICE, _BID, _ASK) or _at(data, position) != _QUOTE:
            position, number = _price(data, position)
            price = number if key == _PRICE else price
            bid = number if key == _BID else bid
            ask = number if key == _ASK else ask
        else:
            position, _ = _string(data, position)
        position = _skip_space(data, position)
        if _at(data, position) != _COMMA:
            break
    if bid > 0 and ask > 0 and (entry & 1 or isnan(price)):
        price = _mid(bid, ask)
    if _at(data, position) != _CLOSE or not named or isnan(price) or not EARLIEST <= time < LATEST:
        return _NO, 0, 0, nan
    return position + 1, entry, time, price


@_compiled
def scan(
    data: bytes,
    position: int,
    stop: int,
    table: IdTable,
    slots: NDArray[np.int32],
    times: Ints,
    prices: Floats,
    count: int,
    strangers: Ints,
) -> tuple[int, int, int]:
    """Read the ticks that begin before `stop` into the columns, from row `count`, while there is room.

    Gives the position reached, the rows now filled, and how many rows of `strangers` hold the start
    and end of a tick with an unknown id.
    """
    unknown = 0
    while position < stop and count < len(slots) and unknown < len(strangers):
        byte = _at(data, position)
        if byte == _OPEN:
            end, entry, time, price = _tick(data, position, table)
            if end == _NO or end - position > LARGEST_TICK:
                break
            if entry == _FREE:
                strangers[unknown, 0], strangers[unknown, 1] = position, end
                unknown += 1
            else:
                slots[count], times[count], prices[count] = entry >> 1, time, price
                count += 1
            position = end
        elif byte in (_COMMA, _OPEN_LIST, _CLOSE_LIST) or _is_space(byte):
            position += 1
        else:
            break
    return position, count, unknown


@_compiled
def _insert(table: IdTable, rows: Ints) -> None:
    for source in range(len(rows)):
        row = _row(table, rows[source, 0], rows[source, 1], rows[source, 2])
        for column in range(4):
            table[row, column] = rows[source, column]


def id_table(slots: Mapping[str, int], pairs: frozenset[int]) -> IdTable:
    """The table of every id that the scanner can meet, at most half full."""
    names = [name for name in slots if len(name) <= _LONGEST_ID and name.isascii() and name.isprintable()]
    rows = np.empty((len(names), 4), np.int64)
    rows[:, :3] = np.array(names, f"S{_LONGEST_ID}").view("<i8").reshape(-1, 3)
    rows[:, 3] = [2 * slots[name] + (slots[name] in pairs) for name in names]
    table = np.full((2 << len(names).bit_length(), 4), _FREE, np.int64)
    _insert(table, rows)
    return table
