"""Tables that no longer give what the record has."""

import asyncio
import shlex
import threading

import pytest

from tests.service.closing.fixtures import (
    FOUR,
    IN_DOLLARS,
    TUESDAY,
    alert,
    closes_at,
    deliver,
    desk,
    everyone,
    fix,
    trading_day,
)
from tests.support.common import tickdex, write
from tests.support.example import alerts, berlin, recorded, shown, trade
from tests.support.service import serving, until
from tickdex.service.closing import commands
from tickdex.service.closing.restatement import RestateRequest

pytestmark = pytest.mark.slow

NOON = berlin(4, "12:00")
SPLIT = {"data/actions.csv": "date,id,type,new,old\n2024-06-04,A,split,2,1\n"}


async def checked(service):
    """Waits until the files have been read, and every day that they touch has been compared."""
    reloader, scheduler = service.index_store.reloader, service.scheduler
    await until(
        lambda: (
            not (reloader.tables_changed() or reloader.rulebooks_changed() or scheduler.busy)
            and scheduler.record_watch.is_idle
        )
    )


async def run_its_command(message):
    arguments = shlex.split(message[message.index("tickdex restate") :])[1:]
    return (await asyncio.to_thread(tickdex, *arguments)).stdout


async def test_a_split_that_is_added_a_day_late(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(100, A=50))
        trading_day(service, 4, **everyone(100, A=50))
        await closes_at(service, "875.00")
        service.clock.set(berlin(5, "12:00"))
        write(path, SPLIT)
        message = await alert(service, "out_of_step")
        assert "2024-06-04 is recorded at 875.00, and the tables give 1000.00" in message
        assert "actions.csv:2: the split of A" in message and "--from 2024-06-04" in message
        assert message in (await asyncio.to_thread(tickdex, "check", path)).stdout
        assert len(alerts(service, "out_of_step")) == 1  # none for OTHER

        assert "2024-06-04,FOUR,875.00,1000.00,125.00,2" in await run_its_command(message)
        await until(lambda: not alerts(service, "out_of_step") and not alerts(service, "close_doubtful"))
        trade(service, A=51)
        assert shown(service, "FOUR", level=1005)
        (official,) = service.index_store.record.closes("FOUR", TUESDAY)
        assert (official.open, official.high, official.low) == (1000, 1000, 1000)  # the low was 875
        members = path / "state/eod/2024-06-04/FOUR-closing.csv"
        await until(lambda: ",1000.00," in members.read_text() and ",875.00," not in members.read_text())
    assert "no longer agree" not in tickdex("check", path).stdout


@pytest.mark.parametrize("running", [True, False], ids=["while it runs", "while it is stopped"])
@pytest.mark.parametrize(
    ("change", "evidence"),
    [
        (
            lambda path: deliver(path, 4, **everyone(100, B=104, D=125)),
            "the tables give 1010.00 (WS/data/prices/2024-06-04.csv:3: the close of B is 104, not 100)",
        ),
        (
            lambda path: fix(path, 4, 1.0),
            "the tables give 1062.50 (WS/data/fx/2024-06-04.csv:2: the fixing of EURUSD)",
        ),
        (
            lambda path: write(
                path, {"data/compositions/late.csv": "date,index,id,weight\n2024-06-04,FOUR,A,1\n"}
            ),
            "is recorded at 1010.00, and the tables give 1040.00 (WS/data/compositions/late.csv:2: the",
        ),
        (
            lambda path: write(path, {"data/calendars.csv": "calendar,date\nweekdays,2024-06-04\n"}),
            "2024-06-04",
        ),
    ],
    ids=["close", "fixing", "composition", "holiday"],
)
async def test_what_changes_under_recorded_days(tmp_path, change, evidence, running):
    path = desk(tmp_path, IN_DOLLARS)
    for day, price in ((4, 100), (5, 104)):
        deliver(path, day, **everyone(100, A=price, D=125))
        fix(path, day, 1.25)
    async with serving(path, berlin(6, "08:00")) as service:
        await checked(service)
        assert not alerts(service, "out_of_step")
        if running:
            change(path)
            await alert(service, "out_of_step", "FOUR")
    if not running:
        change(path)
    async with serving(path, berlin(6, "08:00")) as service:
        await checked(service)
        message = await alert(service, "out_of_step", "FOUR")
        assert evidence.replace("WS", str(path)) in message
        await run_its_command(message)
        await until(lambda: not alerts(service, "out_of_step"))
    assert tickdex("levels", path).stdout == tickdex("history", path).stdout


def with_members(names):
    members = ", ".join(f'{{ id = "{name}", weight = {1 / len(names)} }}' for name in names)
    return {"indices/four.toml": FOUR.replace("[rounding]", f"members = [{members}]\n[rounding]")}


