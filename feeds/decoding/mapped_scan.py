"""The compiled fast path for a vendor's messages. It takes the same steps as `MappedDecoder`.

It settles the usual cases: a tick, an ignored message, and a tick that is filtered or has an unknown id. A
message with anything else in it is left whole to Python, so the scanner never has to explain a fault.

Numba's cache watches only this file: touch it after changing a helper in another.
"""

from math import isnan, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.jit import compiled, inlined
from tickdex.engine.numbers import Floats, Ints
from tickdex.feeds.decoding.byte_scan import NO, QUOTE, append_digits, line_end, word_between
from tickdex.feeds.decoding.json_outline import (
    AFTER,
    END,
    LIST,
    OBJECT,
    START,
    Outline,
    item,
    kind_of,
    make_outline,
    member,
)
from tickdex.feeds.decoding.scalars import scan_count, scan_iso_time, scan_price
from tickdex.feeds.decoding.scan_plan import (
    AMEND,
    ASK,
    BID,
    BY_POSITION,
    CURRENCY,
    ERROR,
    FIELD,
    FIRST_CONDITION,
    FIRST_STEP,
    FROM_TOP,
    ID,
    IGNORE,
    IN_PARTS,
    LENGTH,
    MIDS,
    ONLY,
    ORIGIN,
    PRICE,
    SKIP,
    TICKS,
    TIME,
    TRADE_ID,
    UNIT,
    ScanPlan,
)
from tickdex.feeds.decoding.text_table import ABSENT, TextTable, is_plain_id, look_up
from tickdex.feeds.decoding.trade_hash import LONGEST_TRADE_ID, trade_hash
from tickdex.feeds.decoding.values import EARLIEST, LATEST, mid

FILTERED, UNKNOWN_ID, _TICK, _FOR_PYTHON = range(4)
IN_MESSAGE = -2  # for an id or a time that is not given
_NULL = ord("n")
_LONGEST_NUMERIC_ID = 18  # `slot_of` refuses some longer ones

_mid = inlined(mid)


class Instruments(NamedTuple):
    ids: TextTable
    currencies: Ints  # by slot, as a word; 0 where any will do


class Memory(NamedTuple):
    """What the scanner works in and writes to. From `outline` on, all have the same length."""

    found: Ints  # each field's row in the outline, or NO
    block: NDArray[np.uint64]  # for hashing
    outline: Outline
    slots: NDArray[np.int32]
    times: Ints
    prices: Floats
    trades: Ints
    rejects: Ints  # the verdict, the start and end of the record, and the number of its message


@inlined
def _follow(outline: Outline, routes: Ints, route: int, row: int) -> int:
    """The row that a route leads to, or `NO` if nothing or null is there."""
    for column in range(FIRST_STEP, FIRST_STEP + 3 * routes[route, LENGTH], 3):
        key, rest, index = routes[route, column], routes[route, column + 1], routes[route, column + 2]
        kind = kind_of(outline, row)
        if kind == OBJECT:
            if rest != key and member(outline, row, rest) != NO:  # a key with a dot in it
                row = member(outline, row, rest)
                break
            row = member(outline, row, key)
        else:
            row = item(outline, row, index) if kind == LIST else NO
    return NO if kind_of(outline, row) == _NULL else row


@inlined
def _is_listed(data: bytes, outline: Outline, codes: TextTable, field: int, row: int) -> bool:
    """Whether a condition lists the value, or any in a list of them."""
    value = row + (kind_of(outline, row) == LIST)
    while value < outline[row, AFTER]:
        conditions = look_up(codes, data, outline[value, START], outline[value, END])
        if conditions != ABSENT and conditions >> field & 1:
            return True
        value = outline[value, AFTER]
    return False


@inlined
def _find_fields(
    data: bytes, plan: ScanPlan, outline: Outline, found: Ints, message: int, record: int
) -> int:
    """Fill `found`. Gives the set of conditions that the record meets."""
    routes, met = plan.routes, 0
    for route in range(len(routes)):
        field = routes[route, FIELD]
        if route and routes[route - 1, FIELD] == field and found[field] != NO:
            continue
        row = found[field] = _follow(outline, routes, route, message if routes[route, FROM_TOP] else record)
        if field >= FIRST_CONDITION and row != NO and _is_listed(data, outline, plan.codes, field, row):
            met |= 1 << field
    return met


@inlined
def _text(data: bytes, outline: Outline, row: int) -> tuple[int, int]:
    """The start and end of a string's content or of an integer's digits; `NO` for any other value."""
    if row == NO:
        return NO, NO
    start, end = outline[row, START], outline[row, END]
    if kind_of(outline, row) == QUOTE:
        return start + 1, end - 1
    return (start, end) if append_digits(data, start, 0)[0] == end else (NO, NO)


@inlined
def _price(data: bytes, outline: Outline, found: Ints, by_quotes: bool) -> float:
    """As `price_of`; NaN if there is none, or if only Python can read it."""
    bid = ask = nan
    for field in (BID, ASK, PRICE):
        row = found[field]
        if row == NO or not (by_quotes or field == PRICE):
            continue
        end, number = scan_price(data, outline[row, START])
        if end != outline[row, END]:
            break
        if field == PRICE:
            return number
        bid, ask = (number, ask) if field == BID else (bid, number)
        if bid > 0 and ask > 0:
            return _mid(bid, ask)
    return nan


