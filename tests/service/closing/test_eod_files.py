"""End-of-day files follow restatements, and old ones are removed.

PAIR holds a million each of A and B. B stays at 40, and A closes at 60, 61, 62 and 63 from 3 to 6 June.
"""

import csv
import json
import shutil
from contextlib import closing
from datetime import date

import pytest

from tests.service.cluster.fixtures import node
from tests.support.common import write
from tests.support.example import LESS, add_closes, alerts, berlin, example, recorded
from tests.support.nats import Servers
from tests.support.service import at, serving, until
from tickdex.service.closing import commands, offline
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import CloseRequest
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.record import Record

pytestmark = pytest.mark.slow

REQUEST = RestateRequest("a correction")
KINDS = ("actions", "closing", "opening")


def close_days(path, *days):
    """One command for each day. It also closes those before it, which then get no files."""
    for day in days:
        offline.close(WorkspaceData.open(path), CloseRequest(date=date(2024, 6, day)), lambda *_: None)


def priced(tmp_path, files=None):
    path = example(tmp_path, files)
    for day in (4, 5, 6):
        add_closes(path, f"2024-06-0{day}", A=57 + day, B=40)
    return path


@pytest.fixture
def path(tmp_path):
    close_days(path := priced(tmp_path), 3, 4, 5, 6)
    return path


def correct(path, old, new):
    write(path, {"data/prices.csv": (path / "data/prices.csv").read_text().replace(old, new)})


def restate(path):
    assert offline.restate(WorkspaceData.open(path), REQUEST, lambda *_: None)


def restate_and_crash(path):
    """The revisions are recorded, and no file is written."""
    with closing(Record.of(path)) as record:
        assert commands.restate(IndexStore(WorkspaceData.open(path), record), REQUEST, at(berlin(6, "21:00")))


def write_all(path, without_formula=None):
    with closing(Record.of(path)) as record:
        index_store = IndexStore(WorkspaceData.open(path), record)
        index_store.formulas = {k: v for k, v in index_store.formulas.items() if k != without_formula}
        writer = EndOfDayWriter(index_store)
        writer.write_all()
        return writer.error


def file(path, day, kind, index="PAIR"):
    return path / f"state/eod/2024-06-0{day}/{index}-{kind}.csv"


def first(path, day, kind, column, index="PAIR"):
    """A cell of the first row, which in PAIR's compositions is A's."""
    return next(csv.DictReader(file(path, day, kind, index).read_text().splitlines()))[column]


def texts(path):
    folder = path / "state/eod"
    return {str(each.relative_to(folder)): each.read_text() for each in folder.rglob("*") if each.is_file()}


def days_with_files(path, index="PAIR"):
    return sorted({int(each.parent.name[-2:]) for each in path.glob(f"state/eod/2024-06-*/{index}-*.csv")})


def test_a_late_split_gives_the_files_that_a_timely_one_would_have(path, tmp_path):
    split = {"data/actions.csv": "date,id,type,new,old\n2024-06-05,A,split,21,20\n"}
    before, timely = texts(path), priced(tmp_path / "timely", split)
    close_days(timely, 3, 4, 5, 6)
    write(path, split)
    restate(path)
    assert first(path, 4, "opening", "shares") == "1050000"  # a million × 21/20
    assert first(path, 5, "closing", "level") == "104.89"  # (62 × 1.05 + 40) × 0.999²
    # The lists of coming actions from before the first restated day stay as they were known then.
    kept = {name: before[name] for name in ("2024-06-03/PAIR-actions.csv", "2024-06-04/PAIR-actions.csv")}
    assert texts(path) == texts(timely) | kept


def test_the_actions_file_has_a_dividends_own_tax_rate(tmp_path):
    dividend = {"data/actions.csv": "date,id,type,amount,withholding\n2024-06-05,A,dividend,1,0.15\n"}
    close_days(path := priced(tmp_path, dividend), 3)
    assert first(path, 3, "actions", "withholding") == "0.15"


def test_a_withdrawn_day_loses_its_files_and_the_day_before_opens_into_the_next(path):
    pair = (path / "indices/pair.toml").read_text().replace("weekdays", "HOME")
    write(path, {"indices/pair.toml": pair, "data/calendars.csv": "calendar,date\nHOME,2024-06-05\n"})
    restate(path)
    assert not (path / "state/eod/2024-06-05").exists()
    assert [first(path, 4, "opening", "date", index) for index in ("PAIR", "LESS")] == ["2024-06-06"] * 2


def test_a_day_without_files_gets_none(tmp_path):
    close_days(path := priced(tmp_path), 3, 6)
    correct(path, "A,61", "A,61.5")
    restate(path)
    assert days_with_files(path) == [3, 6]


@pytest.mark.parametrize("mark", [None, "", '{"version": 2}', "[1"])
def test_each_is_rewritten_once_and_a_lost_mark_costs_only_work(path, mark):
    correct(path, "A,61", "A,61.5")
    restate(path)
    right = texts(path)
    file(path, 4, "closing").write_text("not looked at again")
    assert (write_all(path), file(path, 4, "closing").read_text()) == (None, "not looked at again")
    (path / "state/eod-mark.json").unlink()
    write(path, {} if mark is None else {"state/eod-mark.json": mark})
    assert (write_all(path), texts(path)) == (None, right)
    assert json.loads((path / "state/eod-mark.json").read_text())["version"] == 1


