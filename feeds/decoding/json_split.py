"""Split JSON text into objects, so that one malformed object does not lose the others.

Arrays, JSON Lines and single objects are all the same here: objects, with white space, commas and
square brackets between them.
"""

import json
import re
from typing import NamedTuple

import orjson

LARGEST_MESSAGE = 8 * 2**20
LARGEST_TICK = 64 * 2**10
DEEPEST_TICK = 8
MOST_DAMAGE = 10_000  # malformed pieces of one message, after which the rest of it is refused as one

BOM = b"\xef\xbb\xbf"

_STRING = rb'"(?:[^"\\\n]++|\\.)*+"'


def _nested(depth: int) -> bytes:
    inner = b"|" + _nested(depth - 1) if depth > 1 else b""
    return rb'[{\[](?:[^{}\[\]"]++|' + _STRING + inner + rb")*+[}\]]"


_OBJECT = re.compile(_nested(DEEPEST_TICK))
_ELEMENT = re.compile(rb"(?:" + _STRING + rb"|[\w.+-]++)(?=[ \t\r\n]*+[,\]])")
_BETWEEN = re.compile(rb"(?:[ \t\r\n,\[\]]++|" + BOM + rb")*+")
# Malformed text ends with its line (unless an indented object continues), or where a new object begins.
_AFTER_DAMAGE = re.compile(rb'[\r\n](?![\s}"])|(?<=[,}\[\n])[ \t\r]*+\{')


class Piece(NamedTuple):
    start: int
    end: int
    value: object  # None if it is malformed


def text_of(data: bytes) -> str:
    """Decode as UTF-8, or else as Windows-1252. At worst, a wrong guess makes an id unknown."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def parsed(text: bytes) -> object:
    """The value of a JSON text, or `None`."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    try:
        # Slower, but it takes NaN and 1e999, so that they are reported as the bad prices they are.
        return json.loads(text_of(text))
    except (ValueError, RecursionError):
        return None


def next_piece(data: bytes, position: int) -> Piece | None:
    """The next object or span of malformed text, or `None` at the end of the data."""
    between = _BETWEEN.match(data, position)
    start = between.end() if between else position
    if start >= len(data):
        return None
    if found := _OBJECT.match(data, start, start + LARGEST_TICK):
        if (value := parsed(found[0])) is not None:
            return Piece(start, found.end(), value)
    elif found := _ELEMENT.match(data, start, start + LARGEST_TICK):
        return Piece(start, found.end(), None)
    after = _AFTER_DAMAGE.search(data, start + 1)
    return Piece(start, after.start() if after else len(data), None)
