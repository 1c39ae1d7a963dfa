"""A fault stays with what depends on it, and a service starts with whatever it would have run with."""

import asyncio
import re
import sqlite3
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

from tests.service.closing.fixtures import (
    FOUR,
    IN_DOLLARS,
    OTHER,
    alert,
    closes_at,
    deliver,
    desk,
    everyone,
    fix,
    trading_day,
)
from tests.support.common import tickdex, write
from tests.support.example import LESS, alerts, berlin, opening_day, recorded, shown, trade
from tests.support.service import serving, until
from tickdex.engine.formulas.registry import formula_class
from tickdex.service.monitoring.clock_watch import ClockWatch
from tickdex.store.models import Decision

pytestmark = pytest.mark.slow

NOON = berlin(4, "12:00")
MISSPELT = FOUR.replace("FOUR", "DRAFT").replace("start_level", "start_levle")
ACTIONS = "date,id,type,new,old\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("data/prices/more.csv", "date,id,close\n2024-06-04,Z,junk\n"),
        ("data/prices/more.csv", "date,id,close\n2024-05-01,A,-1\n"),
        ("data/prices/more.csv", "<html>Service unavailable</html>"),
        ("data/actions.csv", f"{ACTIONS}2024-06-04,Z,split,two,1\n"),
        ("data/actions.csv", f"{ACTIONS}2024-07-01,A,split,two,1\n"),
        ("data/fx.csv", "date,pair,rate\n2024-06-04,EURJPY,none\n"),
    ],
)
async def test_a_bad_row_or_file_that_no_close_needs_stops_none(tmp_path, name, text):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        write(path, {name: text})
        assert name in await alert(service, "tables")
        deliver(path, 4, **everyone(105))
        trading_day(service, 4, **everyone(105))
        await closes_at(service, "1050.00")
    async with serving(path, berlin(5, "12:00")) as service:
        trade(service, A=109)
        assert "provisional" not in shown(service, "FOUR", date="2024-06-05", level=1060)
        assert name in await alert(service, "tables")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("data/prices/more.csv", "date,id,close\n2024-06-04,A,106\n"),  # and 105 in the day's file
        ("data/actions.csv", f"{ACTIONS}2024-06-04,A,split,two,1\n"),
        ("data/actions.csv", f"{ACTIONS}June,A,split,2,1\n"),
        ("data/fx/2024-06-04.csv", "date,pair,rate\n2024-06-04,EURUSD,none\n"),
        ("data/fx/2024-06-04.csv", "date,pair,rate\n2024-06-04,USDEUR,none\n"),
    ],
)
async def test_a_bad_row_stops_the_indices_that_need_it_and_no_fallback_hides_it(tmp_path, name, text):
    path = desk(tmp_path, IN_DOLLARS | {"indices/less.toml": LESS.replace('"PAIR"', '"FOUR"')})
    prices = everyone(105, D=131.25)
    async with serving(path, NOON) as service:
        fix(path, 4, 1.25)
        write(path, {name: text})
        deliver(path, 4, **prices)
        await alert(service, "tables")
        trading_day(service, 4, **prices)
        service.clock.set(berlin(4, "20:00"))
        await closes_at(service, "1050.00", index="OTHER")
        assert name in await alert(service, "close_overdue", "FOUR cannot")
        assert (recorded(service, "FOUR"), recorded(service, "LESS")) == (["1000.00"], ["1000.00"])
        (path / name).unlink()
        fix(path, 4, 1.25)
        await closes_at(service, "1049.00", index="LESS")


async def test_a_misspelt_draft_prevents_neither_a_first_start_nor_a_restart(tmp_path):
    path = desk(tmp_path, {"indices/draft.toml": MISSPELT})
    for _ in range(2):
        async with serving(path, NOON) as service:
            assert "draft.toml:5" in await alert(service, "rulebook", "Did you mean 'start_level'?")
            trade(service, A=104)
            assert shown(service, "FOUR", level=1010)
    tickdex("check", path, expect=2)


