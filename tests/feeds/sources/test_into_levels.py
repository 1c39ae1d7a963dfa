"""Each kind of feed, from tickdex.toml through a lost connection to a level that a subscriber receives."""

import json
from contextlib import asynccontextmanager

import aiomqtt
import pytest
from aiohttp import web

from tests.feeds import quickfix
from tests.feeds.fixtures import MS, tick
from tests.feeds.vendors import Stream, web_server
from tests.support.common import free_port, write
from tests.support.service import Client, mosquitto, serving, until

pytestmark = pytest.mark.slow  # each test starts a service and its broker

# Ten shares at 100 start the index at 1000, so the level is ten times the price.
WORKSPACE = {
    "indices/one.toml": """
        id = "ONE"
        name = "One share"
        currency = "USD"
        formula = "divisor"
        start_date = 2023-12-29
        start_level = 1000
        calendar = "weekdays"
        hours = { timezone = "UTC", open = "09:00", close = "17:00", every = "tick" }
        rounding = { level = 2 }
        """,
    "data/instruments.csv": "id,currency,aliases\nAAPL,USD,US0378331005\n",
    "data/prices.csv": "date,id,close\n2023-12-29,AAPL,100\n2024-01-01,AAPL,100\n",
    "data/compositions.csv": "date,index,id,shares\n2023-12-29,ONE,AAPL,10\n",
}


@asynccontextmanager
async def index_fed_by(folder, feed):
    """Gives the service, and a function that waits for a published level."""
    workspace, port = write(folder / "ws", WORKSPACE | {"tickdex.toml": f"[[feeds]]\n{feed}"}), free_port()
    async with serving(workspace, "2024-01-02T10:00:00Z", mqtt=f"127.0.0.1:{port}") as service:
        with Client(port) as subscriber:
            yield service, lambda level: until(lambda: subscriber.last("ONE", level=level))


async def test_websocket(tmp_path):
    vendor = Stream()
    async with (
        web_server(vendor) as port,
        index_fed_by(tmp_path, f'preset = "finnhub"\nurl = "ws://127.0.0.1:{port}"') as (_, published),
    ):
        for price, level in [(102.5, 1025), (105, 1050)]:
            await until(lambda: vendor.heard)
            assert json.loads(vendor.heard.pop()) == {"type": "subscribe", "symbol": "AAPL"}
            await vendor.send(json.dumps({"type": "trade", "data": [{"s": "AAPL", "p": price, "t": MS}]}))
            await published(level)
            await vendor.cut()


async def test_polling(tmp_path):
    answers = [tick(price=102.5)]

    async def vendor(request):
        if len(answers) > 1:
            answers.pop(0)
            request.transport.abort()
        return web.Response(text=answers[0])

    async with (
        web_server(vendor) as port,
        index_fed_by(tmp_path, f'type = "http"\nurl = "http://127.0.0.1:{port}"\nevery = "10ms"') as (
            service,
            published,
        ),
    ):
        await published(1025)
        answers += [tick(price=105, after=1)] * 3
        await published(1050)
        assert service.feeds.health[0].reconnects


async def test_a_vendors_broker(tmp_path):
    port = free_port()
    feed = f'type = "mqtt"\nurl = "mqtt://127.0.0.1:{port}"\ntopic = "last/+"\n'
    feed += 'mapping = { id = "$topic", price = "$value", time = "$now" }'
    async with index_fed_by(tmp_path, feed) as (service, published):
        health = service.feeds.health[0]
        for price, level in [(102.5, 1025), (105, 1050)]:
            with mosquitto(tmp_path, port):
                await until(lambda: health.connected)
                async with aiomqtt.Client("127.0.0.1", port) as vendor:
                    await vendor.publish("last/US0378331005", price, qos=1)
                await published(level)
            await until(lambda: not health.connected)


async def test_fix(tmp_path, acceptor, monkeypatch):
    monkeypatch.setenv("FEED_KEY", "s3cret")
    port = free_port()
    feed = f'type = "fix"\nurl = "fix://127.0.0.1:{port}"\nsender = "DESK"\ntarget = "VENUE"\n'
    async with index_fed_by(tmp_path, feed + 'password = "${FEED_KEY}"') as (_, published):
        for price, level in [(102.5, 1025), (105, 1050)]:
            with quickfix.venue(acceptor, port) as venue:
                await until(lambda venue=venue: venue.accepted("V"))
                venue.do(f"trade {price}")
                await published(level)


async def test_a_paced_file(tmp_path):
    write(tmp_path, {"ws/day.csv": f"time,id,price\n{MS},AAPL,102.5\n{MS + 60_000},AAPL,105\n"})
    async with index_fed_by(tmp_path, 'type = "file"\npath = "day.csv"') as (service, published):
        await published(1025)
        service.clock.set("2024-01-02T10:01:00Z")
        await published(1050)
