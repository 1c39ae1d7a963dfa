"""The compiled loops of the tick filter, and what they remember of each instrument."""

from typing import Any

import numpy as np

from tickdex.engine.jit import compiled, inlined, prefetch
from tickdex.engine.live.dtypes import Rows, Verdict
from tickdex.engine.numbers import Ints
from tickdex.engine.ticks import HIGHEST_PRICE, LOWEST_PRICE
from tickdex.engine.times import NEVER, SECOND

# Pence for pounds or the reverse, with room for a real move on top.
_ABOUT_100 = (75.0, 133.0)
# So that a move of exactly the limit is within it, whatever floats make of it.
_SLACK = 1e-12
# A tick that is further ahead of the clock than this may have a wrong time.
_SKEW = 5 * SECOND
_EARLIER_RUN = -1  # the message number of a tick that is restored

# The fields that every tick touches come first, to share cache lines.
SLOT = np.dtype(
    [
        ("price", "f8"),
        ("time", "i8"),
        ("heard", "i8"),  # the clock at the last tick that was news
        # That tick itself, whether it was accepted or held. An override does not change it.
        ("last_time", "i8"),
        ("last_price", "f8"),
        ("last_trade", "i8"),
        ("last_message", "i8"),
        ("newest", "i8"),  # no tick has had a later time
        ("floor", "i8"),  # ticks before this are forgotten, and so out of order
        ("earlier", "i4"),  # how many went into the slot's row of `EARLIER` since it was last emptied
        ("is_pair", "i4"),
        ("held_price", "f8"),  # 0: nothing is held
        ("held_until", "i8"),
        # The range of prices at which the indices that hold it start their day, and when that day's trades
        # begin. Early and late differ while some of those indices have rolled and others have not.
        ("late_since", "i8"),
        ("early_since", "i8"),
        ("late_low", "f8"),
        ("late_high", "f8"),
        ("early_low", "f8"),
        ("early_high", "f8"),
        ("held_time", "i8"),
    ]
)
BLANK = np.zeros((), SLOT)
BLANK[["time", "heard", "last_time", "newest", "floor"]] = -NEVER
BLANK[["held_until", "late_since", "early_since"]] = NEVER

# For each slot, a ring of the ticks before its last whose repeats their time would not give away.
EARLIER = np.dtype([("time", "i8"), ("price", "f8"), ("trade", "i8"), ("message", "i8")])
RING = 32


@compiled
def screen(memory: Any, counts: Ints, ticks: Any, limits: Any, output: Any) -> tuple[int, int, int]:
    """Gives the number of rows written, the time of the next release, and the last message's number."""
    slots, earlier, message, next_release = memory
    tick_slots, times, prices, clocks, trades, messages = ticks
    max_jump, confirm_within, max_fx_jump, confirm_fx_within, hold, ahead = limits
    out, out_clocks, out_trades = output
    count = int(np.int64(0))
    for row in range(len(tick_slots)):
        slot, time, price, clock = tick_slots[row], times[row], prices[row], clocks[row]
        trade = trades[row] if len(trades) else 0
        if len(messages) and row and messages[row] != messages[row - 1]:
            message += 1
        while next_release <= clock:
            first, next_release = _first_release(slots)
            if next_release <= clock:
                count = _end_hold(slots, first, Verdict.TIMED_OUT.value, next_release, out, out_clocks, count)
        coming = tick_slots[min(row + 8, len(tick_slots) - 1)]
        prefetch(slots, coming)
        prefetch(slots, coming + 1)  # a record lies across cache lines, the last shared with the next
        state, verdict = slots[slot], Verdict.ACCEPTED.value
        if not LOWEST_PRICE <= price <= HIGHEST_PRICE:
            verdict = Verdict.BAD_PRICE.value
        elif time - clock > ahead:
            verdict = Verdict.FUTURE.value
        elif time <= state.newest:
            verdict = _judge_time(state, earlier, slot, time, price, trade, message, clock)
        if verdict == Verdict.ACCEPTED.value:
            confirms = False
            if state.held_price:
                near = _within(
                    price, state.held_price, confirm_fx_within if state.is_pair else confirm_within
                )
                confirms = state.held_until != NEVER and near
                outcome = Verdict.CONFIRMED.value if confirms else Verdict.REPLACED.value
                count = _end_hold(slots, slot, outcome, clock, out, out_clocks, count)
            if not confirms:
                limit = max_fx_jump if state.is_pair else max_jump
                verdict = _judge(price, last_price(slots, slot, time, price), limit)
            _remember(state, earlier, slot, time, price, trade, message, clock)
            _note(state, verdict, time, price, clock + hold)
            next_release = min(next_release, state.held_until)
        if len(trades):
            out_trades[count] = trade
        count = _write(out, out_clocks, count, slot, verdict, time, price, clock)
    for row in range(count):
        counts[out[row].verdict] += 1
    return count, next_release, message


