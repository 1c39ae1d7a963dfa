import os
import random
from datetime import date

import pytest

from tickdex.engine.errors import InputError
from tickdex.engine.live.dtypes import Screened, Verdict
from tickdex.engine.market import Market
from tickdex.engine.ticks import Symbols, Unreadable
from tickdex.engine.times import DAY, HOUR, local_instant
from tickdex.service.closing.day_trades import DayTrades
from tickdex.store import journal as writing
from tickdex.store.journal import Journal, extents
from tickdex.store.journal_reader import read_journal

NOON = local_instant(date(2024, 6, 4), "UTC") + 12 * HOUR


def put(folder, *ticks, names="AB"):
    """One run of the service; each tick is (id, price, clock), in a batch of its own."""
    symbols = Symbols()
    journal = Journal(folder, symbols)
    list(map(symbols.slot, names))
    for name, price, clock in ticks:
        journal.write(Screened.of([symbols.slot(name)], Verdict.ACCEPTED, clock, price, clock))
    journal.close()
    return journal


def got(folder, damage=None):
    symbols = Symbols()
    batches = read_journal(extents(folder), symbols, ([] if damage is None else damage).append)
    return [
        (symbols.names[t["slot"]], t["price"], c)
        for batch in batches
        for t, c in zip(batch.ticks, batch.clocks, strict=True)
    ]


def test_names_survive_other_slots_in_a_later_run_and_a_new_day(tmp_path):
    ticks = [("A", 1.5, NOON), ("C", 2.5, NOON + 1), ("A", 3.5, NOON + 2), ("B", 4.5, NOON + DAY)]
    put(tmp_path, *ticks[:2])
    put(tmp_path, *ticks[2:], names="CBA")
    assert got(tmp_path) == ticks
    assert [path.name for path, _ in extents(tmp_path)] == ["2024-06-04.ticks", "2024-06-05.ticks"]
    trades = DayTrades(tmp_path, Market())
    assert trades.last_prices(date(2024, 6, 4), "UTC") == {"A": 3.5, "C": 2.5}
    assert trades.last_prices(date(2024, 6, 5), "Pacific/Auckland") == {"A": 3.5, "C": 2.5}


def test_what_never_became_a_tick_is_kept_with_its_reason(tmp_path):
    Journal(tmp_path, Symbols()).write(
        Screened.of((), (), (), (), 0), [Unreadable("malformed", "{\ud800")], NOON
    )
    notes = []
    assert list(read_journal(extents(tmp_path), Symbols(), noted=notes.append)) == []
    assert notes == [(NOON, "malformed", "{?")]


def test_a_file_cut_at_any_byte_is_repaired_and_goes_on(tmp_path):
    ticks = [("A", 1.0, NOON), ("B", 2.0, NOON + 1)]
    put(tmp_path, *ticks)
    ((path, size),) = extents(tmp_path)
    whole, frame = path.read_bytes(), 23 + 21
    for length in range(size):
        path.write_bytes(whole[:length])
        damage, _ = Journal(tmp_path, Symbols()).repair()
        assert len(damage) == (length not in (0, 20, size - 2 * frame, size - frame))
        put(tmp_path, ("B", 3.0, NOON + 2), names="BA")
        assert got(tmp_path, damage := []) == [*ticks[: length >= size - frame], ("B", 3.0, NOON + 2)]
        assert damage == []


@pytest.mark.parametrize("seed", range(4))
def test_damage_is_reported_invents_no_tick_and_costs_no_distant_one(tmp_path, seed):
    draw = random.Random(seed)
    ticks = [(draw.choice("AB"), draw.random(), NOON + n) for n in range(60)]
    put(tmp_path, *ticks[:30])
    put(tmp_path, *ticks[30:], names="BA")
    ((path, size),) = extents(tmp_path)
    whole = path.read_bytes()
    for _ in range(150):
        start, length = draw.randrange(20, size), draw.randint(1, 40)
        junk = draw.choice(
            [b"", bytes(length), draw.randbytes(length), b"\xf5\x7d" * length, b"\xff" * length]
        )
        path.write_bytes(damaged := whole[:start] + junk + whole[start + length :])
        read = got(tmp_path, damage := [])
        assert set(read) <= set(ticks)
        assert len(read) >= 28  # a run's list of names, and so its 30 ticks, at the worst
        assert damage or whole.startswith(damaged)


def test_damage_in_the_middle_is_not_cut_off(tmp_path):
    put(tmp_path, *(ticks := [("A", 1.0 + n, NOON + n) for n in range(3)]))
    ((path, _),) = extents(tmp_path)
    content = bytearray(path.read_bytes())
    content[-50] ^= 1
    path.write_bytes(content)
    (damage,), last = Journal(tmp_path, Symbols()).repair()
    assert (damage.at_end, last, got(tmp_path)) == (False, NOON + 2, [ticks[0], ticks[2]])


def test_a_backlog_is_bounded_and_the_gap_is_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "BACKLOG_BYTES", 2 * 21)
    (blocked := tmp_path / "2024-06-04.ticks").mkdir()
    journal = put(tmp_path, *(ticks := [("A", 1.0 + n, NOON + n) for n in range(5)]))
    assert (bool(journal.error), journal.ticks_lost) == (True, 3)
    blocked.rmdir()
    journal.close()
    notes = []
    list(read_journal(extents(tmp_path), Symbols(), noted=notes.append))
    assert (journal.error, got(tmp_path)) == (None, ticks[:2])
    assert [note.text for note in notes] == ["3 ticks could not be written"]


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "2024-06-04.ticks").write_bytes(b"tickdex journal 003\n")
    with pytest.raises(InputError, match=r"has format 3\. Upgrade"):
        Journal(tmp_path, Symbols()).repair()


def test_every_file_written_is_synced_even_where_a_folder_cannot_be(tmp_path, monkeypatch):
    synced = []

    def fsync(file):
        if os.path.samestat(os.fstat(file), tmp_path.stat()):
            raise OSError(22, "Invalid argument")
        synced.extend(
            path.name for path in tmp_path.iterdir() if os.path.samestat(os.fstat(file), path.stat())
        )

    monkeypatch.setattr(os, "fsync", fsync)
    journal = put(tmp_path, *(("A", 1.0, NOON + day * DAY) for day in range(9)))
    assert sorted(synced) == [f"2024-06-{day:02}.ticks" for day in range(4, 13)]
    assert journal.error == "Invalid argument" and journal.unsynced


def test_a_flood_of_unknown_ids_is_counted_and_not_listed(tmp_path):
    journal, notes = Journal(tmp_path, Symbols()), []
    for number in range(5000):
        journal.write(Screened.of((), (), (), (), NOON), [Unreadable("unknown_id", f"X{number}")], NOON)
    journal.close()
    list(read_journal(extents(tmp_path), Symbols(), noted=notes.append))
    assert [note.text for note in notes[999:]] == ["X999", "4000 more in that minute"]


def test_a_file_of_format_1_becomes_format_2_when_it_is_added_to(tmp_path):
    put(tmp_path, ("A", 1, NOON))
    path = tmp_path / "2024-06-04.ticks"
    path.write_bytes(path.read_bytes().replace(b"journal 002", b"journal 001"))
    put(tmp_path, ("B", 2, NOON + 1))
    assert path.read_bytes().startswith(b"tickdex journal 002")
    assert got(tmp_path) == [("A", 1, NOON), ("B", 2, NOON + 1)]
