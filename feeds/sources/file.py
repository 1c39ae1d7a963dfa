"""Recorded ticks, sent as the service's clock reaches their times."""

import asyncio
from dataclasses import replace
from pathlib import Path

import numpy as np

from tickdex.engine.errors import InputError
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import HOUR, NEVER
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.sources.link import Link, seconds
from tickdex.feeds.sources.vendor_settings import VendorSettings
from tickdex.feeds.tick_files import read_ticks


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
        played: set[Path] = link.memory.setdefault("played", set())
        while True:
            found = {file: _size(file) for file in self._files(link) if file not in played}
            if self.watch:
                await asyncio.sleep(seconds(self.watch, "watch"))
            for file, size in found.items():
                if self.watch and _size(file) != size:
                    break  # it is still being written, and the later ones wait for it
                played.add(file)
                await self._play(file, link)
            if not self.watch:
                return

    def _files(self, link: Link) -> list[Path]:
        root, pattern = link.context.workspace, Path(self.path).expanduser()
        if (whole := root / pattern).is_file():
            return [whole]
        if pattern.is_absolute():
            root, pattern = Path(pattern.anchor), pattern.relative_to(pattern.anchor)
        found = whole.iterdir() if whole.is_dir() else root.glob(str(pattern))
        return sorted(file for file in found if file.is_file() and not file.name.startswith("."))

    async def _play(self, file: Path, link: Link) -> None:
        """Play one file.

        A bad one is reported and skipped, since restarting would resend the earlier ticks.
        """
        link.learn_names()
        mapping = self.mapping or (TickMapping() if link.ids else None)
        batches = read_ticks(file, link.context.symbols, link.context.formats, mapping, link.ids)
        try:
            while (ticks := await asyncio.to_thread(next, batches, None)) is not None:
                await _pace(_unseen(ticks, link.memory["received"]), link)
        except InputError as error:
            link.complain(str(error))


def _size(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError:
        return -1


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
    return replace(ticks.take(keep), unreadable=ticks.unreadable)


async def _pace(ticks: Ticks, link: Link) -> None:
    clock = link.context.clock
    await link.emit(Ticks.of((), (), (), ticks.unreadable))
    due = ticks.times.copy()
    # A time far ahead of the next tick's is an error. Send that tick without waiting; the guards reject it.
    outliers = np.flatnonzero(due[:-1] > due[1:] + HOUR)
    due[outliers] = due[outliers + 1]
    due = np.maximum.accumulate(due)
    sent = 0
    while sent < len(ticks):
        await clock.sleep_until(int(due[sent]))
        reached = max(int(np.searchsorted(due, clock.now(), side="right")), sent + 1)
        await link.emit(ticks.take(slice(sent, reached)))
        sent = reached
