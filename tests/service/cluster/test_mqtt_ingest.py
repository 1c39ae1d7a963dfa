"""Reading the ticks that a real NATS server has stored."""

import asyncio
from contextlib import aclosing

import aiomqtt
import pytest

from tests.feeds.fixtures import MARKET, SYMBOLS, tick
from tests.service.cluster.standalone import connected
from tests.support.service import Client, until
from tickdex.common.tasks import stop
from tickdex.common.topics import Topics
from tickdex.feeds.sources import Link
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.service.clock import Clock
from tickdex.service.cluster.mqtt_ingest import DurableTickConsumer


@pytest.mark.slow
async def test_messages_that_went_to_a_dead_node_are_fetched_in_order(tmp_path):
    async with connected(tmp_path) as (jet, servers):
        durable_ticks = DurableTickConsumer(jet, None, Topics())
        await durable_ticks.open(lambda: aiomqtt.Client("127.0.0.1", servers.mqtt_ports[0]))

        async def deliver_to_dead_node(count):
            dead_node = await jet.client.subscribe(jet.client.new_inbox())
            await jet.send_nowait(
                "$JS.API.CONSUMER.MSG.NEXT.$MQTT_msgs.tickdex", b"%d" % count, dead_node.subject
            )
            await until(lambda: dead_node.pending_msgs == count)

        (settings,) = durable_ticks.adopt(parse_feeds([]))
        link = Link(settings, FeedContext(tmp_path, SYMBOLS, Clock(), lambda: MARKET, None, None))
        running, got = asyncio.create_task(settings.run(link)), []
        await until(lambda: link.health.connected)
        with Client(servers.mqtt_ports[0]) as feed:
            for price in range(1, 7):
                feed.send(tick(price=price), ("tickdex/ticks", "tickdex/ticks/a.b")[price % 2])
                feed.send("no tick", "tickdex/status")
            await deliver_to_dead_node(3)
            async with aclosing(durable_ticks.deliveries(0)) as deliveries:
                async for delivery in deliveries:
                    got += delivery.ticks.prices.tolist()
                    if not delivery.time and len(got) == 3:
                        await deliver_to_dead_node(2)
                    if len(got) >= 6:
                        break
        await stop([running])
        assert got == [1, 2, 3, 4, 5, 6]
