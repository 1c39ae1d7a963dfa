"""The example workspace with more in it, and a client that holds every reply to the OpenAPI document."""

import json
import re
from contextlib import asynccontextmanager
from decimal import Decimal

import aiohttp
from jsonschema import Draft202012Validator

from tests.support.common import ROOT
from tests.support.example import HOURS, PAIR, add_closes, berlin, example
from tests.support.service import serving

MARKUP = "<img src=x onerror=alert(1)>"
OPENAPI, ASYNCAPI = (
    json.loads((ROOT / "publishers" / "specs" / f"{name}.json").read_text())
    for name in ("openapi", "asyncapi")
)

_BOND = """
id = "BOND"
currency = "EUR"
formula = "bond"
return_type = "gross"
start_date = 2024-06-03
start_level = 1000
[rounding]
level = 4
"""


def workspace(tmp_path, files=None):
    """PAIR closed at (61 + 40) × 0.999 = 100.90 on Tuesday 4 June, and takes in C after Friday's close.

    BOND holds one bond that pays 3.6% on 30E/360, so it accrues 0.01 a day.
    """
    more = {
        "indices/pair.toml": PAIR.replace("Two shares", f"Two {MARKUP}"),
        "indices/bond.toml": _BOND,
        "data/instruments.csv": f"id,currency,name\nA,EUR,{MARKUP}\nB,EUR,=1+1\nC,EUR,\n",
        "data/bonds.csv": """
            id,currency,coupon,frequency,day_count,issue_date,maturity
            N,EUR,3.6,1,30E/360,2023-06-03,2029-06-03
        """.rstrip(" "),
        "data/compositions.csv": """
            date,index,id,weight,amount
            2024-06-03,PAIR,A,0.6,
            2024-06-03,PAIR,B,0.4,
            2024-06-03,BOND,N,,1000000
            2024-06-07,PAIR,A,0.5,
            2024-06-07,PAIR,C,0.5,
        """.rstrip(" "),
        "data/actions.csv": "date,id,type,new,old\n2024-06-20,A,split,2,1\n",
        "data/prices.csv": """
            date,id,close
            2024-06-03,A,60
            2024-06-03,B,40
            2024-06-03,N,100
            2024-06-04,A,61
            2024-06-04,B,40
            2024-06-04,C,10
            2024-06-04,N,100.5
        """.rstrip(" "),
    }
    return example(tmp_path, more | (files or {}))


def on_indices(tmp_path):
    """One index of each kind that stands on others. All start on Monday 3 June 2024 at 1000.

    Z rose by 1% on Monday and by 2% on Tuesday, and the rate ON is 3.6%, which is 0.01% a day.
    """
    head = 'id = "{}"\ncurrency = "EUR"\nformula = "{}"\nstart_date = 2024-06-03\nstart_level = 1000\n{}\n'
    on_z = '[exposure]\nunderlying = "Z"\nrate = "ON"\n'
    rules = {
        "TARGET": ("exposure", on_z + "[exposure.target]\nvolatility = 0.1\nwindows = [1]\nlag = 0"),
        "SHORT": ("exposure", on_z + "factor = -2\nborrow = 0.018"),
        "CASH": ("exposure", 'calendar = "weekdays"\n[exposure]\nrate = "ON"'),
        "ABROAD": ("units", 'members = [{ id = "U", weight = 1 }]'),
        "HEDGED": ("hedged", '[hedge]\nunderlying = "ABROAD"\nratio = 0.5'),
        "BLEND": ("units", 'members = [{ id = "ABROAD", weight = 0.6 }, { id = "CASH", weight = 0.4 }]'),
    }
    files = {f"indices/{name}.toml": head.format(name, *each) + HOURS for name, each in rules.items()}
    days = ("2024-05-31", "2024-06-03", "2024-06-04")
    files |= {
        "data/instruments.csv": "id,currency,name\nA,EUR,\nB,EUR,\nC,EUR,\nZ,EUR,Zed\nU,USD,\n",
        "data/rates.csv": "date,id,rate\n" + "".join(f"{day},ON,3.6\n" for day in days),
        "data/fx.csv": "date,pair,rate\n" + "".join(f"{day},EURUSD,1.25\n" for day in days),
        "data/forwards.csv": "date,pair,rate\n" + "".join(f"{day},EURUSD,1.25\n" for day in days),
    }
    path = workspace(tmp_path, files)
    for day, z, u in zip(days, (100, 101, 103.02), (50, 50, 51), strict=True):
        add_closes(path, day, Z=z, U=u)
    return path


def correct_tuesday(path):
    """A closed at 62, so PAIR at (62 + 40) × 0.999 = 101.90."""
    prices = path / "data" / "prices.csv"
    prices.write_text(prices.read_text().replace("2024-06-04,A,61", "2024-06-04,A,62"))


def _strict(schema):
    """The documents let replies gain fields. Here, a field that they do not describe is a fault."""
    if isinstance(schema, list):
        return list(map(_strict, schema))
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if "properties" in schema else {}
    return closed | {key: _strict(value) for key, value in schema.items()}


def conform(value, schema, document=OPENAPI):
    whole = _strict(schema | {"components": document["components"]})
    Draft202012Validator(whole, format_checker=Draft202012Validator.FORMAT_CHECKER).validate(value)


def _operation(method, route):
    for path, item in OPENAPI["paths"].items():
        if re.fullmatch(re.sub(r"{\w+}", "[^/]+", path), route.partition("?")[0]) and method in item:
            return item[method]
    return {"operationId": None, "responses": {}}


class Api:
    def __init__(self, service, session):
        self.service, self.session, self.succeeded = service, session, set()

    async def get(self, route, status=200):
        return await self.call("get", route, status)

    async def post(self, route, command, status=200):
        if status == 200:
            conform(
                command, _operation("post", route)["requestBody"]["content"]["application/json"]["schema"]
            )
        headers = {"Authorization": f"Bearer {self.service.token}"}
        return await self.call("post", route, status, json=command, headers=headers)

    async def call(self, method, route, status, **options):
        """JSON comes back with its numbers as decimals, just as they were written."""
        async with self.session.request(method, route, **options) as response:
            text = await response.text()
        assert response.status == status, text
        operation = _operation(method, route)
        described = operation["responses"].get(str(status), OPENAPI["components"]["responses"]["Problem"])
        is_json = response.content_type == "application/json"
        conform(json.loads(text) if is_json else text, described["content"][response.content_type]["schema"])
        if status == 200:
            self.succeeded.add(operation["operationId"])
        return json.loads(text, parse_float=Decimal) if is_json else text


@asynccontextmanager
async def wednesday_noon(path, **flags):
    async with (
        serving(path, berlin(5, "12:00"), **flags) as service,
        aiohttp.ClientSession(service.url) as session,
    ):
        yield Api(service, session)


async def events(response):
    """Server-Sent Events, each held to its schema."""
    while block := await response.content.readuntil(b"\n\n"):
        name, data = re.fullmatch(r"event: (\w+)\ndata: (.*)\n\n", block.decode()).groups()
        conform(json.loads(data), {"$ref": f"#/components/schemas/{name.title()}Event"})
        yield name, json.loads(data)
