"""WebSocket and polling feeds, and through them the supervisor: outages, silence, backups."""

import asyncio
import json
import ssl

import pytest
from aiohttp import web

from tests.feeds.fixtures import MS, certificate, reasons, running, tick, until
from tests.feeds.vendors import Stream, web_server
from tests.support.common import free_port
from tickdex.feeds.sources import supervisor


def websocket(port, extra="", scheme="ws"):
    return f'[[feeds]]\ntype = "websocket"\nurl = "{scheme}://127.0.0.1:{port}"\n{extra}\n'


def trade(price, name="NASDAQ:AAPL"):
    return json.dumps({"type": "trade", "data": [{"s": name, "p": price, "t": MS, "c": None}]})


def said(caplog):
    return [record.getMessage() for record in caplog.records if record.name.startswith("tickdex")]


async def test_the_finnhub_preset_through_a_disconnect(monkeypatch, caplog):
    monkeypatch.setenv("FEED_KEY", "s3cret&key")
    vendor = Stream()
    async with web_server(vendor) as port:
        settings = f"""
            [[feeds]]
            preset = "finnhub"
            url = "ws://127.0.0.1:{port}?token=${{FEED_KEY}}"
            symbol_column = "vendor"
            names = {{ EURUSD = "OANDA:EUR_USD" }}
            """
        async with running(settings, wanted=["AAPL", "EURUSD", "MBG"]) as rig:
            await until(lambda: len(vendor.heard) == 2)
            for message in ('{"type":"ping"}', '{"type":"error","msg":"s3cret&key is odd"}', trade(1)):
                await vendor.send(message)
            await rig.received(1)
            vendor.refusal = 401
            await vendor.cut()
            await until(lambda: len(vendor.requests) > 3)
            assert (rig.health.connected, rig.health.error) == (False, "the server answers HTTP 401")
            vendor.refusal = None
            await vendor.send(trade(2, "OANDA:EUR_USD"))
            await rig.received(2)
            rig.wanted |= {"7203"}
            await until(lambda: len(vendor.heard) == 5)
    asked = [json.loads(message)["symbol"] for message in vendor.heard]
    assert asked == ["NASDAQ:AAPL", "OANDA:EUR_USD"] * 2 + ["TSE:7203"]
    assert vendor.requests[0].query["token"] == "s3cret&key"
    assert (rig.rows, reasons(*rig.batches)) == ([("AAPL", 0, 1), ("EURUSD", 0, 2)], ["vendor_error"])
    assert "*** is odd" in rig.batches[0].unreadable[0].text
    assert (rig.health.ticks, rig.health.error) == (2, None)
    assert [line.split("; ")[-1] for line in said(caplog)] == [
        "feed websocket: {'type': 'error', 'msg': '*** is odd'}",
        "trying again until it works",
        "feed websocket: ticks are arriving again",
    ]


async def test_a_login_message_then_all_ids_at_once(monkeypatch):
    monkeypatch.setenv("FEED_KEY", "key")
    vendor = Stream()
    extra = (
        """subscribe = ['{"auth":"${FEED_KEY}"}', '{"trades":{ids}}']\nheaders = { X-Key = "${FEED_KEY}" }"""
    )
    async with web_server(vendor) as port, running(websocket(port, extra), wanted=["MBG", "AAPL"]):
        await until(lambda: len(vendor.heard) == 2)
    assert list(map(json.loads, vendor.heard)) == [{"auth": "key"}, {"trades": ["AAPL", "MBG"]}]
    assert vendor.requests[0].headers["X-Key"] == "key"


async def test_tls_trusts_only_a_known_certificate(tmp_path):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*certificate(tmp_path))
    vendor = Stream()
    async with web_server(vendor, tls) as port:
        async with running(websocket(port, scheme="wss"), tmp_path) as rig:
            await until(lambda: rig.health.error)
            assert "certificate" in rig.health.error
        async with running(websocket(port, 'ca_file = "cert.pem"', "wss"), tmp_path) as rig:
            await vendor.send(tick())
            await rig.received(1)


async def test_silence_is_said_once_and_reconnections_grow_rarer(caplog):
    vendor = Stream()
    async with web_server(vendor) as port, running(websocket(port, 'silence = "20ms"')) as rig:
        started = asyncio.get_running_loop().time()
        await until(lambda: len(vendor.sockets) >= 1 and rig.health.reconnects == 5)
        assert asyncio.get_running_loop().time() - started >= 0.02 * (1 + 2 + 4 + 8 + 16)
        assert rig.health.silent
        assert said(caplog) == ["feed websocket: no tick for 0.02 s"]
        await vendor.send(tick())
        await rig.received(1)
        assert said(caplog)[1] == "feed websocket: ticks are arriving again"


