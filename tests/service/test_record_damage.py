"""A service publishes nothing from a record that is damaged or lost, and goes on from a backup."""

import asyncio
import shutil
import urllib.error
from contextlib import closing

import pytest

from tests.store.fixtures import change_bytes, file_of, tamper
from tests.support.common import free_port, tickdex
from tests.support.example import add_closes, alerts, berlin, example, recorded, shown, trade
from tests.support.service import Client, Process, fetch, serving, until, wait_for
from tickdex.engine.errors import InputError
from tickdex.store.record import Record

pytestmark = pytest.mark.slow


@pytest.fixture
async def path(tmp_path):
    """Tuesday has closed at (62 + 41) × 0.999 = 102.90, and is backed up."""
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=62, B=41)
        add_closes(path, "2024-06-04", A=62, B=41)
        service.clock.set(berlin(5, "08:00"))
        await until(lambda: recorded(service) == ["100.00", "102.90"] and len(recorded(service, "LESS")) == 2)
    await asyncio.to_thread(tickdex, "backup", path, tmp_path / "backup")
    return path


def run(path):
    ports = ("--http", "127.0.0.1:0", "--mqtt", f"127.0.0.1:{free_port()}")
    return tickdex("run", path, *ports, "--clock", berlin(5, "12:00"), expect=2).stderr


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: file_of(path).write_bytes(b""), "the record is empty"),
        (lambda path: file_of(path).unlink(), "the record is missing"),
        (lambda path: change_bytes(path, b"102.90", b"102.99"), "PAIR on 2024-06-04, revision 1, does not"),
        (lambda path: tamper(path, "DELETE FROM closes WHERE level = '102.90'"), "revision 1, is missing"),
    ],
)
async def test_it_is_refused_until_the_backup_is_restored(path, tmp_path, damage, cause):
    Record.of(path).close()  # moves the write-ahead log into the file
    damage(path)
    for said in (run(path), tickdex("levels", path, expect=2).stderr):
        assert all(part in said for part in (str(file_of(path)), cause, "tickdex backup", "in a cluster"))
    assert cause in tickdex("backup", path, tmp_path / "second", expect=2).stderr
    (path / "state").rename(path / "aside")
    shutil.copytree(tmp_path / "backup/state", path / "state")
    async with serving(path, berlin(5, "12:00")) as service:
        assert shown(service, previous_close=102.9)


async def test_it_starts_afresh_on_purpose_without_its_state_folder(path):
    file_of(path).unlink()
    (path / "state").rename(path / "aside")
    async with serving(path, berlin(5, "12:00")) as service:
        assert recorded(service) == ["100.00", "102.90"]


async def test_a_digit_that_changes_under_a_running_service_is_not_listed(path):
    port = free_port()
    async with serving(path, berlin(5, "12:00"), http=f"127.0.0.1:{port}") as service:
        tamper(path, "UPDATE closes SET level = '100.09' WHERE index_id = 'PAIR' AND day = '2024-06-03'")
        with pytest.raises(urllib.error.HTTPError) as refused:
            await asyncio.to_thread(fetch, f"http://127.0.0.1:{port}/api/indices/PAIR/closes")
        with closing(refused.value):
            assert "PAIR on 2024-06-03, revision 1, does not match" in refused.value.read().decode()
        with pytest.raises(InputError):
            recorded(service)
        assert recorded(service, "LESS") == ["1000.00", "1028.00"]  # 1000 × 1.029 − 1


async def test_damage_that_a_comparison_with_the_tables_finds_is_an_alert_and_the_ticks_go_on(path):
    async with serving(path, berlin(5, "12:00")) as service:
        tamper(path, "UPDATE closes SET level = '100.09' WHERE index_id = 'PAIR' AND day = '2024-06-03'")
        add_closes(path, "2024-06-04", C=10)
        assert "the record is damaged" in (await until(lambda: alerts(service, "record")))[0]
        trade(service, A=63, B=41)
        assert shown(service, level=103.79)  # 104 × 0.999²


def test_a_damaged_close_in_the_outbox_is_not_published(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2024-06-04", A=62, B=41)
    for day in ("2024-06-03", "2024-06-04"):
        tickdex("close", path, "--date", day)
    tamper(path, "UPDATE closes SET level = '100.09' WHERE index_id = 'PAIR' AND day = '2024-06-03'")
    assert "PAIR on 2024-06-03, revision 1, does not match" in run(path)


def test_seq_rises_after_a_backup_is_restored(tmp_path):
    path, backup = example(tmp_path), tmp_path / "backup"

    def published(workspace, time, price):
        with Process(workspace, "--clock", berlin(4, time)) as service, Client(service.mqtt_port) as client:
            client.send([{"time": berlin(4, time), "id": "A", "price": price}])
            wait_for(lambda: client.last("PAIR", level=round((price + 40) * 0.999, 2)))
            if not backup.exists():
                tickdex("backup", workspace, backup)
            return [message["seq"] for message in client.on("PAIR")]

    original = published(path, "12:00", 61) + published(path, "12:10", 62) + published(path, "12:20", 63)
    assert min(published(backup, "12:30", 64)) > max(original)
