import pytest

from tickdex.engine.ticks import Ticks
from tickdex.service.intraday.bus import Bus


@pytest.mark.parametrize(
    ("ticks", "seconds", "sizes"),
    [
        (8000, 0.001, [16_384, 3616]),
        (8000, 0.03, [8000, 8000, 4000]),
        (8000, 60, [1024] * 19 + [544]),
        (10, 60, [16_384, 3616]),  # too few ticks to measure their cost
    ],
)
async def test_batches_shrink_where_ticks_are_costly_and_lose_nothing(ticks, seconds, sizes):
    bus, batches = Bus(), []
    bus.record_batch_time(ticks, seconds)
    await bus.put(Ticks.of([0] * 20_000, range(20_000), [1.0] * 20_000))
    while bus.depth:
        batches.append(bus.take_now()[0])
    assert list(map(len, batches)) == sizes
    assert Ticks.join(batches).times.tolist() == list(range(20_000))
