"""A program written against a release keeps working. A release's list of facts is never edited."""

import inspect
from pathlib import Path

import pytest

from tests.compatibility import surface

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())
PARTS = {
    "commands": surface.commands,
    "keys": surface.keys,
    "routes-and-topics": surface.routes_and_topics,
    "python": surface.python_names,
    "outputs": surface.outputs,
    "cluster": surface.cluster_outputs,
}


def breaks(released, current):
    """What a program may have used and is gone, and what it must now give and did not have to."""
    gone = [f"gone: {fact}" for fact in released - current if " requires " not in fact]
    demanded = [
        f"new: {fact}"
        for fact in current - released
        if " requires " in fact and fact.partition(" requires ")[0] in released
    ]
    return sorted(gone + demanded)


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
async def test_all_that_was_released_is_still_there(part, tmp_path):
    collect = PARTS[part]
    current = set(await collect(tmp_path) if inspect.iscoroutinefunction(collect) else collect())
    assert RELEASES
    for release in RELEASES:
        assert breaks(set((release / f"{part}.txt").read_text("utf-8").splitlines()), current) == []


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        ({"command a", "command a --x: text", "command b", "command b requires --y"}, []),
        ({"command a", "command a requires --x"}, ["gone: command a --x: text"]),
        ({"command a", "command a --x: text", "command a requires --y"}, ["new: command a requires --y"]),
    ],
)
def test_a_removal_or_a_new_demand_is_a_break_and_an_addition_is_not(current, expected):
    assert breaks({"command a", "command a --x: text", "command a requires --x"}, current) == expected
