"""The simulated market on a user's own tables."""

import asyncio
from datetime import date

import numpy as np
import pytest

from tests.support.common import write
from tests.support.service import ManualClock, at, until
from tickdex.engine.errors import InputError
from tickdex.engine.market import Instrument, Market
from tickdex.engine.series import Series
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import DAY, MINUTE
from tickdex.feeds.simulation.delivery import deliver
from tickdex.feeds.simulation.simulation import Simulation
from tickdex.feeds.simulation.walk import Walk
from tickdex.feeds.sources import Link
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.feeds.tables import fingerprint, read_market

TABLES = {
    "instruments.csv": "id,currency,exchange\nA,GBp,XLON\nB,USD,XNYS\nC,USD,XNYS\nNEW,USD,XNYS\n",
    "prices.csv": "date,id,close\n2024-06-03,A,1000\n2024-06-03,B,50\n2024-06-03,C,20\n",
    "fx.csv": "date,pair,rate\n2024-06-03,GBPUSD,1.25\n",
}
ACTIONS = "date,id,type,amount,currency,new,old,price,other\n"
NOON = "2024-06-04T15:00:00Z"  # London and New York are open


def market_of(folder, **more):
    return read_market(write(folder, TABLES | {f"{name}.csv": text for name, text in more.items()}))


def venue_day_of(market, venue, seed=1):
    simulation = Simulation(seed)
    simulation.advance(market, at(NOON))
    return simulation.venue_days[venue]


def walked(market, times, count=10):
    symbols, simulation = Symbols(), Simulation(1)
    symbols.learn(market)
    walk, batches = Walk(symbols, 1), []
    for now in times:
        batches.append(walk.closing(simulation.advance(market, now)))
        batches.append(walk.step(simulation.venue_days.values(), now, count))
    return Ticks.join(batches), symbols.slots, simulation


def many(count):
    names = [f"S{number}" for number in range(count)]
    prices = Series.of((date(2024, 6, 3), name, 100.0) for name in names)
    return Market({name: Instrument(name, "USD") for name in names}, prices)


@pytest.mark.parametrize(
    ("row", "start"),
    [
        ("dividend,30,,,,,", 1000 - 30),
        ("dividend,0.30,GBP,,,,", 1000 - 30),
        ("special_dividend,2.50,USD,,,,", 1000 - 2.50 / 1.25 * 100),
        ("split,,,4,1,,", 1000 / 4),
        ("stock_dividend,,,1,4,,", 1000 / 1.25),
        ("rights,,,1,4,500,", (4 * 1000 + 500) / 5),
        ("rights,,,1,4,1500,", 1000),
        ("buyback,,,1,5,1400,", (5 * 1000 - 1400) / 4),
        ("spin_off,,,1,10,,B", 1000 - 50 / 1.25 * 100 / 10),
        ("other_stock,,,1,10,25,B", 1000 - 25 / 1.25 * 100 / 10),
    ],
)
def test_a_day_starts_ex(tmp_path, row, start):
    market = market_of(tmp_path, actions=f"{ACTIONS}2024-06-04,A,{row}\n")
    assert venue_day_of(market, "XLON").start.tolist() == [pytest.approx(start)]


@pytest.mark.parametrize("action", ["halt", "delisting"])
def test_what_is_halted_gone_or_unpriced_does_not_trade(tmp_path, action):
    market = market_of(tmp_path, actions=f"{ACTIONS}2024-06-04,B,{action},,,,,,\n")
    ticks, slots, _ = walked(market, [at(NOON)], 100)
    assert set(ticks.slots.tolist()) == {slots[name] for name in ("A", "C", "GBPUSD")}


def test_shares_trade_in_their_hours_and_end_at_the_official_close(tmp_path):
    start = at("2024-06-04T00:00:00Z")
    ticks, slots, simulation = walked(market_of(tmp_path), range(start, start + DAY, 10 * MINUTE), 30)
    for name, venue, opens, closes in (("A", "XLON", "07:00", "15:30"), ("B", "XNYS", "13:30", "20:00")):
        own = ticks.take(ticks.slots == slots[name])
        assert [own.times[0], own.times[-1]] == [at(f"2024-06-04T{time}:00Z") for time in (opens, closes)]
        assert own.prices[-1] == simulation.ended[venue].close[0]
        assert np.all(np.diff(own.times) >= 0) and 0 < np.abs(np.diff(np.log(own.prices))).max() < 0.03
    assert np.ptp(ticks.times[ticks.slots == slots["GBPUSD"]]) > 0.95 * DAY


