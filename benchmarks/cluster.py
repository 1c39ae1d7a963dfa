"""What a cluster costs: python -m benchmarks.cluster [INDICES [SERVERS]].

One node on loopback takes ticks at QoS 1, in messages of 500. Then a second catches up from nothing.
"""

import asyncio
import shutil
import sys
from pathlib import Path
from time import perf_counter, sleep

import orjson

from benchmarks.workload import FIXINGS, OPEN, PAIRS, TICKS_SPAN, Workload
from tests.service.cluster.fixtures import NodeProcess
from tests.support.nats import Servers
from tests.support.service import Client, wait_for
from tickdex.engine.times import iso
from tickdex.service.cluster.jetstream import JetStream
from tickdex.service.cluster.log_stream import LOG, RECORD
from tickdex.service.workspace.settings import ClusterSettings

TICKS, PER_MESSAGE = 500_000, 500
CPU, PUBLISHED = "process_cpu_seconds_total", "tickdex_levels_published_total"


async def stored_bytes(servers: Servers) -> list[int]:
    jet = JetStream(ClusterSettings(url=servers.url), Path())
    async with jet.connected():
        return [(await jet.api(f"STREAM.INFO.{stream.name}"))["state"]["bytes"] for stream in (LOG, RECORD)]


def main() -> None:
    indices, count = [*map(int, sys.argv[1:]), *(1000, 3)[len(sys.argv) - 1 :]]
    load, clock = Workload(indices), ("--clock", iso(OPEN + TICKS_SPAN))
    slices = load.frame(*load.ticks(TICKS)).iter_slices(PER_MESSAGE)
    messages = [orjson.dumps(rows.to_dicts()) for rows in slices]
    with load.workspace() as path, Servers(path.parent, count) as servers:
        other = Path(shutil.copytree(path, path.with_name("other")))
        with NodeProcess(path, servers, *clock) as node, Client(servers.mqtt_ports[0], ["none"]) as feed:
            cpu, began = -node.metric(CPU), perf_counter()
            for message in messages:
                feed.send(message)
            wait_for(lambda: node.metric("tickdex_ticks_total") == TICKS)
            took = perf_counter() - began
            cpu += node.metric(CPU)
            # An FX quote moves every index, and costs the way in next to nothing.
            quote = orjson.dumps({"time": iso(OPEN + TICKS_SPAN), "id": PAIRS[0], "price": FIXINGS[1].item()})
            levels, began = -node.metric(PUBLISHED), perf_counter()
            while perf_counter() - began < 3:
                feed.send(quote)
                sleep(0.05)
            levels = (levels + node.metric(PUBLISHED)) / (perf_counter() - began)
            log, record = asyncio.run(stored_bytes(servers))
            began = perf_counter()
            with NodeProcess(other, servers, *clock) as standby:
                joined = perf_counter() - began
                memory = standby.metric("process_resident_memory_bytes")
                if standby.snapshot()[load.ids[0]]["high"] != node.snapshot()[load.ids[0]]["high"]:
                    raise SystemExit("the standby disagrees with the publisher")
    print(f"{indices:,} indices, {count} NATS server(s)")
    print(f"  ticks through the log   {TICKS / took:>10,.0f} /s, and {TICKS / cpu:,.0f} per CPU second")
    print(f"  levels published        {levels:>10,.0f} /s")
    print(f"  log                     {log / TICKS:>10,.1f} bytes a tick")
    print(f"  record stream           {record / indices:>10,.0f} bytes a close")
    print(f"  a new standby is ready  {joined:>10,.1f} s after its start, with {memory / 1e6:,.0f} MB")


if __name__ == "__main__":
    main()
