"""MQTT over WebSocket on the embedded broker: for listening only."""

import asyncio
import json
from contextlib import asynccontextmanager

import aiohttp
import aiomqtt
import paho.mqtt.client as paho
import pytest

from tests.service.web.fixtures import wednesday_noon, workspace
from tests.support.common import free_port
from tests.support.example import berlin, shown, trade
from tests.support.service import until

TICK = json.dumps({"id": "A", "time": berlin(5, "11:59"), "price": 63})


@pytest.fixture(params=[None, "for the test"])
def password(request, monkeypatch):
    """The subscribers'."""
    if request.param:
        monkeypatch.setenv("TICKDEX_MQTT_SUBSCRIBER_PASSWORD", request.param)
        monkeypatch.setenv("TICKDEX_MQTT_FEEDER_PASSWORD", "another")
    return request.param


@asynccontextmanager
async def broker(tmp_path):
    port = free_port()
    settings = f'[mqtt]\nwebsocket = "127.0.0.1:{port}"\n'
    async with wednesday_noon(workspace(tmp_path, {"tickdex.toml": settings})) as api:
        yield api.service, port


def page(port, **options):
    options = {"username": "subscriber"} | options
    return aiomqtt.Client("127.0.0.1", port, transport="websockets", websocket_path="/mqtt", **options)


def publish_and_vanish(port, password, topics):
    """At every QoS, and by a last will."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, transport="websockets")
    client.username_pw_set("subscriber", password)
    client.will_set("tickdex/ticks", TICK, qos=1, retain=True)
    client.connect("127.0.0.1", port)
    sent = [client.publish(topic, TICK, qos, retain=True) for topic in topics for qos in (0, 1, 2)]
    while not all(message.is_published() for message in sent):
        assert client.loop() == paho.MQTT_ERR_SUCCESS
    client.socket().close()


async def heard_until(client, topic, text):
    heard = []
    async with asyncio.timeout(30):
        async for message in client.messages:
            heard.append((str(message.topic), message.payload.decode()))
            if heard[-1][0] == topic and text in heard[-1][1]:
                break
    return heard


async def test_a_page_hears_levels_and_closes_but_no_ticks(tmp_path, password):
    async with broker(tmp_path) as (service, port), page(port, password=password) as listener:
        for topic in ("tickdex/ticks", "tickdex/ticks/#", "tickdex/#", "#", "$MQTT/sub/#"):
            for qos in (0, 1):
                (answer,) = await listener.subscribe(topic, qos)
                assert answer.is_failure, topic
        await listener.subscribe("tickdex/index/+/close", qos=1)
        heard = await heard_until(listener, "tickdex/index/PAIR/close", '"level":100.9')
        await listener.subscribe("tickdex/status")
        heard += await heard_until(listener, "tickdex/status", "online")
        await listener.subscribe("tickdex/index/#")
        async with service.broker.client() as feed:
            await feed.publish("tickdex/ticks", TICK, qos=1)
        heard += await heard_until(listener, "tickdex/index/PAIR/level", '"level":102.79')
        assert [topic for topic, _ in heard if "ticks" in topic] == []


async def test_nothing_that_a_page_publishes_arrives(tmp_path, password):
    topics = ("tickdex/ticks", "tickdex/index/PAIR/level", "tickdex/index/OTHER/close", "tickdex/status")
    async with broker(tmp_path) as (service, port), service.broker.client() as before_commit:
        await before_commit.subscribe("tickdex/#", qos=1)
        await asyncio.to_thread(publish_and_vanish, port, password, topics)
        async with service.broker.client() as latecomer:
            await latecomer.subscribe("tickdex/#", qos=1)
            trade(service, B=41)
            for client in (before_commit, latecomer):
                heard = await heard_until(client, "tickdex/index/PAIR/level", '"level":101.8')
                assert [topic for topic, text in heard if text == TICK] == []
        await until(lambda: shown(service, level=101.8))
        assert service.processor.accepted == 1


async def test_the_port_takes_neither_the_feeds_login_nor_the_brokers_own_protocol(tmp_path, password):
    async with broker(tmp_path) as (_, port), aiohttp.ClientSession() as session:
        for login in ({"username": None}, {"username": "feeder", "password": "another"}):
            with pytest.raises(aiomqtt.MqttError, match="uthorized"):
                async with page(port, **login):
                    pass
        async with session.ws_connect(f"http://127.0.0.1:{port}") as socket:
            assert (await socket.receive_bytes()).startswith(b"INFO")
            await socket.send_bytes(b"CONNECT {}\r\nPING\r\n")
            assert b"Authorization Violation" in await socket.receive_bytes()