def test_closes_depend_on_the_seed_and_not_on_the_pace_or_a_restart(tmp_path):
    market, friday = market_of(tmp_path), at("2024-06-07T23:00:00Z")
    slowly = walked(market, range(at(NOON), friday + 1, 60 * MINUTE))[2]
    deliver(tmp_path, Simulation(1, catch_up=True).advance(market, at("2024-06-05T18:00:00Z")))
    closes = {}
    for seed in (1, 2):
        restarted = Simulation(seed, catch_up=True)
        restarted.advance(read_market(tmp_path), friday)
        closes[seed] = restarted.ended["XNYS"].close[:2].tolist()
    assert closes[1] == slowly.ended["XNYS"].close[:2].tolist() != closes[2]


def test_returns_are_correlated_and_of_a_likely_size():
    venue_days = Simulation(1, catch_up=True).advance(many(20), at("2026-06-01T00:00:00Z"))
    returns = np.diff(np.log([venue_day.close for venue_day in venue_days]), axis=0)
    yearly = returns.std(axis=0) * 252**0.5
    assert yearly.min() > 0.13 and yearly.max() < 0.39
    # Each has a correlation of 0.5 with the market.
    assert np.corrcoef(returns.T)[np.triu_indices(20, 1)].mean() == pytest.approx(0.5 * 0.5, abs=0.06)


def test_ten_thousand_instruments_all_open_and_then_trade_at_the_rate():
    ticks, _, _ = walked(many(10_000), [at(NOON), at(NOON) + MINUTE], 5000)
    assert len(set(ticks.slots.tolist())) == 10_000 and len(ticks) == 10_000 + 2 * 5000


def test_the_walk_goes_to_a_close_that_the_tables_have_and_delivers_only_the_others(tmp_path):
    market = market_of(tmp_path, prices=TABLES["prices.csv"] + "2024-06-04,B,55.5\n")
    venue_day = venue_day_of(market, "XNYS")
    deliver(tmp_path, [venue_day])
    deliver(tmp_path, [venue_day])
    assert venue_day.close[0] == 55.5
    lines = (tmp_path / "prices/simulated-2024-06.csv").read_text().splitlines()
    assert [line[:12] for line in lines[1:]] == ["2024-06-04,C"]


async def fed(folder, **keys):
    """Run the feed from Wednesday into Thursday, on tables that end on Monday."""
    market, symbols, batches = read_market(folder / "data"), Symbols(), []
    symbols.learn(market)

    async def emit(ticks):
        batches.append(ticks)

    clock, feed = ManualClock("2024-06-05T15:00:00Z"), parse_feeds([{"type": "simulated"} | keys])[0]
    link = Link(feed, FeedContext(folder, symbols, clock, lambda: market, emit, broker=None))
    task = asyncio.create_task(feed.run(link))
    await until(lambda: batches)
    clock.set("2024-06-06T15:00:00Z")
    await until(lambda: batches[-1].times[-1] == clock.now())
    task.cancel()
    return link


async def test_the_feed_leaves_the_tables_alone_unless_told(tmp_path):
    before = fingerprint(write(tmp_path / "data", TABLES))
    await fed(tmp_path)
    assert fingerprint(tmp_path / "data") == before
    await fed(tmp_path, write_closes=True)
    assert set(before) < set(fingerprint(tmp_path / "data"))
    market = read_market(tmp_path / "data")
    for day in (date(2024, 6, 4), date(2024, 6, 5)):
        assert not market.prices.lacking("ABC", day) and not market.fx.series.lacking(["GBPUSD"], day)
    assert market.prices.last_day == date(2024, 6, 5)


async def test_ticks_go_on_when_closes_cannot_be_written(tmp_path):
    (write(tmp_path / "data", TABLES) / "fx" / "simulated-2024-06.csv").mkdir(parents=True)
    assert "cannot be written" in (await fed(tmp_path, write_closes=True)).health.error


@pytest.mark.parametrize("keys", [{"rate": 0}, {"seed": -1}, {"rat": 5}])
def test_wrong_keys_are_refused(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        parse_feeds([{"type": "simulated"} | keys])
