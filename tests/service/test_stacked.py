"""Indices on indices in the running service, and sessions that cross midnight."""

import asyncio
import csv
import random
from datetime import date, timedelta

import pytest

from tests.support.common import tickdex, write
from tests.support.example import HOURS, PAIR, add_closes, alerts, berlin, example, recorded, shown, trade
from tests.support.service import Client, Process, at, serving, until, wait_for
from tickdex.engine.history import closes
from tickdex.engine.times import iso
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.reports import day_reports
from tickdex.service.workspace.loader import WorkspaceData

pytestmark = pytest.mark.slow

DAYS = [day for count in range(470) if (day := date(2024, 3, 1) + timedelta(count)).weekday() < 5]
STACKED = {
    "LONG": ("exposure", '[exposure]\nunderlying = "BASE"\nfactor = 3\nrate = "ON"\n[fee]\nrate = 0.01'),
    "SHORT": ("exposure", '[exposure]\nunderlying = "U"\nfactor = -2\nrate = "ON"\nborrow = 0.01'),
    "TARGET": (
        "exposure",
        '[exposure]\nunderlying = "U"\n[exposure.target]\nvolatility = 0.1\nwindows = [5, 20]',
    ),
    "HEDGED": ("hedged", '[hedge]\nunderlying = "BASE"'),
    "LESS": ("decrement", '[decrement]\nunderlying = "LONG"\npoints = 50'),
    "CASH": ("exposure", 'calendar = "weekdays"\n[exposure]\nrate = "ON"'),
    "BLEND": (
        "units",
        'members = [{ id = "HEDGED", weight = 0.4 }, { id = "SHORT", weight = 0.3 },'
        ' { id = "CASH", weight = 0.3 }]',
    ),
    "BASE": (
        "divisor",
        'members = [{ id = "A", weight = 0.5 }, { id = "U", weight = 0.3 }, { id = "G", weight = 0.2 }]',
    ),
}


def stacked(tmp_path):
    """Also gives each day's prices. U is in dollars and splits on 5 June; G is in pence."""
    draw, now, prices = random.Random(1), {"A": 60, "U": 200, "G": 900, "EURUSD": 1.1, "GBPUSD": 1.3}, {}
    for day in DAYS:
        now = {
            name: round(old * draw.gauss(1, 0.003 if "USD" in name else 0.01), 4) for name, old in now.items()
        }
        prices[day] = now = now | ({"U": round(now["U"] / 2, 4)} if day == date(2024, 6, 5) else {})

    def rows(heading, names, plus=0):
        return heading + "".join(
            f"\n{day},{name},{round(each[name] + plus, 4)}" for day, each in prices.items() for name in names
        )

    head = 'id = "{}"\nformula = "{}"\ncurrency = "EUR"\nstart_date = 2024-06-03\n'
    head += "start_level = 1000\n{}\n[rounding]\nlevel = 4"
    files = {f"indices/{name}.toml": head.format(name, *terms) + HOURS for name, terms in STACKED.items()}
    files |= {
        "data/instruments.csv": "id,currency\nA,EUR\nU,USD\nG,GBp",
        "data/actions.csv": "date,id,type,new,old\n2024-06-05,U,split,2,1",
        "data/prices.csv": rows("date,id,close", "AUG"),
        "data/fx.csv": rows("date,pair,rate", ["EURUSD", "GBPUSD"]),
        "data/forwards.csv": rows("date,pair,rate", ["EURUSD", "GBPUSD"], 0.002),
        "data/rates.csv": "date,id,rate" + "".join(f"\n{day},ON,{day.day / 10 - 0.5:.1f}" for day in DAYS),
    }
    return write(tmp_path / "ws", files), prices


def history(path):
    workspace = WorkspaceData.open(path)
    return {
        (day.index, day.close.day): day.close.level for day in closes(workspace.rulebooks, workspace.market)
    }


