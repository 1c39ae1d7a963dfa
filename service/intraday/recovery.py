"""Calculate a day so far from the journal: after a restart, or when an index changes in mid-session."""

from collections import defaultdict, deque
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.dtypes import NO_LEVEL, Rows, Screened, Status
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.staleness import Staleness
from tickdex.engine.live.state import NO_TICKS
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.numbers import Floats
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import MINUTE, local_date
from tickdex.publishers.level_cache import MINUTES
from tickdex.service.pacing import paced
from tickdex.store.journal import Extent, extents
from tickdex.store.journal_reader import read_journal


def files_for(folder: Path, sessions: Sequence[IndexSession], now: int) -> list[Extent]:
    """The journal of these sessions, and of the last few days for an index that has yet to catch up."""
    today = local_date(now, "UTC")
    spans = {(session.opening.previous_day, session.opening.day + timedelta(1)) for session in sessions}
    spans.add((today - timedelta(1), date.max))
    return sorted({extent for first, last in spans for extent in extents(folder, first, last)})


def ranges_of(sessions: Sequence[IndexSession], indices: Rows) -> dict[tuple[str, date], tuple[int, ...]]:
    """Open, high and low of each session, from its live state. If nothing has traded, the range is empty."""
    traded = ((indices["open"] != NO_LEVEL) & (indices["traded"] > 0)).tolist()
    levels = zip(*(indices[name].tolist() for name in ("open", "high", "low")), strict=True)
    return {
        (session.rulebook.id, session.opening.day): (session.rulebook.rounding.level, *span)
        if any_trade
        else ()
        for session, any_trade, span in paced(zip(sessions, traded, levels, strict=True))
    }


class RebuiltCalculator:
    """A new calculator, and the intraday chart of the levels that it goes through as it reads the journal."""

    def __init__(
        self,
        sessions: Sequence[IndexSession],
        changed: Sequence[IndexSession],
        disruptions: Sequence[Disruption],
    ) -> None:
        new = set(changed)
        self.calculator = Calculator(sessions, disruptions, notices=True)
        self.calculator.state.apply(NO_TICKS)  # makes the sums, which would otherwise hold up the switch
        self.changed = np.array([session in new for session in sessions], np.bool_)
        self.staleness = Staleness((), 1)  # for whoever puts this calculator live
        self.chart: dict[int, Floats] = defaultdict(lambda: np.zeros(len(sessions)))  # as in `LevelCache`

    def read(self, files: Sequence[Extent], symbols: Symbols, tick_filter: TickFilter | None = None) -> None:
        for screened in read_journal(files, symbols):
            if tick_filter is not None:
                tick_filter.make_room(len(symbols))
                tick_filter.restore(screened)
            self._follow(screened)

    def follow_all(self, batches: deque[Screened]) -> None:
        """Take the batches that are there now; another thread may be adding to it."""
        for _ in range(len(batches)):
            self._follow(batches.popleft())

    def advance(self, now: int) -> None:
        while self.calculator.next_event <= now:
            self._plot(self.calculator.advance(self.calculator.next_event))

    def _follow(self, screened: Screened) -> None:
        """A minute at a time, which is all that the chart needs."""
        clocks, first = screened.clocks, 0
        while first < len(clocks):
            end = first + int(clocks[first:].searchsorted((clocks[first] // MINUTE + 1) * MINUTE))
            self.advance(int(clocks[first]))
            self._plot(self.calculator.apply(screened.take(slice(first, end)), budget=0))
            first = end

    def _plot(self, levels: Rows) -> None:
        levels = levels[levels["status"] < Status.DISRUPTED]
        minutes = levels["time"] // MINUTE % MINUTES
        for minute in np.unique(minutes).tolist():
            own = levels[minutes == minute]
            self.chart[minute][own["index"]] = own["level"] + 1.0
