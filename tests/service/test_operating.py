"""Statuses, operators' decisions, restatement and backup."""

import asyncio
import csv
from datetime import date

import pytest

from tests.support.common import tickdex, write
from tests.support.example import (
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
from tests.support.service import Client, serving, until
from tickdex.engine.errors import InputError
from tickdex.service.closing.requests import CloseRequest
from tickdex.service.closing.restatement import RestateRequest
from tickdex.store.models import Decision

pytestmark = pytest.mark.slow

WHO = ("--by", "night desk", "--reason", "=checked")


async def command(*arguments, **options):
    return await asyncio.to_thread(tickdex, *arguments, **options)


def rows(text, *columns):
    return [tuple(map(row.get, columns)) for row in csv.DictReader(text.splitlines())]


async def test_silence_makes_an_index_stale_and_a_tick_ends_that(tmp_path):
    async with serving(example(tmp_path), berlin(4, "07:00")) as service:
        service.clock.set(berlin(4, "09:00:59"))
        await until(lambda: shown(service, status="partial"))
        service.clock.set(berlin(4, "09:01:00"))
        await until(lambda: shown(service, status="stale", level=99.9))
        trade(service, C=1)  # in no index
        assert shown(service, status="stale") and shown(service, "LESS", status="stale")
        assert [alert[:13] for alert in alerts(service, "stale")] == ["PAIR is stale", "LESS is stale"]
        trade(service, B=40)
        assert shown(service, status="partial") and shown(service, "LESS", status="partial")
        assert not alerts(service, "stale")


async def test_decisions_are_carried_out_recorded_and_replayed(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=6000, B=0.4)
        assert shown(service, status="held", level=99.9)
        assert shown(service, "LESS", status="held")
        assert (
            "no tick of C is held. Held are: A, B."
            in (await command("accept", path, "C", *WHO, expect=2)).stderr
        )
        await command("reject", path, "ALPHA", *WHO)
        await command("accept", path, "B", *WHO)
        assert shown(service, status="partial", level=60.34)
        await command("override", path, "B", "41", *WHO)
        assert shown(service, level=100.9)
        await command("disrupt", path, "--index", "PAIR", *WHO)
        trade(service, A=70)
        assert shown(service, status="disrupted", level=100.9)

    async with serving(path, berlin(4, "13:00")) as service:
        assert shown(service, "LESS", status="disrupted", level=1008)
        await command("resume", path, *WHO)
        assert shown(service, level=110.89, low=60.34)

    decisions = rows(tickdex("decisions", path).stdout, "action", "subject", "operator", "reason")
    assert [row[:2] for row in decisions] == [
        ("reject", "ALPHA"),
        ("accept", "B"),
        ("override", "B"),
        ("disrupt", "PAIR"),
        ("resume", ""),
    ]
    assert decisions[0][2:] == ("night desk", "'=checked")
    journalled = rows(tickdex("ticks", path, "--date", "2024-06-04", "--irregular").stdout, "id", "verdict")
    assert journalled == [
        ("A", "held_for_operator"),
        ("B", "held_for_operator"),
        ("A", "dismissed"),
        ("B", "approved"),
        ("B", "override"),
    ]
    replayed = tickdex("replay", path, path / "state/journal/2024-06-04.ticks", "--index", "PAIR").stdout
    assert rows(replayed, "level") == [("99.90",), ("60.34",), ("100.90",), ("110.89",)]


async def test_no_close_while_a_disruption_lasts(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2024-06-04", A=70, B=40)
    async with serving(path, berlin(4, "12:00")) as service:
        with pytest.raises(InputError, match="needs an operator's name and a reason"):
            await service.event_log.decide(Decision(0, "disrupt", "", "desk", " "))
        await service.event_log.decide(Decision(0, "disrupt", "", "desk", "outage"))
        service.clock.set(berlin(4, "20:00"))
        assert "a market disruption is declared" in (await until(lambda: alerts(service, "close_overdue")))[0]
        await service.event_log.decide(Decision(0, "resume", "", "desk", "over"))
        await until(lambda: recorded(service) == ["100.00", "109.89"])


async def test_restating_stores_revisions_publishes_them_and_goes_on_from_them(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2024-06-04", A=30, B=40)
    add_closes(path, "2024-06-05", A=33, B=40)
    async with serving(path, berlin(6, "12:00")) as service:
        trade(service, A=35)
        write(path, {"data/actions.csv": "date,id,type,new,old\n2024-06-04,A,split,2,1\n"})
        await service.leadership.close(CloseRequest())
        assert recorded(service) == ["100.00", "69.93", "72.85"]  # nothing but a restatement changes these
        expected = [
            ("2024-06-04", "LESS", "698.30", "998.00"),
            ("2024-06-04", "PAIR", "69.93", "99.90"),
            ("2024-06-05", "LESS", "726.46", "1055.84"),  # 998 × 105.79/99.90 − 1
            ("2024-06-05", "PAIR", "72.85", "105.79"),
        ]
        with Client(service.broker.address.port) as client:
            for flags, revisions in ((["--dry-run"], 3), ([], 5)):
                shown_changes = (await command("restate", path, *WHO, *flags)).stdout
                assert rows(shown_changes, "date", "index", "old", "new") == expected
                assert len(service.index_store.record.revisions("PAIR")) == revisions
            await until(
                lambda: client.last("PAIR", "close", date="2024-06-05", revision=2, reason="=checked")
            )
            assert [close["level"] for close in client.on("PAIR", "close")][-2:] == [99.9, 105.79]
        assert shown(service, level=109.67, previous_close=105.79, open=105.68)  # 110 and 106, × 0.999³
        assert await service.leadership.restate(RestateRequest("again")) == []
    kept = rows(
        tickdex("levels", path, "--index", "PAIR", "--revisions").stdout, "level", "revision", "operator"
    )
    assert kept[1:3] == [("69.93", "1", ""), ("99.90", "2", "night desk")]


async def test_a_day_closed_on_last_trades_reproduces_until_its_official_closes_come(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=70, B=41)
        service.clock.set(berlin(4, "20:00"))
        await until(lambda: opening_day(service) == 5)
        assert await service.leadership.restate(RestateRequest("nothing")) == []
        add_closes(path, "2024-06-04", A=71)
        changes = await service.leadership.restate(RestateRequest("late close", since=date(2024, 6, 4)))
        assert [(change.index, str(change.new)) for change in changes] == [
            ("LESS", "1117.90"),
            ("PAIR", "111.89"),
        ]
        assert shown(service, level=111.89, status="closed")


async def test_restating_withdraws_a_holiday_and_follows_a_new_start_level(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2024-06-04", A=60, B=40)
    add_closes(path, "2024-06-05", A=60, B=40)
    async with serving(path, berlin(5, "20:00")) as service:
        write(
            path,
            {
                "data/calendars.csv": "calendar,date\nweekdays,2024-06-04\n",
                "indices/pair.toml": PAIR.replace("100", "200"),
            },
        )
        with pytest.raises(InputError, match="Restate without --from"):
            await service.leadership.restate(RestateRequest("rebased", since=date(2024, 6, 5)))
        await service.leadership.restate(RestateRequest("rebased"))
        assert (recorded(service), recorded(service, "LESS")) == (["200.00", "199.60"], ["1000.00", "996.00"])
        assert [each.level is None for each in service.index_store.record.revisions("PAIR")] == [
            0,
            0,
            0,
            1,
            0,
            0,
        ]


async def test_a_backup_of_a_running_workspace_runs_on_from_there(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=70)
        trade(service, A=65)
        await command("backup", path, tmp_path / "copy")
        assert "exists already" in (await command("backup", path, tmp_path / "copy", expect=2)).stderr
    async with serving(tmp_path / "copy", berlin(4, "12:00")) as service:
        assert shown(service, level=104.9, high=109.89)
        assert service.level_cache.chart("PAIR")[-1][1] == 104.9


async def test_old_journal_files_are_deleted(tmp_path):
    path = example(tmp_path, {"tickdex.toml": "[journal]\nretention_days = 7"})
    write(path, {"state/journal/2024-05-27.ticks": "", "state/journal/2024-05-28.ticks": ""})
    async with serving(path, berlin(4, "12:00")):
        assert [file.name for file in (path / "state/journal").iterdir()] == ["2024-05-28.ticks"]
