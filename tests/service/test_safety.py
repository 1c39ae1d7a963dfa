"""Who may do what, and what must not take the service down or into the record."""

import asyncio
import json
import stat
from datetime import date

import aiomqtt
import pytest

from tests.support.common import tickdex, write
from tests.support.example import add_closes, alerts, berlin, example, recorded, shown, trade
from tests.support.service import Client, serving, until
from tickdex.engine.errors import InputError
from tickdex.service.closing.requests import Approval
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.workspace.settings import read_settings
from tickdex.store.models import Decision

pytestmark = pytest.mark.slow

FORGED = ("tickdex/index/PAIR/level", "tickdex/index/PAIR/close", "tickdex/status")
PASSWORDS = {"feeder": "one", "subscriber": "two"}


def tick(price):
    return json.dumps({"time": berlin(4, "12:00"), "id": "A", "price": price})


@pytest.mark.parametrize("logins", [False, True])
async def test_only_the_engine_publishes_levels_and_only_feeders_ticks(tmp_path, monkeypatch, logins):
    for name in PASSWORDS if logins else ():
        monkeypatch.setenv(f"TICKDEX_MQTT_{name.upper()}_PASSWORD", PASSWORDS[name])
    async with serving(example(tmp_path), berlin(4, "12:00")) as service:

        def client(name):
            return aiomqtt.Client(
                *service.broker.address, **({"username": name, "password": PASSWORDS[name]} if logins else {})
            )

        async with client("subscriber") as subscriber, client("feeder") as feeder:
            await subscriber.subscribe([("tickdex/index/#", 1), ("tickdex/status", 1)])
            for sender, topic, qos in (
                (s, t, q) for s in (subscriber, feeder) for t in FORGED for q in (0, 1)
            ):
                await sender.publish(topic, "forged", qos, retain=True)
            if logins:
                await subscriber.publish("tickdex/ticks", tick(70), 1)
                assert (await feeder.subscribe("tickdex/index/#"))[0].is_failure
            await feeder.publish("tickdex/ticks", tick(61), 1)
            async with client("subscriber") as latecomer:
                await latecomer.subscribe("tickdex/index/+/close")
                assert b"forged" not in (await anext(latecomer.messages)).payload
            while b'"level":100.9,' not in (payload := (await anext(subscriber.messages)).payload):
                assert payload != b"forged"
        assert service.processor.accepted == 1
        for login in [
            {"username": "engine"},
            *([{}, {"username": "feeder", "password": "two"}] if logins else []),
        ]:
            with pytest.raises(aiomqtt.MqttError, match="uthorized"):
                async with aiomqtt.Client(*service.broker.address, **login):
                    pass
        assert stat.S_IMODE((tmp_path / "ws/state/service.json").stat().st_mode) == 0o600


def test_the_broker_does_not_listen_beyond_loopback_without_credentials(tmp_path):
    assert "without credentials" in tickdex("run", example(tmp_path), "--mqtt", "0.0.0.0:1", expect=2).stderr


@pytest.mark.parametrize(
    "text",
    [
        '[broker]\npassword = "s3cret"',
        '[http]\ntoken = "s3cret"',
        '[broker]\nurl = "mqtt://me:s3cret@localhost"',
    ],
)
def test_a_secret_in_the_settings_file_is_refused_and_not_repeated(tmp_path, text):
    with pytest.raises(InputError, match=r"tickdex\.toml:2: a secret does not belong") as refusal:
        read_settings(write(tmp_path, {"tickdex.toml": text}))
    assert "s3cret" not in str(refusal.value)


