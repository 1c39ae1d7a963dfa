"""A record that is damaged or lost is refused."""

import random
import shutil
import sqlite3
from contextlib import closing, suppress
from datetime import date

import pytest
from msgspec.structs import replace

from tests.store.fixtures import change_bytes, everything, file_of, query, sample, tamper, wide
from tests.support.common import write
from tickdex.engine.errors import InputError
from tickdex.store.backup import back_up
from tickdex.store.journal_format import FILE_HEADER
from tickdex.store.models import Decision
from tickdex.store.record import Record

pytestmark = pytest.mark.slow

LAST = date(2024, 6, 14)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = wide(tmp_path_factory.mktemp("sound"))
    with closing(Record.of(path)) as record:
        last = record.last_entry("WIDE")
        record.store([revised(last, 2)], [record.opening("WIDE")])
        for time in (1, 2):
            record.add_decision(Decision(time, "override", "M001", "Ann", "a typo", 111.5))
    return path


@pytest.fixture
def path(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "ws")


def revised(entry, revision):
    return replace(entry, official=replace(entry.official, revision=revision, reason="again"))


def read_all(path):
    with closing(Record.existing(path)) as record:
        return everything(record)


def faults(path):
    try:
        with closing(Record.existing(path)) as record:
            return [str(error) for error in record.verify()]
    except InputError as error:
        return [str(error)]


def test_a_changed_digit_is_given_out_by_no_read(path):
    change_bytes(path, b"111.00", b"111.09")
    with closing(Record.existing(path)) as record:
        for read in (
            lambda: record.closes("WIDE"),
            lambda: record.revisions("WIDE"),
            lambda: record.level("WIDE", LAST),
            lambda: record.entry("WIDE", LAST, 1),
            lambda: record.last_entry("WIDE"),
            lambda: list(record.last_entries(["WIDE"])),
            lambda: record.opening("WIDE", LAST),
            lambda: record.outbox(9),
            lambda: record.revised_since(0),
        ):
            with pytest.raises(InputError, match=r"record.sqlite: .*WIDE on 2024-06-14.*tickdex backup"):
                read()
        assert record.level("WIDE", date(2024, 6, 13)) == 97 + 13


@pytest.mark.parametrize(
    "table", ["closes", "lists", "openings", "decisions", "rulebooks", "tallies", "totals"]
)
def test_a_change_to_any_column_is_found(sound, tmp_path, table):
    for _, column, kind, *_ in query(sound, f"PRAGMA table_info({table})"):
        path = shutil.copytree(sound, tmp_path / column)
        changed = f"coalesce({column}, '') || '1'" if kind in ("TEXT", "BLOB") else f"{column} + 100"
        tamper(path, f"UPDATE {table} SET {column} = {changed} WHERE rowid = 1")
        assert faults(path), column
        with pytest.raises(InputError, match="the record is damaged"):
            read_all(path)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("closes WHERE day = '2024-06-06'", "the close of WIDE on 2024-06-06, revision 1, is missing"),
        ("closes WHERE day = '2024-06-03'", "the close of WIDE on 2024-06-03, revision 1, is missing"),
        ("closes WHERE number = 10", "the close of WIDE on 2024-06-14, revision 1, is missing"),
        ("closes WHERE revision = 2", "11 closes were recorded, but the newest that it has is number 10"),
        ("decisions WHERE time = 1", "it has 1 of the 2 decisions"),
        ("tallies", "its list of indices"),
        ("lists WHERE number = 1", "WIDE on 2024-06-14, revision 2, has positions or rules"),
        ("rulebooks", "positions or rules|the opening of WIDE"),
    ],
)
def test_a_removed_row_is_noticed(path, rows, cause):
    (path / "state/record.count").unlink()
    tamper(path, f"DELETE FROM {rows}")
    with pytest.raises(InputError, match=cause):
        read_all(path)
    assert faults(path)


def test_an_older_revision_does_not_stand_in_for_one_that_goes_while_it_is_open(path):
    with closing(Record.of(path)) as record:
        tamper(path, "DELETE FROM closes WHERE revision = 2")
        with pytest.raises(InputError, match="2024-06-14, revision 2, is missing"):
            record.last_entry("WIDE")


def test_verify_names_each_fault_up_to_a_limit(path):
    with closing(Record.of(path)) as record:
        record.store([revised(record.last_entry("WIDE"), revision) for revision in range(3, 30)])
    tamper(path, "UPDATE closes SET level = '1' WHERE number = 2; DELETE FROM closes WHERE number = 3")
    changed, missing = faults(path)
    assert "WIDE on 2024-06-04, revision 1, does not match its checksum" in changed
    assert "WIDE on 2024-06-05, revision 1, is missing" in missing
    tamper(path, "UPDATE closes SET level = '1'")
    assert len(faults(path)) == 21
    assert "more faults than these 20" in faults(path)[-1]


