"""Low-level reads for the scanner: single bytes, and little-endian words of eight bytes.

Only `byte_at` and `word_at` touch memory, and both return zeros out of bounds. So `NO`, the position that
means "the scanner cannot parse this", can be passed on unchecked: nothing matches there.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from tickdex.engine.jit import inlined

NO = -1
QUOTE, ZERO, SPACE = b'"0 '
_BACKSLASH, _DELETE, _TAB, _RETURN, _NEWLINE = b"\\\x7f\t\r\n"

_EACH = 0x0101010101010101  # multiplying a byte by this repeats it eight times
_TOP_BITS = ~(0x7F * _EACH)
_TENS = 10 ** np.arange(9)


def _define_load(_typing: Any, data: Any, _position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    return numba.int64(data, numba.int64), generate


_load: Callable[[bytes, int], int] = intrinsic(_define_load)


@inlined
def byte_at(data: bytes, position: int) -> int:
    index = np.uint64(position)
    return int(np.int64(data[index])) if index < np.uint64(len(data)) else 0


@inlined
def word_at(data: bytes, position: int) -> int:
    if position < 0:
        return 0
    if position + 8 <= len(data):
        return _load(data, position)
    word = 0
    for offset in range(len(data) - position):
        word |= byte_at(data, position + offset) << 8 * offset
    return word


@inlined
def word_between(data: bytes, start: int, end: int) -> int:
    """The first eight bytes of data[start:end], padded with zeros if it is shorter."""
    if end <= start:
        return 0
    return word_at(data, start) & (-1 if end - start >= 8 else (1 << 8 * (end - start)) - 1)


@inlined
def is_space(byte: int) -> bool:
    return byte <= SPACE and ((byte == SPACE) | (byte == _NEWLINE) | (byte == _RETURN) | (byte == _TAB))


@inlined
def skip_space(data: bytes, position: int) -> int:
    while is_space(byte_at(data, position)):
        position += 1
    return position


@inlined
def _at_least(word: int, bounds: int) -> int:
    """Set the top bit of each byte that is at least its bound (1 to 127).

    No sum carries into the next byte.
    """
    sums = np.uint64(word & ~_TOP_BITS) + np.uint64(_TOP_BITS) - np.uint64(bounds)
    return int(np.int64(sums)) | word


@inlined
def _bytes_before(marks: int) -> int:
    """How many bytes come before the first whose top bit is set."""
    return int(trailing_zeros(marks & _TOP_BITS)) >> 3


@inlined
def _unusual(word: int) -> int:
    """Set the top bit of each byte that is a quote, a backslash or not printable ASCII, and no other bit."""
    printable = _at_least(word, SPACE * _EACH) & ~_at_least(word, _DELETE * _EACH)
    ordinary = _at_least(word ^ QUOTE * _EACH, _EACH) & _at_least(word ^ _BACKSLASH * _EACH, _EACH)
    return ~(printable & ordinary) & _TOP_BITS


@inlined
def skip_string(data: bytes, position: int) -> int:
    """The position after a string of printable ASCII without escapes."""
    if byte_at(data, position) != QUOTE:
        return NO
    position += 1
    # A fixed step lets the processor read ahead, where one that depends on the word would make it wait.
    while not _unusual(word_at(data, position)):
        position += 8
    position += _bytes_before(_unusual(word_at(data, position)))
    return position + 1 if byte_at(data, position) == QUOTE else NO


@inlined
def line_end(data: bytes, position: int) -> int:
    """The position after the next line break, as `bytes.splitlines` finds them, or the end of the data."""
    while position < len(data):
        controls = ~_at_least(word_at(data, position), SPACE * _EACH) & _TOP_BITS
        if not controls:
            position += 8
            continue
        position += _bytes_before(controls) + 1
        byte = byte_at(data, position - 1)
        if byte == _NEWLINE or (byte == _RETURN and byte_at(data, position) != _NEWLINE):
            return position
    return len(data)


@inlined
def append_digits(data: bytes, position: int, value: int) -> tuple[int, int]:
    """The position after a run of digits, and `value` with them appended. Callers refuse a long run."""
    run = 8
    while run == 8:
        word = word_at(data, position) ^ ZERO * _EACH
        run = _bytes_before(_at_least(word, 10 * _EACH))
        if run:
            # Pad with leading zeros, then join the digits in twos, fours and eight.
            word <<= 64 - 8 * run
            word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FF
            word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFF
            eight = (word & 0xFFFF) * 10_000 + (word >> 32)
            value = int(np.int64(np.uint64(value) * np.uint64(_TENS[run]) + np.uint64(eight)))
            position += run
    return position, value
