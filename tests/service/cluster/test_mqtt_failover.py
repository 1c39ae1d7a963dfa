"""The leader's MQTT connection, against a real NATS server."""

import asyncio

import aiomqtt
import numpy as np
import pytest

from tests.support.nats import Servers
from tests.support.service import Client, until
from tickdex.common.mqtt_internals import BatchingClient, retained_packet
from tickdex.service.cluster.lease import Lease
from tickdex.service.cluster.mqtt_failover import fenced
from tickdex.service.cluster.wire import ConfigDigest


@pytest.mark.slow
async def test_a_level_that_was_queued_before_a_pause_is_not_sent_after_it(tmp_path):
    with Servers(tmp_path) as servers, Client(servers.mqtt_ports[0]) as subscriber:
        lease, will = Lease(None, "", "", 3, ConfigDigest), aiomqtt.Will("tickdex/status", "gone")
        lease.deadline = np.inf
        with pytest.raises(aiomqtt.MqttError):
            async with fenced(
                BatchingClient("127.0.0.1", servers.mqtt_ports[0], will=will, timeout=0.5), lease
            ) as client:
                await client.publish("tickdex/index/X/level", "1", timeout=30)
                asyncio.get_running_loop().call_soon(setattr, lease, "deadline", 0)
                await client.publish("tickdex/index/X/level", "2")
        await until(lambda: subscriber.statuses() == ["gone"])
        with pytest.raises(aiomqtt.MqttError) as disconnected:
            await anext(client.messages)
        assert disconnected.value.__cause__  # the connection broke, and was not closed cleanly
        assert subscriber.on("X") == [1]


@pytest.mark.slow
async def test_a_batch_waits_until_the_lease_is_held(tmp_path):
    with Servers(tmp_path) as servers, Client(servers.mqtt_ports[0]) as subscriber:
        lease = Lease(None, "", "", 3, ConfigDigest)
        async with fenced(BatchingClient("127.0.0.1", servers.mqtt_ports[0]), lease) as client:
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0.05):
                    await client.publish_all([("tickdex/index/X/level", b"1")])
            lease.deadline = np.inf
            await client.send(retained_packet("tickdex/index/X/level", b"2"))
            assert await until(lambda: subscriber.on("X")) == [2]