def test_a_day_whose_rows_are_lost_still_counts_as_recorded(path):
    """Or its revision numbers would be given out again."""
    with closing(Record.existing(path)) as record:
        tamper(path, f"DELETE FROM closes WHERE day = '{LAST}'")
        assert record.last_days(["WIDE", "NEW"]) == {"WIDE": LAST, "NEW": date.min}


def test_no_flipped_bit_changes_what_is_read(path):
    """The outbox is left out: it has no checksums, and only says which closes to send."""
    with closing(Record.of(path)) as record:
        record.acknowledge(99)
    data, expected, draw = file_of(path).read_bytes(), read_all(path), random.Random(1)
    for place in draw.sample([place for place, byte in enumerate(data) if byte], 400):
        flipped = bytearray(data)
        flipped[place] ^= 1 << draw.randrange(8)
        file_of(path).write_bytes(flipped)
        if not faults(path):
            assert read_all(path) == expected, place
            continue
        with suppress(InputError), closing(Record.existing(path)) as record:
            assert [record.closes("WIDE"), record.last_entry("WIDE")] == expected[4:6], place
        with suppress(InputError), closing(Record.existing(path)) as record:
            assert list(record.last_entries(["WIDE"])) == [expected[5]], place


@pytest.mark.parametrize("lost", [1, 4096, 40_000])
def test_a_truncated_file_is_refused(path, lost):
    file_of(path).write_bytes(file_of(path).read_bytes()[:-lost])
    with pytest.raises(InputError, match="the record is damaged"):
        Record.of(path)


def test_a_lost_write_ahead_log_is_noticed(path, tmp_path):
    before = file_of(path).read_bytes()
    with closing(Record.of(path)) as record:
        record.store([revised(record.last_entry("WIDE"), 3)])
        copy = shutil.copytree(path, tmp_path / "copy", ignore=shutil.ignore_patterns("*-wal", "*-shm"))
    assert file_of(copy).read_bytes() == before
    with pytest.raises(InputError, match=r"it has 11 closes, but record.count shows that it had 12"):
        Record.of(copy)


@pytest.mark.parametrize("text", ["", "99 clo", "99 closes 2 decisions 00000000\n"])
def test_a_torn_count_is_written_again(path, text):
    write(path, {"state/record.count": text})
    Record.of(path).close()
    assert (path / "state/record.count").read_text().startswith("11 closes 2 decisions ")


def test_nothing_is_stored_in_a_file_that_has_been_deleted(path):
    with closing(Record.of(path)) as record:
        record.next_counter("runs")
        file_of(path).unlink()
        with pytest.raises(InputError, match="deleted, emptied or replaced"):
            record.store([revised(record.last_entry("WIDE"), 3)])


@pytest.mark.parametrize("trace", ["journal", "eod", "record.count"])
@pytest.mark.parametrize("state", ["missing", "empty", "not a database"])
def test_a_lost_record_is_refused_and_nothing_is_written(path, tmp_path, state, trace):
    shutil.copytree(sample(tmp_path / "other") / "state/journal", path / "state/journal")
    folder = (path / "state").rename(path / "aside")
    (path / "state").mkdir()
    (folder / trace).rename(path / "state" / trace)
    if state != "missing":
        file_of(path).write_text("" if state == "empty" else "not SQLite\n" * 999)
    before = {file: file.read_bytes() for file in path.glob("state/**/*") if file.is_file()}
    for opening in (Record.of, Record.existing):
        with pytest.raises(InputError, match=rf"record is {state}, but .*{trace}.*tickdex backup.*afresh"):
            opening(path)
    assert {file: file.read_bytes() for file in path.glob("state/**/*") if file.is_file()} == before


def test_the_write_ahead_log_of_an_emptied_record_is_kept(tmp_path):
    write(tmp_path, {"state/record.sqlite": "", "state/record.sqlite-wal": "the last closes"})
    with pytest.raises(InputError, match="the record is empty"):
        Record.of(tmp_path)
    assert (tmp_path / "state/record.sqlite-wal").read_text() == "the last closes"


def test_journal_files_without_ticks_show_nothing(tmp_path):
    files = {"journal/2024-06-03.ticks": "", "journal/2024-06-04.ticks": FILE_HEADER.decode()}
    write(tmp_path / "state", files | {"record.sqlite": ""})
    assert Record.existing(tmp_path) is None
    with closing(Record.of(tmp_path)) as record:
        assert record.indices() == []


def test_another_programs_database_is_left_alone(tmp_path):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(file_of(tmp_path))) as database:
        database.execute("CREATE TABLE theirs (x)")
    with pytest.raises(InputError, match="not a tickdex record"):
        Record.of(tmp_path)


def test_a_damaged_record_is_not_backed_up(path, tmp_path):
    back_up(path, tmp_path / "sound")
    assert read_all(tmp_path / "sound") == read_all(path)
    change_bytes(path, b"102.00", b"102.09")
    with pytest.raises(InputError, match=r"WIDE on 2024-06-0[56]"):
        back_up(path, tmp_path / "copy")
    assert not list(tmp_path.glob("*copy*"))