def test_the_mark_does_not_hide_a_restatement_of_a_restored_record(path, tmp_path):
    shutil.copy(path / "state/record.sqlite", tmp_path / "backup")
    correct(path, "A,61", "A,61.5")
    restate(path)
    shutil.copy(tmp_path / "backup", path / "state/record.sqlite")
    (path / "state/record.count").unlink()
    correct(path, "A,61.5", "A,60.5")
    restate(path)  # as many revisions as before, so the record ends at the mark again
    assert first(path, 4, "closing", "level") == "100.40"  # (60.5 + 40) × 0.999


def test_an_index_without_a_formula_is_skipped_until_it_has_one(path):
    correct(path, "A,61", "A,61.5")
    restate_and_crash(path)
    assert write_all(path, without_formula="PAIR") is None
    assert first(path, 4, "closing", "level") == "100.90"  # (61 + 40) × 0.999
    assert first(path, 4, "closing", "level", "LESS") == "1013.00"  # 1000 × 101.40/100 − 1
    assert write_all(path) is None
    assert first(path, 4, "closing", "level") == "101.40"  # (61.5 + 40) × 0.999


def test_a_file_that_cannot_be_rewritten_holds_up_no_other_and_is_tried_again(path):
    correct(path, "A,61", "A,61.5")
    restate_and_crash(path)
    file(path, 4, "closing").unlink()
    file(path, 4, "closing").mkdir()
    assert write_all(path) == "the end-of-day files cannot be written: Is a directory"
    assert first(path, 4, "closing", "level", "LESS") == "1013.00"
    file(path, 4, "closing").rmdir()
    assert (write_all(path), first(path, 4, "closing", "level")) == (None, "101.40")


async def test_a_service_catches_up_after_a_crash_and_follows_its_own_restatement(path):
    correct(path, "A,61", "A,61.5")
    restate_and_crash(path)
    async with serving(path, berlin(6, "22:00")) as service:
        await until(lambda: first(path, 4, "closing", "level") == "101.40")
        correct(path, "A,62", "A,62.5")
        await service.leadership.restate(REQUEST)
        await until(lambda: first(path, 5, "closing", "level") == "102.30")  # (62.5 + 40) × 0.999²
        assert not alerts(service, "files")


async def test_a_standby_follows_its_leaders_restatement(tmp_path):
    paths = [example(tmp_path / name) for name in ("leader", "standby")]
    with Servers(tmp_path) as servers:
        async with node(paths[0], servers) as leader:
            await until(lambda: leader.leadership.publishing)
            async with node(paths[1], servers) as standby:
                for day in (4, 5):
                    for path, service in zip(paths, (leader, standby), strict=True):
                        add_closes(path, f"2024-06-0{day}", A=57 + day, B=40)
                        service.clock.set(berlin(day, "18:05"))
                    await until(file(paths[1], day, "actions").exists)
                for path in paths:
                    correct(path, "A,61", "A,61.5")
                await leader.leadership.restate(REQUEST)
                await until(lambda: first(paths[1], 4, "closing", "level") == "101.40")
                assert not standby.leadership.leading


def keep(path, days):
    write(path, {"tickdex.toml": f"[eod]\nretention_days = {days}\n"})


def test_files_are_kept_for_ever_or_counting_back_from_the_newest_close(path):
    assert (write_all(path), days_with_files(path)) == (None, [3, 4, 5, 6])
    keep(path, 10**12)
    assert (write_all(path), days_with_files(path)) == (None, [3, 4, 5, 6])
    keep(path, 2)
    close_days(path, 6)
    assert sorted(folder.name[-2:] for folder in (path / "state/eod").iterdir()) == [
        "04",
        "05",
        "06",
    ]  # 6 − 2


def test_the_last_close_of_an_index_keeps_its_files_even_without_its_rulebook(tmp_path):
    close_days(path := priced(tmp_path, {"indices/less.toml": LESS.replace("LESS", "LESS-1")}), 3, 4)
    (path / "indices/less.toml").unlink()
    keep(path, 1)
    close_days(path, 5, 6)
    assert (days_with_files(path), days_with_files(path, "LESS-1")) == ([5, 6], [4])
    assert all(file(path, 4, kind, "LESS-1").exists() for kind in KINDS)


def test_pruning_touches_nothing_that_is_not_ours(path, tmp_path):
    theirs = [
        "notes.txt",
        "2024-01-01",
        "2024-13-45/PAIR-closing.csv",
        "sent/PAIR-closing.csv",
        "2024-06-03/OTHER-closing.csv",
        "2024-06-03/PAIR-closing.csv.bak",
        "2024-06-03/PAIR-checked.csv",
        "2024-06-03/PAIR-proforma.csv/inside",
    ]
    write(path / "state/eod", dict.fromkeys(theirs, "theirs"))
    archive = write(tmp_path / "archive", {"PAIR-closing.csv": "theirs"})
    (path / "state/eod/2024-05-31").symlink_to(archive)
    keep(path, 1)
    assert write_all(path) is None
    assert sorted(name for name in texts(path) if name[:10] not in ("2024-06-05", "2024-06-06")) == sorted(
        theirs
    )
    assert (archive / "PAIR-closing.csv").exists()


async def test_a_service_prunes_at_its_start_and_after_each_close(path):
    old = {f"2023-{month:02}-{day:02}/PAIR-closing.csv": "" for month in range(1, 13) for day in range(1, 29)}
    write(path / "state/eod", old)  # several pieces of work
    keep(path, 2)
    async with serving(path, berlin(7, "12:00")) as service:
        await until(lambda: len(list((path / "state/eod").iterdir())) == 3)
        assert days_with_files(path) == [4, 5, 6]
        add_closes(path, "2024-06-07", A=64, B=40)
        service.clock.set(berlin(7, "18:05"))
        await until(lambda: not (path / "state/eod/2024-06-04").exists())
        assert (days_with_files(path), len(recorded(service))) == ([5, 6, 7], 5)
