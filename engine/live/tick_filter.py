"""The guards on ticks. They keep each instrument's last accepted tick, and any suspect one that is held."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.jit import compiled, inlined, prefetch
from tickdex.engine.live.dtypes import TICK, Rows, Screened, Verdict
from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import MINUTE, NEVER

# Pence for pounds or the reverse, with room for a real move on top.
_ABOUT_100 = (75.0, 133.0)
# So that a move of exactly the limit is within it, whatever floats make of it.
_SLACK = 1e-12

_SLOT = np.dtype(
    [
        ("price", "f8"),
        ("time", "i8"),
        ("traded", "i8"),  # as `time`, but not moved by an override, which must not make trades out of order
        # The range of prices at which the indices that hold it start their day, and when that day's trades
        # begin. Early and late differ while some of those indices have rolled and others have not.
        ("early_low", "f8"),
        ("early_high", "f8"),
        ("early_since", "i8"),
        ("late_low", "f8"),
        ("late_high", "f8"),
        ("late_since", "i8"),
        ("held_price", "f8"),  # 0: nothing is held
        ("held_time", "i8"),
        ("held_until", "i8"),
    ]
)
_BLANK = np.array((0, -NEVER, -NEVER, 0, 0, NEVER, 0, 0, NEVER, 0, 0, NEVER), _SLOT)


@dataclass(frozen=True)
class Limits:
    max_jump: float = 0.2
    confirm_within: float = 0.05
    hold: int = MINUTE
    ahead: int = MINUTE


class Hold(NamedTuple):
    slot: int
    price: float
    time: int
    last_price: float
    until: int | None  # None: it waits for an operator


class TickFilter:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._slots: Rows = np.empty(0, _SLOT)
        self._counts = np.zeros(len(Verdict), np.int64)
        self.next_release = NEVER

    @classmethod
    def warm_up(cls) -> None:
        """Compile the loops now, rather than in the middle of trading."""
        tick_filter = cls(Limits())
        tick_filter.make_room(1)
        ticks = Ticks.of([0], [0], [1.0])
        tick_filter.restore(tick_filter.screen(ticks, ticks.times))
        _last_price(tick_filter._slots, 0, 0, 1.0)

    @property
    def counts(self) -> dict[Verdict, int]:
        return dict(zip(Verdict, self._counts.tolist(), strict=True))

    def make_room(self, slots: int) -> None:
        if slots > len(self._slots):
            self._slots = np.concatenate([self._slots, np.full(slots - len(self._slots), _BLANK)])

    def expect(self, slots: NDArray[np.int32], prices: Floats, since: Ints) -> None:
        """Take the prices that the indices carry into their days. Other slots go unguarded."""
        by_time, by_price = np.argsort(since), np.argsort(prices)
        for end, rows in (("early", by_time[::-1]), ("late", by_time)):  # of several, the last assigned stays
            self._slots[f"{end}_since"] = NEVER
            self._slots[f"{end}_since"][slots[rows]] = since[rows]
            rising = by_price[since[by_price] == self._slots[f"{end}_since"][slots[by_price]]]
            self._slots[f"{end}_high"][slots[rising]] = prices[rising]
            self._slots[f"{end}_low"][slots[rising[::-1]]] = prices[rising[::-1]]

    def screen(self, ticks: Ticks, clocks: Ints) -> Screened:
        """Judge ticks that arrive at `clocks`. A hold that ends adds a row of its own."""
        limits = self._limits
        room = 2 * len(ticks) + (len(self._slots) if len(ticks) and clocks[-1] >= self.next_release else 0)
        out, out_clocks = np.empty(room, TICK), np.empty(room, np.int64)
        count, self.next_release = _screen(
            self._slots,
            self._counts,
            (ticks.slots, ticks.times, ticks.prices, clocks),
            (limits.max_jump, limits.confirm_within, limits.hold, limits.ahead, self.next_release),
            out,
            out_clocks,
        )
        return Screened(out[:count], out_clocks[:count])

    def release(self, now: int) -> Screened:
        """Accept the held ticks that no other has followed in time."""
        due = np.flatnonzero(self._slots["held_until"] <= now)
        due = due[np.argsort(self._slots["held_until"][due], kind="stable")]
        held = self._slots[due]
        released = Screened.of(due, Verdict.TIMED_OUT, held["held_time"], held["held_price"], now)
        released.clocks[:] = held["held_until"]
        return self._decided(released)

    def decide(self, slot: int, verdict: Verdict, now: int) -> Screened:
        """An operator's verdict on the tick that is held."""
        held = self._slots[[slot]]
        return self._decided(Screened.of([slot], verdict, held["held_time"], held["held_price"], now))

    def override(self, slot: int, price: float, now: int) -> Screened:
        """An operator's price, in place of the last one and of any that is held."""
        state = self._slots[slot]
        rows = [(slot, Verdict.OVERRIDE, max(now, state["time"]), price)]
        if state["held_price"]:
            rows.insert(0, (slot, Verdict.DISMISSED, state["held_time"], state["held_price"]))
        return self._decided(Screened(np.array(rows, TICK), np.full(len(rows), now, np.int64)))

    def restore(self, screened: Screened) -> None:
        """Take on verdicts that have already been given, such as the journal's."""
        self.next_release = _follow(self._slots, screened.ticks, screened.clocks, self._limits.hold)

    def latest(self, now: int) -> Screened:
        """Ticks that bring a new calculator up to date: each slot's last price, then what is held."""
        slots = self._slots
        priced, held = np.flatnonzero(slots["price"]), np.flatnonzero(slots["held_price"])
        return Screened.of(
            np.concatenate([priced, held]),
            np.repeat([Verdict.ACCEPTED, Verdict.HELD], [len(priced), len(held)]),
            np.concatenate([slots["time"][priced], slots["held_time"][held]]),
            np.concatenate([slots["price"][priced], slots["held_price"][held]]),
            now,
        )

    def holds(self) -> list[Hold]:
        holds = []
        for slot in np.flatnonzero(self._slots["held_price"]).tolist():
            state = self._slots[slot]
            time, until = int(state["held_time"]), int(state["held_until"])
            last = _last_price(self._slots, slot, time, float(state["held_price"]))
            holds.append(
                Hold(slot, float(state["held_price"]), time, last, None if until == NEVER else until)
            )
        return holds

    def _decided(self, screened: Screened) -> Screened:
        self.restore(screened)
        self._counts += np.bincount(screened.ticks["verdict"], minlength=len(Verdict))
        return screened


