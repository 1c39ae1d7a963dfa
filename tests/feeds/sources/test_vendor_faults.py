"""Vendors as they behave: limits, errors, formats that change, and rows with wrong dates."""

import asyncio
import json
from dataclasses import replace

import pytest
from aiohttp import web

from tests.feeds.fixtures import MS, running, tick, until
from tests.feeds.vendors import Stream, web_server
from tickdex.feeds.sources import link


def problems(rig):
    return [problem for _, problem in rig.feeds.problems()]


def finnhub(port):
    return f'[[feeds]]\npreset = "finnhub"\nurl = "ws://127.0.0.1:{port}"'


async def test_a_vendors_error_is_an_alert_and_a_leaver_is_unsubscribed_first(monkeypatch):
    monkeypatch.setattr(link, "RESUBSCRIBE_SECONDS", 0.01)
    async with web_server(vendor := Stream()) as port, running(finnhub(port)) as rig:
        await vendor.send('{"type":"error","msg":"Subscribing to too many symbols"}')
        await vendor.send(json.dumps({"type": "trade", "data": [{"s": "AAPL", "p": 1, "t": MS}]}))
        await rig.received(1)
        assert ["too many symbols" in problem for problem in problems(rig)] == [True]
        rig.wanted = frozenset({"MBG"})
        await until(lambda: len(vendor.heard) == 3)
    heard = [tuple(json.loads(message).values()) for message in vendor.heard]
    assert heard == [("subscribe", "AAPL"), ("unsubscribe", "AAPL"), ("subscribe", "MBG")]


async def test_an_exclusive_feed_connects_only_while_its_node_writes_the_log():
    async with web_server(vendor := Stream()) as port, running(finnhub(port)) as rig:
        [feed], writes = rig.feeds._links, [False]
        await until(lambda: rig.health.connected)
        feed.context = replace(feed.context, writes_log=lambda: writes[0])
        await until(lambda: vendor.sockets[0].closed and rig.health.standby)
        assert (len(vendor.requests), problems(rig)) == (1, [])
        writes[0] = True
        await vendor.send(json.dumps({"type": "trade", "data": [{"s": "AAPL", "p": 1, "t": MS}]}))
        await rig.received(1)


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        (
            [tick(), *['{"id":"AAPL","last":1}'] * 4],
            "mostly unreadable; check its mapping. A sample, rejected as bad_price",
        ),
        ([tick("NOPE")] * 5, "only unknown ids"),
        ([tick(), *[tick("NOPE")] * 500], None),  # a whole exchange, of which one share is wanted
        ([*[tick(after=-n) for n in range(5)], *["{"] * 4], None),
    ],
)
async def test_a_feed_that_is_mostly_unreadable_is_an_alert(tmp_path, lines, problem):
    (tmp_path / "ticks.json").write_text("\n".join(lines))
    async with running('[[feeds]]\ntype = "file"\npath = "ticks.json"', tmp_path) as rig:
        await until(lambda: rig.health.unreadable)
        assert [problem in each for each in problems(rig)] == ([True] if problem else [])


async def test_a_row_dated_tomorrow_holds_up_no_later_file(tmp_path):
    tomorrow = 24 * 3_600_000
    (tmp_path / "1.json").write_text(f"{tick(price=1)}\n{tick(price=2, after=tomorrow)}")
    async with running('[[feeds]]\ntype = "file"\npath = "*.json"\nwatch = "10ms"', tmp_path) as rig:
        await rig.received(1)
        (tmp_path / "2.json").write_text(tick(price=3))
        await rig.received(3)
    assert rig.prices == [1, 2, 3]  # the guards reject the second


async def test_a_watched_file_that_grows_goes_on_and_takes_back_a_row_that_was_cut_short(tmp_path):
    (file := tmp_path / "ticks.csv").write_text(f"time,id,price\n{MS - 2},AAPL,101\n{MS - 1},AAPL,9")
    async with running('[[feeds]]\ntype = "file"\npath = "*.csv"\nwatch = "10ms"', tmp_path) as rig:
        await rig.received(2)
        file.write_text(f"{file.read_text()}9.5\n{MS},MBG,104\n")
        await until(lambda: any(batch.cancellations for batch in rig.batches))
    assert rig.prices == [101, 9, 99.5, 104]
    assert [each.price for batch in rig.batches for each in batch.cancellations] == [9]


async def test_polling_is_paced_and_goes_on_where_it_was_refused():
    asked = []

    async def vendor(request):
        asked.append((request.query["id"], asyncio.get_running_loop().time()))
        return web.Response(status=429) if len(asked) == 3 else web.Response(text=tick(request.query["id"]))

    async with web_server(vendor) as port:
        settings = f'[[feeds]]\ntype = "http"\nurl = "http://127.0.0.1:{port}/?id={{id}}"\nrate = 50'
        async with running(settings, wanted=["7203", "AAPL", "MBG", "MÜV"]) as rig:
            await rig.received(4)
            assert (rig.health.reconnects, problems(rig)) == (0, [])
    assert [name for name, _ in asked] == ["7203", "AAPL", "MBG", "MBG", "MÜV"]
    assert asked[4][1] - asked[2][1] >= 1 / 25  # at half the rate, since the refusal
