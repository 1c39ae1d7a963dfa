import asyncio
import itertools

import pytest

from tickdex.service import pacing
from tickdex.service.workspace import file_watcher


@pytest.fixture
def hasty(monkeypatch):
    """Every slice is over at once, and a rest has no limit."""
    monkeypatch.setattr(pacing, "perf_counter", itertools.count().__next__)
    monkeypatch.setattr(pacing, "_LONGEST_REST", None)


async def test_the_loop_has_its_turns_between_any_two_pieces_of_work(hasty):
    turns = 0

    def note_turns():
        return [turns for _ in pacing.paced(range(20))]

    work = asyncio.create_task(pacing.in_background(note_turns))
    while not work.done():
        turns += 1
        await asyncio.sleep(0)
    assert min(later - earlier for earlier, later in itertools.pairwise(work.result())) >= pacing._TURNS


async def test_only_the_background_job_rests(hasty):
    await pacing.in_background(pacing.yield_to_loop)
    assert list(pacing.paced("ab")) == ["a", "b"]  # on the loop, a rest would never end


def test_a_costly_look_does_not_delay_a_cheap_one(monkeypatch):
    now, used, taken = 0, 0.0, []
    monkeypatch.setattr(file_watcher, "monotonic", lambda: now)
    monkeypatch.setattr(file_watcher, "thread_time", lambda: used)

    def look(name, cost):
        def take():
            nonlocal used
            used += cost
            taken.append((name, now))
            return False

        return take

    watch = file_watcher.FileWatcher(look("tables", 1 / 1024), look("rulebooks", 1 / 16))  # 200/16 = 12.5 s
    for now in range(15):  # noqa: B007
        assert not watch.sees_change()
    assert [at for name, at in taken if name == "tables"] == list(range(15))
    assert [at for name, at in taken if name == "rulebooks"] == [0, 13]