def test_a_day_of_ticks_ends_on_the_closes_through_a_broker_and_a_kill(tmp_path):
    (path, prices), day, draw = stacked(tmp_path), date(2024, 6, 5), random.Random(2)
    expected = {name: float(level) for (name, when), level in history(path).items() if when == day}

    def ticks(time, spread):
        moved = {
            name: round(price * draw.uniform(1 - spread, 1 + spread), 4)
            for name, price in prices[day].items()
        }
        return [
            {"id": name, "time": iso(at(berlin(5, time))), "price": price} for name, price in moved.items()
        ]

    def shown_now(service):
        return {
            name: [row[key] for key in ("level", "open", "high", "low")]
            for name, row in service.snapshot().items()
        }

    with Process(path, "--clock", berlin(5, "12:00")) as first, Client(first.mqtt_port) as client:
        client.send([tick for minute in range(10, 30) for tick in ticks(f"11:{minute}", 0.005)])
        wait_for(lambda: first.metric("tickdex_ticks_total") == 100)
        before = shown_now(first)
    with Process(path, "--clock", berlin(5, "12:05")) as second, Client(second.mqtt_port) as client:
        assert shown_now(second) == before
        client.send(ticks("12:04", 0))
        wait_for(
            lambda: all(client.last(name, level=level, status="firm") for name, level in expected.items())
        )


def test_a_tick_gives_each_index_one_level(tmp_path):
    path, prices = stacked(tmp_path)
    rows = [(minute, name) for minute, name in enumerate(["U", "A", "EURUSD", "GBPUSD"], 10)]
    ticks = "".join(
        f"2024-06-04T10:{minute}:00Z,{name},{prices[date(2024, 6, 4)][name]}\n" for minute, name in rows
    )
    (file := tmp_path / "ticks.csv").write_text(f"time,id,price\n{ticks}")
    levels = list(csv.DictReader(tickdex("replay", path, file).stdout.splitlines()))
    moved = [
        sorted(row["index"] for row in levels if row["time"][11:16] == f"10:{minute}") for minute, _ in rows
    ]
    on_base = ["BASE", "BLEND", "HEDGED", "LESS", "LONG"]
    assert moved == [sorted([*on_base, "SHORT", "TARGET"]), on_base] * 2


async def test_a_year_of_live_closes_equals_history_and_is_restated_as_one(tmp_path):
    path, _ = stacked(tmp_path)
    async with serving(path, berlin(3, "23:00")) as service:
        record = service.index_store.record

        def in_record():
            return {(name, each.day): each.level for name in STACKED for each in record.closes(name)}

        for day in [*DAYS[67:90], *DAYS[90::20], DAYS[-1]]:
            service.clock.set(f"{day}T21:00Z")
            await until(
                lambda day=day: all(state.close.day == day for state in service.index_store.states.values())
            )
        assert in_record() == (before := history(path))
        for name in STACKED:
            lines = day_reports.explanation(
                service.index_store.workspace, name, date(2024, 7, 1), record
            ).lines
            assert max(abs(line.points) for line in lines if line.kind == "rounding") <= 0.0001
        rates = path / "data/forwards.csv"
        rates.write_text(
            "\n".join(line + "9" * line.startswith("2024-06-28") for line in rates.read_text().splitlines())
        )
        corrections = await service.leadership.restate(RestateRequest("a wrong forward"))
        assert {each.index for each in corrections} == {"HEDGED", "BLEND"}
        assert in_record() == history(path) != before


async def test_a_rate_counts_when_it_comes_and_a_missing_one_is_a_fallback(tmp_path):
    cash = (
        PAIR.split("[identifiers]")[0].replace("PAIR", "CASH").replace("divisor", "exposure")
        + f'[exposure]\nrate = "ON"{HOURS}'
    )
    path = example(
        tmp_path, {"indices/cash.toml": cash, "data/rates.csv": "date,id,rate\n2024-05-31,ON,36\n"}
    )
    async with serving(path, berlin(4, "09:30")) as service:
        assert shown(service, "CASH", level=100.1)
        (path / "data/rates.csv").write_text("date,id,rate\n2024-05-31,ON,36\n2024-06-03,ON,72\n")
        await until(lambda: shown(service, "CASH", level=100.2))
        service.clock.set(berlin(5, "19:00"))
        await until(lambda: recorded(service, "CASH") == ["100.00", "100.20", "100.40"])
        await until(lambda: any("CASH" in each for each in alerts(service, "fallback")))
        assert [
            "2024-06-05" in each and "ON" in each for each in alerts(service, "fallback") if "CASH" in each
        ] == [True]


