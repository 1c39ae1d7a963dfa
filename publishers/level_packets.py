"""Levels as MQTT packets, written by a compiled loop. The bytes are those of `level_messages` as JSON."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from tickdex.common.mqtt_internals import retained_packet
from tickdex.common.topics import Topics
from tickdex.engine.jit import compiled, inlined
from tickdex.engine.live.dtypes import LEVEL, NO_LEVEL, STATUS_LABELS, Rows
from tickdex.engine.numbers import Ints
from tickdex.engine.times import DAY, EPOCH_ORDINAL, HOUR, MILLISECOND, MINUTE, SECOND
from tickdex.publishers.messages import Listing, level_messages

_Bytes: TypeAlias = NDArray[np.uint8]

_SHARED_TEXTS = (
    *(f'{label}","seq":' for label in STATUS_LABELS),
    ',"previous_close":',
    ',"open":',
    ',"high":',
    ',"low":',
    'Z","date":"',
    '","level":',
    "null",
    ',"provisional":true',
)
_PREVIOUS, _DATE, _LEVEL, _NULL, _PROVISIONAL = (len(STATUS_LABELS) + n for n in (0, 4, 5, 6, 7))
_END = len(_SHARED_TEXTS)  # each index's two texts follow it
_LONGEST_REST = 400  # bytes of a packet, besides its index's texts
_TWO_BYTE_LENGTHS = 1 << 14
_DASH, _POINT, _ZERO, _COLON, _T = b"-.0:T"


class LevelPackets:
    def __init__(self, listings: Sequence[Listing], topics: Topics, simulated: bool) -> None:
        self.listings, self._topics, self._simulated = listings, topics, simulated
        texts = [text.encode() for text in (*_SHARED_TEXTS, ',"simulated":true}' if simulated else "}")]
        for listing in listings:
            topic = topics.of_index(listing.id, "level").encode()
            texts += (
                b'%b%b{"index":%b,"time":"' % (len(topic).to_bytes(2), topic, orjson.dumps(listing.id)),
                b',"currency":%b,"status":"' % orjson.dumps(listing.currency),
            )
        lengths = np.fromiter(map(len, texts), np.int64)
        self._texts, self._starts = np.frombuffer(b"".join(texts), np.uint8), np.append(0, lengths.cumsum())
        self._places = np.array([listing.places for listing in listings], np.int64)
        self._provisional_days = np.array([listing.provisional_day for listing in listings], np.int64)
        self._longest = 2 * int(lengths.max()) + _LONGEST_REST

    @staticmethod
    def warm_up() -> None:
        LevelPackets([], Topics(), False).of(np.zeros(0, LEVEL))

    def of(self, levels: Rows) -> bytes:
        """Retained, at QoS 0."""
        out = np.empty(len(levels) * self._longest, np.uint8)
        end = _write(levels, self._texts, self._starts, self._places, self._provisional_days, out)
        if end >= 0 and self._longest < _TWO_BYTE_LENGTHS:
            return out[:end].tobytes()
        return b"".join(
            retained_packet(self._topics.of_index(message["index"], "level"), orjson.dumps(message))
            for message in level_messages(levels, self.listings, self._simulated)
        )


@compiled
def _write(levels: Rows, texts: _Bytes, starts: Ints, places: Ints, provisional: Ints, out: _Bytes) -> int:
    """Returns where the packets end; or -1 if a float would not print as a level's own digits."""
    at = 0
    for row in range(len(levels)):
        level, first = levels[row], at
        own, decimals = _END + 1 + 2 * level.index, places[level.index]
        at = _put_time(out, _put_text(out, at + 3, texts, starts, own), level.time)
        at = _put_date(out, _put_text(out, at, texts, starts, _DATE), level.day - EPOCH_ORDINAL)
        at = _put_level(out, _put_text(out, at, texts, starts, _LEVEL), level.level, decimals)
        at = _put_text(out, _put_text(out, at, texts, starts, own + 1), texts, starts, level.status)
        at = _put_digits(out, at, level.seq, 1)
        figures = (level.previous, level.open, level.high, level.low)
        for field in range(len(figures)):
            whole = level.level if field and level.open == NO_LEVEL else figures[field]
            at = _put_text(out, at, texts, starts, _PREVIOUS + field)
            if whole == NO_LEVEL and not field:
                at = _put_text(out, at, texts, starts, _NULL)
            elif _is_plain(whole, decimals) and _is_plain(level.level, decimals) and level.time >= 0:
                at = _put_level(out, at, whole, decimals)
            else:
                return -1
        if level.day == provisional[level.index]:
            at = _put_text(out, at, texts, starts, _PROVISIONAL)
        at = _put_text(out, at, texts, starts, _END)
        length = at - first - 3  # always over 127, so it takes two bytes
        out[first], out[first + 1], out[first + 2] = 0x31, length & 127 | 128, length >> 7
    return at


@inlined
def _is_plain(whole: int, places: int) -> bool:
    """A float keeps 15 digits, and a very small one prints with an exponent."""
    return places <= 15 and (whole == 0 or 10 ** max(places - 4, 0) <= whole < 10**15)


@inlined
def _put_text(out: _Bytes, at: int, texts: _Bytes, starts: Ints, number: int) -> int:
    start = int(starts[number])
    length = int(starts[number + 1]) - start
    for offset in range(length):
        out[at + offset] = texts[start + offset]
    return at + length


@inlined
def _put_digits(out: _Bytes, at: int, number: int, width: int) -> int:
    """With leading zeros, if it is shorter than `width`."""
    count, rest = 0, number
    while rest > 0 or count < width:
        count, rest = count + 1, rest // 10
    for place in range(count - 1, -1, -1):
        out[at + place], number = _ZERO + number % 10, number // 10
    return at + count


@inlined
def _put_after(out: _Bytes, at: int, mark: int, number: int, width: int) -> int:
    out[at] = mark
    return _put_digits(out, at + 1, number, width)


@inlined
def _put_level(out: _Bytes, at: int, whole: int, places: int) -> int:
    points, fraction = divmod(whole, 10 ** min(places, 15))
    while places > 1 and fraction % 10 == 0:
        fraction, places = fraction // 10, places - 1
    return _put_after(out, _put_digits(out, at, points, 1), _POINT, fraction, max(places, 1))


@inlined
def _put_time(out: _Bytes, at: int, time: int) -> int:
    at = _put_after(out, _put_date(out, at, time // DAY), _T, time % DAY // HOUR, 2)
    at = _put_after(out, at, _COLON, time % HOUR // MINUTE, 2)
    at = _put_after(out, at, _COLON, time % MINUTE // SECOND, 2)
    return _put_after(out, at, _POINT, time % SECOND // MILLISECOND, 3)


@inlined
def _put_date(out: _Bytes, at: int, days: int) -> int:
    """From days since 1970. Years are counted from March, so that a leap day comes last."""
    century, rest = divmod(4 * (days + 719_468) + 3, 146_097)
    year, rest = divmod(rest | 3, 1461)
    month, rest = divmod(5 * (rest // 4) + 2, 153)
    at = _put_digits(out, at, 100 * century + year + month // 10, 4)
    return _put_after(out, _put_after(out, at, _DASH, (month + 2) % 12 + 1, 2), _DASH, rest // 5 + 1, 2)
