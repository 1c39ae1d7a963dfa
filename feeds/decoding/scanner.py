"""The compiled fast path: decodes simple ticks straight from bytes into columns.

It handles flat objects with unescaped ASCII strings and numbers without exponents. It stops in front of
anything else and leaves that to the Python decoder, so it never has to report an error.

Numba's cache watches only this file: touch it after changing byte_scan.py, scalars.py or values.py.
"""

from collections.abc import Mapping
from math import isnan, nan
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.jit import compiled, inlined
from tickdex.engine.numbers import Floats, Ints
from tickdex.feeds.decoding.byte_scan import (
    NO,
    SPACE,
    byte_at,
    is_space,
    skip_space,
    skip_string,
    word_at,
    word_between,
)
from tickdex.feeds.decoding.json_split import LARGEST_TICK
from tickdex.feeds.decoding.scalars import scan_price, scan_time, skip_scalar
from tickdex.feeds.decoding.values import EARLIEST, LATEST, mid

# A hash table with a row per id: its bytes in three words, then 2 × slot + (1 for a pair), or -1 if free.
IdTable: TypeAlias = Ints
_LONGEST_ID = 24
_FREE = -1

_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _COMMA, _COLON = b"{}[],:"
_ID, _TIME, _PRICE, _BID, _ASK, _ID_COLON, _TIME_COLON, _PRICE_COLON = (
    int.from_bytes(word, "little")
    for word in (b"id", b"time", b"price", b"bid", b"ask", b'"id":', b'"time":', b'"price":')
)

_mid = inlined(mid)


@inlined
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


@inlined
def _id(data: bytes, position: int, table: IdTable) -> tuple[int, int]:
    """The position after an id, and its entry in the table."""
    after = skip_string(data, position)
    start, end = position + 1, after - 1
    padded = byte_at(data, start) == SPACE or byte_at(data, end - 1) == SPACE
    if after == NO or end - start > _LONGEST_ID or padded:
        return NO, 0
    second, third = word_between(data, start + 8, end), word_between(data, start + 16, end)
    return after, table[_row(table, word_between(data, start, end), second, third), 3]


@inlined
def _key(data: bytes, position: int) -> tuple[int, int]:
    """The position after a key's colon, and the key as a word. The usual three take one comparison."""
    word = word_at(data, position)
    if word & 0xFF_FFFF_FFFF_FFFF == _TIME_COLON:
        return position + 7, _TIME
    if word & 0xFF_FFFF_FFFF == _ID_COLON:
        return position + 5, _ID
    if word == _PRICE_COLON:
        return position + 8, _PRICE
    after = skip_string(data, position)
    colon = skip_space(data, after)
    return colon + 1 if byte_at(data, colon) == _COLON else NO, word_between(data, position + 1, after - 1)


@inlined
def _skip_value(data: bytes, position: int) -> int:
    """Skip the value of a field that ticks do not use, such as a size or a list of condition codes."""
    listed = byte_at(data, position) == _OPEN_LIST
    position = skip_space(data, position + listed)
    if listed and byte_at(data, position) == _CLOSE_LIST:
        return position + 1
    while True:
        position = skip_space(data, skip_scalar(data, position))
        if not listed:
            return position
        if byte_at(data, position) != _COMMA:
            return position + 1 if byte_at(data, position) == _CLOSE_LIST else NO
        position = skip_space(data, position + 1)


@inlined
def _tick(data: bytes, position: int, table: IdTable) -> tuple[int, int, int, float]:
    """From an opening brace: the position after the object, its id's entry, its time and its value."""
    named, entry, time = False, _FREE, 0
    price = bid = ask = nan
    while True:
        position, key = _key(data, skip_space(data, position + 1))
        position = skip_space(data, position)
        if key == _ID:
            named = True
            position, entry = _id(data, position, table)
        elif key == _TIME:
            position, time = scan_time(data, position)
        elif key in (_PRICE, _BID, _ASK):
            position, number = scan_price(data, position)
            price = number if key == _PRICE else price
            bid = number if key == _BID else bid
            ask = number if key == _ASK else ask
        else:
            position = _skip_value(data, position)
        position = skip_space(data, position)
        if byte_at(data, position) != _COMMA:
            break
    if bid > 0 and ask > 0 and entry & 1:
        price = _mid(bid, ask)
    if byte_at(data, position) != _CLOSE or not named or isnan(price) or not EARLIEST <= time < LATEST:
        return NO, 0, 0, nan
    return position + 1, entry, time, price


@compiled
def scan(
    data: bytes,
    position: int,
    stop: int,
    table: IdTable,
    slots: NDArray[np.int32],
    times: Ints,
    prices: Floats,
    count: int,
    unknown_spans: Ints,
) -> tuple[int, int, int]:
    """Read the ticks that begin before `stop` into the columns, from row `count`, while there is room.

    Gives the position reached, the rows now filled, and how many rows of `unknown_spans` hold the start
    and end of a tick with an unknown id.
    """
    unknown = 0
    while position < stop and count < len(slots) and unknown < len(unknown_spans):
        byte = byte_at(data, position)
        if byte == _OPEN:
            end, entry, time, price = _tick(data, position, table)
            if end == NO or end - position > LARGEST_TICK:
                break
            if entry == _FREE:
                unknown_spans[unknown, 0], unknown_spans[unknown, 1] = position, end
                unknown += 1
            else:
                slots[count], times[count], prices[count] = entry >> 1, time, price
                count += 1
            position = end
        elif byte in (_COMMA, _OPEN_LIST, _CLOSE_LIST) or is_space(byte):
            position += 1
        else:
            break
    return position, count, unknown


@compiled
def _insert(table: IdTable, rows: Ints) -> None:
    for source in range(len(rows)):
        row = _row(table, rows[source, 0], rows[source, 1], rows[source, 2])
        for column in range(4):
            table[row, column] = rows[source, column]


def id_table(slots: Mapping[str, int], pairs: frozenset[int]) -> IdTable:
    """The table of every id that the scanner can read, at most half full."""
    names = [name for name in slots if len(name) <= _LONGEST_ID and name.isascii() and name.isprintable()]
    rows = np.empty((len(names), 4), np.int64)
    rows[:, :3] = np.array(names, f"S{_LONGEST_ID}").view("<i8").reshape(-1, 3)
    rows[:, 3] = [2 * slots[name] + (slots[name] in pairs) for name in names]
    table = np.full((2 << len(names).bit_length(), 4), _FREE, np.int64)
    _insert(table, rows)
    return table
