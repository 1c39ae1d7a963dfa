"""Cancelled trades in the running service. They are journalled at once, and looked up beside the ticks."""

from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np

from tickdex.engine.errors import InputError, some
from tickdex.engine.live.corrections import Corrections
from tickdex.engine.live.dtypes import Screened, Verdict
from tickdex.engine.live.tick_filter import Limits, TickFilter
from tickdex.engine.numbers import Ints
from tickdex.engine.ticks import Cancellation, Symbols
from tickdex.engine.times import DAY, HOUR, iso, local_date
from tickdex.service.pacing import paced
from tickdex.store.journal import Extent, extents
from tickdex.store.journal_reader import read_corrections, read_journal

PROBLEM_STANDS = HOUR
_STRIKE_REACH = timedelta(3)  # back over a weekend
_STRIKABLE = (Verdict.ACCEPTED, Verdict.OVERRIDE, Verdict.HELD, Verdict.HELD_FOR_OPERATOR)


class Cancellations:
    def __init__(self) -> None:
        self.waiting: list[Cancellation] = []
        self.changed: dict[int, int] = {}  # by slot, when a trade was last struck or corrected
        self.problems: dict[int, tuple[int, str]] = {}  # by slot: when, and what follows "a trade of X"
        self._early: dict[int, Cancellation] = {}  # by the id of a trade that has not come
        self.on_new: Callable[[], None] = lambda: None
        self._day, self._known = 0, set[Cancellation]()

    def add(self, cancellations: Iterable[Cancellation], now: int) -> list[Cancellation]:
        """Gives those that are no repeats."""
        if now // DAY != self._day:
            self._day, self._known, self._early = now // DAY, set(), {}
        if new := [each for each in dict.fromkeys(cancellations) if each not in self._known]:
            self._known.update(new)
            self.waiting += new
            self.on_new()
        return new

    def notice(self, trades: Ints) -> None:
        """Look again for those whose trade has come only now."""
        if self._early and (late := self._early.keys() & set(trades.tolist())):
            self.waiting += [self._early.pop(trade) for trade in late]
            self.on_new()

    def settle(self, sought: Sequence[Cancellation], corrections: Corrections, now: int) -> set[int]:
        """`sought` are the first of those that wait. Gives the slots of the trades that were found."""
        del self.waiting[: len(sought)]
        found = {each: corrections.applied[each] for each in sought if each in corrections.applied}
        for each in sought:
            if each in corrections.doubtful:
                problem = f"was corrected to {each.new_price}, too far off to count. If it is right, override"
                self.problems[found[each]] = now, problem
            elif each not in found and (each in corrections.mismatched or not each.trade):
                problem = f"at {each.price} was cancelled, and cannot be found. Strike the one that is meant"
                self.problems[corrections.mismatched.get(each, each.slot)] = now, problem
            elif (
                each not in found and not each.new_price
            ):  # it never counted, as an odd lot, or is yet to come
                self._early[each.trade] = each
        self.changed |= dict.fromkeys(found.values(), now)
        return set(found.values())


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
