"""Keep background threads and garbage collection from delaying ticks, with which they share the GIL."""

import asyncio
import gc
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any, TypeVar

_T = TypeVar("_T")

# In seconds. A background thread works for one slice, then pauses while the event loop runs, for at most
# `_MAX_PAUSE`.
_WORK_SLICE = 0.004
_MAX_PAUSE = 0.008
_SWITCH_INTERVAL = 0.0005
_LOOP_ITERATIONS = 8  # per pause: enough to read a tick from its socket and publish its level
# Small young generations keep the collector's pauses short. The oldest holds every index's state and is slow
# to scan, so it is left to `collect_garbage`.
_GC_THRESHOLDS = (2000, 2, 1000)
_STARTING_GC_THRESHOLD = 500_000  # until the service is up, no tick waits for a collection
_YOUNG_GC_EVERY = 0.5  # seconds of a background job
_FULL_GC_AFTER = 20  # collections of the middle generation


class _Pacer:
    """Pauses a background thread at intervals, so that the event loop gets the GIL.

    Python's own thread switching is not enough. The loop would wait a whole switch interval after each of its
    system calls. And a thread that releases the GIL briefly, as numpy and SQLite do, restarts that interval
    each time.
    """

    _collected = 0.0  # shared, since long work may come as many short jobs

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._until = perf_counter() + _WORK_SLICE

    def yield_to_loop(self) -> None:
        if perf_counter() > self._until:
            # The collector counts objects made less those freed, so a job that replaces every index's state
            # would leave it all to one long collection.
            if perf_counter() > self._collected + _YOUNG_GC_EVERY and gc.get_threshold() == _GC_THRESHOLDS:
                gc.collect(1)
                _Pacer._collected = perf_counter()
            done = threading.Event()
            self._loop.call_soon_threadsafe(self._count_down, _LOOP_ITERATIONS, done)
            done.wait(_MAX_PAUSE)
            self._until = perf_counter() + _WORK_SLICE

    def _count_down(self, iterations: int, done: threading.Event) -> None:
        if iterations:
            self._loop.call_soon(self._count_down, iterations - 1, done)
        else:
            done.set()


_pacer: ContextVar[_Pacer | None] = ContextVar("pace", default=None)


async def in_background(job: Callable[[], _T]) -> _T:
    """Run a job in a thread, which may pause wherever the job calls `yield_to_loop`."""
    pacer = _Pacer()

    def work() -> _T:
        _pacer.set(pacer)  # in the thread's own copy of the context
        return job()

    return await asyncio.to_thread(work)


def yield_to_loop() -> None:
    """Pause if the slice is used up; a no-op outside `in_background`. Hold no lock that the loop needs."""
    if pacer := _pacer.get():
        pacer.yield_to_loop()


def paced(items: Iterable[_T]) -> Iterator[_T]:
    for item in items:
        yield_to_loop()
        yield item


def free_gradually(objects: list[Any]) -> None:
    """Empty a list that has the last references. Freeing thousands of objects at once holds up the ticks."""
    while objects:
        yield_to_loop()
        objects.pop()


@contextmanager
def loading() -> Iterator[None]:
    """For work of which nearly all objects are kept. The collector would only go through them again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(_STARTING_GC_THRESHOLD)
        gc.enable()


def tune_interpreter() -> None:
    """Set thread switching and garbage collection for low latency. Call it once the service has started."""
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()
    gc.set_threshold(*_GC_THRESHOLDS)


def collect_garbage() -> None:
    """Run a full collection if one is due. It is slow, so call it only while no index is open."""
    if gc.get_count()[2] > _FULL_GC_AFTER:
        gc.collect()
