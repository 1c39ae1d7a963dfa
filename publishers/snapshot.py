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
from tickdex.publishers.csv_text import csv_line, csv_lines
from tickdex.publishers.files import replace_file
from tickdex.publishers.messages import SNAPSHOT_COLUMNS, snapshot

_SHORTEST_PAUSE = 0.5  # seconds
_PAUSE_PER_SECOND_OF_WORK = 30
_ROWS_PER_TURN = 100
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
        """Gives the processor time that it took.

        The rows are made on the loop, a few at a time: a thread would keep taking the interpreter from it.
        """
        board, work = self._board, 0.0
        levels, listings, now = board.newest(), board.listings, self._now()
        columns = (*SNAPSHOT_COLUMNS, "simulated") if board.simulated else SNAPSHOT_COLUMNS
        objects, lines = [], [csv_line(columns)]
        for first in range(0, len(levels), _ROWS_PER_TURN):
            await asyncio.sleep(0)
            started = thread_time()
            rows = snapshot(levels[first : first + _ROWS_PER_TURN], listings, board.simulated, now)["indices"]
            objects.append(orjson.dumps(rows)[1:-1])
            lines += csv_lines([_column(rows, name) for name in columns])
            work += thread_time() - started
        empty = snapshot(levels[:0], listings, board.simulated, now)
        content = orjson.dumps(empty | {"indices": orjson.Fragment(b"[%b]" % b",".join(objects))})
        await asyncio.to_thread(self._store, content, "\n".join([*lines, ""]))
        return work

    def _store(self, as_json: bytes, as_csv: str) -> None:
        try:
            replace_file(self._folder / "snapshot.json", as_json)
            replace_file(self._folder / "snapshot.csv", as_csv)
            self.error = None
        except OSError as error:
            self.error = f"the snapshot files cannot be written: {error.strerror}"


def _column(rows: list[dict[str, Any]], name: str) -> list[object]:
    """Points have every published place, trailing zeros too."""
    if name not in _IN_POINTS:
        return [row.get(name) for row in rows]
    return [None if row[name] is None else Decimal(f"{row[name]:.{row['decimals']}f}") for row in rows]
