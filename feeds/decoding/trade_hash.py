"""`trade_number` for the scanner: BLAKE2b (RFC 7693) of one block, with a digest of eight bytes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.jit import inlined
from tickdex.feeds.decoding.byte_scan import word_between

BLOCK_WORDS = 16
LONGEST_TRADE_ID = 8 * BLOCK_WORDS

_INITIAL = np.array(
    [
        *(0x6A09E667F3BCC908, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B, 0xA54FF53A5F1D36F1),
        *(0x510E527FADE682D1, 0x9B05688C2B3E6C1F, 0x1F83D9ABFB41BD6B, 0x5BE0CD19137E2179),
    ],
    np.uint64,
)
_PARAMETERS = 0x01010008  # no tree, no key, eight bytes
# The order in which each round takes the block's words, in hexadecimal.
_ORDERS = """0123456789abcdef ea489fd61c02b753 b8c052fdae367194 7931dcbe265a40f8 905724afe1bc683d
             2c6a0b834d75fe19 c51fed4a0763928b db7ec13950f4862a 6fe9b308c2d714a5 a2847615fb9e3cd0"""
_SCHEDULE = np.array([[int(digit, 16) for digit in order] for order in _ORDERS.split()], np.uint8)

_Word: TypeAlias = np.uint64


@inlined
def _rotated(word: _Word, bits: int) -> _Word:
    return word >> np.uint64(bits) | word << np.uint64(64 - bits)


@inlined
def _mix(a: _Word, b: _Word, c: _Word, d: _Word, x: _Word, y: _Word) -> tuple[_Word, _Word, _Word, _Word]:
    a += b + x
    d = _rotated(d ^ a, 32)
    c += d
    b = _rotated(b ^ c, 24)
    a += b + y
    d = _rotated(d ^ a, 16)
    c += d
    return a, _rotated(b ^ c, 63), c, d


@inlined
def trade_hash(data: bytes, start: int, end: int, block: NDArray[np.uint64]) -> int:
    """The number of the id data[start:end]. `block` is working memory."""
    for place in range(BLOCK_WORDS):
        block[place] = word_between(data, start + 8 * place, end)
    # The state is four rows, a to d, of four words. A round mixes each column, then each diagonal.
    a0, a1, a2, a3, b0, b1, b2, b3 = _INITIAL
    c0, c1, c2, c3, d0, d1, d2, d3 = _INITIAL
    first = a0 = a0 ^ np.uint64(_PARAMETERS)
    d0, d2 = d0 ^ np.uint64(end - start), ~d2  # the length, and the mark of the last block
    for turn in range(12):
        order = _SCHEDULE[turn % 10]
        a0, b0, c0, d0 = _mix(a0, b0, c0, d0, block[order[0]], block[order[1]])
        a1, b1, c1, d1 = _mix(a1, b1, c1, d1, block[order[2]], block[order[3]])
        a2, b2, c2, d2 = _mix(a2, b2, c2, d2, block[order[4]], block[order[5]])
        a3, b3, c3, d3 = _mix(a3, b3, c3, d3, block[order[6]], block[order[7]])
        a0, b1, c2, d3 = _mix(a0, b1, c2, d3, block[order[8]], block[order[9]])
        a1, b2, c3, d0 = _mix(a1, b2, c3, d0, block[order[10]], block[order[11]])
        a2, b3, c0, d1 = _mix(a2, b3, c0, d1, block[order[12]], block[order[13]])
        a3, b0, c1, d2 = _mix(a3, b0, c1, d2, block[order[14]], block[order[15]])
    return int(np.int64(first ^ a0 ^ c0)) | 1
