"""Levels as Server-Sent Events."""

import asyncio
import socket
from datetime import date
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web

from tests.service.web.fixtures import events, wednesday_noon, workspace
from tests.support.common import write
from tests.support.example import LESS, berlin, trade
from tests.support.service import at, until
from tickdex.service.web import sse


async def next_levels(news):
    beats = (event["levels"] async for name, event in news if name == "levels")
    columns = await anext(each async for each in beats if each["number"])
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


async def test_it_gives_every_level_and_then_the_newest_of_those_that_moved(tmp_path):
    async with wednesday_noon(workspace(tmp_path)) as api, api.session.get("/api/stream") as response:
        news = events(response)
        _, listed = await anext(news)
        names = [index["index"] for index in listed["indices"]]
        assert len(await next_levels(news)) == 3
        for price in (64, 59, 63):
            trade(api.service, A=price, B=40)
        moved = {names[row.pop("number")]: row for row in await next_levels(news)}
        assert moved.keys() == {"PAIR", "LESS"}
        assert moved["PAIR"] == {
            "status": listed["statuses"].index("firm"),
            "day": (date(2024, 6, 5) - date(1970, 1, 1)).days,
            "time": at(berlin(5, "12:00")) // 10**6,
            "previous_close": 100.9,
            **{
                key: round(total * 0.999**2, 2)
                for key, total in {"level": 103, "open": 101, "high": 104, "low": 99}.items()
            },
        }

        write(api.service.index_store.workspace.path, {"indices/also.toml": LESS.replace("LESS", "ALSO")})
        listed = await anext(event async for name, event in news if name == "indices")
        assert {index["index"] for index in listed["indices"]} == {*names, "ALSO"}
        assert len(await next_levels(news)) >= 3


async def test_it_ends_cleanly_with_the_service(tmp_path):
    async with aiohttp.ClientSession() as session:
        async with wednesday_noon(workspace(tmp_path)) as api:
            response = await session.get(f"{api.service.url}/api/stream")
        assert (await response.read()).startswith(b"event: indices")  # one that was cut off would raise


async def test_nothing_piles_up_for_a_browser_that_has_stopped_reading(tmp_path, monkeypatch):
    made, write = [], web.StreamResponse.write
    monkeypatch.setattr(sse, "SHORTEST_PAUSE", 0.001)
    monkeypatch.setattr(
        web.StreamResponse, "write", lambda to, data: made.append(1) or write(to, data + b" " * 2**20)
    )
    with socket.socket() as stalled:
        async with wednesday_noon(workspace(tmp_path)) as api:
            address = urlsplit(api.service.url)
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            stalled.connect((address.hostname, address.port))
            stalled.sendall(b"GET /api/stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await until(lambda: made)
            for turn in range(100):
                trade(api.service, A=61 + turn / 100)
                await asyncio.sleep(0.002)
            # The system's socket buffer takes a few megabytes; without back pressure there would be 100.
            assert len(made) < 20
            assert (await api.get("/api/indices/PAIR"))["quote"]["seq"] % 1000 >= 100
