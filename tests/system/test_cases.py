"""Every digit of the reference cases, which were calculated independently in 50-digit decimals."""

import csv
import io
import shutil
from collections import defaultdict

import pytest

from tests.support.common import shared, tickdex


def by_index(text):
    rows = defaultdict(list)
    for row in csv.DictReader(io.StringIO(text)):
        rows[row["index"]].append((row["time"], row["level"]))
    return rows


@pytest.mark.parametrize("name", ["ties", "dow", "xetra-day", "equity-actions", "us-trades"])
def test_history(name):
    case = shared(f"cases/{name}")
    assert tickdex("history", case).stdout == (case / "expected/history.csv").read_text()


@pytest.mark.parametrize("name", ["xetra-day", "equity-actions", "us-trades"])
def test_replay(name):
    case = shared(f"cases/{name}")
    replayed = tickdex("replay", case, *case.glob("ticks.*")).stdout
    assert by_index(replayed) == by_index((case / "expected/replay.csv").read_text())
    times = [line[:24] for line in replayed.splitlines()[1:]]
    assert times == sorted(times)


@pytest.mark.parametrize("name", ["equity-actions", "bond-events"])
def test_the_closing_job_records_what_history_gives(name, tmp_path):
    case = shared(f"cases/{name}")
    for part in ("data", "indices"):
        shutil.copytree(case / part, tmp_path / part)
    expected = (case / "expected/history.csv").read_text()
    days = sorted({line[:10] for line in expected.splitlines()[1:]})
    # In two runs, so that the second goes on from what the first stored.
    for day in (days[len(days) // 2], days[-1]):
        tickdex("close", tmp_path, "--date", day)
    assert tickdex("levels", tmp_path).stdout == expected
    assert "0 closes would be corrected." in tickdex("restate", tmp_path, "--reason", "-", "--dry-run").stderr
