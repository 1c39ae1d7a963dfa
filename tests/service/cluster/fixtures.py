"""What the cluster's tests share: a workspace, its nodes, and a feed that sends until it is acknowledged."""

import json
import urllib.request
from contextlib import closing

import aiomqtt

from tests.support.example import HOURS, berlin, example
from tests.support.service import Process, at, serving
from tickdex.engine.times import iso
from tickdex.service.workspace.lock import read_endpoint
from tickdex.store.record import Record

MORNING = berlin(4, "10:00:00")
INDICES = ("LESS", "PAIR", "TWIN")
# B + C, which were 40 and 10.
TWIN = f"""\
id = "TWIN"
currency = "EUR"
formula = "divisor"
start_date = 2024-06-03
start_level = 50
calendar = "weekdays"
{HOURS}"""
FILES = {
    "indices/twin.toml": TWIN,
    "data/compositions.csv": "date,index,id,weight\n2024-06-03,PAIR,A,0.6\n2024-06-03,PAIR,B,0.4\n"
    "2024-06-03,TWIN,B,0.8\n2024-06-03,TWIN,C,0.2\n",
    "data/prices.csv": "date,id,close\n2024-06-03,A,60\n2024-06-03,B,40\n2024-06-03,C,10\n",
    "tickdex.toml": '[guards]\nstale_after = "1d"\n',
}


def workspace(folder, name, files=None):
    return example(folder / name, FILES | (files or {}))


def ticks(time=MORNING, **prices):
    return [{"time": iso(at(time)), "id": name, "price": price} for name, price in prices.items()]


def revisions(path):
    """Every row of the record, less when it was written."""
    with closing(Record.of(path)) as record:
        return [
            (each.index, each.day.day, each.revision, *map(str, (each.level, each.open, each.high, each.low)))
            for index in record.indices()
            for each in record.revisions(index)
        ]


def node(path, servers, start=MORNING, **flags):
    """In this process, on a clock that the test moves."""
    return serving(path, start, **{"cluster": servers.url, "broker": servers.broker} | flags)


class NodeProcess(Process):
    def __init__(self, path, servers, *more, **options):
        flags = ("--cluster", servers.url, "--broker", servers.broker, "--clock", MORNING)
        self.path = path
        super().__init__(path, *flags, *more, **options)

    @property
    def publishing(self):
        return self.metric("tickdex_cluster_publishing") == 1

    def command(self, route, **body):
        service = read_endpoint(self.path)
        headers = {"Authorization": f"Bearer {service.token}"}
        request = urllib.request.Request(f"{service.url}/api/{route}", json.dumps(body).encode(), headers)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=90) as answer:
            return json.load(answer)


async def send(port, payload, qos=1):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.publish("tickdex/ticks", json.dumps(payload), qos=qos)
