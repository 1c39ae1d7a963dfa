from datetime import date

import numpy as np
import orjson
import pytest

from tickdex.common.mqtt_internals import retained_packet
from tickdex.common.topics import Topics
from tickdex.engine.live.dtypes import LEVEL, NO_LEVEL, Status
from tickdex.publishers import level_packets
from tickdex.publishers.level_packets import LevelPackets
from tickdex.publishers.messages import Listing, level_messages

DAY = date(2024, 2, 29).toordinal()
LISTINGS = [Listing(f'É"{n}', "", "USD", None, None, None, n, False, DAY * (n % 2)) for n in range(19)]


def in_python(levels, simulated=False):
    return b"".join(
        retained_packet(f"a/b/index/{message['index']}/level", orjson.dumps(message))
        for message in level_messages(levels, LISTINGS, simulated)
    )


def random_levels(count, indices, least_digits, most_digits):
    random, levels = np.random.default_rng(1), np.zeros(count, LEVEL)
    levels["index"], levels["status"] = random.integers(0, [[indices], [len(Status)]], (2, count))
    levels["day"] = np.where(random.random(count) < 0.1, DAY, random.integers(1, date.max.toordinal(), count))
    levels["time"], levels["seq"] = random.integers(0, 2**63, (2, count))
    for name in ("level", "open", "high", "low", "previous"):
        whole = (10 ** random.uniform(least_digits, most_digits, count)).astype(np.int64)
        levels[name] = whole - whole % 10 ** random.integers(0, 8, count)
    for name in ("open", "previous"):
        levels[name][random.random(count) < 0.1] = NO_LEVEL
    return levels


@pytest.mark.parametrize("simulated", [False, True])
def test_the_compiled_loop_writes_what_orjson_would(simulated, monkeypatch):
    levels = random_levels(20_000, 9, 4, 15)
    expected = in_python(levels, simulated)
    monkeypatch.delattr(level_packets, "level_messages")
    assert LevelPackets(LISTINGS, Topics("a/b"), simulated).of(levels) == expected


def test_so_are_levels_that_need_an_exponent_or_have_too_many_digits():
    packets = LevelPackets(LISTINGS, Topics("a/b"), False)
    for level in random_levels(5000, len(LISTINGS), 0, 18).reshape(-1, 1):
        assert packets.of(level) == in_python(level)
