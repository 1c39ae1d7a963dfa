"""The read API. PAIR is (A + B) × 0.999 on Tuesday, and × 0.999² on Wednesday."""

import asyncio
import csv
from decimal import Decimal
from functools import partial

import aiohttp
import pytest

from tests.service.web.fixtures import MARKUP, Api, correct_tuesday, events, wednesday_noon, workspace
from tests.support.common import free_port
from tests.support.example import PAIR, berlin, shown, trade
from tests.support.service import Client, until
from tickdex.service.closing.scheduler import CloseScheduler

pytestmark = pytest.mark.slow

near = partial(pytest.approx, abs=Decimal("1e-9"))
KEPT = Decimal("0.999")


@pytest.fixture
async def api(tmp_path):
    async with wednesday_noon(workspace(tmp_path)) as api:
        yield api


def with_dependencies(rows, *keys):
    return [tuple(row[key] for key in keys) for row in rows]


async def test_an_index_has_its_terms_its_figures_and_what_is_coming(api):
    listed = (await api.get("/api/indices"))["indices"]
    closes = {row["index"]: str(row["close"]["level"]) for row in listed}
    # LESS: 1000 × 100.90 / 100 − 1. BOND: 1000 × (100.5 + 0.01) / 100. Zeros are published digits too.
    assert closes == {"PAIR": "100.90", "LESS": "1008.00", "BOND": "1005.1000"}

    await until(lambda: len(list(api.service.index_store.workspace.path.glob("state/eod/*/PAIR-*.csv"))) == 4)
    pair = await api.get("/api/indices/PAIR")
    assert pair["figures"] == {"divisor": round(1_000_000 / KEPT**2, 6)}
    assert pair["terms"]["fee"] == {"rate": Decimal("0.365"), "basis": 365}
    assert with_dependencies(pair["actions"], "date", "id", "type", "new") == [
        ("2024-06-20", "A", "split", 2)
    ]
    assert pair["rebalance"]["rebalance_day"] == "2024-06-07"
    assert with_dependencies(pair["proforma"]["members"], "id", "change") == [
        ("A", "keep"),
        ("C", "add"),
        ("B", "drop"),
    ]
    assert pair["files"] == ["closing", "opening", "actions", "proforma"]
    assert (await api.get("/api/indices/LESS"))["figures"] == {"decrement": 1}
    # Half a point over par, for five years of about 4.5 in duration.
    assert 3.48 < (await api.get("/api/indices/BOND"))["figures"]["yield"] < 3.50


async def test_live_members_add_up_to_the_change_of_the_day(api):
    trade(api.service, A=63)
    pair = await api.get("/api/indices/PAIR/members")
    assert (pair["live"], pair["date"]) == (True, "2024-06-05")
    assert with_dependencies(
        pair["members"], "id", "previous_price", "price", "source", "weight", "points"
    ) == [
        ("A", 61, 63, "trade", near(Decimal(63) / 103), near(2 * KEPT**2)),
        ("B", 40, 40, "close", near(Decimal(40) / 103), 0),
    ]
    assert pair["other_points"] == near(101 * KEPT**2 - Decimal("100.90"))

    assert shown(api.service, level=102.79)
    less = await api.get("/api/indices/LESS/members")
    assert with_dependencies(less["members"], "id", "points") == [
        ("PAIR", near(1008 * (Decimal(10279) / 10090 - 1)))
    ]
    assert less["other_points"] == -1

    bond = await api.get("/api/indices/BOND/members")
    assert (bond["live"], bond["date"], bond["other_points"]) == (False, "2024-06-04", 0)
    assert with_dependencies(bond["members"], "id", "previous_price", "points") == [
        ("N", 100, Decimal("5.1"))
    ]


async def test_the_day_by_minute(api):
    for time, price in (("12:00:10", 62), ("12:00:50", 63), ("12:01:20", 64)):
        api.service.clock.set(berlin(5, time))
        trade(api.service, A=price)
    levels = [round(total * KEPT**2, 2) for total in (101, 103, 104)]
    times = [f"2024-06-05T{time}:00.000Z" for time in ("07:00", "10:00", "10:01")]
    day = await api.get("/api/indices/PAIR/intraday")
    assert with_dependencies(day["levels"], "time", "level") == list(zip(times, levels, strict=True))
    assert (await api.get("/api/sparklines?indices=PAIR,BOND"))["sparklines"] == [
        {"index": "PAIR", "span": "day", "levels": levels},
        {"index": "BOND", "span": "closes", "levels": [1000, Decimal("1005.1")]},
    ]