@pytest.mark.parametrize("broken", [FOUR.replace("start_level", "start_levle"), "id = FOUR"])
async def test_an_index_whose_rulebook_breaks_keeps_its_rules_across_a_restart(tmp_path, broken):
    path = desk(tmp_path)
    async with serving(path, NOON):
        write(path, {"indices/four.toml": broken})
    deliver(path, 4, **everyone(105))
    async with serving(path, NOON) as service:
        await alert(service, "rulebook", "four.toml")
        trading_day(service, 4, **everyone(105))
        await closes_at(service, "1050.00")


async def test_an_unreadable_instruments_table_does_not_stop_the_ticks_after_a_restart(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON):
        write(path, {"data/instruments.csv": "<html>"})
    async with serving(path, NOON) as service:
        trade(service, A=104)
        assert shown(service, "FOUR", level=1010, provisional=True)
        await alert(service, "tables", "instruments.csv")


@pytest.mark.parametrize(
    "files",
    [
        {"indices/other.toml": "id =", "indices/four.toml": MISSPELT},
        {"data/instruments.csv": "<html>"},
        {"data/prices/2024-06-03.csv": "date,id,close\n2024-06-03,A,junk\n2024-06-03,E,junk\n"},
    ],
)
def test_if_no_index_can_run_it_exits_2_and_stores_nothing(tmp_path, files):
    path = desk(tmp_path, files)
    assert next(iter(files)) in tickdex("run", path, "--http", "127.0.0.1:0", expect=2).stderr
    assert not list(path.glob("state/record*"))


@pytest.mark.parametrize("method", ["close", "roll", "required_prices"])
async def test_an_exception_in_one_formula_stops_that_index_alone(tmp_path, monkeypatch, method):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        formula = formula_class(service.index_store.states["FOUR"].rulebook)
        working = getattr(formula, method)

        def failing(self, *arguments):
            return {}["bug"] if self.rulebook.id == "FOUR" else working(self, *arguments)

        monkeypatch.setattr(formula, method, failing)
        deliver(path, 4, **everyone(105))
        trading_day(service, 4, **everyone(105))
        await closes_at(service, "1050.00", index="OTHER")
        await until(lambda: any("KeyError('bug')" in each.message for each in service.health.alerts()))
        service.clock.set(berlin(5, "12:00"))
        await until(lambda: opening_day(service, "OTHER") == 5 and not service.scheduler.busy)
        trade(service, E=106)
        assert shown(service, "OTHER", level=1060)


