"""The tick loop. It stops, and can be resumed, wherever a float is too near a rounding boundary."""

from typing import Any

import numpy as np

from tickdex.engine.jit import compiled, inlined, multiply_add, prefetch
from tickdex.engine.live.dtypes import MOST_UNITS, NO_LEVEL, Rows, Status, Verdict
from tickdex.engine.live.layout import UNTRADED, LiveArrays
from tickdex.engine.numbers import EXTRA_TERMS, TERM_ERROR, Ints

DONE, FULL, LEVEL_IN_DOUBT, RATE_IN_DOUBT = range(4)

FIRM_SHARE = 0.75

# The relative error allowed for in a running sum. It gains at most one rounding for each tick, and is
# summed afresh after _RESUM_AFTER of them, or when a price moves so far that big terms swamp small ones.
DRIFT = 1e-9
_RESUM_AFTER = 1 << 21
_STRAY = 2.0
# How many ticks ahead to look. Unsigned, so that numba adds no test for a negative index.
_NEXT, _SOON, _LATER, _FAR = map(np.uint64, (1, 2, 8, 16))


@compiled
def run(arrays: LiveArrays, ticks: Rows, clocks: Ints, budget: int, notices: bool) -> int:
    """Apply ticks from the cursor on.

    The first `budget` levels are written one by one. After that only highs and lows are kept, and each
    index that has moved gets one level at the end. With `notices`, a new hold makes a level too.
    """
    cursor = arrays.cursor[0]
    writing = cursor.writing
    while True:
        if cursor.drift <= 0:
            _resum(arrays)
        while cursor.head < cursor.tail:
            if cursor.written == len(arrays.levels):
                return FULL
            number = arrays.due[cursor.head]
            if _has_queued_ancestor(arrays, arrays.indices[number]):
                _defer(arrays)
            elif _emit_level(arrays, number, writing):
                cursor.head += 1
            else:
                return LEVEL_IN_DOUBT
        cursor.head = cursor.tail = 0
        if cursor.row == len(ticks):
            if not cursor.behind:
                return DONE
            cursor.writing = writing = True
            _queue_moved(arrays)
            continue
        cursor.writing = writing = cursor.written < budget and not cursor.behind
        cursor.behind = not writing
        if not _take_ticks(arrays, ticks, clocks, writing, notices):
            return RATE_IN_DOUBT


@inlined
def _take_ticks(arrays: LiveArrays, ticks: Rows, clocks: Ints, emit_all: bool, notices: bool) -> bool:
    """Apply ticks until one makes a level due, or the running sums must be renewed."""
    cursor = arrays.cursor[0]
    row, end = np.uint64(cursor.row), np.uint64(len(ticks))
    while True:
        tick, clock = ticks[row], clocks[row]
        if row + _FAR < end:
            _look_ahead(arrays, ticks, row)
        if tick.slot < len(arrays.slots) and not _take(arrays, tick, clock, emit_all, notices):
            cursor.row = row
            return False
        row += _NEXT
        cursor.drift -= 1
        if row == end or cursor.tail or cursor.drift <= 0:
            cursor.row, cursor.clock = row, clock
            return True


@inlined
def _look_ahead(arrays: LiveArrays, ticks: Rows, row: Any) -> None:
    """The entries outgrow the processor's cache, so those of the coming ticks are fetched early."""
    prefetch(arrays.slots, ticks[row + _FAR].slot)
    later, soon = np.uint32(ticks[row + _LATER].slot), np.uint32(ticks[row + _SOON].slot)
    if later < len(arrays.slots):
        prefetch(arrays.lines, arrays.slots[later].first)
    if soon < len(arrays.slots) and arrays.slots[soon].first < arrays.slots[soon].end:
        line = arrays.lines[arrays.slots[soon].first]
        # Four to a cache line. A fixed count has no branch to mispredict.
        for entry in range(0, 64, 4):
            prefetch(arrays.entries, min(line.first + entry, line.end))


