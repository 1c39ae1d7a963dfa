"""The closing job in a running service, on a clock that the test moves."""

import csv
import random
from datetime import date, timedelta

import pytest

from tests.support.common import write
from tests.support.example import (
    LESS,
    PAIR,
    add_closes,
    alerts,
    berlin,
    example,
    opening_day,
    recorded,
    shown,
    trade,
)
from tests.support.service import Client, at, serving, until
from tickdex.engine.history import closes
from tickdex.engine.times import iso
from tickdex.service.closing.requests import CloseRequest
from tickdex.service.workspace.loader import WorkspaceData

pytestmark = pytest.mark.slow

ONLY_A = 'members = [{id = "A", weight = 1}]'


def waiting(service, index="PAIR"):
    wait = service.scheduler.pending.get(index)
    return wait.reason if wait and not wait.early else ""


async def test_it_waits_for_official_closes_and_takes_them_when_they_come(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=70, B=41)
        service.clock.set(berlin(4, "18:05"))
        assert "no close of A, B yet; it falls back at 2024-06-04T16:30:00.000Z" in await until(
            lambda: waiting(service)
        )
        assert shown(service, status="closed", level=110.89)
        add_closes(path, "2024-06-04", A=73, B=40)
        await until(lambda: shown(service, status="closed", level=112.89, high=112.89, low=99.9))
        assert (recorded(service), recorded(service, "LESS")) == (
            ["100.00", "112.89"],
            ["1000.00", "1127.90"],
        )
        assert service.index_store.states["PAIR"].official.fallbacks == {}


async def test_after_the_wait_it_takes_last_trades_carried_prices_and_the_last_fixing(tmp_path):
    files = {
        "tickdex.toml": '[closing]\nwait = "10m"',
        "data/instruments.csv": "id,currency\nA,EUR\nB,USD\n",
        "data/fx.csv": "date,pair,rate\n2024-06-03,EURUSD,1.25\n",
        "data/compositions.csv": "date,index,id,weight\n2024-06-03,PAIR,A,0.75\n2024-06-03,PAIR,B,0.25\n",
    }
    async with serving(example(tmp_path, files), berlin(4, "12:00")) as service:
        trade(service, A=68, EURUSD=1.3)
        service.clock.set(berlin(4, "18:10:01"))
        await until(lambda: recorded(service) == ["100.00", "109.89"])  # (75 × 68 / 60 + 25) × 0.999
        (official,) = service.index_store.record.closes("PAIR", limit=1)
        assert official.fallbacks == {"A": "last_trade", "B": "carried", "EURUSD": "last_fixing"}
        (alert,) = await until(lambda: alerts(service, "fallback"))
        assert "A (last trade), B (carried), EURUSD (last fixing)" in alert


async def test_the_wait_runs_from_the_close_of_a_members_exchange(tmp_path):
    files = {"data/instruments.csv": "id,currency,exchange\nA,EUR,XETR\nB,EUR,XNYS\n"}
    async with serving(example(tmp_path, files), berlin(4, "19:00")) as service:
        assert "falls back at 2024-06-04T20:30:00.000Z" in waiting(service)


async def test_a_day_with_no_data_is_not_recorded_by_itself(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(6, "12:00")) as service:
        assert "there is no close and no trade for 2024-06-04" in alerts(service, "close_overdue")[0]
        trade(service, A=70)
        closed = await service.leadership.close(CloseRequest(force=True))
        assert (closed.closes, [each.day for each in closed.unclosed]) == ([], [date(2024, 6, 4)] * 2)
        add_closes(path, "2024-06-04", A=60, B=40)
        add_closes(path, "2024-06-05", A=60, B=40)
        # Thursday's trade came while the index was stuck, and still counts: 110 × 0.999³
        await until(lambda: shown(service, date="2024-06-06", level=109.67, open=99.7))
        await until(lambda: not alerts(service, "close_overdue"))


async def test_a_day_on_which_all_its_exchanges_are_shut_closes_on_carried_prices(tmp_path):
    files = {
        "data/instruments.csv": "id,currency,exchange\nA,EUR,HOME\nB,EUR,HOME\n",
        "data/calendars.csv": "calendar,date\nHOME,2024-06-04\n",
    }
    async with serving(example(tmp_path, files), berlin(4, "18:00:01")) as service:
        assert recorded(service) == ["100.00", "99.90"]


async def test_an_index_with_only_a_close_closes_at_the_set_time(tmp_path):
    files = {"indices/pair.toml": PAIR.split("[hours]")[0], "tickdex.toml": '[closing]\ntime = "20:00"'}
    path = example(tmp_path, files | {"indices/less.toml": None})
    add_closes(path, "2024-06-04", A=70, B=40)
    async with serving(path, "2024-06-04T19:59:00Z") as service:
        assert shown(service, level=100, status="closed")
        service.clock.set("2024-06-04T20:00:01Z")
        await until(lambda: shown(service, level=109.89, status="closed", previous_close=100))


