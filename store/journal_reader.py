"""Read journal files back, in large batches."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from tickdex.engine.live.corrections import Corrections
from tickdex.engine.live.dtypes import TICK, Screened, Verdict
from tickdex.engine.ticks import ANY_SLOT, Cancellation, Symbols
from tickdex.engine.times import NEVER
from tickdex.store.journal import Extent
from tickdex.store.journal_format import (
    NAMES,
    TICKS,
    TRADES,
    UNREADABLE,
    Damage,
    Frame,
    cancellation_frames,
    frames,
)

log = logging.getLogger(__name__)

_ARRIVALS = (Verdict.ACCEPTED, Verdict.HELD, Verdict.HELD_FOR_OPERATOR, Verdict.BAD_PRICE)
_BATCH_BYTES = 4 << 20
_ROW_BYTES = {TICKS: TICK.itemsize, TRADES: TICK.itemsize + 8}


class Note(NamedTuple):
    """Something that arrived but never became a tick."""

    clock: int
    reason: str
    text: str


def report(damage: Damage) -> None:
    log.warning("%s, and are skipped", damage)


def read_corrections(files: Iterable[Extent], symbols: Symbols) -> Corrections:
    return Corrections(
        (frame.clock, Cancellation(symbols.slot(name) if name else ANY_SLOT, *rest))
        for path, size in files
        for frame in cancellation_frames(path, size)
        for name, *rest in orjson.loads(frame.payload)["cancellations"]
    )


def read_journal(
    files: Sequence[Extent],
    symbols: Symbols,
    damaged: Callable[[Damage], None] = report,
    noted: Callable[[Note], None] | None = None,
    corrections: Corrections | None = None,
) -> Iterator[Screened]:
    """The ticks after `corrections`, by default those in the files. Names become slots of `symbols`."""
    if corrections is None:
        corrections = read_corrections(files, symbols)
    return map(corrections.apply, _as_written(files, symbols, damaged, noted))


def _as_written(
    files: Iterable[Extent],
    symbols: Symbols,
    damaged: Callable[[Damage], None],
    noted: Callable[[Note], None] | None,
) -> Iterator[Screened]:
    for path, size in files:
        names, slots = None, np.empty(0, np.int32)
        held: list[Frame] = []
        waiting, orphaned = 0, False
        for offset, frame in frames(path, size):
            if isinstance(frame, Damage):
                damaged(frame)
                continue
            if held and (frame.kind == NAMES or waiting >= _BATCH_BYTES):
                yield _batch(held, slots)
                held, waiting = [], 0
            if frame.kind == NAMES:
                names, orphaned = frame.names, False
                slots = np.array(list(map(symbols.slot, orjson.loads(frame.payload))), np.int32)
            elif frame.kind in _ROW_BYTES and frame.names == names:
                held.append(frame)
                waiting += len(frame.payload)
            elif frame.kind in _ROW_BYTES and not orphaned:
                orphaned = True
                log.warning(
                    "%s: ticks from byte %d on have lost their list of names, and are skipped", path, offset
                )
            elif frame.kind == UNREADABLE and noted:
                for reason, text in orjson.loads(frame.payload):
                    noted(Note(frame.clock, reason, text))
        if held:
            yield _batch(held, slots)


def _batch(held: Sequence[Frame], slots: NDArray[np.int32]) -> Screened:
    sizes = [len(frame.payload) // _ROW_BYTES[frame.kind] for frame in held]
    payloads, trades = [frame.payload for frame in held], None
    if any(frame.kind == TRADES for frame in held):
        ends = [size * TICK.itemsize for size in sizes]
        ids = (each[end:] or bytes(8 * size) for each, end, size in zip(payloads, ends, sizes, strict=True))
        trades = np.frombuffer(bytearray().join(ids), "<i8")
        payloads = [each[:end] for each, end in zip(payloads, ends, strict=True)]
    ticks = np.frombuffer(bytearray().join(payloads), TICK)
    ticks["slot"] = slots[ticks["slot"]]
    return Screened(ticks, np.repeat(np.array([frame.clock for frame in held], np.int64), sizes), trades)


def progress(files: Iterable[Extent], symbols: Symbols) -> dict[int, tuple[int, int]]:
    """By slot, the time of the newest tick received, and how many ticks had that time."""
    reached: dict[int, tuple[int, int]] = {}
    for screened in _as_written(files, symbols, lambda damage: None, None):
        ticks = screened.ticks[np.isin(screened.ticks["verdict"], _ARRIVALS)]
        newest = np.full(len(symbols), -NEVER)
        np.maximum.at(newest, ticks["slot"], ticks["time"])
        counts = np.bincount(ticks["slot"][ticks["time"] == newest[ticks["slot"]]])
        for slot in np.flatnonzero(counts).tolist():
            time, count = reached.get(slot, (-NEVER, 0))
            if newest[slot] >= time:
                reached[slot] = int(newest[slot]), int(counts[slot]) + (count if newest[slot] == time else 0)
    return reached
