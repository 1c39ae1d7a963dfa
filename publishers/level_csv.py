"""Levels as `time,index,level,status` lines. A busy day has millions, so the loop is compiled."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.jit import compiled, inlined
from tickdex.engine.live.dtypes import STATUS_LABELS, Rows
from tickdex.engine.numbers import Ints
from tickdex.engine.times import DAY, MILLISECOND

Bytes = NDArray[np.uint8]

HEADER = b"time,index,level,status\n"
_ZERO, _POINT, _COLON = b"0.:"
_LONGEST_LEVEL = 22


def _table(texts: Sequence[str]) -> Bytes:
    """One row for each text, ended by a zero byte."""
    width = max(map(len, texts), default=0) + 1
    return np.array(texts, f"S{width}").view(np.uint8).reshape(len(texts), width)


_STATUSES = _table([f",{label}\n" for label in STATUS_LABELS])


class LevelLines:
    def __init__(self, ids: Sequence[str], places: Sequence[int]) -> None:
        self._ids = _table([f"Z,{name}," for name in ids])
        self._places = np.array(places, np.int64)

    def format(self, levels: Rows) -> memoryview:
        """`levels` are in time order."""
        first, last = levels["time"][0] // DAY, levels["time"][-1] // DAY
        dates = _table([f"{day}T" for day in np.arange(first, last + 1).astype("datetime64[D]")])
        width = dates.shape[1] + 12 + self._ids.shape[1] + _LONGEST_LEVEL + _STATUSES.shape[1]
        out = np.empty(len(levels) * width, np.uint8)
        return out[: _format(levels, dates, first, self._ids, self._places, _STATUSES, out)].data


@compiled
def _format(
    levels: Rows, dates: Bytes, first_day: int, ids: Bytes, places: Ints, statuses: Bytes, out: Bytes
) -> int:
    end = int(np.int64(0))
    for row in range(len(levels)):
        level = levels[row]
        day, milliseconds = level.time // DAY, level.time % DAY // MILLISECOND
        end = _text(out, end, dates, day - first_day)
        for unit, limit, after in ((3_600_000, 24, _COLON), (60_000, 60, _COLON), (1000, 60, _POINT)):
            end = _digits(out, end, milliseconds // unit % limit, 2)
            out[end] = after
            end += 1
        end = _text(out, _digits(out, end, milliseconds % 1000, 3), ids, level.index)
        decimals, width, rest = places[level.index], 1, level.level
        while rest >= 10 or width <= decimals:
            width, rest = width + 1, rest // 10
        end = _digits(out, end, level.level, width)
        if decimals:
            for place in range(end, end - decimals, -1):
                out[place] = out[place - 1]
            out[end - decimals] = _POINT
            end += 1
        end = _text(out, end, statuses, level.status)
    return int(end)


@inlined
def _text(out: Bytes, end: int, table: Bytes, row: int) -> int:
    length = 0
    while table[row, length]:
        out[end + length] = table[row, length]
        length += 1
    return end + length


@inlined
def _digits(out: Bytes, end: int, number: int, width: int) -> int:
    rest = np.uint64(number)
    for place in range(end + width - 1, end - 1, -1):
        out[place] = _ZERO + np.uint8(rest % np.uint64(10))
        rest //= np.uint64(10)
    return end + width
