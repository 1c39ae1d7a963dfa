"""A mapping as the tables of numbers that drive the compiled scanner."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tickdex.engine.numbers import Ints
from tickdex.feeds.decoding.byte_scan import NO
from tickdex.feeds.decoding.mapping import TickMapping, is_by_position, is_in_parts, origin_of, unit_of
from tickdex.feeds.decoding.text_table import TextTable, text_table
from tickdex.feeds.decoding.values import LATEST

# The fields that the scanner looks for. The path of each condition is a further one.
TICKS, ID, TIME, PRICE, BID, ASK, CURRENCY, TRADE_ID, FIRST_CONDITION = range(9)
MOST_FIELDS = 63  # a set of them is the bits of a number

# The columns of a route. Three follow for each step: the key, the rest of the path as a key, and the index.
FIELD, FROM_TOP, LENGTH, FIRST_STEP = range(4)

# The places in `ScanPlan.options`. The first five are sets of conditions.
IGNORE, ERROR, AMEND, SKIP, ONLY, UNIT, ORIGIN, MIDS, BY_POSITION, IN_PARTS = range(10)


class ScanPlan(NamedTuple):
    routes: Ints  # a row for each place where a field may be, in order of preference
    keys: TextTable  # a number for each key on a route
    codes: TextTable  # for each listed value as JSON spells it, the set of conditions that list it
    options: Ints


class _NeedsPython(Exception):
    """The mapping has something that the scanner does not do."""


def is_given(mapping: TickMapping) -> bool:
    """Whether the id is not in the message: it is the topic, or a constant."""
    return mapping.id == "$topic" or mapping.id.startswith("=")


def plan_of(mapping: TickMapping) -> ScanPlan | None:
    """`None` if only Python can follow this mapping."""
    try:
        return _plan(mapping)
    except _NeedsPython:
        return None


def _plan(mapping: TickMapping) -> ScanPlan:
    paths = {
        ID: None if is_given(mapping) else mapping.id,
        TIME: None if mapping.time == "$now" else mapping.time,
        PRICE: mapping.price,
        BID: mapping.bid,
        ASK: mapping.ask,
        CURRENCY: mapping.currency or None,
        TRADE_ID: mapping.trade_id or None,
    }
    conditions = [
        *((IGNORE, each) for each in mapping.ignore.items()),
        *((ERROR, each) for each in mapping.error.items()),
        *((AMEND, each) for each in (*mapping.cancel.items(), *mapping.correct.items())),
        *((SKIP, each) for each in mapping.skip.items()),
        *((ONLY, each) for each in mapping.only.items()),
    ]
    if FIRST_CONDITION + len(conditions) > MOST_FIELDS or abs(origin_of(mapping)) > LATEST:
        raise _NeedsPython

    options = np.zeros(IN_PARTS + 1, np.int64)
    options[UNIT], options[ORIGIN], options[MIDS] = unit_of(mapping), origin_of(mapping), not mapping.price
    options[BY_POSITION], options[IN_PARTS] = is_by_position(mapping), is_in_parts(mapping)
    codes: dict[str, int] = {}
    for field, (purpose, (path, listed)) in enumerate(conditions, FIRST_CONDITION):
        paths[field] = path
        options[purpose] |= 1 << field
        for spelling in (spelling for code in listed for spelling in _spellings(str(code))):
            codes[spelling] = codes.get(spelling, 0) | 1 << field

    keys: dict[str, int] = {}
    routes = [_route(TICKS, False, mapping.ticks or None, keys)]
    for field, given in paths.items():
        if given is not None:
            routes += [_route(field, from_top, path, keys) for from_top, path in _alternatives(given)]
    width = max(map(len, routes))
    padded = np.array([route + [NO] * (width - len(route)) for route in routes], np.int64)
    return ScanPlan(padded, text_table(keys), text_table(codes), options)


def _spellings(code: str) -> Iterator[str]:
    """The JSON values that `str` turns into this code."""
    yield f'"{code}"'
    if code in ("True", "False"):
        yield code.lower()
    elif code.removeprefix("-").isdecimal():
        yield code


def _alternatives(path: str) -> Iterator[tuple[bool, str | None]]:
    """Whether to start at the top of the message, and the plain path from there (`None` for no step)."""
    if path == "$value":
        yield False, None
    elif path.startswith("$."):
        yield True, path[2:]
    elif path.startswith(("$", "=")):
        raise _NeedsPython
    else:
        yield False, path  # a key may have a bar in it
        first, bar, others = path.partition("|")
        if bar:
            yield False, first
            yield from _alternatives(others)


def _route(field: int, from_top: bool, path: str | None, keys: dict[str, int]) -> list[int]:
    steps = [] if path is None else path.split(".")
    route = [field, from_top, len(steps)]
    for place, step in enumerate(steps):
        key, rest = (keys.setdefault(text, len(keys)) for text in (step, ".".join(steps[place:])))
        route += [key, rest, min(int(step), 2**31) if step.isdecimal() else NO]
    return route