@inlined
def _take(arrays: LiveArrays, tick: Any, clock: int, emit_all: bool, notices: bool) -> bool:
    slot, verdict = arrays.slots[np.uint32(tick.slot)], tick.verdict
    if verdict <= Verdict.OVERRIDE.value:
        if slot.first_leg < slot.end_leg and not _quote(arrays, slot, tick.time, tick.price, clock, emit_all):
            return False
        for number in range(slot.first, slot.end):
            line = arrays.lines[number]
            if line.since <= tick.time < line.until:
                _trade(arrays, line, tick.time, _rounded(tick.price, line.scale), clock, emit_all)
    if Verdict.ACCEPTED.value < verdict <= Verdict.DISMISSED.value:
        held = verdict == Verdict.HELD.value or verdict == Verdict.HELD_FOR_OPERATOR.value
        # A replaced tick is followed by the one that replaced it, which makes the level.
        _hold(arrays, slot, tick.time, held, clock, notices and verdict != Verdict.REPLACED.value)
    return True


@inlined
def _trade(arrays: LiveArrays, line: Any, time: int, price: float, clock: int, emit_all: bool) -> None:
    entries, buckets, totals = arrays.entries, arrays.buckets, arrays.totals
    if line.time == UNTRADED:
        for number in range(line.first, line.end):
            arrays.indices[entries[number].index].traded += arrays.weights[number]
    step = price - line.price
    line.price, line.time = price, time
    emit_all |= _strays(arrays, price, line.anchor)
    for number in range(line.first, line.end):
        entry = entries[number]
        bucket, change = buckets[entry.bucket], entry.shares * step
        bucket.subtotal += change
        if _moves(totals[entry.index], change, bucket.rate, clock, emit_all):
            _queue(arrays, entry.index)


@inlined
def _quote(arrays: LiveArrays, slot: Any, time: int, price: float, clock: int, emit_all: bool) -> bool:
    """Works out every rate before applying any, so it can start again once Python has settled one."""
    buckets, owners, totals = arrays.buckets, arrays.owners, arrays.totals
    for number in range(slot.first_leg, slot.end_leg):
        leg = arrays.legs[number]
        rate = arrays.rates[leg.rate]
        if time >= rate.since:
            if leg.second:
                rate.second_quote = price
            else:
                rate.quote = price
            rate.pending = rate.settled if rate.settled >= 0.0 else _rate(rate)
            if rate.pending < 0.0:
                arrays.cursor[0].rate = leg.rate
                return False
    for number in range(slot.first_leg, slot.end_leg):
        rate = arrays.rates[arrays.legs[number].rate]
        if time >= rate.since:
            value, step = rate.pending, rate.pending - rate.value
            rate.value, rate.settled = value, -1.0
            all_due = emit_all | _strays(arrays, value, rate.anchor)
            for place in range(rate.first, rate.end):
                bucket = buckets[place]
                bucket.rate = value
                if _moves(totals[owners[place]], bucket.subtotal, step, clock, all_due):
                    _queue(arrays, owners[place])
    return True


@inlined
def _moves(total: Any, amount: float, rate: float, clock: int, emit_all: bool) -> bool:
    """Add a change to a total, and say whether its level is due. One that is not ticking has no ceiling."""
    value = multiply_add(amount, rate, total.value)
    total.value, total.moved = value, clock
    return bool(total.ceiling < np.inf if emit_all else (value > total.ceiling) | (value < total.floor))


@inlined
def _rounded(quote: float, scale: float) -> float:
    """As `numbers.rounded_quotes`."""
    whole = np.floor(quote * scale)
    if scale == 0.0 or whole >= 1e15:
        return quote
    return float((whole + (quote >= (whole + 0.5) / scale)) / scale)


