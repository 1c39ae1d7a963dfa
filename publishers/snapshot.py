"""Keep snapshot.json and snapshot.csv up to date."""

import asyncio
import sys
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from time import thread_time
from typing import Any

import orjson

from tickdex.common.atomic_write import replace_file
from tickdex.publishers.csv_text import cell, csv_line
from tickdex.publishers.level_cache import LevelCache
from tickdex.publishers.messages import Listing, snapshot

_MIN_INTERVAL = 1.0  # seconds
_PAUSE_PER_CPU_SECOND = 30
_ROWS_PER_BATCH = 100
_HEADER = (
    "index,name,isin,ric,ticker,currency,last,change,change_percent,open,high,low,previous_close,status,time"
)
_IN_POINTS = ("last", "change", "open", "high", "low", "previous_close")


class SnapshotFiles:
    def __init__(self, folder: Path, level_cache: LevelCache, now: Callable[[], int]) -> None:
        self.error: str | None = None
        self._folder = folder
        self._level_cache = level_cache
        self._now = now

    async def run(self) -> None:
        with self._level_cache.subscribe() as subscription:
            while True:
                if self.error is None:
                    await subscription.take(sys.maxsize)
                cpu_time = await self.write()
                await asyncio.sleep(max(_MIN_INTERVAL, cpu_time * _PAUSE_PER_CPU_SECOND))

    async def write(self) -> float:
        """Write both files, and return the CPU time that it took to format them.

        Rows are formatted on the event loop, in small batches: a thread would keep taking the GIL from it.
        """
        level_cache, cpu_time = self._level_cache, 0.0
        levels, listings, now = level_cache.newest(), level_cache.listings, self._now()
        empty = orjson.dumps(snapshot(levels[:0], listings, level_cache.simulated, now))  # it ends in []}
        as_json, as_csv = (
            [empty[:-2]],
            [f"{_HEADER}{',simulated' * level_cache.simulated},provisional\n".encode()],
        )
        for first in range(0, len(levels), _ROWS_PER_BATCH):
            await asyncio.sleep(0)
            started, part = thread_time(), levels[first : first + _ROWS_PER_BATCH]
            rows = snapshot(part, listings, level_cache.simulated, now)["indices"]
            as_json.append(b"," * bool(first) + orjson.dumps(rows)[1:-1])
            lines = [_csv_row(listings[n], row) for n, row in zip(part["index"].tolist(), rows, strict=True)]
            as_csv.append("\n".join([*lines, ""]).encode())
            cpu_time += thread_time() - started
        await asyncio.to_thread(self._store, [*as_json, empty[-2:]], as_csv)
        return cpu_time

    def _store(self, as_json: list[bytes], as_csv: list[bytes]) -> None:
        try:
            replace_file(self._folder / "snapshot.json", as_json)
            replace_file(self._folder / "snapshot.csv", as_csv)
            self.error = None
        except OSError as error:
            self.error = f"the snapshot files cannot be written: {error.strerror}"


def _csv_row(listing: Listing, row: dict[str, Any]) -> str:
    """Values in points are written with all published decimals, including trailing zeros."""
    last, change, *span = ("" if row[key] is None else f"{row[key]:.{listing.places}f}" for key in _IN_POINTS)
    line = ",".join(
        (_names(listing), last, change, cell(row["change_percent"]), *span, row["status"], row["time"])
    )
    return f"{line}{',True' * ('simulated' in row)},{'provisional' in row}"


@lru_cache(maxsize=1 << 16)
def _names(listing: Listing) -> str:
    return csv_line((listing.id, listing.name, listing.isin, listing.ric, listing.ticker, listing.currency))
