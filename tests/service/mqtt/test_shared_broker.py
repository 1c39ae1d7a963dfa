"""The service on a real Mosquitto that it does not control."""

import asyncio
import re

import pytest

from tests.support.common import free_port
from tests.support.example import alerts, berlin, example, shown
from tests.support.service import Client, at, mosquitto, serving, until
from tickdex.engine.times import iso
from tickdex.publishers import mqtt_echo

pytestmark = pytest.mark.slow

NOON = berlin(4, "12:00")


def tick(price, time=NOON):
    return {"id": "A", "time": iso(at(time)), "price": price}


@pytest.mark.parametrize(
    ("rules", "refused"),
    [
        ("topic readwrite tickdex/index/+/level", "close"),
        ("topic readwrite tickdex/index/+/close", "level"),
        ("topic write tickdex/index/#", None),
    ],
)
async def test_it_is_online_only_if_what_it_publishes_arrives(tmp_path, monkeypatch, rules, refused):
    monkeypatch.setattr(mqtt_echo, "PATIENCE", 0.3)
    monkeypatch.setattr("tickdex.service.leadership._CONNECTS_WITHIN", 0.1)
    (acl := tmp_path / "acl").write_text(
        f"topic readwrite tickdex/status\ntopic read tickdex/ticks/#\n{rules}\n"
    )
    with (
        mosquitto(tmp_path, port := free_port(), f"allow_anonymous true\nacl_file {acl}"),
        Client(port) as client,
    ):
        async with serving(example(tmp_path), NOON, broker=f"mqtt://127.0.0.1:{port}") as service:
            await until(client.statuses)
            assert client.statuses()[0] == ("offline" if refused else "online")
            if refused:
                await until(lambda: service.mqtt.refused)
                assert re.search(
                    f"does not pass on .* tickdex/index/.*/{refused}", alerts(service, "broker")[0]
                )
                assert "online" not in client.statuses()
            if refused == "close":
                assert len(await service.leadership.outbox.waiting(10)) == 2


async def test_ticks_that_are_sent_during_a_restart_arrive(tmp_path):
    path = example(tmp_path)
    with mosquitto(tmp_path, port := free_port()), Client(port) as client:
        async with serving(path, NOON, broker=f"mqtt://127.0.0.1:{port}"):
            pass
        client.send([tick(66, berlin(4, "12:01")), tick(61, berlin(4, "12:02"))])
        async with serving(path, berlin(4, "12:03"), broker=f"mqtt://127.0.0.1:{port}") as service:
            await until(lambda: shown(service, level=100.9, high=105.89))


async def test_two_services_share_a_broker(tmp_path):
    other = example(tmp_path / "other", {"tickdex.toml": '[broker]\nprefix = "desk/two"'})
    with mosquitto(tmp_path, port := free_port()), Client(port, ["#"]) as client:
        url = f"mqtt://127.0.0.1:{port}"
        async with (
            serving(example(tmp_path), NOON, broker=url) as one,
            serving(other, NOON, broker=url) as two,
        ):
            await asyncio.to_thread(client.send, tick(61))
            await asyncio.to_thread(client.send, tick(62), "desk/two/ticks")
            await until(lambda: shown(one, level=100.9) and shown(two, level=101.9))
            assert (one.processor.accepted, two.processor.accepted) == (1, 1)
        topics = {message.topic for message in client.messages}
    assert {"desk/two/status", "desk/two/index/PAIR/level", "desk/two/index/PAIR/close"} <= topics