async def test_a_deleted_rulebook_raises_an_alert_until_it_is_back_or_a_week_has_passed(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        (path / "indices/other.toml").unlink()
        await alert(service, "rulebook", "OTHER has no rulebook any more")
        write(path, {"indices/other.toml": OTHER})
        await until(lambda: not alerts(service, "rulebook"))
    (path / "indices/other.toml").unlink()
    async with serving(path, NOON) as service:
        await alert(service, "rulebook", "this alert ends after 2024-06-11")
        service.clock.set(berlin(12, "12:00"))
        await until(lambda: not alerts(service, "rulebook"))


async def test_a_decision_takes_effect_and_ticks_go_on_while_the_record_is_locked(tmp_path):
    async with serving(desk(tmp_path), NOON) as service:
        record = service.index_store.record
        with closing(sqlite3.connect(record.path, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            deciding = asyncio.create_task(
                service.event_log.decide(Decision(0, "disrupt", "OTHER", "me", "halt"))
            )
            await until(lambda: service.processor.disruptions)
            trade(service, A=104)
            assert shown(service, "FOUR", level=1010) and not deciding.done()
            other.execute("ROLLBACK")
        await deciding
        assert [(each.action, each.operator) for each in record.decisions()] == [("disrupt", "me")]


async def test_a_decision_that_a_crash_kept_from_the_record_is_recorded_at_the_next_start(
    tmp_path, monkeypatch
):
    path, release = desk(tmp_path), threading.Event()
    async with serving(path, NOON) as service:
        monkeypatch.setattr(service.index_store.record, "add_decision", lambda _: release.wait(30))
        deciding = asyncio.create_task(
            service.event_log.decide(Decision(0, "disrupt", "OTHER", "me", "halt"))
        )
        pending = await until(lambda: service.processor.disruptions and list(path.glob("state/*.pending")))
        left_by_the_crash = pending[0].read_bytes()
        release.set()
        await deciding
    pending[0].write_bytes(left_by_the_crash)
    async with serving(path, NOON) as service:
        assert [each.reason for each in service.index_store.record.decisions()] == ["halt"]
        assert [each.index for each in service.processor.disruptions] == ["OTHER"]


async def test_a_composition_on_a_coming_saturday_stops_its_index_only_after_that_friday(tmp_path):
    path = desk(tmp_path, {"data/compositions/next.csv": "date,index,id,weight\n2024-06-08,FOUR,A,1\n"})
    for day in (4, 5, 6, 7):
        deliver(path, day, **everyone(100 + day))
    async with serving(path, berlin(7, "19:00")) as service:
        assert "which is no day of the calendar weekdays" in await alert(service, "tables")
        assert recorded(service, "FOUR")[-1] == "1070.00"
        assert "next.csv:2" in await alert(service, "index", "FOUR waits")


@pytest.mark.parametrize(
    ("name", "text", "nearest"),
    [
        ("data/compositions/next.csv", "date,index,id,weight\n2024-06-04,FOUr,A,1\n", "'FOUR'"),
        ("data/actions.csv", f"{ACTIONS}2024-06-05,AA,split,2,1\n", "'A'"),
        ("data/actions.csv", "date,id,type,amount,index\n2024-06-04,A,special_dividend,5,FOUr\n", "'FOUR'"),
    ],
)
async def test_a_misspelt_id_is_an_alert(tmp_path, name, text, nearest):
    async with serving(desk(tmp_path, {name: text}), NOON) as service:
        assert f"Did you mean {nearest}?" in await alert(service, "tables", f"{name}:2")


@pytest.mark.parametrize("command", ["history", "check"])
def test_an_old_row_with_a_misspelt_index_is_named_with_its_line(tmp_path, command):
    retired = "date,index,id,shares\n" + "".join(f"2022-01-03,AA{n},A,1\n" for n in range(30))
    misspelt = "date,index,id,shares\n2023-01-02,FOUr,A,1\n"
    path = desk(tmp_path, {"data/compositions/all.csv": retired, "data/compositions/old.csv": misspelt})
    done = tickdex(command, path)
    assert re.search(r"old.csv:2: .*'FOUr'.*Did you mean 'FOUR'", done.stdout + done.stderr)


async def test_a_rulebook_that_is_deleted_while_another_is_unreadable_is_named(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        write(path, {"indices/draft.toml": "id ="})
        (path / "indices/other.toml").unlink()
        await alert(service, "rulebook", "the rules of OTHER")


async def test_a_system_clock_that_stands_still_or_falls_behind_is_an_alert(tmp_path):
    async with serving(desk(tmp_path), NOON) as service:
        now, elapsed = [service.processor.now], [0]
        system = SimpleNamespace(is_real=True, now=lambda: now[0])
        service.clock_watch = ClockWatch(system, lambda: service.processor.now, lambda: elapsed[0])

        def after(seconds, clock_moves):
            elapsed[0] += seconds
            now[0] += clock_moves * 10**9
            return " ".join(alerts(service, "clock"))

        assert after(4, 0) == ""
        assert "stands still at 2024-06-04T10:00:00.000Z" in after(2, 0)
        assert after(1, 1) == ""
        assert "is behind 2024-06-04T10:00:00.000Z" in after(1, -3600)
        assert after(1, 3600) == ""