@inlined
def _rate(rate: Any) -> float:
    """As `Route.rate`, or -1 where only decimals can tell."""
    if rate.direct:
        return float(_rounded(rate.quote, rate.scale) / rate.subunits)
    value = _crossed(rate, rate.quote, rate.second_quote)
    if rate.tenor:  # as `Forward.rate`
        outright = _crossed(rate, rate.quote + rate.points, rate.second_quote + rate.second_points)
        value = 1.0 / ((1.0 - rate.tenor) / value + rate.tenor / outright) if outright > 0.0 else value
    if rate.scale:
        scaled = value * rate.scale
        if _near_tie(scaled, scaled * TERM_ERROR * EXTRA_TERMS):
            return -1.0
        value = np.floor(scaled + 0.5) / rate.scale
    return float(value / rate.subunits)


@inlined
def _crossed(rate: Any, quote: float, second_quote: float) -> float:
    value = 1.0 / quote if rate.inverted else quote
    return value / second_quote if rate.second_inverted else value * second_quote


@inlined
def _near_tie(scaled: float, error: float) -> bool:
    return bool(abs(scaled - np.floor(scaled) - 0.5) <= error)


@inlined
def _strays(arrays: LiveArrays, price: float, anchor: float) -> bool:
    strays = price > anchor * _STRAY or price * _STRAY < anchor
    if strays:
        arrays.cursor[0].drift = 0
    return strays


@inlined
def _hold(arrays: LiveArrays, slot: Any, time: int, held: bool, clock: int, notices: bool) -> None:
    for number in range(slot.first, slot.end):
        line = arrays.lines[number]
        if line.held != (held and line.since <= time < line.until):
            line.held = not line.held
            for entry in range(line.first, line.end):
                _count_hold(arrays, arrays.entries[entry].index, line.held, clock, notices)
    for number in range(slot.first_leg, slot.end_leg):
        leg = arrays.legs[number]
        rate = arrays.rates[leg.rate]
        if leg.held != (held and time >= rate.since):
            leg.held = not leg.held
            for bucket in range(rate.first, rate.end):
                _count_hold(arrays, arrays.owners[bucket], leg.held, clock, notices)


@inlined
def _count_hold(arrays: LiveArrays, number: int, held: bool, clock: int, notices: bool) -> None:
    index = arrays.indices[number]
    index.held += 1 if held else -1
    if notices and index.ticking and (index.held > 0) != (index.status == Status.HELD.value):
        arrays.totals[number].moved = clock
        _queue(arrays, number)


@inlined
def _queue(arrays: LiveArrays, number: Any) -> None:
    index, cursor = arrays.indices[number], arrays.cursor[0]
    if not index.queued:
        index.queued = True
        arrays.due[cursor.tail] = number
        cursor.tail += 1


@inlined
def _defer(arrays: LiveArrays) -> None:
    """Move the first index of the queue to its back, and now and then the queue to its array's start."""
    cursor, due = arrays.cursor[0], arrays.due
    due[cursor.tail] = due[cursor.head]
    cursor.head += 1
    cursor.tail += 1
    if cursor.head > len(arrays.indices):
        for place in range(cursor.head, cursor.tail):
            due[place - cursor.head] = due[place]
        cursor.head, cursor.tail = 0, cursor.tail - cursor.head


@inlined
def _has_queued_ancestor(arrays: LiveArrays, index: Any) -> bool:
    """If so, the index must wait: it gets one level, after all its inputs have moved."""
    queued = False
    for link in range(index.first_ancestor, index.end_ancestor):
        queued |= arrays.indices[arrays.links[link]].queued
    return queued


@inlined
def _queue_moved(arrays: LiveArrays) -> None:
    arrays.cursor[0].behind = False
    for number in range(len(arrays.indices)):
        if arrays.totals[number].moved != UNTRADED and arrays.indices[number].ticking:
            _queue(arrays, np.uint32(number))


