"""The values that nodes exchange."""

import pytest

from tickdex.engine.errors import TickdexError
from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.service.cluster.wire import LogEntry, TickColumns, pack, unpack


def test_ticks_cross_between_processes_whose_slots_differ():
    here, there = Symbols(), Symbols()
    a, b = here.slot("A"), here.slot("B")
    there.slot("B")
    sent = Ticks.of([b, a, b], [1, 2, 3], [0.1, 2.5, -1], [Unreadable("malformed", "\ud800")])
    got = unpack(pack(LogEntry(9, TickColumns.of(sent, here))), LogEntry).ticks.ticks(there)
    assert [there.names[slot] for slot in got.slots] == ["B", "A", "B"]
    assert (got.times.tolist(), got.prices.tolist()) == ([1, 2, 3], [0.1, 2.5, -1])
    assert got.unreadable == [("malformed", "?")]
    with pytest.raises(TickdexError, match="format 2"):
        unpack(b"\x02", LogEntry)
