import numpy as np

from tickdex.engine.live.dtypes import LEVEL, Status
from tickdex.publishers.level_cache import MAX_BACKLOG, LevelCache
from tickdex.publishers.messages import Listing

MANY = 3 * MAX_BACKLOG


def cache_of(count):
    level_cache = LevelCache()
    level_cache.list_indices([Listing(f"I{n}", "", "USD", None, None, None, 2, False) for n in range(count)])
    return level_cache


def post(level_cache, numbers, status=Status.FIRM, level=100):
    levels = np.zeros(len(numbers), LEVEL)
    levels["index"], levels["status"], levels["level"] = numbers, status, level
    level_cache.post(levels)


async def test_a_subscription_that_is_behind_starves_no_index():
    level_cache, seen = cache_of(MANY), []
    with level_cache.subscribe(every_level=True) as subscription:
        for _ in range(MANY // 128):
            post(level_cache, range(MANY))
            seen += (await subscription.take(128))["index"].tolist()
    assert seen == list(range(MANY))


async def test_an_open_index_does_not_wait_behind_thousands_that_close():
    level_cache, last, closed = cache_of(MANY + 1), MANY, []
    with level_cache.subscribe(every_level=True) as subscription:
        post(level_cache, range(MANY), Status.CLOSED)
        for turn in range(MANY // 128):
            post(level_cache, [last], level=turn)
            first, *others = await subscription.take(129)
            assert (first["index"], first["level"]) == (last, turn)
            closed += [level["index"] for level in others]
        assert closed == list(range(MANY))
        assert subscription.idle


async def test_busy_indices_do_not_keep_closed_ones_waiting():
    level_cache, seen = cache_of(2 * MANY), []
    with level_cache.subscribe(every_level=True) as subscription:
        post(level_cache, range(MANY), Status.CLOSED)
        for _ in range(2 * MANY // 128):
            post(level_cache, range(MANY, 2 * MANY))
            seen += (await subscription.take(128))["index"].tolist()
    assert sorted(seen) == list(range(2 * MANY))


async def test_a_publisher_with_a_slow_broker_can_skip_to_the_newest_levels():
    level_cache = cache_of(2)
    with level_cache.subscribe(every_level=True) as subscription:
        post(level_cache, [0, 1])
        await subscription.take(2)
        for level in (101, 102, 103):
            post(level_cache, [0], level=level)
        assert (await subscription.take(1))["level"].tolist() == [101]
        subscription.skip_to_newest()
        assert (await subscription.take(9))["level"].tolist() == [103]
