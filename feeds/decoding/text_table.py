"""A hash table from ASCII texts to numbers, which the scanners search with a message's bytes."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from tickdex.engine.jit import compiled, inlined
from tickdex.engine.numbers import Ints
from tickdex.feeds.decoding.byte_scan import SPACE, byte_at, word_between

# A row per text: its number (ABSENT in a free row), then its bytes, in as many words as the longest needs.
TextTable: TypeAlias = Ints
ABSENT = -1
_LONGEST_ID = 32  # so that one long alias does not widen every row


@inlined
def _row(table: TextTable, data: bytes, start: int, end: int) -> int:
    """The row that holds data[start:end], or the free one where it belongs."""
    first = word_between(data, start, end)
    mixed = np.uint64(first)
    for at in range(start + 8, end, 8):
        mixed = mixed * np.uint64(31) + np.uint64(word_between(data, at, end))
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    mask = len(table) - 1
    row = np.int64(mixed >> np.uint64(36)) & mask
    while table[row, 0] != ABSENT:
        difference = table[row, 1] ^ first
        for column in range(2, table.shape[1]):
            difference |= table[row, column] ^ word_between(data, start + 8 * (column - 1), end)
        if not difference:
            break
        row = (row + 1) & mask
    return int(row)


@inlined
def look_up(table: TextTable, data: bytes, start: int, end: int) -> int:
    """The number of data[start:end], or `ABSENT`."""
    if end - start > 8 * (table.shape[1] - 1):
        return ABSENT
    return int(table[_row(table, data, start, end), 0])


@inlined
def is_plain_id(data: bytes, start: int, end: int) -> bool:
    """Whether an id is unknown if a table lacks it. Python also finds long ids, and padded ones."""
    return end - start <= _LONGEST_ID and byte_at(data, start) != SPACE and byte_at(data, end - 1) != SPACE


@compiled
def _insert(table: TextTable, texts: bytes, lengths: Ints, numbers: Ints) -> None:
    start = 0
    for place in range(len(numbers)):
        end = start + lengths[place]
        row = _row(table, texts, start, end)
        table[row, 0] = numbers[place]
        for column in range(1, table.shape[1]):
            table[row, column] = word_between(texts, start + 8 * (column - 1), end)
        start = end


def text_table(numbers: Mapping[str, int]) -> TextTable:
    """The table of those texts that a scanner can read, at most half full. No number may be negative."""
    texts = [text for text in numbers if text.isascii() and text.isprintable()]
    lengths = np.array([len(text) for text in texts], np.int64)
    words = (lengths.max(initial=1) + 7) // 8
    table = np.full((2 << len(texts).bit_length(), 1 + words), ABSENT, np.int64)
    _insert(table, "".join(texts).encode(), lengths, np.array([numbers[text] for text in texts], np.int64))
    return table


def id_entry(slot: int, pairs: frozenset[int]) -> int:
    return 2 * slot + (slot in pairs)


def id_table(slots: Mapping[str, int], pairs: frozenset[int]) -> TextTable:
    return text_table(
        {name: id_entry(slot, pairs) for name, slot in slots.items() if len(name) <= _LONGEST_ID}
    )