@compiled
def _screen(
    slots: Rows, counts: Ints, ticks: Any, limits: Any, out: Rows, out_clocks: Ints
) -> tuple[int, int]:
    tick_slots, times, prices, clocks = ticks
    max_jump, confirm_within, hold, ahead, next_release = limits
    count = int(np.int64(0))
    for row in range(len(tick_slots)):
        slot, time, price, clock = tick_slots[row], times[row], prices[row], clocks[row]
        while next_release <= clock:
            first, next_release = _first_release(slots)
            if next_release <= clock:
                count = _end_hold(slots, first, Verdict.TIMED_OUT.value, next_release, out, out_clocks, count)
        coming = tick_slots[min(row + 8, len(tick_slots) - 1)]
        prefetch(slots, coming)
        prefetch(slots, coming + 1)  # a record lies across two cache lines, the second shared with the next
        state = slots[slot]
        if not 0.0 < price < np.inf:
            verdict = Verdict.BAD_PRICE.value
        elif time - clock > ahead:
            verdict = Verdict.FUTURE.value
        elif time < state.traded:
            verdict = Verdict.OUT_OF_ORDER.value
        else:
            confirms = False
            if state.held_price:
                confirms = state.held_until != NEVER and _within(price, state.held_price, confirm_within)
                outcome = Verdict.CONFIRMED.value if confirms else Verdict.REPLACED.value
                count = _end_hold(slots, slot, outcome, clock, out, out_clocks, count)
            verdict = (
                Verdict.ACCEPTED.value
                if confirms
                else _judge(price, _last_price(slots, slot, time, price), max_jump)
            )
            _note(state, verdict, time, price, clock + hold)
            next_release = min(next_release, state.held_until)
        count = _write(out, out_clocks, count, slot, verdict, time, price, clock)
    for row in range(count):
        counts[out[row].verdict] += 1
    return count, next_release


@compiled
def _follow(slots: Rows, ticks: Rows, clocks: Ints, hold: int) -> int:
    for row in range(len(ticks)):
        tick = ticks[row]
        _note(slots[tick.slot], tick.verdict, tick.time, tick.price, clocks[row] + hold)
    return _first_release(slots)[1]


@compiled
def _last_price(slots: Rows, slot: int, time: int, price: float) -> float:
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
    about_100 = _ABOUT_100[0] <= max(price / last, last / price) <= _ABOUT_100[1]
    return Verdict.HELD_FOR_OPERATOR.value if about_100 else Verdict.HELD.value


@inlined
def _note(state: Any, verdict: int, time: int, price: float, until: int) -> None:
    if verdict <= Verdict.OVERRIDE.value:
        state.price, state.time = price, time
        state.traded = state.traded if verdict == Verdict.OVERRIDE.value else time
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
