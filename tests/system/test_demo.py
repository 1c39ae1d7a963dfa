"""`tickdex demo`: the shipped indices, from raw made-up data, day after day."""

import asyncio
import json
import logging
import shutil
import signal
from datetime import date

import pytest

from tests.support.common import free_port, write
from tests.support.service import PATIENCE, Client, Process, until, wait_for
from tickdex.engine.errors import InputError
from tickdex.engine.history import closes
from tickdex.engine.times import local_date
from tickdex.service import demo
from tickdex.service.launch import build_service, open_index_store
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.validation import check

SHIPPED = {"HAPPYNY", "SOEBCAR", "DAEDI", "SOLHDLV", "SOLHDLVT", "SOLEUHYC", "SOLEUHYCPR"}
EVERY = SHIPPED | {"TOY_LEVERAGED", "TOY_TARGET", "TOY_BLEND"}
CHRISTMAS = date(2024, 12, 25)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    path = tmp_path_factory.mktemp("demo")
    return path, demo.prepare(path, CHRISTMAS, None)


def test_it_starts_on_the_last_full_day_and_checks_clean(prepared, caplog):
    path, plan = prepared
    assert plan.first_day == date(2024, 12, 23)
    workspace, *findings = check(path, lambda done, total: None)
    assert (workspace.rulebooks.keys(), findings) == (EVERY, [[], [], []])
    assert not caplog.records


def test_the_indices_select_from_raw_data(prepared):
    workspace, held = WorkspaceData.open(prepared[0]), {name: set() for name in EVERY}
    market = workspace.market
    for day in closes(workspace.rulebooks, market):
        held[day.index].add(frozenset(day.formula.members(day.close.position)))
    assert not market.compositions
    assert all(len(held[name]) > 1 for name in SHIPPED - {"HAPPYNY", "SOEBCAR"})
    assert {len(members) for members in held["SOLHDLV"]} == {40}
    assert "GBp" in {market.instruments[name].currency for members in held["DAEDI"] for name in members}
    assert {action.type for action in market.actions.all} == {"dividend", "split"}


async def run_until(path, day, speed):
    """Until every index is past `day`. Gives the statuses that were published."""
    plan = demo.prepare(path, date(2030, 1, 1), None)
    with open_index_store(
        path, {"http": "127.0.0.1:0", "mqtt": f"127.0.0.1:{(port := free_port())}"}
    ) as index_store:
        clock = demo.DemoClock(path, plan, speed)
        service, began = build_service(index_store, clock), local_date(clock.now(), "UTC")
        async with service.running():
            director = asyncio.create_task(demo.run_demo(service, clock, plan))
            with await asyncio.to_thread(Client, port) as client:
                states = lambda: index_store.states.values()  # noqa: E731
                await until(lambda: director.done() or all(a.close.day >= day for a in states()), 200)
            assert director.cancel() and not list(service.health.alerts())
            assert (
                not any(service.health.report().rejected.values())
                and not service.scheduler.closes_on_fallbacks
            )
        recorded = {(c.index, c.day): c.level for name in EVERY for c in index_store.record.closes(name)}
    return began, {level["status"] for name in EVERY for level in client.on(name)}, recorded


async def test_it_crosses_the_holidays_and_a_restart_and_agrees_with_history(prepared, tmp_path, caplog):
    path = shutil.copytree(prepared[0], tmp_path / "kept")
    _, statuses, _ = await run_until(path, date(2024, 12, 27), 200_000)
    resumed, more, recorded = await run_until(path, date(2025, 1, 2), 1_000_000)
    assert date(2024, 12, 27) <= resumed <= date(2024, 12, 31)
    assert {"firm", "closed"} <= statuses | more <= {"firm", "partial", "closed"}
    assert not [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    workspace, last = WorkspaceData.open(path), date(2025, 1, 2)
    history = {
        (day.index, day.close.day): day.close.level for day in closes(workspace.rulebooks, workspace.market)
    }
    assert {k: v for k, v in history.items() if k[1] <= last} == {
        k: v for k, v in recorded.items() if k[1] <= last
    }
    assert ("DAEDI", CHRISTMAS) in recorded and ("HAPPYNY", CHRISTMAS) not in recorded
    assert "SIMBOND202502" in workspace.market.bonds


def test_it_keeps_out_of_other_folders(prepared, tmp_path):
    with pytest.raises(InputError, match="not empty"):
        demo.prepare(write(tmp_path, {"data/prices.csv": "mine"}), CHRISTMAS, None)
    assert [path.name for path in tmp_path.rglob("*")] == ["data", "prices.csv"]
    with pytest.raises(InputError, match="has the seed 1"):
        demo.prepare(prepared[0], CHRISTMAS, 2)


def test_the_command_moves_at_once_says_simulated_and_cleans_up(tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    with Process(temporary, command="demo", env={"TMPDIR": str(temporary)}) as running:
        with Client(running.mqtt_port) as client:
            for name in EVERY - {"SOLEUHYC", "SOLEUHYCPR"}:
                wait_for(lambda name=name: len({level["level"] for level in client.on(name)}) > 2)
        assert all(
            json.loads(m.payload)["simulated"]
            for m in client.messages
            if m.topic.endswith(("level", "close"))
        )
        assert running.snapshot().keys() == EVERY and any(temporary.iterdir())
        running.process.send_signal(signal.SIGTERM)
        assert running.process.wait(PATIENCE) == 0
    log = running.log.read_text()
    assert "SIMULATED" in log and "warning" not in log and "error" not in log
    assert not any(temporary.iterdir())
