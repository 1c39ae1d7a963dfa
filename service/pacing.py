"""Long work shares one interpreter with the ticks, and must not hold them up."""

import asyncio
import gc
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from time import perf_counter
from typing import TypeVar

_T = TypeVar("_T")

# In seconds. A thread works for one slice, then rests while the loop is busy, but no longer than that.
_SLICE = 0.004
_LONGEST_REST = 0.008
_SWITCH_INTERVAL = 0.0005
_TURNS = 8  # of the loop: enough for a tick to get from its socket to that of its level
# Small young generations make short pauses. The oldest holds every index's state, so scanning it is slow
# and is left to `collect_garbage`.
_GENERATIONS = (2000, 2, 1000)
_UNTIDY = 20  # collections of the middle generation


class _Pacer:
    """Python's own switching is not enough.

    The loop would wait out the switch interval after each of its system calls. And a thread that lets go
    of the interpreter for moments, as numpy and SQLite do, starts that interval anew each time.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._until = perf_counter() + _SLICE

    def yield_to_loop(self) -> None:
        if perf_counter() > self._until:
            done = threading.Event()
            self._loop.call_soon_threadsafe(self._count_down, _TURNS, done)
            done.wait(_LONGEST_REST)
            self._until = perf_counter() + _SLICE

    def _count_down(self, turns: int, done: threading.Event) -> None:
        if turns:
            self._loop.call_soon(self._count_down, turns - 1, done)
        else:
            done.set()


_pace: ContextVar[_Pacer | None] = ContextVar("pace", default=None)


async def in_background(job: Callable[[], _T]) -> _T:
    """Run a job in a thread that rests wherever the job calls `yield_to_loop`."""
    pace = _Pacer()

    def work() -> _T:
        _pace.set(pace)  # in the thread's own copy of the context
        return job()

    return await asyncio.to_thread(work)


def yield_to_loop() -> None:
    """Does nothing outside `in_background`. Never call it while holding what the loop may need."""
    if pace := _pace.get():
        pace.yield_to_loop()


def paced(items: Iterable[_T]) -> Iterator[_T]:
    for item in items:
        yield_to_loop()
        yield item


def tune_interpreter() -> None:
    """For a process that is the service, once it has started."""
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()
    gc.set_threshold(*_GENERATIONS)


def collect_garbage() -> None:
    """Collect old garbage, if there may be some. For a time when no index is open."""
    if gc.get_count()[2] > _UNTIDY:
        gc.collect()
