"""Recorded ticks, sent as the service's clock reaches their times."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tickdex.common.tasks import first_of
from tickdex.engine.errors import InputError
from tickdex.engine.numbers import Ints
from tickdex.engine.ticks import Cancellation, Ticks
from tickdex.engine.times import HOUR, MINUTE, NEVER
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.records import Tick
from tickdex.feeds.sources.link import Link, seconds
from tickdex.feeds.sources.vendor_settings import VendorSettings
from tickdex.feeds.tick_files import read_ticks

_STRAY_ROWS = 4  # up to this many in a row may have a wrong time


class FileFeed(VendorSettings, frozen=True, kw_only=True):
    path: str  # from the workspace; * and ? match several files, which are read in order of name
    watch: str | None = None  # look for new files this often, instead of ending
    mapping: TickMapping | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.watch:
            seconds(self.watch, "watch")

    async def run(self, link: Link) -> None:
        if not self.watch and not self._files(link):
            raise InputError(f"no file matches {self.path}", "Correct path; it starts from the workspace.")
        if "received" not in link.memory:
            link.memory["received"] = await asyncio.to_thread(link.context.received)
        link.connected()
        played: dict[Path, _Played] = link.memory.setdefault("played", {})
        while True:
            stamps = {file: _stamp(file) for file in self._files(link)}
            found = {
                file: stamp
                for file, stamp in stamps.items()
                if file not in played or played[file].stamp != stamp
            }
            if self.watch:
                await asyncio.sleep(seconds(self.watch, "watch"))
            for file, stamp in found.items():
                if self.watch and _stamp(file) != stamp:
                    break  # it is still being written, and the later ones wait for it
                before, played[file] = played.get(file), _Played(stamp)
                await self._play(file, link, before, played[file])
            if not self.watch:
                return

    def _files(self, link: Link) -> list[Path]:
        return self.files_in(link.context.workspace)

    def files_in(self, root: Path) -> list[Path]:
        pattern = Path(self.path).expanduser()
        if (whole := root / pattern).is_file():
            return [whole]
        if pattern.is_absolute():
            root, pattern = Path(pattern.anchor), pattern.relative_to(pattern.anchor)
        found = whole.iterdir() if whole.is_dir() else root.glob(str(pattern))
        return sorted(file for file in found if file.is_file() and not file.name.startswith("."))

    async def _play(self, file: Path, link: Link, before: "_Played | None", now: "_Played") -> None:
        """Play one file or, if it has grown since `before`, the rest of it.

        A bad one is reported and skipped, since restarting would resend the earlier ticks.
        """
        batches = self._read(file, link)
        try:
            while (ticks := await asyncio.to_thread(next, batches, None)) is not None:
                ticks = now.rest(ticks, before)
                await self._pace(_unseen(link._inspected(ticks), link.memory["received"]), link)
        except InputError as error:
            link.complain(str(error))

    def _read(self, file: Path, link: Link) -> Iterator[Ticks]:
        link.learn_names()
        mapping = self.mapping or (TickMapping() if link.ids else None)
        return read_ticks(file, link.context.symbols, link.context.formats, mapping, link.ids)

    async def _pace(self, ticks: Ticks, link: Link) -> None:
        await link._forward(Ticks.of((), (), (), ticks.unreadable))
        due, cancellations, sent = _due_times(ticks.times), list(ticks.cancellations), 0
        while sent < len(ticks):
            await self._wait_for(int(due[sent]), len(ticks) - sent, link)
            reached = int(np.searchsorted(due, max(link.context.clock.now(), due[sent]), side="right"))
            # A cancellation goes out once the trade that it names has, and never before an earlier one.
            until = due[min(reached, len(due) - 1)]
            later = (place for place, each in enumerate(cancellations) if not 0 < each.time < until)
            count = next(later, len(cancellations))
            ready, cancellations = cancellations[:count], cancellations[count:]
            await link._forward(replace(ticks.take(slice(sent, reached)), cancellations=ready))
            sent = reached
        await link._forward(replace(ticks.take(slice(0)), cancellations=cancellations))

    async def _wait_for(self, due: int, rows_left: int, link: Link) -> None:
        """Sleep until a tick is due, or until the next file shows that its time is wrong."""
        clock, margin = link.context.clock, MINUTE if rows_left <= _STRAY_ROWS else 12 * HOUR
        while self.watch and due > clock.now() + margin:
            if (start := await asyncio.to_thread(self._next_start, link)) is not None:
                if due > start + margin:
                    return  # it is sent now, and the guards reject it
                break
            await first_of(clock.sleep_until(due - margin), asyncio.sleep(seconds(self.watch, "watch")))
        await clock.sleep_until(due)

    def _next_start(self, link: Link) -> int | None:
        """The time of the first tick in the files that are yet to be played."""
        for file in self._files(link):
            with suppress(InputError):
                batches = () if file in link.memory["played"] else self._read(file, link)
                if ticks := next(filter(len, batches), None):
                    return int(ticks.times.min())
        return None


@dataclass
class _Played:
    """How much of a file was read."""

    stamp: tuple[int, int]
    ticks: int = 0
    unreadable: int = 0
    first: Tick | None = None
    last: Tick | None = None

    def rest(self, batch: Ticks, before: "_Played | None") -> Ticks:
        """Count a batch, and give what was not read `before`. A file that begins otherwise is all new."""
        ticks, unreadable = self.ticks, self.unreadable
        self.ticks, self.unreadable = ticks + len(batch), unreadable + len(batch.unreadable)
        if len(batch):
            self.first, self.last = self.first or _row(batch, 0), _row(batch, -1)
        if not (before and before.first and before.last and self.first):
            return batch
        if self.first[: 2 if before.ticks == 1 else 3] != before.first[: 2 if before.ticks == 1 else 3]:
            return batch
        known, cancellations = before.ticks - ticks, batch.cancellations
        if 0 < known <= len(batch) and _row(batch, known - 1) != before.last:  # that row had been cut short
            slot, time, price = before.last
            known, cancellations = known - 1, [Cancellation(slot, 0, time, price), *cancellations]
        rest = batch.take(slice(max(known, 0), None))
        return replace(
            rest,
            unreadable=batch.unreadable[max(before.unreadable - unreadable, 0) :],
            cancellations=cancellations,
        )


def _row(ticks: Ticks, row: int) -> Tick:
    return int(ticks.slots[row]), int(ticks.times[row]), float(ticks.prices[row])


def _stamp(file: Path) -> tuple[int, int]:
    try:
        status = file.stat()
    except OSError:
        return -1, -1
    return status.st_size, status.st_mtime_ns


def _unseen(ticks: Ticks, received: dict[int, tuple[int, int]]) -> Ticks:
    """Drop the ticks that an earlier run received. Sent again, a rejected tick might be accepted."""
    if not received or not len(ticks):
        return ticks
    newest = np.full(max(*received, int(ticks.slots.max())) + 1, -NEVER)
    newest[list(received)] = [time for time, _ in received.values()]
    keep = ticks.times >= newest[ticks.slots]
    for row in np.flatnonzero(ticks.times == newest[ticks.slots]).tolist():
        time, left = received[slot := int(ticks.slots[row])]
        keep[row], received[slot] = left <= 0, (time, left - 1)
    return ticks.keep(keep)


def _due_times(times: Ints) -> Ints:
    """A time far ahead of the next ticks' is an error. That tick is sent without waiting, and rejected."""
    soonest = times.copy()
    for shift in range(1, _STRAY_ROWS + 1):
        soonest[:-shift] = np.minimum(soonest[:-shift], times[shift:])
    return np.maximum.accumulate(np.where(times > soonest + HOUR, soonest, times))
