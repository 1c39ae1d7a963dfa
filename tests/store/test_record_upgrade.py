"""Format 1 becomes format 2 whole or not at all, and only for the owner of the state folder."""

import sqlite3
import subprocess
import sys
import tracemalloc
import zlib
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest

from tests.store.fixtures import everything, file_of, query, sample, tamper
from tests.support.common import tickdex
from tickdex.engine.errors import InputError
from tickdex.service.workspace.lock import locked, write_endpoint
from tickdex.store import record_connections
from tickdex.store.record import Record

pytestmark = pytest.mark.slow

FIELDS = """rowid, index_id, day, revision, level, previous, open, high, low, time, recorded, rulebook,
    reason, operator, fallbacks"""
KEPT = (
    f"SELECT {FIELDS} FROM closes ORDER BY 1",
    "SELECT rowid, time, action, subject, operator, reason, price FROM decisions ORDER BY 1",
    "SELECT version, rules FROM rulebooks ORDER BY 1",
    "SELECT index_id, day, rulebook FROM openings ORDER BY 1",
    "SELECT index_id, day, revision, level FROM latest ORDER BY 1, 2",
    *(f"SELECT * FROM {table}" for table in ("outbox", "counters", "sqlite_sequence")),
)


@pytest.fixture
def path(tmp_path):
    path = sample(tmp_path)
    query(path, "PRAGMA journal_mode = WAL")  # as a service leaves it
    return path


def rows(path):
    return [query(path, statement) for statement in KEPT]


def version(path):
    return query(path, "PRAGMA user_version")[0][0]


def killed_copies(source, folder):
    subprocess.run(
        [sys.executable, Path(__file__).with_name("killed_opening.py"), source, folder], check=True
    )
    return list(folder.iterdir())


def test_everything_is_kept(path):
    tamper(  # adds a withdrawn day, which has no detail, and a cluster's marks
        path,
        """INSERT INTO closes SELECT index_id, day, 2, NULL, previous, open, high, low, time, recorded,
            rulebook, 'a holiday', operator, fallbacks, x'' FROM closes WHERE rowid = 4;
        INSERT INTO counters VALUES ('books.1', 15), ('books.1.closes', 6), ('books.1.decisions', 1)""",
    )
    before, details = rows(path), query(path, "SELECT index_id, day, revision, detail FROM closes")
    with closing(Record.existing(path)) as reader:
        read = everything(reader)
    with closing(Record.of(path)) as record:
        assert everything(record) == read
        for index, day, revision, detail in details:
            entry = record.entry(index, date.fromisoformat(day), revision)
            assert entry.text == (detail and zlib.decompress(detail))
        assert record.verify() == []
    assert (version(path), rows(path)) == (2, before)


def test_a_kill_at_any_statement_of_the_upgrade_loses_nothing(path, tmp_path):
    copies, versions = killed_copies(path, tmp_path / "copies"), set()
    before = rows(path)
    with closing(Record.existing(path)) as reader:
        expected = everything(reader)
    for copy in copies:
        with closing(Record.existing(copy)) as reader:
            assert everything(reader) == expected
            versions.add(version(copy))
        with closing(Record.of(copy)) as record:
            assert everything(record) == expected
            assert record.verify() == []
        assert rows(copy) == before
    assert versions == {1, 2}


def test_a_first_start_that_is_killed_at_any_statement_starts_again(tmp_path):
    (tmp_path / "new").mkdir()
    copies = killed_copies(tmp_path / "new", tmp_path / "copies")
    assert len(copies) > 20
    for copy in copies:
        if reader := Record.existing(copy):
            reader.close()
        with closing(Record.of(copy)) as record:
            assert record.verify() == []


@pytest.mark.parametrize("is_new", [False, True])
def test_processes_that_open_it_at_once_all_succeed(path, tmp_path, is_new):
    script = (
        "import sys, pathlib; from tickdex.store.record import Record; print(flush=True); input();"
        " print(Record.of(pathlib.Path(sys.argv[1])).next_counter('opened'))"
    )
    line = [sys.executable, "-c", script, tmp_path / "new" if is_new else path]
    processes = [subprocess.Popen(line, stdin=-1, stdout=-1, text=True) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    assert sorted(int(process.communicate(timeout=60)[0]) for process in processes) == [1, 2, 3]


def test_the_format_is_not_pulled_from_under_an_older_service(path, tmp_path, monkeypatch):
    monkeypatch.setattr(record_connections, "_UNUSED_TIMEOUT", 0.05)
    with closing(sqlite3.connect(file_of(path), isolation_level=None)) as older:
        older.execute("INSERT INTO decisions VALUES (1, 'disrupt', '', 'Ann', 'a fire', NULL)")
        assert "2024-06-04,PAIR,101.90" in tickdex("levels", path).stdout
        assert "a fire" in tickdex("decisions", path).stdout
        tickdex("backup", path, tmp_path / "copy")
        with pytest.raises(InputError, match="another program has it open"):
            Record.of(path)
        older.execute("INSERT INTO decisions VALUES (2, 'resume', '', 'Ann', 'it is out', NULL)")
    assert version(path) == version(tmp_path / "copy") == 1


def test_nor_from_under_a_service_that_holds_only_the_state_folder(tmp_path):
    path = sample(tmp_path)  # not in WAL mode, so an idle connection would hold no lock
    with locked(path):
        write_endpoint(path, "http://127.0.0.1:0", "token")
        with pytest.raises(InputError, match="another program has it open"):
            Record.of(path)
    write_endpoint(path, "http://127.0.0.1:0", "token")  # as one that was killed leaves it
    Record.of(path).close()
    assert version(path) == 2


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("UPDATE closes SET detail = x'00' WHERE rowid = 5", "PAIR on 2024-06-04, revision 1, has positions"),
        ("UPDATE rulebooks SET rules = replace(rules, '0.365', '0.366')", "rules that do not match"),
        ("DELETE FROM closes WHERE rowid = 5", "it has 7 of the 8 closes"),
    ],
)
def test_damage_is_not_given_a_checksum(path, script, cause):
    tamper(path, script)
    before = rows(path)
    with closing(Record.existing(path)) as reader:
        assert cause in str(reader.verify()[0])
    with pytest.raises(InputError, match=cause):
        Record.of(path)
    assert (version(path), rows(path)) == (1, before)


def test_a_large_record_is_upgraded_in_little_memory_and_shrinks(path):
    held = f'{{"held":{list(range(1000))}}}'.encode()  # 4.9 kB in each of 5,000 closes
    with closing(sqlite3.connect(file_of(path))) as database, database:
        first = database.execute("SELECT * FROM closes").fetchone()
        database.executemany(
            f"INSERT INTO closes VALUES ({', '.join('?' * 15)})",
            (
                ("BIG", str(date.fromordinal(730_000 + n)), *first[2:14], zlib.compress(held, 0))
                for n in range(5000)
            ),
        )
    tracemalloc.start()
    try:
        Record.of(path).close()
        assert tracemalloc.get_traced_memory()[1] < 5000 * len(held) / 5
    finally:
        tracemalloc.stop()
    assert file_of(path).stat().st_size < 5000 * len(held) / 10
    assert query(path, "SELECT count(*) FROM closes") == [(5008,)]
