"""The OpenAPI and AsyncAPI documents and the manual, against the service itself."""

import asyncio
import json
import re
from decimal import Decimal
from typing import get_args

import pytest
from asyncapi3 import AsyncAPI3
from jsonschema import ValidationError
from openapi_spec_validator import validate

from tests.service.web.fixtures import (
    ASYNCAPI,
    OPENAPI,
    conform,
    correct_tuesday,
    on_indices,
    wednesday_noon,
    workspace,
)
from tests.support.common import ROOT
from tests.support.example import berlin, shown, trade
from tests.support.service import Client, at, until
from tickdex.engine.kinds import Kind

OPERATIONS = {(method, path): item[method] for path, item in OPENAPI["paths"].items() for method in item}


def payload_schema(channel):
    return ASYNCAPI["components"]["messages"][channel]["payload"]


def test_the_documents_follow_their_specifications():
    validate(OPENAPI)
    AsyncAPI3.model_validate(ASYNCAPI)


@pytest.mark.parametrize("change", [{"level": "1.5"}, {"time": "noon"}, {"undescribed": 1}])
def test_the_check_notices_a_difference(change):
    row = {"time": "2024-06-05T10:00:00.000Z", "level": 1.5}
    reply = {"index": "X", "date": None, "simulated": False}
    schema = OPERATIONS["get", "/api/indices/{id}/intraday"]["responses"]["200"]["content"][
        "application/json"
    ]
    conform(reply | {"levels": [row]}, schema["schema"])
    with pytest.raises(ValidationError):
        conform(reply | {"levels": [row | change]}, schema["schema"])


def test_the_manual_has_every_route_topic_and_message_field():
    manual = (ROOT / "docs" / "messages.md").read_text(encoding="utf-8")
    routes = [f"{method.upper()} {path}" for method, path in OPERATIONS]
    topics = [channel["address"] for channel in ASYNCAPI["channels"].values()]
    fields = [name for schema in ASYNCAPI["components"]["schemas"].values() for name in schema["properties"]]
    names = [re.sub(r"{(\w+)}", lambda found: found[1].upper(), name) for name in routes + topics + fields]
    assert [name for name in names if f"`{name}`" not in manual] == []


async def test_every_route_is_described_and_answers_as_described(tmp_path):
    path = workspace(tmp_path)
    async with wednesday_noon(path) as api:
        routes = {
            (route.method.lower(), route.resource.canonical)
            for route in api.service.application().router.routes()
        }
        assert {
            route for route in routes if route[0] != "head" and "/static/" not in route[1]
        } == OPERATIONS.keys()

        trade(api.service, A=6000, B=-1)
        await until(lambda: len(list(path.glob("state/eod/*/*-closing.csv"))) == 3)
        for method, route in OPERATIONS:
            if method == "get" and route != "/api/stream":
                for index in ("PAIR", "LESS", "BOND") if "{id}" in route else ("",):
                    query = "?indices=PAIR" if "sparklines" in route else ""
                    await api.get(route.format(id=index, kind="closing") + query)
        report = await api.get("/api/operations")
        assert (report["held"][0]["id"], report["recently_rejected"][0]["reason"]) == ("A", "bad_price")

        assert await api.post("/api/token", {}) == {"valid": True}
        await api.post(
            "/api/decisions", {"action": "reject", "subject": "A", "operator": "me", "reason": "a slip"}
        )
        correct_tuesday(path)
        assert await api.post("/api/restate", {"reason": "a slip"})
        assert (await api.post("/api/close", {"index": "PAIR"}))["unclosed"]
        trade(api.service, A=63)
        (close,) = (await api.post("/api/close", {"index": "PAIR", "force": True}))["closes"]
        assert (str(close["level"]), close["fallbacks"]) == ("102.79", {"A": "last_trade", "B": "carried"})
        approval = {"index": "BOND", "date": "2024-06-05", "operator": "me", "reason": "no quotes today"}
        (close,) = (await api.post("/api/approve", approval | {"force": True}))["closes"]
        assert (close["index"], close["reason"]) == ("BOND", "no quotes today")
        assert api.succeeded == {operation["operationId"] for operation in OPERATIONS.values()} - {"stream"}


async def test_indices_on_indices_answer_as_described(tmp_path):
    kinds = {"TARGET": "volatility_target", "SHORT": "short", "CASH": "cash", "HEDGED": "hedged"}
    kinds |= {"BLEND": "blend", "ABROAD": "equity", "LESS": "decrement", "BOND": "bond"}
    async with wednesday_noon(on_indices(tmp_path)) as api:
        trade(api.service, Z=104, U=52)
        await until(lambda: len(list(tmp_path.glob("ws/state/eod/*/*-closing.csv"))) == 9)
        for index, kind in kinds.items():
            assert (await api.get(f"/api/indices/{index}"))["kind"] == kind
            for route in (route for method, route in OPERATIONS if method == "get" and "{id}/" in route):
                await api.get(route.format(id=index, kind="closing"))
        assert (await api.get("/api/indices/SHORT"))["figures"] == {"exposure": -2, "rate": Decimal("3.6")}
    assert {*OPENAPI["components"]["schemas"]["Kind"]["enum"]} == {*get_args(Kind), None}


async def test_every_topic_is_described_and_carries_what_is_described(tmp_path):
    path = workspace(tmp_path)
    async with wednesday_noon(path) as api:
        with Client(api.service.broker.address.port, ["tickdex/#"]) as client:
            await asyncio.to_thread(client.send, {"id": "A", "time": berlin(5, "11:59"), "price": 63})
            await asyncio.to_thread(
                client.send,
                [{"id": "B", "time": at(berlin(5, "11:59")) // 10**6, "price": 41, "bid": 40, "ask": 42}],
            )
            await until(lambda: shown(api.service, level=round(104 * 0.999**2, 2)))
            correct_tuesday(path)
            await api.post("/api/restate", {"reason": "a slip"})
            await until(lambda: client.last("PAIR", "close", revision=2) and client.on("PAIR", "proforma"))

    addresses = {
        name: channel["address"].replace("{id}", "[^/]+") for name, channel in ASYNCAPI["channels"].items()
    }
    bindings = {
        each["channel"]["$ref"].rpartition("/")[2]: each.get("bindings")
        for each in ASYNCAPI["operations"].values()
    }
    heard = {}
    for message in client.messages:
        (channel,) = (name for name, address in addresses.items() if re.fullmatch(address, message.topic))
        content = message.payload.decode() if channel == "status" else json.loads(message.payload)
        conform(content, payload_schema(channel), ASYNCAPI)
        heard[channel] = message.qos
    assert heard == {name: binding["mqtt"]["qos"] if binding else 1 for name, binding in bindings.items()}
