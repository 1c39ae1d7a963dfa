"""Check that a message is plain JSON, and list where its values are.

Plain means ASCII without escapes, and numbers that every parser reads alike. The outline has a row for each
value, in order of appearance. It leaves out the members of objects whose keys are of no interest.
"""

from typing import TypeAlias

from tickdex.engine.jit import inlined
from tickdex.engine.numbers import Ints
from tickdex.feeds.decoding.byte_scan import (
    NO,
    QUOTE,
    ZERO,
    append_digits,
    byte_at,
    skip_space,
    skip_string,
)
from tickdex.feeds.decoding.scalars import skip_literal
from tickdex.feeds.decoding.text_table import ABSENT, TextTable, look_up

Outline: TypeAlias = Ints
COLUMNS = 6
START, END, KIND = 0, 1, 2  # where the value is, and its first byte
KEY, AFTER = 3, 4  # the number of its key, and the first row that is not part of it
_KEYS = 5  # an object has no key whose number's bit (modulo 64) is clear

OBJECT, LIST = b"{["
_END_OF_OBJECT, _COMMA, _COLON, _POINT, _MINUS, _PLUS, _E, _SMALL_E = b"},:.-+Ee"
_TO_CLOSING = 2  # from the code of either opening bracket to that of its closing one
_DEEPEST = 32
_LONGEST_INTEGER = 19  # with its sign. orjson reads some longer ones as floats


@inlined
def _skip_number(data: bytes, start: int) -> int:
    first = start + (byte_at(data, start) == _MINUS)
    point = end = append_digits(data, first, 0)[0]
    leading_zero = byte_at(data, first) == ZERO
    if point == first or point - start > _LONGEST_INTEGER or (leading_zero and point > first + 1):
        return NO
    if byte_at(data, point) == _POINT:
        end = append_digits(data, point + 1, 0)[0]
        if end == point + 1:
            return NO
    if byte_at(data, end) in (_E, _SMALL_E):
        exponent = end + 1 + (byte_at(data, end + 1) in (_PLUS, _MINUS))
        end = append_digits(data, exponent, 0)[0]
        return end if 1 <= end - exponent <= 2 else NO  # so that it is finite
    return NO if leading_zero and end == start + 2 else end  # -0 is the code 0, but is not spelt so


@inlined
def _skip_scalar(data: bytes, position: int) -> int:
    byte = byte_at(data, position)
    if byte == QUOTE:
        return skip_string(data, position)
    return _skip_number(data, position) if byte < _COLON else skip_literal(data, position)


@inlined
def _member(data: bytes, position: int, keys: TextTable) -> tuple[int, int]:
    """The position of a member's value, and the number of its key."""
    after = skip_string(data, position)
    colon = skip_space(data, after)
    if byte_at(data, colon) != _COLON:
        return NO, ABSENT
    return skip_space(data, colon + 1), look_up(keys, data, position + 1, after - 1)


@inlined
def _finish(outline: Outline, row: int, end: int, count: int) -> int:
    """Complete a value's row, or drop it with all that it holds. Gives how many rows there are then."""
    outline[row, END], outline[row, AFTER] = end, count
    return row if outline[row, KEY] == ABSENT else count


@inlined
def make_outline(data: bytes, keys: TextTable, outline: Outline) -> bool:
    """Fill the outline from row 0. False unless the data is one plain value, and its outline fits."""
    position, count, depth = skip_space(data, 0), 0, 0
    parent, closing = NO, NO  # the innermost open list or object, and the bracket that will close it
    while count < len(outline) and depth < _DEEPEST:
        key = 0  # the items of a list have none, and are all kept
        if closing == _END_OF_OBJECT:
            position, key = _member(data, position, keys)
            if key != ABSENT:
                outline[parent, _KEYS] |= 1 << (key & 63)
        row, count, byte = count, count + 1, byte_at(data, position)
        outline[row, START], outline[row, KIND], outline[row, KEY], outline[row, _KEYS] = (
            position,
            byte,
            key,
            0,
        )
        if byte in (OBJECT, LIST):
            outline[row, AFTER] = parent  # until it closes
            parent, closing, depth = row, byte + _TO_CLOSING, depth + 1
            position = skip_space(data, position + 1)
            if byte_at(data, position) != closing:
                continue
        else:
            position = _skip_scalar(data, position)
            count = _finish(outline, row, position, count)
            position = skip_space(data, position)
        while byte_at(data, position) == closing:
            row, parent, depth = parent, outline[parent, AFTER], depth - 1
            count = _finish(outline, row, position + 1, count)
            closing = outline[parent, KIND] + _TO_CLOSING if depth else NO
            position = skip_space(data, position + 1)
        if not depth or byte_at(data, position) != _COMMA:
            return not depth and position == len(data)
        position = skip_space(data, position + 1)
    return False


@inlined
def kind_of(outline: Outline, row: int) -> int:
    """What a value starts with, which tells its type. 0 if the row is `NO`."""
    return 0 if row == NO else int(outline[row, KIND])


@inlined
def member(outline: Outline, row: int, key: int) -> int:
    """The row of an object's member, or `NO`. Of two with the same key, the last counts."""
    if not outline[row, _KEYS] >> (key & 63) & 1:
        return NO
    found, child = NO, row + 1
    while child < outline[row, AFTER]:
        found = child if outline[child, KEY] == key else found
        child = outline[child, AFTER]
    return found


@inlined
def item(outline: Outline, row: int, index: int) -> int:
    """The row of a list's item, or `NO`."""
    child = row + 1
    while index > 0 and child < outline[row, AFTER]:
        child, index = outline[child, AFTER], index - 1
    return child if index == 0 and child < outline[row, AFTER] else NO
