"""Many days in a running service: with one ordinary error in each day's files, and on real prices.

TICKDEX_TEST_DAYS sets how many days are simulated, and `pytest -s` shows what became of each kind of error.
"""

import csv
import os
import random
from collections import Counter
from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta

import pytest

from tests.service.closing.fixtures import FOUR, approval
from tests.support.common import shared, write
from tests.support.example import opening_day, trade
from tests.support.service import at, serving, until
from tickdex.service.closing.day_trades import DayTrades
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import ClosingJob
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.record import Record

pytestmark = pytest.mark.slow

DAYS = int(os.environ.get("TICKDEX_TEST_DAYS", "16"))
WEIGHTS = dict(zip("ABCDEFGHIJ", (0.25, 0.2, 0.15, 0.1, 0.1, 0.06, 0.05, 0.04, 0.03, 0.02), strict=True))
IN_DOLLARS = "BCFJ"
ERRORS = ("point", "pence", "swap", "stale", "truncated", "inverted fixing", "wrong fixing", "missing split")


class Simulation:
    """The true market, and the true level: a fixed number of each share, doubled by a split and so on."""

    def __init__(self, folder):
        self.chance, self.day, self.rate = random.Random(13), date(2024, 6, 3), 1.25
        self.prices = {name: round(self.chance.uniform(20, 200), 2) for name in WEIGHTS}
        self.shares = {name: 1000 * weight / self.in_euros(name) for name, weight in WEIGHTS.items()}
        currencies = "".join(f"{name},{'USD' if name in IN_DOLLARS else 'EUR'}\n" for name in WEIGHTS)
        members = "".join(f"{self.day},FOUR,{name},{weight}\n" for name, weight in WEIGHTS.items())
        files = {
            "indices/four.toml": FOUR,
            "data/instruments.csv": f"id,currency\n{currencies}",
            "data/compositions.csv": f"date,index,id,weight\n{members}",
        }
        self.path = write(folder / "ws", files)
        self.deliver(self.prices, self.rate)

    def in_euros(self, name):
        return self.prices[name] / (self.rate if name in IN_DOLLARS else 1)

    @property
    def level(self):
        return sum(shares * self.in_euros(name) for name, shares in self.shares.items())

    def begin_day(self, with_split):
        """Gives the actions table's rows for the day."""
        self.day += timedelta(3 if self.day.weekday() == 4 else 1)
        self.previous = dict(self.prices)
        for file in self.path.glob(f"data/*/{self.day - timedelta(7)}.csv"):
            file.unlink()  # archived, which keeps each rereading short
        if not with_split:
            return ""
        name = self.chance.choice(list(WEIGHTS))
        new, old = self.chance.choice(
            [(2, 1), (3, 2), (3, 1)] if self.prices[name] > 30 else [(1, 5), (1, 10)]
        )
        self.prices[name] *= old / new
        self.shares[name] *= new / old
        return f"{self.day},{name},split,{new},{old}\n"

    def move(self):
        """A quarter of a day. The market moves 1% a day, and each share 1.5% more; sometimes it crashes."""
        market = -0.08 if self.chance.random() < 0.01 else self.chance.gauss(0.001, 0.005)
        for name, price in self.prices.items():
            self.prices[name] = round(price * (1 + market + self.chance.gauss(0, 0.0075)), 2)
        self.rate = round(self.rate * (1 + self.chance.gauss(0, 0.002)), 4)

    def deliver(self, prices, rate, cut=1.0):
        text = "date,id,close\n" + "".join(f"{self.day},{name},{price}\n" for name, price in prices.items())
        self.put("prices", text[: round(cut * len(text))])
        self.put("fx", f"date,pair,rate\n{self.day},EURUSD,{rate}\n")

    def deliver_with(self, error):
        chance = random.Random(self.day.toordinal())  # apart, so that the market is the same without errors
        prices, rate, (one, other) = dict(self.prices), self.rate, chance.sample(list(WEIGHTS), 2)
        if error in ("point", "pence"):
            prices[one] *= (10 if error == "point" else 100) ** chance.choice((-1, 1))
        elif error == "swap":
            prices[one], prices[other] = prices[other], prices[one]
        elif error == "inverted fixing":
            rate = round(1 / rate, 4)
        elif error == "wrong fixing":
            rate = round(rate * (1 + chance.choice((-1, 1)) * chance.uniform(0.01, 0.12)), 4)
        cut = chance.uniform(0.2, 0.98) if error == "truncated" else 1.0
        self.deliver(self.previous if error == "stale" else prices, rate, cut)

    def put(self, table, text):
        file = write(self.path, {f"data/{table}/{self.day}.csv": text}) / f"data/{table}/{self.day}.csv"
        os.utime(file, (0, self.day.toordinal() + len(text) / 1000))  # so that a cut file is not waited for


