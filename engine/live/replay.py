"""The intraday levels that recorded ticks give, over any number of days."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np

from tickdex.engine.formulas.base import LastTrades, Opening
from tickdex.engine.history import Backtest
from tickdex.engine.live.corrections import Corrections
from tickdex.engine.live.day_roller import DayRoller
from tickdex.engine.live.dtypes import Screened, Verdict
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.tick_filter import Limits, TickFilter
from tickdex.engine.market import Market
from tickdex.engine.numbers import Ints
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import NEVER, Zone, local_date, local_instant


def in_time_order(batches: Iterable[Ticks], slots: int, rejected: Callable[[Screened], None]) -> Ticks:
    """Reject what is cancelled, bad or out of order as the files have it, and sort the rest by time."""
    tick_filter, kept, batches = TickFilter(Limits()), [], list(batches)
    tick_filter.make_room(slots)
    corrections = Corrections((0, each) for batch in batches for each in batch.cancellations)
    for batch in batches:
        if corrections:
            batch, struck = corrections.apply_to_recording(batch)
            rejected(struck)
        # This filter has no prices to compare with, so it holds nothing and gives one row for each tick.
        screened = tick_filter.screen(batch, batch.times, continued=True)
        bad = screened.ticks["verdict"] != Verdict.ACCEPTED
        if bad.any():
            rejected(screened.take(bad))
        kept.append(batch.take(~bad if bad.any() else slice(None)))
    ticks = replace(Ticks.join(kept), messages=None)
    in_order = np.all(ticks.times[1:] >= ticks.times[:-1])
    return ticks if in_order else ticks.take(np.argsort(ticks.times, kind="stable"))


def dates_of(times: Ints, zone: Zone) -> list[date]:
    """The local dates on which ascending instants fall."""
    dates, row = [], 0
    while row < len(times):
        dates.append(local_date(int(times[row]), zone))
        row = int(times.searchsorted(local_instant(dates[-1] + timedelta(1), zone)))
    return dates


def openings(
    rulebooks: Mapping[str, Rulebook],
    market: Market,
    wanted: Mapping[str, Collection[date]],
    last_trades: Callable[[Rulebook, date], LastTrades],
) -> Iterator[tuple[Rulebook, Opening[Any]]]:
    """Roll each index into those of its wanted days that are calculation days.

    Days after the end of the prices table close on `last_trades`, as they would live.
    """
    backtest = Backtest(rulebooks, market)
    last = max((day for dates in wanted.values() for day in dates), default=None)
    for index, formula in backtest.formulas.items():
        rulebook, trades = formula.rulebook, partial(last_trades, formula.rulebook)
        for day in sorted(wanted.get(index, ())):
            backtest.close_before(index, day, trades)
            if opening := backtest.opening(index, day):
                yield rulebook, opening
        if last:  # a dependent may want later days than this index does
            backtest.close_before(index, last, trades)


class ReplayPlan:
    """A replay knows all its sessions beforehand, so each index moves on as soon as its hours end."""

    def __init__(self, sessions: Iterable[IndexSession]) -> None:
        self._queues: dict[str, deque[IndexSession]] = {}
        for session in sessions:
            self._queues.setdefault(session.rulebook.id, deque()).append(session)
        self.end = max((queue[-1].closes + 1 for queue in self._queues.values()), default=-NEVER)
        self.next_roll = -NEVER

    def roll(self, roller: DayRoller, time: int) -> None:
        queues = self._queues.values()
        while self.next_roll <= time:
            roller.pass_time(self.next_roll - 1)
            for queue in queues:
                if len(queue) > 1 and queue[0].closes < self.next_roll:
                    queue.popleft()
            roller.open([queue[0] for queue in queues])
            self.next_roll = min((queue[0].closes + 1 for queue in queues if len(queue) > 1), default=NEVER)