async def test_a_correction_is_a_revision_and_each_can_be_explained(api):
    correct_tuesday(api.service.index_store.workspace.path)
    await api.post("/api/restate", {"reason": "=wrong close", "operator": "desk"})

    async def closes(query):
        rows = (await api.get(f"/api/indices/PAIR/closes?{query}"))["closes"]
        return [f"{row['level']} r{row['revision']}" for row in rows]

    assert await closes("") == ["100.00 r1", "101.90 r2"]
    assert await closes("revisions=true") == ["100.00 r1", "100.90 r1", "101.90 r2"]
    assert await closes("limit=1") == await closes("from=2024-06-04") == ["101.90 r2"]
    assert await closes("revisions=true&limit=2") == ["100.90 r1", "101.90 r2"]
    assert await closes("to=2024-06-03") == ["100.00 r1"]
    assert "2024-06-04,PAIR,101.90,2,100.00,,,,'=wrong close" in await api.get(
        "/api/indices/PAIR/closes?format=csv"
    )

    for query, move in (("", 2), ("date=2024-06-04&revision=1", 1)):
        explained = await api.get(f"/api/indices/PAIR/explanation?{query}")
        assert explained["totals"]["price"] == near(move * KEPT)
        assert 100 + sum(line["points"] for line in explained["lines"]) == explained["level"]
        members = (await api.get(f"/api/indices/PAIR/composition?{query}"))["members"]
        assert with_dependencies(members, "id", "price") == [("A", 60 + move), ("B", 40)]

    table = await api.get("/api/indices/PAIR/composition?opening=true&format=csv")
    assert with_dependencies(csv.DictReader(table.splitlines()), "name") == [(MARKUP,), ("'=1+1",)]


async def test_errors_are_json_that_says_what_is_wrong(api):
    for route, status, words in [
        ("/api/indices/NOPE", 404, "no index 'NOPE'"),
        ("/api/indices/NOPE/closes", 404, "no index 'NOPE'"),
        ("/api/sparklines?indices=PAIR,NOPE", 404, "no index 'NOPE'"),
        ("/api/indices/PAIR/explanation?date=2024-06-05", 404, "last close before then is of 2024-06-04"),
        ("/api/indices/PAIR/composition?revision=2", 404, "no revision 2"),
        ("/api/indices/PAIR/files/closeing", 404, "Did you mean 'closing'"),
        ("/api/indices/BOND/files/proforma", 404, "no proforma file"),
        ("/static/missing.js", 404, "not found"),
        ("/api/close", 405, "method not allowed"),
        ("/api/indices/PAIR/closes?form=2024-06-04", 400, "Did you mean"),
        ("/api/indices/PAIR/closes?from=4.6.2024", 400, "from"),
        ("/api/indices/PAIR/closes?limit=0", 400, "limit"),
        (f"/api/indices/PAIR/closes?limit={10**30}", 400, "limit"),
        ("/api/sparklines", 400, "indices"),
        (f"/api/sparklines?indices={'PAIR,' * 100}PAIR", 400, "up to 100"),
    ]:
        assert words in " ".join((await api.get(route, status)).values()), route
    for route in ("/api/close", "/api/restate", "/api/decisions"):
        await api.call("post", route, 401, json={}, headers={"Authorization": "Bearer mistyped"})
    assert "dates" in (await api.post("/api/close", {"dates": "2024-06-05"}, 400))["error"]


async def test_operations_count_bad_prices_whoever_finds_them(api):
    ticks = [{"id": "A", "time": berlin(5, "11:59"), "price": price} for price in ("none", -1)]
    with Client(api.service.broker.address.port) as client:
        await asyncio.to_thread(client.send, ticks)
    await until(lambda: len(api.service.processor.recently_rejected) == 2)
    assert (await api.get("/api/operations"))["rejected"]["bad_price"] == 2


async def test_files_come_with_a_policy_and_are_not_sent_twice(api):
    async with api.session.get("/static/main.js") as first:
        assert first.content_type == "text/javascript"
        assert "default-src 'none'" in first.headers["Content-Security-Policy"]
    async with api.session.get("/static/main.js", headers={"If-None-Match": first.headers["ETag"]}) as second:
        assert second.status == 304


async def test_every_route_answers_while_the_service_is_still_starting(tmp_path, monkeypatch):
    reached, go_on, start = asyncio.Event(), asyncio.Event(), CloseScheduler.start
    address = f"127.0.0.1:{free_port()}"

    async def held_start(scheduler, progress):
        reached.set()
        await go_on.wait()
        await start(scheduler, progress)

    async def look():
        await reached.wait()
        async with (
            aiohttp.ClientSession(f"http://{address}") as session,
            session.get("/api/stream") as stream,
        ):
            api, news = Api(None, session), events(stream)
            assert (await anext(news))[1]["indices"] == []
            assert not (await anext(news))[1]["started"]
            assert (await api.get("/api/indices/PAIR"))["quote"] is None
            for route in ("indices", "snapshot", "operations", "closes", "sparklines?indices=PAIR"):
                await api.get(f"/api/{route}")
            for route, status in {"closes": 200, "intraday": 200, "members": 404, "explanation": 404}.items():
                await api.get(f"/api/indices/PAIR/{route}", status)
            await api.get("/readyz", 503)
            go_on.set()
            return await anext(len(event["indices"]) async for name, event in news if name == "indices")

    monkeypatch.setattr(CloseScheduler, "start", held_start)
    looking = asyncio.create_task(look())
    looking.add_done_callback(lambda _: go_on.set())
    async with wednesday_noon(workspace(tmp_path), http=address):
        assert await looking == 3


async def test_an_index_that_has_yet_to_start(tmp_path):
    later = PAIR.replace('id = "PAIR"', 'id = "LATER"\nmembers = [{id = "A", weight = 1}]').replace(
        "06-03", "07-01"
    )
    async with wednesday_noon(workspace(tmp_path, {"indices/later.toml": later})) as api:
        described = await api.get("/api/indices/LATER")
        assert (described["close"], described["quote"]) == (None, None)
        assert (await api.get("/api/indices/LATER/intraday"))["levels"] == []
        assert "no recorded close yet" in (await api.get("/api/indices/LATER/members", 404))["error"]