async def settled(service, simulation, time):
    """The day's close if it is recorded by then, and the kinds of alert that name the day."""
    scheduler = service.scheduler
    service.clock.set(f"{simulation.day}T{time}Z")
    await scheduler._close(None)
    await until(lambda: not scheduler.busy and scheduler.record_watch.is_idle)
    kinds = {alert.kind for alert in service.health.alerts() if str(simulation.day) in alert.message}
    return service.index_store.record.level("FOUR", simulation.day), kinds


async def outcomes(folder, errors, ticking):
    """For each day: its error, how wrong its recorded close was (`None` if it had none), and its alerts."""
    simulation = Simulation(folder)
    async with serving(simulation.path, "2024-06-03T20:00:00Z") as service:
        for number in range(DAYS):
            error = ERRORS[number % len(ERRORS)]
            actions = f"date,id,type,new,old\n{simulation.begin_day(error == 'missing split')}"
            if not errors:
                simulation.put("actions", actions)
            await settled(service, simulation, "06:00:00")
            assert opening_day(service, "FOUR") == simulation.day.day
            for hour in (10, 12, 14, 15):
                simulation.move()
                service.clock.set(f"{simulation.day}T{hour}:00:00Z")
                for _ in range(2 * ticking):
                    trade(service, **simulation.prices, EURUSD=simulation.rate)
            simulation.deliver_with(error if errors else None)
            level, kinds = await settled(service, simulation, "20:00:00")
            yield error, level and abs(float(level) / simulation.level - 1), kinds

            simulation.deliver(simulation.prices, simulation.rate)
            simulation.put("actions", actions)
            if level:
                await service.leadership.restate(RestateRequest("the right files", simulation.day))
            level, _ = await settled(service, simulation, "21:00:00")
            assert float(level) == pytest.approx(simulation.level, abs=0.02)


@pytest.mark.parametrize("ticking", [True, False], ids=["with ticks", "without"])
async def test_no_close_that_is_over_one_percent_wrong_is_recorded_in_silence(tmp_path, ticking):
    found = [each async for each in outcomes(tmp_path, errors=True, ticking=ticking)]
    silent = [error for error, wrong, kinds in found if not kinds and (wrong is None or wrong > 0.01)]
    print(
        *sorted(Counter((e, "held" if w is None else w > 0.01, *k) for e, w, k in found).items(), key=str),
        sep="\n",
    )
    # Without ticks, a move of a few percent cannot be told from a real one.
    assert set(silent) <= (set() if ticking else {"swap", "wrong fixing"})
    assert sum(wrong is None for _, wrong, _ in found) > DAYS / 2


@pytest.mark.parametrize("ticking", [True, False], ids=["with ticks", "without"])
async def test_the_same_days_without_errors_hold_nothing(tmp_path, ticking):
    found = [each async for each in outcomes(tmp_path, errors=False, ticking=ticking)]
    assert [(wrong, kinds) for _, wrong, kinds in found if kinds or wrong is None or wrong > 1e-4] == []


@pytest.mark.parametrize("case", ["dow", "us-selection"])
def test_real_prices_that_are_closed_a_day_at_a_time_are_seldom_held(tmp_path, case):
    folder = shared(f"cases/{case}")
    with (folder / "expected/history.csv").open() as file:
        expected = {(row["index"], row["date"]): row["level"] for row in csv.DictReader(file)}
    workspace, held, closed = replace(WorkspaceData.open(folder), path=tmp_path), [], []
    with closing(Record.of(tmp_path)) as record:
        index_store = IndexStore(workspace, record)
        for day in sorted({day for _, day in expected}):
            now, request = at(f"{day}T23:59:00Z"), None
            while True:
                trades = DayTrades(tmp_path, workspace.market)
                job = ClosingJob(index_store, now, trades, request=request).run()
                closed += job.closed
                name, pending = next((each for each in job.pending.items() if each[1].held), (None, None))
                if not (pending or request):
                    break
                held += [f"{name} {pending.day}: {pending.reason}"] if pending else []
                request = approval(pending.day, name) if pending else None
    doubtful = [
        f"{each.index} {each.day}: {each.doubts}" for each in closed if each.doubts and not each.reason
    ]
    print(f"{len(closed)} closes", "held:", *held, "doubtful:", *doubtful, sep="\n")
    assert {(each.index, str(each.day)): str(each.level) for each in closed} == expected
    assert len(held) < len(closed) / 500
