"""Read journal files back, in large batches."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from tickdex.engine.live.dtypes import TICK, Screened, Verdict
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import NEVER
from tickdex.store.journal import Extent
from tickdex.store.journal_format import NAMES, TICKS, Damage, frames

log = logging.getLogger(__name__)

_ARRIVALS = (Verdict.ACCEPTED, Verdict.HELD, Verdict.HELD_FOR_OPERATOR, Verdict.BAD_PRICE)
_BATCH_BYTES = 4 << 20


class Note(NamedTuple):
    """Something that arrived but never became a tick."""

    clock: int
    reason: str
    text: str


def report(damage: Damage) -> None:
    log.warning("%s, and are skipped", damage)


def read_journal(
    files: Iterable[Extent],
    symbols: Symbols,
    damaged: Callable[[Damage], None] = report,
    noted: Callable[[Note], None] | None = None,
) -> Iterator[Screened]:
    """The ticks, with their names turned into slots of `symbols`."""
    for path, size in files:
        names, slots = None, np.empty(0, np.int32)
        payloads: list[bytes] = []
        clocks: list[int] = []
        waiting, orphaned = 0, False
        for offset, frame in frames(path, size):
            if isinstance(frame, Damage):
                damaged(frame)
                continue
            if payloads and (frame.kind == NAMES or waiting >= _BATCH_BYTES):
                yield _batch(payloads, clocks, slots)
                payloads, clocks, waiting = [], [], 0
            if frame.kind == NAMES:
                names, orphaned = frame.names, False
                slots = np.array(list(map(symbols.slot, orjson.loads(frame.payload))), np.int32)
            elif frame.kind == TICKS and frame.names == names:
                payloads.append(frame.payload)
                clocks.append(frame.clock)
                waiting += len(frame.payload)
            elif frame.kind == TICKS and not orphaned:
                orphaned = True
                log.warning(
                    "%s: ticks from byte %d on have lost their list of names, and are skipped", path, offset
                )
            elif frame.kind != TICKS and noted:
                for reason, text in orjson.loads(frame.payload):
                    noted(Note(frame.clock, reason, text))
        if payloads:
            yield _batch(payloads, clocks, slots)


def _batch(payloads: list[bytes], clocks: list[int], slots: NDArray[np.int32]) -> Screened:
    ticks = np.frombuffer(bytearray().join(payloads), TICK)
    ticks["slot"] = slots[ticks["slot"]]
    return Screened(
        ticks, np.repeat(np.array(clocks, np.int64), [len(each) // TICK.itemsize for each in payloads])
    )


def progress(files: Iterable[Extent], symbols: Symbols) -> dict[int, tuple[int, int]]:
    """By slot, the time of the newest tick received, and how many ticks had that time."""
    reached: dict[int, tuple[int, int]] = {}
    for screened in read_journal(files, symbols, lambda damage: None):
        ticks = screened.ticks[np.isin(screened.ticks["verdict"], _ARRIVALS)]
        newest = np.full(len(symbols), -NEVER)
        np.maximum.at(newest, ticks["slot"], ticks["time"])
        counts = np.bincount(ticks["slot"][ticks["time"] == newest[ticks["slot"]]])
        for slot in np.flatnonzero(counts).tolist():
            time, count = reached.get(slot, (-NEVER, 0))
            if newest[slot] >= time:
                reached[slot] = int(newest[slot]), int(counts[slot]) + (count if newest[slot] == time else 0)
    return reached
