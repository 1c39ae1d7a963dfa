"""A message that is delivered again changes nothing, and a tick with a wrong time blocks no other."""

import random
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from tests.engine.live.fixtures import HOURS, Rig, at
from tests.support.markets import MON, market, rulebook, weights
from tickdex.engine.live.dtypes import Verdict as V
from tickdex.engine.ticks import Ticks
from tickdex.engine.times import SECOND

TEN = at("10:00:00")


def opened():
    tables = market({"A": [100], "B": [100], "C": [100]}, {MON: weights(A=0.5, B=0.3, C=0.2)})
    rig = Rig(tables, rulebook(hours=HOURS))
    rig.advance("09:00:00")
    return rig


def messages(draw, lead):
    """Each with its arrival. Times often tie, prices often come back, and some are ten times too high."""
    clock = TEN
    for _ in range(60):
        clock += draw.choice([0, 0, 0, 1, 2, 70]) * SECOND
        ticks = [
            (clock + lead(), draw.choice("ABC"), draw.choice([98, 99, 100, 101, 102, 130, 1000, 10_000]))
            for _ in range(draw.randint(1, 4))
        ]
        yield clock, ticks


@pytest.mark.parametrize("seed", range(40))
def test_repeating_any_deliveries_changes_no_level_high_or_low(seed):
    draw, once, often, sent = random.Random(seed), opened(), opened(), []
    lead = (lambda: 0) if seed % 2 else (lambda: 50 * SECOND)  # the vendor's clock may be ahead of ours
    for clock, ticks in messages(draw, lead):
        for rig in (once, often):
            rig.send(*ticks, arriving=clock)
        sent.append(ticks)
        for old in draw.choices(sent[-5:], k=draw.randrange(3)):
            often.send(*old, arriving=clock)
    assert often.tick_filter.counts[V.REPEAT] > once.tick_filter.counts[V.REPEAT]
    assert len(changes(once)) > 20 and changes(often) == changes(once)


def changes(rig):
    return [key for key, _ in groupby(row[["level", "high", "low"]].tolist() for row in rig.rows)]


def test_messages_stay_apart_when_they_are_joined():
    rig = opened()
    one, other = (Ticks.of([rig.symbols.slots["A"]], [TEN], [price]) for price in (101, 102))
    joined = Ticks.join([Ticks.join([one, other]), one])
    verdicts = rig.tick_filter.screen(joined, joined.times).ticks["verdict"]
    assert verdicts.tolist() == [V.ACCEPTED, V.ACCEPTED, V.REPEAT]


def test_ids_tell_equal_trades_from_repeats():
    rig, verdicts = opened(), []
    for trade, price in [(1, 101), (2, 102), (3, 101), (2, 102)]:
        ticks = replace(Ticks.of([rig.symbols.slots["A"]], [TEN], [price]), trades=np.array([trade]))
        verdicts += rig.tick_filter.screen(ticks, ticks.times).ticks["verdict"].tolist()
    assert verdicts == [V.ACCEPTED] * 3 + [V.REPEAT]


def test_a_tick_that_is_stamped_ahead_gives_way_to_the_next_and_does_not_come_back():
    rig = opened()
    assert rig.send(("10:00:50", "A", 110), arriving="10:00:00") == [V.ACCEPTED]
    assert rig.send(("09:45:00", "A", 90), arriving="10:00:00") == [V.OUT_OF_ORDER]
    assert rig.send(("10:00:01", "A", 102), arriving="10:00:01") == [V.ACCEPTED]
    assert rig.send(("10:00:00", "A", 104), ("10:00:50", "A", 110), arriving="10:00:02") == [
        V.OUT_OF_ORDER,
        V.REPEAT,
    ]
    assert rig.of()[-1] == "101.000000"  # 102 × 0.5 + 50


def test_a_feed_whose_clock_is_ahead_keeps_its_order():
    rig = opened()
    ticks = [("10:00:50", "A", 101), ("10:00:52", "A", 102), ("10:00:51", "A", 103)]
    assert rig.send(*ticks, arriving="10:00:00") == [V.ACCEPTED, V.ACCEPTED, V.OUT_OF_ORDER]