async def test_an_absurd_level_is_not_recorded_and_the_service_lives(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        for _ in range(2):
            trade(service, A=1e300)
        service.clock.set(berlin(4, "20:00"))
        await until(lambda: alerts(service, "close_overdue"))
        add_closes(path, "2024-06-04", A=1e18, B=40)
        await until(lambda: alerts(service, "close_held"))
        refused = await service.leadership.close(Approval(date(2024, 6, 4), "PAIR", False, "me", "a mistake"))
        assert "more than the 15 digits" in refused.unclosed[0].reason
        prices = path / "data/prices.csv"
        write(path, {"data/prices.csv": prices.read_text().replace("1e+18", "61")})
        await service.leadership.close(
            Approval(date(2024, 6, 4), "PAIR", False, "me", "the trades are wrong")
        )
        assert recorded(service) == ["100.00", "100.90"]


async def test_a_close_that_is_still_being_written_is_not_taken(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "18:01")) as service:
        with (path / "data/prices.csv").open("a") as file:
            print("2024-06-04,B,40\n2024-06-04,A,6", end="", file=file, flush=True)
            await until(lambda: service.scheduler.busy)
            print("1", file=file)
        assert await until(lambda: recorded(service)[1:]) == ["100.90"]


async def test_one_stray_date_does_not_end_the_wait_for_official_closes(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2042-06-04", A=60)
    async with serving(path, berlin(4, "18:01")) as service:
        assert "it falls back at" in service.scheduler.pending["PAIR"].reason


async def test_a_corrected_close_leaves_no_trace_in_the_days_low(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2024-06-04", A=6, B=40)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=61)
        service.clock.set(berlin(4, "18:01"))
        await service.leadership.close(Approval(date(2024, 6, 4), "PAIR", operator="me", reason="a mistake"))
        assert shown(service, level=45.95, low=45.95)
        write(path, {"data/prices.csv": (path / "data/prices.csv").read_text().replace("A,6\n", "A,62\n")})
        await service.leadership.restate(RestateRequest("typo"))
        assert shown(service, level=101.9, low=99.9, high=101.9)


async def test_a_restart_with_a_file_feed_does_not_undo_a_decision(tmp_path):
    rows = [("11:00", "A", 70), ("11:00", "A", 61), ("11:30", "B", 20), ("12:30", "A", 62)]
    ticks = "time,id,price\n" + "".join(f"{berlin(4, at)},{name},{price}\n" for at, name, price in rows)
    path = example(tmp_path, {"t.csv": ticks, "tickdex.toml": '[[feeds]]\ntype = "file"\npath = "t.csv"'})
    async with serving(path, berlin(4, "12:00")) as service:
        await until(lambda: shown(service, status="held"))
        await service.event_log.decide(Decision(0, "reject", "B", "desk", "wrong"))
    async with serving(path, berlin(4, "12:00")) as service:
        service.clock.set(berlin(4, "12:30"))
        await until(lambda: shown(service, level=101.9, high=109.89))
        assert (
            service.processor.accepted,
            service.processor.tick_filter.holds(),
            list(service.processor.recently_rejected),
        ) == (
            1,
            [],
            [],
        )


async def test_a_disruption_holds_on_a_clock_that_was_set_back(tmp_path):
    path = example(tmp_path)
    await asyncio.to_thread(tickdex, "disrupt", path, "--by", "desk", "--reason", "stamped with today's date")
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=61)
        assert shown(service, status="disrupted", level=99.9)
        await service.event_log.decide(Decision(0, "resume", "", "desk", "over"))
        assert shown(service, level=100.9) and service.health.report().disrupted == []


async def test_an_override_gives_way_to_a_delayed_feed_and_pence_raise_an_alert(tmp_path):
    async with serving(example(tmp_path), berlin(4, "12:15")) as service:
        await service.event_log.decide(Decision(0, "override", "A", "desk", "no feed", 70))
        with Client(service.broker.address.port) as client:
            await asyncio.to_thread(client.send, tick(61))
            await until(lambda: shown(service, level=100.9))
        trade(service, B=4000)
        assert alerts(service, "held") == ["B is quoted about 100 times off 40.0: accept or reject it"]


async def test_an_index_that_is_removed_ends_on_a_closed_level(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        with Client(service.broker.address.port) as client:
            (path / "indices/less.toml").unlink()
            await until(lambda: client.last("LESS", status="closed", level=998))
            trade(service, A=61)
            await until(lambda: client.last("PAIR", level=100.9))