async def test_a_decrement_index_passes_over_a_weekday_without_its_underlying(tmp_path):
    path = example(tmp_path, {"indices/pair.toml": None, "indices/less.toml": LESS.replace('"PAIR"', '"A"')})
    async with serving(path, berlin(5, "12:00")) as service:
        trade(service, A=66)
        assert shown(service, "LESS", level=1098)  # 1100, less two days
        service.clock.set(berlin(5, "19:00"))
        await until(lambda: recorded(service, "LESS") == ["1000.00", "1098.00"])


async def test_closes_that_come_in_time_count_however_long_the_rereading_takes(tmp_path, monkeypatch):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=70, B=41)
        service.clock.set(berlin(4, "18:05"))
        await until(lambda: waiting(service))

        refresh = service.index_store.refresh

        def slow_refresh(now):
            monkeypatch.undo()
            refresh(now)
            add_closes(path, "2024-06-04", A=73, B=40)
            service.clock.skip_to(at(berlin(4, "18:31")))  # the wait ended at 18:30

        monkeypatch.setattr(service.index_store, "refresh", slow_refresh)
        service.scheduler.reschedule()
        await until(lambda: recorded(service)[1:])
        assert recorded(service) == ["100.00", "112.89"]  # (73 + 40) × 0.999


async def test_what_arrives_overnight_is_applied_before_the_open(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(3, "23:00")) as service:
        with (path / "data/compositions.csv").open("a") as file:
            file.write("2024-06-03,OTHER,A,1\n")
        write(path, {"data/actions.csv": "date,id,type,new,old\n2024-06-04,A,split,3,1\n"})
        await until(lambda: service.processor.calculator.state.prices(0)[0][0] == 20)
        service.clock.set(berlin(4, "09:00"))
        trade(service, A=21)
        assert shown(service, open=99.9, level=102.9, status="partial")  # (3 × 21 + 40) × 0.999

        add_closes(path, "2024-06-04", A=20, B=40, C=10)
        service.clock.set(berlin(4, "22:00"))
        await until(lambda: opening_day(service) == 5)
        with (path / "data/compositions.csv").open("a") as file:
            file.write("2024-06-04,PAIR,C,1\n")
        await until(lambda: "C" in service.processor.wanted())
        service.clock.set(berlin(5, "09:00"))
        trade(service, C=11)
        assert shown(service, open=99.8, level=109.78)  # 110 × 0.999²
        assert service.index_store.record.opening("PAIR")[1].position.ids == ("C",)


async def test_a_bad_action_stops_its_index_alone_until_it_is_corrected(tmp_path):
    files = {"indices/solo.toml": PAIR.replace('"PAIR"', '"SOLO"', 1) + '[[members]]\nid = "B"\nweight = 1'}
    path = example(
        tmp_path, files | {"data/actions.csv": "date,id,type,amount\n2024-06-04,A,special_dividend,600\n"}
    )
    async with serving(path, berlin(4, "12:00")) as service:
        assert "actions.csv:2: PAIR on 2024-06-03: the special_dividend of A" in alerts(service, "index")[0]
        trade(service, A=54, B=44)
        assert shown(service, "SOLO", level=109.89)
        assert shown(service, level=100, status="closed")
        write(path, {"data/actions.csv": "date,id,type,amount\n2024-06-04,A,special_dividend,6\n"})
        await until(lambda: shown(service, level=104.15, status="firm"))  # 98/94 × 99.9
        assert not alerts(service, "index")