@inlined
def _emit_level(arrays: LiveArrays, number: int, writing: bool) -> bool:
    """Round an index's level, keep its open, high and low, and pass it on to its dependents."""
    index, total, cursor = arrays.indices[number], arrays.totals[number], arrays.cursor[0]
    if index.needs_trade and index.traded == 0.0:
        index.queued = False
        return True
    level = cursor.settled if cursor.settled != NO_LEVEL else _level(arrays, index, total.value)
    if level == NO_LEVEL:
        return False
    cursor.settled, index.queued = NO_LEVEL, False
    if index.open == NO_LEVEL:
        index.open = index.high = index.low = level
    index.level, index.high, index.low = level, max(index.high, level), min(index.low, level)
    index.time = cursor.clock if total.moved == UNTRADED else total.moved
    index.status = _status(arrays, index)
    if index.ticking:
        if not index.bounded:  # its dependents need each new level
            index.recent_high = index.recent_low = level
        index.recent_high, index.recent_low = max(index.recent_high, level), min(index.recent_low, level)
        margin = (index.high + 1.0 + 2.0 * abs(index.charge)) * DRIFT
        total.ceiling = (index.recent_high + 0.5 + index.charge - margin) / index.scale
        total.floor = (index.recent_low - 0.5 + index.charge + margin) / index.scale
    if writing:
        out = arrays.levels[cursor.written]
        out.index, out.status, out.day, out.time = number, index.status, index.day, index.time
        out.level, out.open, out.high, out.low = level, index.open, index.high, index.low
        out.previous = index.previous
        cursor.written += 1
        total.moved = UNTRADED
    _update_dependents(arrays, index, writing)
    return True


@inlined
def _level(arrays: LiveArrays, index: Any, value: float) -> int:
    scaled = value * index.scale
    if not scaled - index.charge < MOST_UNITS:
        return MOST_UNITS
    if scaled - index.charge < -1.0:
        return 0
    if _near_tie(scaled - index.charge, (abs(scaled) + abs(index.charge)) * DRIFT):
        value = gross = 0.0  # terms may be negative, so the error goes by their sizes
        for member in range(index.first, index.end):
            entry, line = arrays.entries[arrays.members[member, 0]], arrays.lines[arrays.members[member, 1]]
            term = entry.shares * line.price * arrays.buckets[entry.bucket].rate
            value, gross = value + term, gross + abs(term)
        scaled = value * index.scale
        terms = np.int64(index.end) - np.int64(index.first) + EXTRA_TERMS
        error = (gross * index.scale + abs(index.charge)) * TERM_ERROR * terms
        if _near_tie(scaled - index.charge, error):
            # Where it moves in steps that are wider than the error, it can only be the tie itself.
            return max(0, int(np.floor(scaled - index.charge)) + 1) if 4 * error < index.step else NO_LEVEL
    return max(0, int(np.floor(scaled - index.charge + 0.5)))


@inlined
def _status(arrays: LiveArrays, index: Any) -> int:
    """No better than that of any input."""
    firm = index.traded >= FIRM_SHARE - DRIFT
    status = Status.HELD.value if index.held else Status.FIRM.value if firm else Status.PARTIAL.value
    for link in range(index.first_input, index.first_ancestor):
        status = max(status, arrays.lines[arrays.links[link]].status)
    return status


@inlined
def _update_dependents(arrays: LiveArrays, index: Any, emit_all: bool) -> None:
    """To the indices that stand on it, a level is a trade."""
    for number in range(index.first_line, index.end_line):
        line = arrays.lines[number]
        line.status = index.status
        _trade(arrays, line, index.time, _rounded(index.level / index.unit, line.scale), index.time, emit_all)


@inlined
def _resum(arrays: LiveArrays) -> None:
    buckets, totals = arrays.buckets, arrays.totals
    for number in range(len(buckets)):
        buckets[number].subtotal = 0.0
        totals[arrays.owners[number]].value = 0.0
    for line in arrays.lines:
        line.anchor = line.price
        for place in range(line.first, line.end):
            entry = arrays.entries[place]
            buckets[entry.bucket].subtotal += entry.shares * line.price
    for number in range(len(buckets)):
        totals[arrays.owners[number]].value += buckets[number].subtotal * buckets[number].rate
    for rate in arrays.rates:
        rate.anchor = rate.value
    arrays.cursor[0].drift = _RESUM_AFTER