@pytest.mark.parametrize(("share", "closes"), [(0.1, ["100.00", "101.71"]), (0.5, ["100.00"])])
async def test_a_blend_carries_a_light_share_that_has_no_close(tmp_path, share, closes):
    members = f'members = [{{ id = "PAIR", weight = {1 - share} }}, {{ id = "C", weight = {share} }}]'
    blend = PAIR.split("[identifiers]")[0].replace("PAIR", "BLEND") + members
    path = example(tmp_path, {"indices/blend.toml": blend + HOURS})
    add_closes(path, "2024-06-03", C=10)
    add_closes(path, "2024-06-04", A=62, B=40)  # PAIR closes at 101.90
    async with serving(path, berlin(4, "17:00")) as service:
        service.clock.set(berlin(4, "19:00"))
        kind = "fallback" if share < 0.25 else "close_held"
        await until(lambda: any("BLEND" in each for each in alerts(service, kind)))
        assert recorded(service, "BLEND") == closes  # 0.9 × 101.90 + 10


async def test_a_basket_ticks_through_its_close_on_a_weekend(tmp_path):
    rules = (
        PAIR.replace("weekdays", "24/7")
        .replace("09:00", "18:00")
        .replace("[fee]\nrate = 0.365", "")
        .replace("06-03", "06-07")
    )
    files = {
        "indices/pair.toml": rules,
        "indices/less.toml": None,
        "data/compositions.csv": "date,index,id,weight\n2024-06-07,PAIR,A,0.6\n2024-06-07,PAIR,B,0.4\n",
        "data/prices.csv": "date,id,close\n2024-06-07,A,60\n2024-06-07,B,40\n",
    }
    path = example(tmp_path, files)
    async with serving(path, berlin(7, "23:00")) as service:
        trade(service, A=66, B=40)
        assert shown(service, date="2024-06-08", level=106, status="firm")
        service.clock.set(berlin(8, "18:00:00"))
        trade(service, A=62)
        service.clock.set(berlin(8, "18:00:01"))
        trade(service, A=64, B=41)
        await until(
            lambda: shown(service, date="2024-06-09", level=105, previous_close=102, provisional=True)
        )
        service.clock.set(berlin(8, "18:31"))
        await until(lambda: recorded(service) == ["100.00", "102.00"])
        await until(lambda: "provisional" not in shown(service, date="2024-06-09", level=105))
        assert float(service.index_store.record.closes("PAIR")[-1].high) == 106
    times = [("07T21:00:00", 66), ("08T16:00:00", 62), ("08T16:00:01", 64)]
    (file := tmp_path / "ticks.csv").write_text(
        "time,id,price\n" + "".join(f"2024-06-{time}Z,A,{price}\n" for time, price in times)
    )
    replayed = (await asyncio.to_thread(tickdex, "replay", path, file)).stdout
    assert [line.split(",")[2] for line in replayed.splitlines()[1:]] == [
        "100.00",
        "106.00",
        "102.00",
        "102.00",  # the next day's opening level
        "104.00",
    ]


@pytest.mark.parametrize("every", ["tick", "12h"])
def test_round_the_clock_a_trade_after_an_early_close_opens_the_next_day(tmp_path, every):
    rules = PAIR.replace("09:00", "18:00").replace("[fee]\nrate = 0.365", "")
    files = {
        "indices/pair.toml": rules + f'early_close = "14:00"\nevery = "{every}"',
        "data/calendars.csv": "calendar,date,status\nweekdays,2024-06-04,half",
    }
    add_closes(path := example(tmp_path, files), "2024-06-04", A=61, B=40)
    ticks = f"time,id,price\n{berlin(4, '15:00')},A,63\n{berlin(5, '10:00')},B,41\n{berlin(5, '19:00')},B,42"
    (file := tmp_path / "ticks.csv").write_text(ticks)
    replayed = tickdex("replay", path, file, "--index", "PAIR").stdout
    assert "2024-06-04T16:00:00.000Z,PAIR,103.00" in replayed  # 63 + 40
    assert replayed.count("2024-06-05T16:00:00.000Z") == 1 + (every == "12h")  # an open, and a period's end