@compiled
def follow(slots: Rows, earlier: Rows, ticks: Rows, clocks: Ints, trades: Ints, hold: int) -> int:
    """Gives the time of the next release."""
    for row in range(len(ticks)):
        tick, trade = ticks[row], trades[row] if len(trades) else 0
        state, verdict = slots[tick.slot], tick.verdict
        held = Verdict.HELD.value <= verdict <= Verdict.HELD_FOR_OPERATOR.value
        if held or verdict == Verdict.ACCEPTED.value or verdict == Verdict.STRUCK.value:
            _remember(state, earlier, tick.slot, tick.time, tick.price, trade, _EARLIER_RUN, clocks[row])
        _note(state, verdict, tick.time, tick.price, clocks[row] + hold)
    return _first_release(slots)[1]


@inlined
def _judge_time(
    state: Any, earlier: Rows, slot: int, time: int, price: float, trade: int, message: int, clock: int
) -> int:
    """Whether a tick that is not its instrument's newest is news all the same."""
    if time == state.time == state.last_time and price == state.price and not state.held_price:
        return Verdict.ACCEPTED.value  # a repeat or an equal trade: either way it changes nothing
    # Within one message, equal ticks are separate trades. But not even those confirm each other.
    own = _EARLIER_RUN - 1 if state.held_price == price else message
    repeat = time == state.last_time and _same(
        price, trade, own, state.last_price, state.last_trade, state.last_message
    )
    if time >= state.floor:
        for place in range(min(state.earlier, RING)):
            old = earlier[slot, place]
            repeat |= time == old.time and _same(price, trade, own, old.price, old.trade, old.message)
    # A last tick that was ahead of the clock gives way to one whose time is more likely.
    likelier = abs(time - clock) <= max(_SKEW, (state.last_time - clock) // 2)
    late = time < state.floor or (time < state.last_time and not likelier)
    return Verdict.REPEAT.value if repeat else Verdict.OUT_OF_ORDER.value if late else Verdict.ACCEPTED.value


@inlined
def _same(price: float, trade: int, message: int, old_price: float, old_trade: int, old_message: int) -> bool:
    return price == old_price and (trade == old_trade if trade and old_trade else message != old_message)


@inlined
def _remember(
    state: Any, earlier: Rows, slot: int, time: int, price: float, trade: int, message: int, clock: int
) -> None:
    if time == state.last_time and price == state.last_price and trade == state.last_trade:
        return
    on_time = time - clock <= _SKEW
    if on_time and time > state.newest:
        state.earlier = 0
    else:
        old = earlier[slot, state.earlier % RING]
        if state.earlier >= RING:
            state.floor = max(state.floor, min(old.time, time))
        old.time, old.price = state.last_time, state.last_price
        old.trade, old.message = state.last_trade, state.last_message
        state.earlier = state.earlier + 1 if state.earlier < 2 * RING - 1 else RING
    if on_time:
        state.floor = max(state.floor, time)
    state.newest, state.heard = max(state.newest, time), clock
    state.last_time, state.last_price, state.last_trade, state.last_message = time, price, trade, message


@compiled
def last_price(slots: Rows, slot: int, time: int, price: float) -> float:
    """What a trade is compared with: the day's last, else the nearest starting price; 0 for nothing."""
    state = slots[slot]
    if time >= state.late_since:
        return float(
            state.price
            if state.time >= state.late_since
            else min(max(price, state.late_low), state.late_high)
        )
    if time >= state.early_since:
        return float(
            state.price
            if state.time >= state.early_since
            else min(max(price, state.early_low), state.early_high)
        )
    return 0.0


@inlined
def _within(price: float, reference: float, limit: float) -> bool:
    return abs(price - reference) <= reference * (limit + _SLACK)


@inlined
def _judge(price: float, last: float, max_jump: float) -> int:
    if last == 0.0 or _within(price, last, max_jump):
        return Verdict.ACCEPTED.value
    # A price can fall by any factor, but none rises a hundredfold in one trade.
    absurd = price / last >= _ABOUT_100[0] or _ABOUT_100[0] <= last / price <= _ABOUT_100[1]
    return Verdict.HELD_FOR_OPERATOR.value if absurd else Verdict.HELD.value


@inlined
def _note(state: Any, verdict: int, time: int, price: float, until: int) -> None:
    if verdict <= Verdict.OVERRIDE.value:
        state.price, state.time = price, time
    if verdict == Verdict.HELD.value or verdict == Verdict.HELD_FOR_OPERATOR.value:
        state.held_price, state.held_time = price, time
        state.held_until = until if verdict == Verdict.HELD.value else NEVER
    elif Verdict.ACCEPTED.value < verdict <= Verdict.DISMISSED.value:
        state.held_price, state.held_until = 0.0, NEVER


@inlined
def _first_release(slots: Rows) -> tuple[int, int]:
    first, earliest = 0, NEVER
    for slot in range(len(slots)):
        if slots[slot].held_until < earliest:
            first, earliest = slot, slots[slot].held_until
    return first, earliest


@inlined
def _end_hold(slots: Rows, slot: int, verdict: int, clock: int, out: Rows, clocks: Ints, count: int) -> int:
    state = slots[slot]
    time, price = state.held_time, state.held_price
    _note(state, verdict, time, price, clock)
    return _write(out, clocks, count, slot, verdict, time, price, clock)


@inlined
def _write(
    out: Rows, clocks: Ints, count: int, slot: int, verdict: int, time: int, price: float, clock: int
) -> int:
    tick = out[count]
    tick.slot, tick.verdict, tick.time, tick.price = slot, verdict, time, price
    clocks[count] = clock
    return count + 1
