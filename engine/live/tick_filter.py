"""The guards on ticks. They keep each instrument's last accepted tick, and any suspect one that is held."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.live import tick_guards
from tickdex.engine.live.corrections import names
from tickdex.engine.live.dtypes import TICK, Rows, Screened, Verdict
from tickdex.engine.live.tick_guards import BLANK, EARLIER, RING, SLOT, last_price
from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.ticks import ANY_SLOT, Cancellation, Ticks
from tickdex.engine.times import MINUTE, NEVER

_NONE = np.empty(0, np.int64)
_PRICE_AND_HOLD = ["price", "time", "held_price", "held_time", "held_until"]


@dataclass(frozen=True)
class Limits:
    max_jump: float = 0.2
    confirm_within: float = 0.05
    hold: int = MINUTE
    ahead: int = MINUTE
    max_fx_jump: float = 0.03


class Hold(NamedTuple):
    slot: int
    price: float
    time: int
    last_price: float
    until: int | None  # None: it waits for an operator


class TickFilter:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        confirm_fx_within = limits.max_fx_jump * min(limits.confirm_within / limits.max_jump, 1)
        fractions = (limits.max_jump, limits.confirm_within, limits.max_fx_jump, confirm_fx_within)
        self._loop_limits = (*map(float, fractions), limits.hold, limits.ahead)
        self._slots: Rows = np.empty(0, SLOT)
        self._earlier: Rows = np.empty((0, RING), EARLIER)
        self._pairs: Collection[int] = ()
        self._message = 0
        self._counts = np.zeros(len(Verdict), np.int64)
        self.next_release = NEVER

    @classmethod
    def warm_up(cls) -> None:
        """Compile the loops now, rather than in the middle of trading."""
        tick_filter = cls(Limits())
        tick_filter.make_room(1)
        ticks = Ticks.of([0], [0], [1.0])
        tick_filter.restore(tick_filter.screen(ticks, ticks.times))
        last_price(tick_filter._slots, 0, 0, 1.0)

    @property
    def counts(self) -> dict[Verdict, int]:
        return dict(zip(Verdict, self._counts.tolist(), strict=True))

    @property
    def heard(self) -> Ints:
        """By slot, the clock at the last tick that was accepted or held."""
        return self._slots["heard"]

    def make_room(self, slots: int, pairs: Collection[int] | None = None) -> None:
        """`pairs` are the slots that have the limits of FX."""
        if slots > (known := len(self._slots)):
            self._slots = np.concatenate([self._slots, np.full(slots - known, BLANK)])
            earlier, self._earlier = self._earlier, np.zeros((slots, RING), EARLIER)
            self._earlier[:known], self._pairs = earlier, ()
        if pairs is not None and pairs is not self._pairs:
            self._pairs = pairs
            self._slots["is_pair"] = np.isin(np.arange(len(self._slots)), list(pairs))

    def expect(self, slots: NDArray[np.int32], prices: Floats, since: Ints) -> None:
        """Take the prices that the indices carry into their days. Other slots go unguarded."""
        by_time, by_price = np.argsort(since), np.argsort(prices)
        for end, rows in (("early", by_time[::-1]), ("late", by_time)):  # of several, the last assigned stays
            self._slots[f"{end}_since"] = NEVER
            self._slots[f"{end}_since"][slots[rows]] = since[rows]
            rising = by_price[since[by_price] == self._slots[f"{end}_since"][slots[by_price]]]
            self._slots[f"{end}_high"][slots[rising]] = prices[rising]
            self._slots[f"{end}_low"][slots[rising[::-1]]] = prices[rising[::-1]]

    def screen(self, ticks: Ticks, clocks: Ints, continued: bool = False) -> Screened:
        """Judge ticks that arrive at `clocks`. A hold that ends adds a row of its own.

        With `continued`, they and all earlier ticks are one message, as the rows of a recording are.
        """
        room = 2 * len(ticks) + (len(self._slots) if len(ticks) and clocks[-1] >= self.next_release else 0)
        out, out_clocks = np.empty(room, TICK), np.empty(room, np.int64)
        trades, out_trades = (
            (_NONE, _NONE) if ticks.trades is None else (ticks.trades, np.zeros(room, np.int64))
        )
        messages = _NONE if continued or ticks.messages is None else ticks.messages
        count, self.next_release, self._message = tick_guards.screen(
            (self._slots, self._earlier, self._message + (not continued), self.next_release),
            self._counts,
            (ticks.slots, ticks.times, ticks.prices, clocks, trades, messages),
            self._loop_limits,
            (out, out_clocks, out_trades),
        )
        return Screened(out[:count], out_clocks[:count], None if ticks.trades is None else out_trades[:count])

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
        ticks, clocks, trades = screened
        self.next_release = tick_guards.follow(
            self._slots, self._earlier, ticks, clocks, _NONE if trades is None else trades, self.limits.hold
        )

    def withdraw(self, cancellation: Cancellation, now: int) -> Screened:
        """Dismiss the held tick that a cancellation names, if there is one, before it can time out."""
        slots = (
            np.flatnonzero(self._slots["held_price"]).tolist()
            if cancellation.slot == ANY_SLOT
            else [cancellation.slot]
        )
        for slot in slots:
            time, price, trade = self._slots[["held_time", "held_price", "last_trade"]][slot].tolist()
            if price and names(cancellation, slot, time, price, trade):
                return self.decide(slot, Verdict.DISMISSED, now)
        return Screened.of((), (), (), (), now)

    def adopt(self, other: "TickFilter", slots: Collection[int], now: int) -> Screened:
        """Take these slots' prices from another filter. Gives the held ticks that are then no jump."""
        rows = list(slots)
        for name in _PRICE_AND_HOLD:
            self._slots[name][rows] = other._slots[name][rows]
        holds = [hold for hold in self.holds() if hold.slot in slots]
        limits = self.limits.max_jump, self.limits.max_fx_jump
        sound = [
            hold.slot
            for hold in holds
            if abs(hold.price - hold.last_price)
            <= hold.last_price * limits[self._slots["is_pair"][hold.slot]]
        ]
        held = self._slots[sound]
        return self._decided(
            Screened.of(sound, Verdict.CONFIRMED, held["held_time"], held["held_price"], now)
        )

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
            last = last_price(self._slots, slot, time, float(state["held_price"]))
            holds.append(
                Hold(slot, float(state["held_price"]), time, last, None if until == NEVER else until)
            )
        return holds

    def _decided(self, screened: Screened) -> Screened:
        self.restore(screened)
        self._counts += np.bincount(screened.ticks["verdict"], minlength=len(Verdict))
        return screened
