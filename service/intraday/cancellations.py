"""Cancelled trades in the running service. They are journalled at once, and looked up beside the ticks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np

from tickdex.engine.errors import InputError, some
from tickdex.engine.live.corrections import Corrections
from tickdex.engine.live.dtypes import Screened, Verdict
from tickdex.engine.live.tick_filter import Limits, TickFilter
from tickdex.engine.ticks import Cancellation, Symbols
from tickdex.engine.times import DAY, HOUR, iso, local_date
from tickdex.service.pacing import paced
from tickdex.store.journal import Extent, extents
from tickdex.store.journal_reader import read_corrections, read_journal

UNMATCHED_FOR = HOUR  # how long a cancellation that found no trade is an alert
_STRIKE_REACH = timedelta(3)  # back over a weekend
_STRIKABLE = (Verdict.ACCEPTED, Verdict.OVERRIDE, Verdict.HELD, Verdict.HELD_FOR_OPERATOR)


class Cancellations:
    def __init__(self) -> None:
        self.waiting: list[Cancellation] = []
        self.applied = 0
        # By slot, the last one that named no id and found no trade, with the time at which it was looked up.
        self.unmatched: dict[int, tuple[int, Cancellation]] = {}
        self.on_new: Callable[[], None] = lambda: None
        self._day, self._known = 0, set[Cancellation]()

    def add(self, cancellations: Iterable[Cancellation], now: int) -> list[Cancellation]:
        """Gives those that are no repeats."""
        if now // DAY != self._day:
            self._day, self._known = now // DAY, set()
        if new := [each for each in dict.fromkeys(cancellations) if each not in self._known]:
            self._known.update(new)
            self.waiting += new
            self.on_new()
        return new

    def settle(self, sought: Sequence[Cancellation], found: Mapping[Cancellation, int], now: int) -> set[int]:
        """`sought` are the first of those that wait. Gives the slots of the trades that were found."""
        del self.waiting[: len(sought)]
        self.applied += sum(each in found for each in sought)
        # An id that no tick has is that of a trade that never counted, such as an odd lot.
        self.unmatched |= {each.slot: (now, each) for each in sought if each not in found and not each.trade}
        return {found[each] for each in sought if each in found}


class CancellationSearch:
    """Reads the journal into a tick filter of its own, which then has the prices that stand."""

    def __init__(self, limits: Limits, symbols: Symbols) -> None:
        self.tick_filter = TickFilter(limits)
        self.corrections = Corrections(())
        self._symbols = symbols

    def read(self, files: Sequence[Extent]) -> None:
        self.corrections = read_corrections(files, self._symbols)
        for screened in paced(
            read_journal(files, self._symbols, lambda damage: None, corrections=self.corrections)
        ):
            self._restore(screened)

    def follow(self, batches: Iterable[Screened]) -> None:
        """Take the ticks that came while the files were read."""
        self.tick_filter.make_room(len(self._symbols))
        for screened in batches:
            self._restore(self.corrections.apply(screened))

    def _restore(self, screened: Screened) -> None:
        self.tick_filter.make_room(len(self._symbols))
        self.tick_filter.restore(screened)


def tick_to_strike(journal: Path, name: str, price: float, time: int | None, now: int) -> int:
    """The time of the one tick that an operator means."""
    symbols, times = Symbols(), set[int]()
    slot, files = symbols.slot(name), extents(journal, local_date(now, "UTC") - _STRIKE_REACH)
    for screened in paced(read_journal(files, symbols, lambda damage: None)):
        ticks = screened.ticks[(screened.ticks["slot"] == slot) & (screened.ticks["price"] == price)]
        times.update(ticks["time"][np.isin(ticks["verdict"], _STRIKABLE)].tolist())
    meant = [each for each in times if time is None or each == time] or [
        each
        for each in times
        if time and iso(each) == iso(time)  # as printed, with fewer digits
    ]
    if len(meant) == 1:
        return meant[0]
    known = some([iso(each) for each in sorted(times, reverse=True)])
    if meant:
        raise InputError(f"{name} has {len(meant)} ticks at {price}", f"Choose one with --time: {known}.")
    remedy = (
        f"Its ticks at that price are of {known}." if times else "`tickdex ticks` lists the ticks of a day."
    )
    raise InputError(
        f"no recent tick of {name} at {price}{f' on {iso(time)}' if time else ''} counts", remedy
    )