def test_an_early_close_shortens_a_half_day(tmp_path):
    files = {
        "indices/pair.toml": PAIR + 'early_close = "14:00"',
        "data/calendars.csv": "calendar,date,status\nweekdays,2024-06-04,half",
    }
    (file := tmp_path / "ticks.csv").write_text(
        f"time,id,price\n{berlin(4, '14:00:00')},A,61\n{berlin(4, '14:00:01')},A,65"
    )
    assert (
        tickdex("replay", example(tmp_path, files), file, "--index", "PAIR")
        .stdout.splitlines()[-1]
        .split(",")[2]
        == "100.90"
    )


@pytest.mark.parametrize(
    ("exchange", "close", "next_open"), [("", "100.90", "100.80"), ("XETR", "101.90", "101.80")]
)
async def test_a_trade_after_an_early_close_makes_no_close_unless_its_exchange_is_open(
    tmp_path, exchange, close, next_open
):
    files = {
        "indices/pair.toml": PAIR + 'early_close = "14:00"',
        "data/calendars.csv": "calendar,date,status\nweekdays,2024-06-04,half",
        "data/instruments.csv": f"id,currency,exchange\nA,EUR,{exchange}\nB,EUR,\n",
    }
    path, ticks = (
        example(tmp_path, files),
        [("14:00:00", "A", 61), ("14:00:00", "B", 40), ("14:10:00", "A", 62)],
    )
    async with serving(path, berlin(4, "13:00")) as service:
        for time, name, price in ticks:
            service.clock.set(berlin(4, time))
            trade(service, **{name: price})
        service.clock.set(berlin(4, "19:00"))
        await until(lambda: recorded(service) == ["100.00", close])  # (A + 40) × 0.999
    rows = "".join(f"{berlin(4, time)},{name},{price}\n" for time, name, price in ticks)
    (file := tmp_path / "ticks.csv").write_text(f"time,id,price\n{rows}{berlin(5, '10:00')},B,40")
    replayed = await asyncio.to_thread(tickdex, "replay", path, file, "--index", "PAIR")
    assert replayed.stdout.splitlines()[-1].split(",")[2] == next_open


async def test_an_index_whose_last_member_leaves_ends_with_an_alert(tmp_path):
    path = example(
        tmp_path, {"data/actions.csv": "date,id,type\n2024-06-05,A,delisting\n2024-06-05,B,delisting"}
    )
    add_closes(path, "2024-06-04", A=60, B=40)
    async with serving(path, berlin(5, "12:00")) as service:
        assert recorded(service) == ["100.00", "99.90"]
        assert "PAIR has ended with its close of 2024-06-04" in alerts(service, "index")[0]


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("BASE", '"G"', '"LESS"', "in a circle"),
        ("LONG", '"BASE"', '"BAS"', "LONG.toml:7: the underlying 'BAS' is neither"),
        ("LONG", '"ON"', '"OF"', "LONG.toml:9: the rates table has no 'OF'"),
        ("TARGET", "5, 20", "5, 200", "the target needs 203 levels of U up to 2024-06-03, not 67"),
        ("TARGET", '"U"', '"U"\nfactor = 2', "TARGET.toml:8: a target sets the factor"),
        ("HEDGED", '"BASE"', '"LONG"', "HEDGED.toml:7: a hedge needs to know"),
    ],
)
def test_bad_rules_are_refused(tmp_path, name, old, new, cause):
    file = stacked(tmp_path)[0] / f"indices/{name}.toml"
    file.write_text(file.read_text().replace(old, new))
    assert cause in tickdex("history", tmp_path / "ws", expect=2).stderr


def test_a_missing_forward_is_refused_and_odd_rates_are_warned_of(tmp_path):
    path, _ = stacked(tmp_path)
    (path / "data/forwards.csv").unlink()
    (path / "data/rates.csv").write_text("date,id,rate\n2024-05-31,ON,0.053\n")
    done = tickdex("check", path, expect=2)
    for said in (
        "no forward of GBPUSD on or before 2024-06-03",
        "the rate ON stops on 2024-05-31",
        "it may be a fraction",
    ):
        assert said in done.stderr + done.stdout