D_IN_DOLLARS = {"data/instruments.csv": IN_DOLLARS["data/instruments.csv"]}
D_UNREADABLE = {name: text.replace("D,USD", "D,US") for name, text in D_IN_DOLLARS.items()}
BY_RULEBOOK = with_members("ABCD") | {"data/compositions.csv": "date,index,id,weight\n2024-06-03,OTHER,E,1\n"}


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize(
    ("files", "first"),
    [({}, {}), ({}, D_UNREADABLE), (BY_RULEBOOK, with_members("A"))],
    ids=["at once", "after a typing mistake", "after it has left the rulebook"],
)
async def test_a_corrected_currency_of_a_former_member(tmp_path, files, first, restarts):
    path = desk(
        tmp_path, files | {"data/compositions/next.csv": "date,index,id,weight\n2024-06-04,FOUR,A,1\n"}
    )
    for day, rate in ((3, 1.0), (4, 1.25), (5, 1.25)):
        deliver(path, day, **everyone(100))
        fix(path, day, rate)

    async def correct(service):
        write(path, D_IN_DOLLARS)
        assert "--from 2024-06-03" in await alert(service, "out_of_step", "FOUR")

    async with serving(path, berlin(6, "08:00")) as service:
        await checked(service)
        write(path, first)
        await checked(service)
        assert not alerts(service, "out_of_step")
        if not restarts:
            await correct(service)
    if restarts:
        async with serving(path, berlin(6, "08:00")) as service:
            await correct(service)


async def test_a_day_that_changes_while_a_members_row_is_unreadable_is_judged_later(tmp_path):
    path = desk(tmp_path, IN_DOLLARS)
    deliver(path, 4, **everyone(100, D=125))
    fix(path, 4, 1.25)
    async with serving(path, berlin(5, "08:00")) as service:
        await checked(service)
        write(path, D_UNREADABLE)
        await checked(service)
        deliver(path, 4, **everyone(100, B=104, D=125))
        await checked(service)
        assert not alerts(service, "out_of_step")
        write(path, D_IN_DOLLARS)
        # B is a quarter of the index, and 4% up.
        assert "at 1000.00, and the tables give 1010.00" in await alert(service, "out_of_step", "FOUR")


async def test_official_closes_after_a_fallback(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        trading_day(service, 4, **everyone(105))
        service.clock.set(berlin(4, "18:31"))
        await closes_at(service, "1050.00")
        await checked(service)
        assert alerts(service, "fallback") and not alerts(service, "out_of_step")
        deliver(path, 4, **everyone(106))
        message = await alert(service, "out_of_step", "FOUR")
        assert "the close of A is 106, not its last trade of 105" in message
        await run_its_command(message)
        await until(lambda: not alerts(service, "out_of_step") and not alerts(service, "fallback"))
        assert recorded(service, "FOUR") == ["1000.00", "1060.00"]


async def test_it_ends_when_the_tables_are_put_back(tmp_path):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101))
    async with serving(path, berlin(5, "08:00")) as service:
        deliver(path, 4, **everyone(101, A=102))
        await alert(service, "out_of_step")
        deliver(path, 4, **everyone(101))
        await until(lambda: not alerts(service, "out_of_step"))


@pytest.mark.parametrize(
    "change",
    [
        lambda path: (path / "data/prices/2024-06-04.csv").unlink(),  # archived
        lambda path: write(
            path, {"indices/four.toml": FOUR.replace("[rounding]", "[fee]\nrate = 0.1\n[rounding]")}
        ),
        lambda path: write(path, {"data/prices/more.csv": "date,id,close\n2024-06-04,Z,1\n"}),
        lambda path: deliver(path, 4, **everyone(101, A="junk")),
    ],
    ids=["old prices removed", "new rules", "another share", "an unreadable row"],
)
async def test_what_is_no_disagreement(tmp_path, change):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101))
    deliver(path, 5, **everyone(102))
    async with serving(path, berlin(6, "08:00")) as service:
        change(path)
        await checked(service)
        assert not alerts(service, "out_of_step")


async def test_closes_that_arrive_during_a_restatement_count_for_the_next_close(tmp_path, monkeypatch):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101))
    async with serving(path, berlin(5, "12:00")) as service:
        trading_day(service, 5, **everyone(103))
        deliver(path, 4, **everyone(102))
        started, go_on, calculate = threading.Event(), threading.Event(), commands.Restatement

        def slow(*arguments):
            started.set()
            go_on.wait(30)
            return calculate(*arguments)

        monkeypatch.setattr(commands, "Restatement", slow)
        restating = asyncio.create_task(service.leadership.restate(RestateRequest("a correction")))
        await until(started.is_set)
        deliver(path, 5, **everyone(104))
        service.clock.set(berlin(5, "18:31"))
        go_on.set()
        await restating
        await closes_at(service, "1020.00", "1040.00")


async def test_one_index_can_be_restated_alone(tmp_path):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101))
    async with serving(path, berlin(5, "08:00")) as service:
        deliver(path, 4, **everyone(102))
        await service.leadership.restate(RestateRequest("a correction", index="OTHER"))
        assert (recorded(service, "FOUR")[1], recorded(service, "OTHER")[1]) == ("1010.00", "1020.00")


def test_check_compares_the_record_although_another_row_is_bad(tmp_path):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101))
    tickdex("close", path, "--date", TUESDAY)
    deliver(path, 4, **everyone(101, A=105, Z="junk"))
    assert "is recorded at 1010.00, and the tables give 1020.00" in tickdex("check", path, expect=2).stdout
