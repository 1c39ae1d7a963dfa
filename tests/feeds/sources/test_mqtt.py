"""The MQTT feed against real brokers."""

import asyncio
import subprocess

import aiomqtt
import pytest

from tests.feeds.fixtures import MS, certificate, reasons, running, tick, until
from tests.feeds.vendors import nats
from tests.support.common import free_port, program
from tests.support.service import mosquitto
from tickdex.feeds.sources import mqtt

pytestmark = pytest.mark.slow
brokers = pytest.mark.parametrize("broker", [mosquitto, nats])


def client_of(port, **options):
    return lambda **session: aiomqtt.Client("127.0.0.1", port, **options)


async def publish(client, messages, qos=1):
    async with client() as sender:
        for topic, payload in messages:
            await sender.publish(topic, payload, qos=qos)


async def blast(port, payloads):
    """Publish at QoS 0 as fast as a socket takes it, which no Python client does."""

    def packet(kind, body):
        assert len(body) < 128
        return bytes([kind, len(body)]) + body

    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(packet(0x10, b"\0\4MQTT\4\2\0\0\0\5blast"))
    await reader.readexactly(4)
    writer.write(b"".join(packet(0x30, b"\0\x0dtickdex/ticks" + payload.encode()) for payload in payloads))
    writer.write(packet(0xC0, b""))  # the answer to this ping shows that the broker has read it all
    await reader.readexactly(2)
    writer.close()


@brokers
async def test_the_default_feed_through_a_restart_of_the_broker(tmp_path, broker, caplog):
    client = client_of(port := free_port())
    async with running("", broker=client) as rig:
        await until(lambda: rig.health.reconnects > 1)
        assert not rig.feeds.ready
        with broker(tmp_path, port):
            await until(lambda: rig.feeds.ready)
            topics = ["tickdex/ticks", "tickdex/tickstock", "tickdex/ticks/a/b"]
            await publish(
                client, [("tickdex/ticks", "?"), *((topic, tick(price=n)) for n, topic in enumerate(topics))]
            )
            await rig.received(2)
        await until(lambda: not rig.feeds.ready)
        with broker(tmp_path, port):
            await until(lambda: rig.feeds.ready)
            await publish(client, [("tickdex/ticks", tick(price=3))], qos=0)
            await rig.received(3)
            assert (rig.prices, reasons(*rig.batches)) == ([0, 2, 3], ["malformed"])
            assert caplog.text.count("trying again") == 2


@brokers
async def test_a_burst_is_joined_and_none_of_it_is_lost_while_the_bus_is_full(tmp_path, broker):
    with broker(tmp_path, port := free_port()):
        async with running("", broker=client_of(port)) as rig:
            await until(lambda: rig.feeds.ready)
            rig.bus_open.clear()
            await blast(port, [tick(price=n) for n in range(10_000)])
            rig.bus_open.set()
            await rig.received(10_000)
    assert rig.prices == list(range(10_000))
    assert len(rig.batches) < 1000


async def test_a_full_queue_drops_the_oldest_messages_and_counts_each(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "INBOX_BYTES", 20_000)
    with mosquitto(tmp_path, port := free_port()):
        async with running("", broker=client_of(port)) as rig:
            await until(lambda: rig.feeds.ready)
            rig.bus_open.clear()
            await blast(port, [tick(price=n) for n in range(500)])
            await until(lambda: rig.health.dropped > 300)
            rig.bus_open.set()
            await until(lambda: rig.prices[-1:] == [499])
    assert len(rig.prices) + rig.health.dropped == 500
    assert caplog.text.count("being dropped") == 1


async def test_what_came_before_a_disconnect_is_still_delivered(tmp_path):
    client = client_of(port := free_port())
    async with running("", broker=client) as rig:
        with mosquitto(tmp_path, port):
            await until(lambda: rig.feeds.ready)
            rig.bus_open.clear()
            await publish(client, [("tickdex/ticks", tick(price=n)) for n in range(5)])
        await until(lambda: not rig.feeds.ready)
        rig.bus_open.set()
        await rig.received(5)


async def test_a_mapped_feed_on_a_vendors_broker_with_password_and_tls(tmp_path, monkeypatch):
    cert, key = certificate(tmp_path)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "me", "s3cret"], check=True)
    port = free_port()
    settings = f"""
        [[feeds]]
        type = "mqtt"
        url = "mqtts://127.0.0.1:{port}"
        topic = "last/+"
        username = "me"
        password = "${{FEED_KEY}}"
        ca_file = "cert.pem"
        mapping = {{ id = "$topic", price = "p", time = "t" }}
        """
    with mosquitto(tmp_path, port, f"certfile {cert}\nkeyfile {key}\npassword_file {tmp_path}/users"):
        monkeypatch.setenv("FEED_KEY", "wrong")
        async with running(settings, tmp_path) as rig:
            await until(lambda: rig.health.error)
            assert "Not authorized" in rig.health.error
        monkeypatch.setenv("FEED_KEY", "s3cret")
        async with running(settings, tmp_path) as rig:
            await until(lambda: rig.health.connected)
            tls = aiomqtt.TLSParameters(ca_certs=str(cert))
            client = client_of(port, username="me", password="s3cret", tls_params=tls)
            await publish(client, [("last/MBGn.DE", f'{{"p":56.2,"t":{MS}}}')])
            await rig.received(1)
            assert rig.rows == [("MBG", 0, 56.2)]
