"""The record gives back what was stored, in little room, to any number of threads."""

import sqlite3
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import date, timedelta
from decimal import Decimal
from itertools import pairwise

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.store.fixtures import DAYS, file_of, query, wide
from tickdex.store.compression import deflate, uncompressed
from tickdex.store.models import Decision, OfficialClose, StoredClose, pack
from tickdex.store.record import Record, RecordError
from tickdex.store.record_lists import join, split

START = date(2024, 6, 3)


def entry(day, revision=1, level="100", index="X", detail=None):
    level = None if level is None else Decimal(level)
    official = OfficialClose(index, START + timedelta(day), revision, level, *[None] * 4, 0, 0, "v")
    return StoredClose(official, "{}", zlib.compress(orjson.dumps(detail or {})) if level else b"")


@pytest.fixture
def record(tmp_path):
    with closing(Record.of(tmp_path)) as opened:
        yield opened


awkward = st.text('"[]:,\\\0a', max_size=150)
values = st.recursive(
    awkward | st.floats(allow_nan=False) | st.just(list(range(50))),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(awkward, inner, max_size=4),
)


@given(values)
def test_any_json_is_joined_to_the_bytes_that_were_split(value):
    text, lists = orjson.dumps(value), []
    outline, numbers = split(text, lambda items: lists.append(items) or len(lists))
    assert join(outline, [lists[number - 1] for number in numbers]) == text


@pytest.mark.parametrize("size", [0, 1, 1023, 1024, 65535, 65536, 200_000])
def test_zlib_reads_both_forms(size):
    text = (b"0123456789" * 20_000)[:size]
    assert zlib.decompress(uncompressed(text)) == zlib.decompress(deflate(text)) == text


def test_a_list_is_stored_once_for_each_change(record, tmp_path):
    def held(day):
        return {"names": list(range(100)), "prices": [day + 0.5] * 100}

    details = [{"before": held(day - 1), "after": held(day)} for day in range(10)]
    record.store([entry(day, detail=details[day]) for day in range(5)])
    for day in range(5, 10):
        record.store([entry(day, detail=details[day])])
    assert query(tmp_path, "SELECT count(*) FROM lists") == [(1 + 11,)]  # the names, and 11 days' prices
    for day, detail in enumerate(details):
        assert record.entry("X", START + timedelta(day)).text == orjson.dumps(detail)


def test_positions_come_back_whole(tmp_path):
    with closing(Record.of(wide(tmp_path))) as record:
        for before, day in pairwise(DAYS):
            opening, close = record.entry("WIDE", date(2024, 6, day)).unpack()
            assert opening.position.prices.tolist() == [97 + before] * 100
            assert close.position.prices.tolist() == [97 + day] * 100
            assert close.position.shares == tuple(range(1000, 4700, 37))
        last = record.last_entry("WIDE")
        for compress in (True, False):
            assert (
                StoredClose(last.official, last.rules, pack(last.rulebook, opening, close, compress)).text
                == last.text
            )
        assert last.compressed().text == last.text
        assert len(last.compressed().detail) < len(last.text) / 3
        assert record.opening("WIDE")[1].position.shares == close.position.shares
        assert record.verify() == []


def test_revisions_and_withdrawn_days_in_any_order(record):
    record.store([entry(5), entry(6), entry(9), entry(6, 3, "103")])
    record.store([entry(0), entry(9, 2, None), entry(6, 2, "102")])
    assert [each.level for each in record.closes("X")] == [100, 100, 103]
    assert [each.day.day for each in record.closes("X", limit=2)] == [3 + 5, 3 + 6]
    assert [each.revision for each in record.revisions("X", START + timedelta(6))] == [1, 2, 3, 1, 2]
    assert record.last_entry("X").official == entry(6, 3, "103").official
    assert record.last_entry("X", START + timedelta(4)).official == entry(0).official
    assert record.last_entry("X", START - timedelta(1)) is record.last_entry("Y") is None
    assert record.entry("X", START + timedelta(9)) is None
    assert record.entry("X", START + timedelta(9), 2).compressed() == entry(9, 2, None)
    assert record.verify() == []


def test_the_last_entries_of_many_indices(record):
    names, long = [f"I{number}" for number in range(120)], {"a": list(range(99))}
    record.store([entry(day, index=name, detail=long | {"of": name}) for name in names for day in (0, 1)])
    record.store([entry(1, 2, None, "I7"), entry(1, 2, "102", "I8"), entry(0, 2, "101", "I9")])
    found = dict(zip(["new", *names], record.last_entries(["new", *names]), strict=True))
    assert found.pop("new") is None
    assert [found.pop(name).official for name in ("I7", "I8")] == [
        entry(0, index="I7").official,
        entry(1, 2, "102", "I8").official,
    ]
    for name, last in found.items():
        assert (last.official, orjson.loads(last.text)) == (
            entry(1, index=name).official,
            long | {"of": name},
        )


def test_a_batch_that_fails_leaves_nothing(record):
    record.store([entry(0)])
    with pytest.raises(RecordError):
        record.store([entry(1, detail={"a": list(range(99))}), entry(0)])
    assert len(record.revisions("X")) == 1
    assert record.verify() == []


def test_a_decision_is_stored_once_whatever_the_type_of_its_price(record):
    for price in (64, 64.0):
        record.add_decision(Decision(1, "override", "A", "Ann", "a typo", price))
    assert record.decisions() == [Decision(1, "override", "A", "Ann", "a typo", 64.0)]


def test_others_write_while_the_openings_are_iterated(record):
    def openings():
        with ThreadPoolExecutor() as other:
            other.submit(record.store, [entry(1, detail={"a": [1] * 99})]).result(20)
        yield from ()

    record.store([entry(0, detail={"a": [2] * 99})], openings())
    assert len(record.closes("X")) == 2
    assert record.verify() == []


def test_a_long_write_holds_up_no_reader(record, tmp_path):
    record.store([entry(0)])
    with ThreadPoolExecutor() as other, record._transaction():
        assert other.submit(record.level, "X", START).result(20) == 100
        other.submit(lambda: Record.existing(tmp_path).close()).result(20)


def test_no_two_connections_write_or_checkpoint_at_once(tmp_path, monkeypatch):
    """The condition for SQLite's WAL-reset bug. A commit's checkpoint runs before the commit returns."""
    connect, busy, overlaps = sqlite3.connect, threading.Lock(), []

    class Watched(sqlite3.Connection):
        def execute(self, statement, *values):
            if statement == "BEGIN IMMEDIATE" and not busy.acquire(blocking=False):
                overlaps.append(statement)
            return super().execute(statement, *values)

        def __exit__(self, *error):
            super().__exit__(*error)
            busy.release()

    monkeypatch.setattr(sqlite3, "connect", lambda *args, **more: connect(*args, **more, factory=Watched))
    with closing(Record.of(tmp_path)) as one, closing(Record(file_of(tmp_path))) as two:
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(lambda day: (one, two)[day % 2].store([entry(day)]), range(200)))
        assert not overlaps
        assert len(one.closes("X")) == 200
        assert one.verify() == []


def test_a_reader_neither_writes_nor_checkpoints(record, tmp_path):
    with closing(Record.existing(tmp_path)) as reader:
        record.store([entry(0)])
        record.close()
        before = file_of(tmp_path).read_bytes()
        assert reader.level("X", START) == 100
        with pytest.raises(RecordError, match="only for reading"):
            reader.next_counter("seq_block")
    assert file_of(tmp_path).read_bytes() == before
