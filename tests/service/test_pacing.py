import asyncio
import itertools
import threading
from types import SimpleNamespace

import pytest

from tickdex.service import pacing

# Of the event loop, from reading a tick's socket to writing its level.
ITERATIONS_FOR_A_TICK = 8


class EventWithoutTimeout(threading.Event):
    def wait(self, timeout=None):
        return super().wait()


@pytest.fixture
def always_pausing(monkeypatch):
    """Every slice of work is over at once, and a pause never times out, however busy the machine is."""
    monkeypatch.setattr(pacing, "perf_counter", itertools.count().__next__)
    monkeypatch.setattr(pacing, "threading", SimpleNamespace(Event=EventWithoutTimeout))


async def test_a_tick_can_be_published_between_any_two_pieces_of_work(always_pausing):
    iterations = 0

    def note_iterations():
        return [iterations for _ in pacing.paced(range(20))]

    work = asyncio.create_task(pacing.in_background(note_iterations))
    while not work.done():
        iterations += 1
        await asyncio.sleep(0)
    gaps = [later - earlier for earlier, later in itertools.pairwise(work.result())]
    assert min(gaps) >= ITERATIONS_FOR_A_TICK


async def test_objects_are_freed_between_pauses(always_pausing):
    iterations, freed_at = 0, []

    class Noted:
        def __del__(self):
            freed_at.append(iterations)

    objects = [Noted() for _ in range(5)]
    work = asyncio.create_task(pacing.in_background(lambda: pacing.free_gradually(objects)))
    while not work.done():
        iterations += 1
        await asyncio.sleep(0)
    assert len(set(freed_at)) == 5


async def test_only_the_background_job_pauses(always_pausing):
    await pacing.in_background(pacing.yield_to_loop)
    assert list(pacing.paced("ab")) == ["a", "b"]  # on the event loop, a pause would never end
