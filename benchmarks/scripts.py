"""The live peers, on aiomqtt and uvloop: `python -m benchmarks.scripts NAME PORT [INDICES]`."""

import asyncio
import gc
import logging
import socket
import sys
from itertools import count

import aiomqtt
import orjson
import uvloop

from benchmarks.peers import PerBatch
from benchmarks.workload import Workload

IN_FLIGHT = 100  # where aiomqtt is quickest
LEVEL = {"time": "2024-06-04T09:10:00.000Z", "date": "2024-06-04", "currency": "USD", "status": "firm"}
LEVEL |= dict.fromkeys(("seq", "previous_close", "open", "high", "low"), 100.25)


async def send(client: aiomqtt.Client, levels: list[tuple[str, float]]) -> None:
    for first in range(0, len(levels), IN_FLIGHT):
        await asyncio.gather(
            *(
                client.publish(
                    f"tickdex/index/{name}/level",
                    orjson.dumps({"index": name, "level": level} | LEVEL),
                    retain=True,
                )
                for name, level in levels[first : first + IN_FLIGHT]
            )
        )


async def echo(client: aiomqtt.Client) -> None:
    print("ready", flush=True)
    async for message in client.messages:
        await client.publish("tickdex/index/ECHO/level", message.payload)


async def summing(client: aiomqtt.Client, size: str) -> None:
    """One sum for each message, and every index's level once a second."""
    load = Workload(int(size))
    peer, received = PerBatch(load), count(1)

    async def publish() -> None:
        while True:
            await asyncio.gather(
                asyncio.sleep(1),
                send(client, list(zip(load.ids, peer.levels.round(2).tolist(), strict=True))),
            )

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(publish())
        print("ready", flush=True)
        async for message in client.messages:
            peer.step(orjson.loads(message.payload))
            if (number := next(received)) % 50 == 0:
                print(number * 1000, flush=True)
            await asyncio.sleep(0)


async def main(name: str, port: str, *more: str) -> None:
    logging.disable(logging.WARNING)
    gc.freeze()  # as the service does: looking through the imports would stall it
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", int(port), socket_options=options) as client:
        await client.subscribe("tickdex/ticks")
        await {"echo": echo, "summing": summing}[name](client, *more)


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
