"""Removing duplicate ticks after a takeover."""

from tests.service.cluster.standalone import Stopwatch
from tickdex.engine.live.dtypes import Screened
from tickdex.engine.ticks import Ticks
from tickdex.service.cluster.tick_dedup import MEMORY, TickDeduplicator


def test_each_logged_tick_cancels_one_received_tick():
    def batch(*rows):
        return Ticks.of(*zip(*rows, strict=True))

    def rows(ticks):
        return list(zip(ticks.slots.tolist(), ticks.times.tolist(), ticks.prices.tolist(), strict=True))

    deduplicator = TickDeduplicator(clock := Stopwatch())
    deduplicator.heard.add(batch((2, 1, 7.0)))
    clock.now += MEMORY + 1
    deduplicator.logged.add(batch((0, 4, 9.0), (0, 5, 10.0), (0, 5, 10.0), (1, 6, 20.0)))
    deduplicator.heard.add(batch((0, 4, 9.0), (0, 5, 10.0), (0, 5, 10.0), (0, 5, 10.0), (9, 1, 3.0)))
    (news,) = deduplicator.take_over(Screened.of([0, 1], 0, [5, 6], [10.0, 20.0], 0).ticks)
    assert rows(news.ticks) == [(0, 5, 10.0), (9, 1, 3.0)]
    # This node's feed was behind its predecessor's.
    assert rows(deduplicator.drop_duplicates(batch((1, 6, 20.0), (1, 6, 20.0), (1, 7, 21.0)))) == [
        (1, 6, 20.0),
        (1, 7, 21.0),
    ]
    clock.now += 11
    assert len(deduplicator.drop_duplicates(batch((0, 4, 9.0)))) == 1
