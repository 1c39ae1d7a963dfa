"""When the embedded broker fails, as on a full disk, the service says so and recovers by itself."""

import asyncio
import json
import resource
import socket
import subprocess
from contextlib import contextmanager, suppress

import aiomqtt
import pytest

from tests.support.common import free_port
from tests.support.example import add_closes, alerts, berlin, example, trade
from tests.support.service import Client, serving, until, wait_for
from tickdex.service.mqtt import embedded_broker, memory_streams
from tickdex.service.mqtt.memory_streams import STREAMS

pytestmark = pytest.mark.slow


def process_of(service):
    return service.leadership._embedded._process


@contextmanager
def no_file_may_grow(pid):
    """For that process, and those that it starts. 0 is this one."""
    usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, usual[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)


async def retains(service, level, close):
    """A new subscriber gets these. One that comes while they are being stored may miss them, so try again."""
    async with asyncio.timeout(30):
        while True:
            await until(lambda: service.mqtt.connected)
            with Client(service.broker.address.port) as client, suppress(TimeoutError):
                return await until(
                    lambda: client.last("PAIR", level=level) and client.last("PAIR", "close", level=close), 1
                )


def pass_seconds(service, seconds):
    service.leadership._embedded._troubled_at -= seconds


async def restarted(service, old, reconnects=0):
    await until(lambda: process_of(service) not in (old, None) and service.mqtt.reconnects > reconnects)
    await until(lambda: service.mqtt.connected and service.feeds.ready)


async def fill_the_disk(service):
    """The broker's next write fails, and then there is space again."""
    await retains(service, level=99.9, close=100)
    broker = process_of(service)
    resource.prlimit(broker.pid, resource.RLIMIT_FSIZE, (0, 0))
    trade(service, A=61)  # (61 + 40) × 0.999 = 100.90
    await restarted(service, broker)


async def test_a_full_disk_is_an_alert_and_the_broker_goes_on_in_memory(tmp_path, caplog):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        await fill_the_disk(service)
        (message,) = alerts(service, "broker")
        assert "file too large" in message and "Ticks sent meanwhile are lost" in message
        broker = process_of(service)
        with no_file_may_grow(broker.pid), Client(service.broker.address.port) as client:
            await retains(service, level=100.9, close=100)
            for cents in range(1, 51):
                client.send({"time": berlin(4, "12:00:00"), "id": "A", "price": 60 + cents / 100})
            await until(lambda: service.processor.accepted == 1 + 50)
            await until(lambda: client.last("PAIR", level=100.4))  # (60.5 + 40) × 0.999
            add_closes(path, "2024-06-04", A=60, B=40)
            service.clock.set(berlin(4, "20:00"))
            await until(lambda: client.last("PAIR", "close", level=99.9))
        assert (process_of(service), caplog.messages.count(message)) == (broker, 1)