async def test_a_full_bus_is_not_silence():
    vendor = Stream()
    async with web_server(vendor) as port, running(websocket(port, 'silence = "200ms"')) as rig:
        rig.bus_open.clear()
        await vendor.send(tick())
        await until(lambda: rig.health.ticks)
        before = rig.health.reconnects
        await asyncio.sleep(0.5)
        assert (rig.health.silent, rig.health.reconnects) == (False, before)
        rig.bus_open.set()
        await rig.received(1)


def test_pauses_double_up_to_a_limit_with_jitter(monkeypatch):
    monkeypatch.setattr(supervisor, "FIRST_PAUSE", 0.25)
    for failures, longest in [(0, 0.25), (3, 2), (7, 30), (5000, 30)]:
        pauses = {supervisor.pause(failures, 30) for _ in range(20)}
        assert len(pauses) > 1
        assert longest / 2 <= min(pauses) <= max(pauses) <= longest


@pytest.mark.parametrize("failure", ["silence", "outage"])
async def test_a_backup_takes_over_and_hands_back(failure):
    main, spare = Stream(), Stream()
    silence = 'silence = "1500ms"' if failure == "silence" else ""
    async with web_server(main) as first, web_server(spare) as second:
        settings = websocket(first, f'name = "main"\n{silence}') + websocket(second, 'backup_for = "main"')
        async with running(settings) as rig:
            backup = rig.feeds.health[1]
            await spare.send(tick("7203", 90))  # the primary speaks after this one, so it is never used
            await until(lambda: backup.ticks == 1)
            await main.send(tick(price=1))
            await rig.received(1)
            await spare.send(tick(price=91) + tick("MBG", 2) + tick(price=3))
            await until(lambda: backup.ticks == 4)
            assert (rig.prices, backup.standby) == ([1], True)
            if failure == "outage":
                await main.cut()
            await until(lambda: not backup.standby)
            await spare.send(tick(price=4))
            await rig.received(4)
            await until(lambda: rig.health.reconnects and rig.health.connected)
            await main.send(tick(price=5))
            await rig.received(5)
            await spare.send(tick(price=92))
            await until(lambda: backup.ticks == 6)
            assert (rig.prices, backup.standby) == ([1, 2, 3, 4, 5], True)


async def test_the_backup_of_a_backup_waits_for_both():
    spare, last = Stream(), Stream()
    async with web_server(spare) as second, web_server(last) as third:
        settings = websocket(free_port(), 'name = "a"') + websocket(second, 'name = "b"\nbackup_for = "a"')
        async with running(settings + websocket(third, 'backup_for = "b"')) as rig:
            await spare.send(tick())
            await rig.received(1)
            assert [feed.standby for feed in rig.feeds.health] == [False, False, True]
            assert rig.health.error == "connection refused"
            await spare.cut()
            await until(lambda: not rig.feeds.health[2].standby)


async def test_polling_passes_on_only_news_even_after_an_outage():
    old, new = tick(price=1), tick(price=2, after=1)
    answers, asked = [old, old, None, None, 503, f"[{new},{old}]", new, tick(price=3, after=1)], []

    async def vendor(request):
        asked.append(request.query["symbols"])
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        if answer is None:
            request.transport.abort()
        return web.Response(status=answer) if answer == 503 else web.Response(text=answer)

    async with web_server(vendor) as port:
        settings = (
            f'[[feeds]]\ntype = "http"\nurl = "http://127.0.0.1:{port}/?symbols={{ids}}"\nevery = "5ms"'
        )
        async with running(settings, wanted=["MBG", "AAPL"]) as rig:
            await until(lambda: len(asked) > 10)
    assert (rig.prices, asked[0]) == ([1, 2, 3], "AAPL,MBG")
    assert rig.health.reconnects >= 2


async def test_polling_one_instrument_at_a_time_outlives_an_unknown_one(caplog):
    asked = []

    async def vendor(request):
        asked.append(request.path)
        return web.json_response({"c": 1.5, "t": MS // 1000}, status=200 if request.path == "/MBG" else 404)

    async with web_server(vendor) as port:
        settings = f"""
            [[feeds]]
            type = "http"
            url = "http://127.0.0.1:{port}/{{id}}"
            every = "5ms"
            mapping = {{ id = "$topic", price = "c", time = "t", time_unit = "s" }}
            """
        async with running(settings, wanted=["AAPL", "MBG"]) as rig:
            await until(lambda: len(asked) > 6)
    assert (rig.rows, rig.health.reconnects) == ([("MBG", 0, 1.5)], 0)
    assert said(caplog) == ["feed http: the server answers HTTP 404 for AAPL"]
