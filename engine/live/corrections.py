"""Cancellations and corrections, applied to the ticks that they name."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tickdex.engine.live.dtypes import Screened, Verdict
from tickdex.engine.ticks import ANY_SLOT, Cancellation, Ticks
from tickdex.engine.times import DAY, HOUR

# Venues use their ids again each day, so an id names only a trade from this long before its cancellation.
_ID_REACH = 18 * HOUR
_LARGEST_CORRECTION = 0.2  # of a price that had passed the guards
_ARRIVALS = (Verdict.ACCEPTED, Verdict.HELD, Verdict.HELD_FOR_OPERATOR)
_ENDS_OF_HOLDS = (Verdict.CONFIRMED, Verdict.TIMED_OUT, Verdict.APPROVED, Verdict.REPLACED, Verdict.DISMISSED)


def names(cancellation: Cancellation, slot: int, time: int, price: float, trade: int) -> bool:
    """Whether this is the trade that is cancelled."""
    if cancellation.slot not in (slot, ANY_SLOT):
        return False
    if not (cancellation.trade and trade):
        return (cancellation.time, cancellation.price) == (time, price)
    in_reach = not cancellation.time or -HOUR <= cancellation.time - time <= _ID_REACH
    return cancellation.trade == trade and cancellation.price in (0, price) and in_reach


class Corrections:
    """Gives ticks, in the order in which they came, as they stand after all cancellations.

    A cancelled tick becomes `STRUCK`. A corrected one keeps its place and time, and counts at its new price.
    """

    def __init__(self, cancellations: Iterable[tuple[int, Cancellation]]) -> None:
        """Each comes with the clock at its arrival, and reaches only the ticks that had come by then."""
        firsts: dict[tuple[int, Cancellation], int] = {}
        for clock, each in cancellations:
            firsts.setdefault((clock // DAY, each), clock)
        self._all = [(clock, each) for (_, each), clock in firsts.items()]
        self._by_trade: dict[int, list[int]] = defaultdict(list)
        self._by_time: dict[int, list[int]] = defaultdict(list)
        for number, (_, each) in enumerate(self._all):
            self._by_trade[each.trade].append(number)
            self._by_time[each.time].append(number)
        self._by_trade.pop(0, None)
        self._changed_holds: set[tuple[int, int, float]] = set()
        self._reached: set[tuple[int, int, float]] = set()  # so that a later repeat goes the way of its trade
        self.applied: dict[Cancellation, int] = {}  # those that have found their tick, with its slot
        self.doubtful: dict[Cancellation, int] = {}  # corrections so large that they only struck their trade
        self.mismatched: dict[Cancellation, int] = {}  # those whose id is that of a trade at another price

    def __len__(self) -> int:
        return len(self._all)

    def apply(self, screened: Screened) -> Screened:
        if not self._all:
            return screened
        ticks, clocks, trades = screened.ticks.copy(), screened.clocks, screened.trades
        named = np.isin(ticks["time"], list(self._by_time)) | np.isin(ticks["verdict"], _ENDS_OF_HOLDS)
        if trades is not None:
            named |= np.isin(trades, list(self._by_trade))
        for row in np.flatnonzero(named).tolist():
            trade = 0 if trades is None else int(trades[row])
            ticks[row] = self._corrected(ticks[row].tolist(), trade, int(clocks[row]))
        return Screened(ticks, clocks, trades)

    def apply_to_recording(self, ticks: Ticks) -> tuple[Ticks, Screened]:
        """For ticks that have not been screened. Gives those that stand, and those that are struck."""
        rows = Screened.of(ticks.slots, Verdict.ACCEPTED, ticks.times, ticks.prices, 0)
        rows = self.apply(rows._replace(trades=ticks.trades))
        struck = rows.ticks["verdict"] == Verdict.STRUCK
        return replace(ticks, prices=rows.ticks["price"]).take(~struck), rows.take(struck)

    def _corrected(
        self, tick: tuple[int, int, int, float], trade: int, clock: int
    ) -> tuple[int, int, int, float]:
        slot, given, time, sent = tick
        if given in _ENDS_OF_HOLDS:
            changed = (slot, time, sent) in self._changed_holds
            self._changed_holds.discard((slot, time, sent))
            return (slot, Verdict.STRUCK, time, sent) if changed else tick
        verdict, price, done = given, sent, -1
        while later := [
            n for n in (*self._by_trade.get(trade, ()), *self._by_time.get(time, ())) if n > done
        ]:
            arrived, each = self._all[done := min(later)]
            # An id reaches a trade that comes after it too. With no time of its own, it goes by its arrival.
            by_id = bool(each.trade and trade)
            in_time = each.time or abs(arrived - clock) <= _ID_REACH
            reaches = in_time and (clock <= arrived or (by_id and not each.new_price))
            if not (reaches or (done, time, sent) in self._reached):
                continue
            if names(each, slot, time, price, trade):
                self._reached.add((done, time, sent))
                self.applied[each] = slot
                if given in _ARRIVALS or given == Verdict.OVERRIDE:
                    wild = (
                        given == Verdict.ACCEPTED
                        and abs((each.new_price or sent) / sent - 1) > _LARGEST_CORRECTION
                    )
                    self.doubtful |= {each: slot} if wild else {}
                    verdict = Verdict.ACCEPTED if each.new_price and not wild else Verdict.STRUCK
                    price, trade = each.new_price or price, each.new_trade or trade
            elif names(each._replace(price=0.0), slot, time, price, trade):
                self.mismatched[each] = slot
        if verdict != given and given in (Verdict.HELD, Verdict.HELD_FOR_OPERATOR):
            self._changed_holds.add((slot, time, sent))
        return slot, verdict, time, price