async def test_a_close_that_meets_the_full_disk_reaches_a_subscriber(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        with Client(service.broker.address.port) as client:
            await retains(service, level=99.9, close=100)
            resource.prlimit(process_of(service).pid, resource.RLIMIT_FSIZE, (0, 0))
            add_closes(path, "2024-06-04", A=61, B=40)
            service.clock.set(berlin(4, "18:05"))
            await until(lambda: client.last("PAIR", "close", level=100.9))  # (61 + 40) × 0.999
            await until(lambda: alerts(service, "broker"))


async def test_it_returns_to_the_disk_when_there_is_space_and_no_index_is_open(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        await fill_the_disk(service)
        broker, embedded = process_of(service), service.leadership._embedded
        with no_file_may_grow(0):
            await until(lambda: not embedded._space)
            pass_seconds(service, 5 * 60)
            assert alerts(service, "broker")
        await until(lambda: not alerts(service, "broker"))
        assert process_of(service) is broker and not list(
            path.glob("state/broker/jetstream/*/streams/*/msgs/*.blk")
        )
        reconnects = service.mqtt.reconnects
        add_closes(path, "2024-06-04", A=61, B=40)
        service.clock.set(berlin(4, "20:00"))
        await restarted(service, broker, reconnects)
        await retains(service, level=100.9, close=100.9)
        assert list(path.glob("state/broker/jetstream/*/streams/*/msgs/*.blk")) and not alerts(
            service, "broker"
        )


async def test_in_memory_messages_wait_for_a_persistent_session(tmp_path):
    async with serving(example(tmp_path), berlin(4, "12:00")) as service:
        await fill_the_disk(service)
        address = service.broker.address
        with no_file_may_grow(process_of(service).pid):
            async with aiomqtt.Client(*address, identifier="desk", clean_session=False) as subscriber:
                await subscriber.subscribe("notes", qos=2)
            async with aiomqtt.Client(*address) as sender:
                for qos in (1, 2):
                    await sender.publish("notes", f"at QoS {qos}", qos=qos)
            async with aiomqtt.Client(*address, identifier="desk", clean_session=False) as subscriber:
                received = [await asyncio.wait_for(anext(subscriber.messages), 30) for _ in range(2)]
    assert [message.payload for message in received] == [b"at QoS 1", b"at QoS 2"]


async def test_if_it_ends_it_is_restarted_even_on_a_full_disk(tmp_path):
    async with serving(example(tmp_path), berlin(4, "12:00")) as service:
        trade(service, A=61)
        with no_file_may_grow(0):
            (broker := process_of(service)).kill()
            await restarted(service, broker)
            await retains(service, level=100.9, close=100)
        assert "its disk is full" in alerts(service, "broker")[0]


async def test_a_client_that_comes_before_the_streams_cannot_put_them_on_disk(tmp_path, monkeypatch):
    path, port, create_streams = example(tmp_path), free_port(), memory_streams.create_streams

    async def after_a_client(address, password):
        with suppress(aiomqtt.MqttError):
            async with aiomqtt.Client("127.0.0.1", port, timeout=0.5):
                pass
        await create_streams(address, password)

    monkeypatch.setattr(memory_streams, "create_streams", after_a_client)
    async with serving(path, berlin(4, "12:00"), mqtt=f"127.0.0.1:{port}") as service:
        await fill_the_disk(service)
        await retains(service, level=100.9, close=100)
        assert not list(path.glob("state/broker/jetstream/*/streams/*/msgs/*.blk"))


async def test_a_restart_that_fails_says_why_and_is_tried_again(tmp_path, caplog):
    async with serving(example(tmp_path), berlin(4, "12:00")) as service:
        trade(service, A=61)
        process_of(service).kill()
        process_of(service).wait()
        with socket.create_server(service.broker.address):
            (alert,) = await until(service.leadership.alerts)
        assert alert.kind == "broker" and "address already in use" in alert.message
        await until(lambda: not alerts(service, "broker"))
        await retains(service, level=100.9, close=100)
    assert caplog.messages.count(alert.message) == 1


async def test_if_its_memory_fills_up_too_it_is_restarted_again(tmp_path, monkeypatch):
    monkeypatch.setattr(embedded_broker, "_MAX_MEMORY", 4 << 20)
    monkeypatch.setitem(STREAMS["$MQTT_msgs"], "max_bytes", 1 << 20)
    async with serving(example(tmp_path), berlin(4, "12:00")) as service:
        await fill_the_disk(service)
        broker, reconnects = process_of(service), service.mqtt.reconnects
        with suppress(aiomqtt.MqttError):
            async with aiomqtt.Client(*service.broker.address) as client:
                for number in range(6):  # 6 MiB do not fit into 4
                    await client.publish(f"large/{number}", b"x" * (1 << 20), retain=True)
                await restarted(service, broker, reconnects)
        await restarted(service, broker, reconnects)
        await retains(service, level=100.9, close=100)
        assert "resource limits exceeded" in alerts(service, "broker")[0]


def test_the_streams_are_those_that_nats_server_would_make(tmp_path):
    port, config = free_port(), tmp_path / "nats.json"
    settings = {
        "server_name": "plain",
        "listen": "127.0.0.1:-1",
        "jetstream": {"store_dir": str(tmp_path)},
        "mqtt": {"listen": f"127.0.0.1:{port}"},
    }
    config.write_text(json.dumps(settings))
    command = [embedded_broker.nats_server(), "-c", config]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert any("Server is ready" in line for line in server.stderr)
            with Client(port):
                files = wait_for(lambda: list(tmp_path.glob("jetstream/*/streams/*/meta.inf")))
                made = [json.loads(file.read_text()) for file in files]
        finally:
            server.kill()
    defaults = {
        "retention": "limits",
        "discard": "old",
        "max_msgs_per_subject": -1,
        "max_msgs": -1,
        "max_age": 0,
    }
    keys = ("subjects", "discard_new_per_subject", *defaults)
    assert {stream["name"]: [stream.get(key) for key in keys] for stream in made} == {
        name: [(defaults | stream).get(key) for key in keys] for name, stream in STREAMS.items()
    }
