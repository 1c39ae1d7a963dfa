"""Keep snapshot.json and snapshot.csv up to date."""

import asyncio
import sys
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from time import thread_time
from typing import Any

import orjson

from tickdex.publishers.board import Board
from tickdex.publishers.csv_text import csv_text
from tickdex.publishers.files import replace_file
from tickdex.publishers.messages import SNAPSHOT_COLUMNS, snapshot

_SHORTEST_PAUSE = 0.5  # seconds
_PAUSE_PER_SECOND_OF_WORK = 30
_IN_POINTS = ("last", "change", "open", "high", "low", "previous_close")


class SnapshotFiles:
    def __init__(self, folder: Path, board: Board, now: Callable[[], int]) -> None:
        self.error: str | None = None
        self._folder = folder
        self._board = board
        self._now = now

    async def run(self) -> None:
        with self._board.reader() as reader:
            while True:
                if self.error is None:
                    await reader.take(sys.maxsize)
                work = await self.write()
                await asyncio.sleep(max(_SHORTEST_PAUSE, work * _PAUSE_PER_SECOND_OF_WORK))

    async def write(self) -> float:
        """Gives the processor time that it took."""
        board = self._board
        levels, listings, now = board.newest(), board.listings, self._now()

        def work() -> float:
            started, self.error = thread_time(), None
            content = snapshot(levels, listings, board.simulated, now)
            columns = (*SNAPSHOT_COLUMNS, "simulated") if board.simulated else SNAPSHOT_COLUMNS
            try:
                replace_file(self._folder / "snapshot.json", orjson.dumps(content))
                replace_file(
                    self._folder / "snapshot.csv", csv_text(map(_padded, content["indices"]), columns)
                )
            except OSError as error:
                self.error = f"the snapshot files cannot be written: {error.strerror}"
            return thread_time() - started

        return await asyncio.to_thread(work)


def _padded(row: dict[str, Any]) -> dict[str, Any]:
    """Every published place, trailing zeros too."""
    places = row["decimals"]
    return row | {name: Decimal(f"{row[name]:.{places}f}") for name in _IN_POINTS if row[name] is not None}
