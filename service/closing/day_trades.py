"""What each instrument traded at on a day, from the journal: the evidence for a close, and its fallback."""

from collections.abc import Callable, Iterator, Mapping
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tickdex.engine.day_figures import DayFigures, TradeRange
from tickdex.engine.live.dtypes import Screened, Verdict
from tickdex.engine.market import Market
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import NEVER, Zone, local_instant, member_zone
from tickdex.service.pacing import paced
from tickdex.store.journal import extents
from tickdex.store.journal_reader import read_journal, report

# A span of prices is kept as its lowest and minus its highest, so that one minimum serves both.
_TOTALS = np.dtype([("start", "i8"), ("end", "i8"), ("last", "f8"), ("spans", "f8", (2, 2))])


class LatestPrices(NamedTuple):
    """The tick filter's prices, for when the disk has refused ticks. Any of them may be unconfirmed."""

    ticks: Screened
    names: list[str]
    max_jump: float


class DayTrades:
    """An instrument's day is that of its exchange's time zone, or else of the index's own."""

    def __init__(self, journal: Path, market: Market, unjournalled: LatestPrices | None = None) -> None:
        self._journal, self._market, self._unjournalled = journal, market, unjournalled
        self.ranges = cache(self._ranges)
        self.last_prices = cache(self._last_prices)

    def figures(self, market: Market, tolerance: float) -> Callable[[date, Zone], DayFigures]:
        """A market's figures beside these trades, by day and the index's time zone."""
        return cache(
            lambda day, zone: DayFigures(market, day, self.ranges(day, zone, NEVER, NEVER), tolerance)
        )

    def _last_prices(
        self, day: date, own_zone: Zone, until: int = NEVER, early_end: int = NEVER
    ) -> Mapping[str, float]:
        """Never a tick that was held and not confirmed."""
        ranges = self.ranges(day, own_zone, until, early_end)
        return {name: each.last for name, each in ranges.items() if each.last}

    def _ranges(self, day: date, own_zone: Zone, until: int, early_end: int) -> Mapping[str, TradeRange]:
        """Of the ticks that had arrived by `until`."""
        symbols, totals = Symbols(), np.empty(0, _TOTALS)
        for screened in paced(self._batches(day, symbols, until)):
            if new := symbols.names[len(totals) :]:
                blank = (self._blank(name, day, own_zone, early_end) for name in paced(new))
                totals = np.concatenate([totals, np.fromiter(blank, _TOTALS, len(new))])
            ticks = screened.counted().ticks
            slots, times = ticks["slot"], ticks["time"]
            ticks = ticks[(times >= totals["start"][slots]) & (times < totals["end"][slots])]
            unconfirmed = ticks["verdict"] == Verdict.TIMED_OUT
            for kind, rows in enumerate((ticks[~unconfirmed], ticks[unconfirmed])):
                slots, prices = rows["slot"].astype(np.intp), rows["price"].copy()
                for side, signed in enumerate((prices, -prices)):
                    extremes = totals["spans"][:, kind, side].copy()  # `at` is quick only on plain arrays
                    np.minimum.at(extremes, slots, signed)
                    totals["spans"][:, kind, side] = extremes
                if not kind:
                    totals["last"][slots] = prices
        found = {}
        spans = (totals["spans"] * (1, -1)).reshape(-1, 4).T.tolist()
        rows = zip(symbols.names, totals["last"].tolist(), *spans, strict=False)
        for name, last, low, high, held_low, held_high in paced(rows):
            if last or held_low < np.inf:
                found[name] = TradeRange(
                    low, high, last, (held_low, held_high) if held_low < np.inf else None
                )
        return found

    def _blank(self, name: str, day: date, own_zone: Zone, early_end: int) -> tuple[object, ...]:
        exchange = self._market.exchange_of(name)
        zone = member_zone(own_zone, exchange.timezone if exchange else None)
        end = min(
            local_instant(day + timedelta(1), zone), self._market.last_trade_time(name, day, early_end) + 1
        )
        return local_instant(day, zone), end, 0.0, np.inf

    def _batches(self, day: date, symbols: Symbols, until: int) -> Iterator[Screened]:
        files = extents(self._journal, day - timedelta(2), day + timedelta(2))
        # The running service may be in the middle of a write, which is no damage.
        for screened in read_journal(
            files, symbols, lambda damage: None if damage.at_end else report(damage)
        ):
            yield screened if screened.clocks[-1] <= until else screened.take(screened.clocks <= until)
        if latest := self._unjournalled:
            ticks, prices = latest.ticks.counted().ticks, self._market.prices
            names = [latest.names[slot] for slot in ticks["slot"].tolist()]
            previous = prices.close[prices.latest_rows(prices.handles(names), day.toordinal() - 1)]
            jumped = np.abs(ticks["price"] / previous - 1) > latest.max_jump
            verdicts = np.where(jumped, Verdict.TIMED_OUT, Verdict.ACCEPTED)
            yield Screened.of(symbols.slots_of(names), verdicts, ticks["time"], ticks["price"], 0)