async def test_a_broken_table_holds_up_the_close_but_not_the_ticks(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        good = (path / "data/prices.csv").read_text()
        add_closes(path, "2024-06-04", A="sixty")
        await until(lambda: alerts(service, "tables"))
        trade(service, A=70)
        assert shown(service, level=109.89)
        service.clock.set(berlin(4, "20:00"))
        await until(lambda: alerts(service, "close_overdue"))
        write(path, {"data/prices.csv": good + "2024-06-04,A,71\n2024-06-04,B,40\n"})
        await until(lambda: recorded(service) == ["100.00", "110.89"])


async def test_rulebooks_come_change_and_break_without_a_restart(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=70)
        trade(service, A=65)
        write(
            path,
            {"indices/free.toml": 'id = "FREE"\nextends = "PAIR"\nfee = false\n' + ONLY_A},
        )
        await until(lambda: shown(service, "FREE", level=108.33, high=116.67))
        write(path, {"indices/less.toml": LESS.replace("360", "720")})
        await until(lambda: shown(service, "LESS", level=1047, high=1096.9))
        write(path, {"indices/pair.toml": PAIR.replace("[fee]", "[fees]")})
        assert "Did you mean 'fee'?" in (await until(lambda: alerts(service, "rulebook")))[0]
        trade(service, A=61)
        assert shown(service, level=100.9, high=109.89)
        write(path, {"indices/pair.toml": PAIR.replace("start_level = 100", "start_level = 50")})
        await until(lambda: any("start_level changed" in alert for alert in alerts(service, "rulebook")))
        assert shown(service, level=100.9)


async def test_end_of_day_files_and_the_pro_forma(tmp_path):
    files = {
        "data/instruments.csv": "id,currency,name\nA,EUR,=1+1\nB,EUR,Bee\nC,EUR,Sea\n",
        "data/actions.csv": "date,id,type,new,old\n2024-06-04,A,split,3,1\n2024-06-20,C,split,2,1\n",
    }
    path = example(tmp_path, files)
    with (path / "data/compositions.csv").open("a") as file:
        file.write("2024-06-06,PAIR,A,0.25\n2024-06-06,PAIR,C,0.75\n")

    def read(kind, *columns):
        text = (path / f"state/eod/2024-06-03/PAIR-{kind}.csv").read_text()
        return [tuple(map(row.get, columns)) for row in csv.DictReader(text.splitlines())]

    async with serving(path, berlin(3, "20:00")) as service:
        with Client(service.broker.address.port) as client:
            message = await until(lambda: client.last("PAIR", "proforma"))
    assert message["members"][1] == {"id": "C", "weight": 0.75, "change": "add"}
    assert read("closing", "id", "name", "shares", "price", "weight") == [
        ("A", "'=1+1", "1000000", "60.0", "0.6"),
        ("B", "Bee", "1000000", "40.0", "0.4"),
    ]
    assert read("opening", "date", "shares", "price", "divisor")[0] == (
        "2024-06-04",
        "3000000",
        "20.0",
        "1001001.001001",
    )
    assert read("actions", "date", "id") == [("2024-06-04", "A"), ("2024-06-20", "C")]
    assert read("proforma", "id", "weight", "change") == [
        ("A", "0.25", "keep"),
        ("C", "0.75", "add"),
        ("B", "", "drop"),
    ]


async def test_a_year_of_live_closes_equals_history(tmp_path):
    """Nights, weekends, holidays and both changes of the clocks, closing on last trades alone."""
    draw = random.Random(2024)
    days = [day for n in range(1, 366) if (day := date(2024, 6, 3) + timedelta(n)).weekday() < 5]
    new_york = PAIR.replace('"PAIR"', '"NY"', 1).replace("weekdays", "XNYS").replace('"divisor"', '"units"')
    new_york = (
        new_york.replace("Europe/Berlin", "America/New_York")
        .replace("09:00", "09:30")
        .replace("18:00", "16:30")
    )
    actions = [
        f"{day},{draw.choice('AB')},{draw.choice(['special_dividend,0.5,,', 'split,,21,20'])}\n"
        for day in days[::9]
    ]
    changes = [
        f"{d},{i},A,{w}\n{d},{i},B,{100 - w}\n"
        for d in days[2::65]
        for i in ("PAIR", "NY")
        for w in [draw.randint(20, 80)]
    ]
    start = "".join(f"2024-06-03,{index},{name},0.5\n" for index in ("PAIR", "NY") for name in "AB")
    files = {
        "indices/ny.toml": new_york,
        "data/actions.csv": "date,id,type,amount,new,old\n" + "".join(actions),
        "data/compositions.csv": "date,index,id,weight\n" + start + "".join(changes),
    }
    path, prices, traded, opens = example(tmp_path, files), {"A": 60, "B": 40}, {}, {}
    async with serving(path, berlin(3, "23:59")) as service:
        for day in days:
            service.clock.set(f"{day}T13:29:59Z")
            traded[day] = prices = {
                name: round(price * draw.uniform(0.97, 1.03), 2) for name, price in prices.items()
            }
            trade(service, **prices)
            service.clock.set(f"{day}T14:45:00Z")
            service.processor.advance(service.clock.now())
            opens[str(day)] = iso(service.level_cache.chart("NY")[0][0])[11:16]
            service.clock.set(f"{day}T22:30:00Z")
            await until(
                lambda day=day: all(s.opening.day > day for s in service.processor.calculator.state.sessions)
            )
        live = {name: recorded(service, name) for name in ("PAIR", "LESS", "NY")}
    assert [opens[day] for day in ("2024-10-28", "2024-11-04", "2025-03-07", "2025-03-10")] == [
        "13:30",
        "14:30",
        "14:30",
        "13:30",
    ]

    for day, prices in traded.items():
        add_closes(path, day, **prices)
    workspace, expected = WorkspaceData.open(path), {}
    for day in closes(workspace.rulebooks, workspace.market):
        expected.setdefault(day.index, []).append(str(day.close.level))
    assert live == expected
    assert (len(live["PAIR"]), len(live["NY"])) == (262, 251)