@inlined
def _time(data: bytes, outline: Outline, row: int, options: Ints) -> int:
    """As `time_of`; 0 if there is none, or if only Python can read it."""
    if row == NO:
        return 0
    end, time = scan_count(data, outline[row, START], options[UNIT])
    time += options[ORIGIN]
    if end == NO and kind_of(outline, row) == QUOTE:
        end, time = scan_iso_time(data, outline[row, START] + 1)
    return time if end == outline[row, END] else 0


@inlined
def _read_record(
    data: bytes,
    options: Ints,
    instruments: Instruments,
    memory: Memory,
    entry: int,
    time: int,
    met: int,
    count: int,
) -> int:
    """The verdict on the record whose fields were found. A tick is written to row `count`."""
    outline, found = memory.outline, memory.found
    if met & (options[ERROR] | options[AMEND]):
        return _FOR_PYTHON
    if entry == IN_MESSAGE:
        start, end = _text(data, outline, found[ID])
        if start == NO or not is_plain_id(data, start, end):
            return _FOR_PYTHON
        if end - start > _LONGEST_NUMERIC_ID and kind_of(outline, found[ID]) != QUOTE:
            return _FOR_PYTHON
        entry = look_up(instruments.ids, data, start, end)
    if met & options[SKIP] or ~met & options[ONLY]:
        return FILTERED
    if entry == ABSENT:
        return UNKNOWN_ID

    slot, price = entry >> 1, _price(data, outline, found, bool(entry & 1 or options[MIDS]))
    if time == IN_MESSAGE:
        time = _time(data, outline, found[TIME], options)
    if isnan(price) or not EARLIEST <= time < LATEST:
        return _FOR_PYTHON
    if kind_of(outline, found[CURRENCY]) == QUOTE and instruments.currencies[slot]:
        start, end = _text(data, outline, found[CURRENCY])
        if word_between(data, start, end) != instruments.currencies[slot]:
            # Not yet filtered: it may be another name for the same, as GBX is for GBp.
            return _FOR_PYTHON
    trade = 0
    if found[TRADE_ID] != NO:
        start, end = _text(data, outline, found[TRADE_ID])
        if not 0 < end - start <= LONGEST_TRADE_ID:
            return _FOR_PYTHON
        trade = trade_hash(data, start, end, memory.block)
    memory.slots[count], memory.times[count], memory.prices[count] = slot, time, price
    memory.trades[count] = trade
    return _TICK


@inlined
def _first_record(outline: Outline, ticks: int, by_position: bool) -> int:
    """The row of the first record in what `ticks` leads to: its first item, or else itself."""
    if kind_of(outline, ticks) != LIST:
        return ticks
    row = ticks + 1
    while by_position and row < outline[ticks, AFTER]:
        if kind_of(outline, row) != LIST:
            return ticks
        row = outline[row, AFTER]
    return ticks + 1


@inlined
def _read_outline(
    data: bytes,
    plan: ScanPlan,
    instruments: Instruments,
    memory: Memory,
    entry: int,
    time: int,
    count: int,
    rejected: int,
) -> tuple[int, int]:
    """Add a message's ticks and rejects. Gives the new totals, or `NO` to leave the message to Python."""
    outline, found, options, rejects = memory.outline, memory.found, plan.options, memory.rejects
    following = int(options[IN_PARTS] and kind_of(outline, 0) == LIST)
    while following < outline[0, AFTER]:
        message, following = following, outline[following, AFTER]
        met = _find_fields(data, plan, outline, found, message, message)
        if met & options[IGNORE]:
            continue
        ticks = found[TICKS]
        if met & options[ERROR] or ticks == NO:
            return NO, NO
        record = _first_record(outline, ticks, options[BY_POSITION])
        while record < outline[ticks, AFTER]:
            if record != message:
                met = _find_fields(data, plan, outline, found, message, record)
            if count + rejected == len(outline):
                return NO, NO
            if not met & options[IGNORE]:
                verdict = _read_record(data, options, instruments, memory, entry, time, met, count)
                if verdict == _FOR_PYTHON:
                    return NO, NO
                if verdict == _TICK:
                    count += 1
                else:
                    rejects[rejected, 0] = verdict
                    rejects[rejected, 1], rejects[rejected, 2] = outline[record, START], outline[record, END]
                    rejected += 1
            record = outline[record, AFTER]
    return count, rejected


@compiled
def scan(
    data: bytes,
    position: int,
    by_line: bool,
    wanted: int,
    entry: int,
    time: int,
    plan: ScanPlan,
    instruments: Instruments,
    memory: Memory,
) -> tuple[int, int, int, int]:
    """Read the data as one message, or a message a line until there are `wanted` ticks and rejects.

    `entry` and `time` are those of every tick, or `IN_MESSAGE`. The scan stops in front of a message that is
    for Python. Gives the position reached, and the number of messages, ticks and rejects.
    """
    messages = count = rejected = int(np.int64(0))  # for a literal 0, numba would compile the helpers twice
    while position < len(data) and count + rejected < wanted:
        end = line_end(data, position) if by_line else len(data)
        message, first_reject = data[position:end], rejected
        if not make_outline(message, plan.keys, memory.outline):
            break
        totals = _read_outline(message, plan, instruments, memory, entry, time, count, rejected)
        if totals[0] == NO:
            break
        count, rejected = totals
        for reject in range(first_reject, rejected):
            memory.rejects[reject, 1] += position
            memory.rejects[reject, 2] += position
            memory.rejects[reject, 3] = messages
        position, messages = end, messages + 1
    return position, messages, count, rejected
