"""The compiled fast path: decodes simple ticks straight from bytes into columns.

It handles flat objects with unescaped ASCII strings and numbers without exponents. It stops in front of
anything else and leaves that to the Python decoder, so it never has to report an error.

Numba's cache watches only this file: touch it after changing a helper in another.
"""

from math import isnan, nan

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.jit import compiled, inlined
from tickdex.engine.numbers import Floats, Ints
from tickdex.feeds.decoding.byte_scan import (
    NO,
    byte_at,
    is_space,
    skip_space,
    skip_string,
    word_at,
    word_between,
)
from tickdex.feeds.decoding.json_split import LARGEST_TICK
from tickdex.feeds.decoding.scalars import scan_price, scan_time, skip_scalar
from tickdex.feeds.decoding.text_table import ABSENT, TextTable, is_plain_id, look_up
from tickdex.feeds.decoding.values import EARLIEST, LATEST, mid

_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _COMMA, _COLON = b"{}[],:"
_ID, _TIME, _PRICE, _BID, _ASK, _ID_COLON, _TIME_COLON, _PRICE_COLON = (
    int.from_bytes(word, "little")
    for word in (b"id", b"time", b"price", b"bid", b"ask", b'"id":', b'"time":', b'"price":')
)

_mid = inlined(mid)


@inlined
def _id(data: bytes, position: int, table: TextTable) -> tuple[int, int]:
    """The position after an id, and its entry in the table."""
    after = skip_string(data, position)
    if after == NO or not is_plain_id(data, position + 1, after - 1):
        return NO, 0
    return after, look_up(table, data, position + 1, after - 1)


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
def _tick(data: bytes, position: int, table: TextTable) -> tuple[int, int, int, float]:
    """From an opening brace: the position after the object, its id's entry, its time and its value."""
    named, entry, time = False, ABSENT, 0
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
    table: TextTable,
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
            if entry == ABSENT:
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
