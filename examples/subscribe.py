"""Print the levels and closes of a running service. Any MQTT client can do the same."""

import argparse
import asyncio
import json
from contextlib import suppress
from decimal import Decimal

import aiomqtt


async def follow(host: str, port: int) -> None:
    async with aiomqtt.Client(host, port) as client:
        # Both are retained, so the newest arrive at once.
        await client.subscribe([("tickdex/index/+/level", 0), ("tickdex/index/+/close", 1)])
        async for message in client.messages:
            if not message.payload:  # an index has been removed
                continue
            news = json.loads(message.payload, parse_float=Decimal)
            if message.topic.matches("tickdex/index/+/close"):
                print(news["date"], news["index"], news["level"], "close", flush=True)
            else:
                print(news["time"], news["index"], news["level"], news["status"], flush=True)


async def main(host: str, port: int) -> None:
    while True:
        try:
            await follow(host, port)
        except aiomqtt.MqttError as error:  # aiomqtt does not reconnect by itself
            print(f"no connection ({error}); trying again", flush=True)
            await asyncio.sleep(2)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--port", type=int, default=1883)
with suppress(KeyboardInterrupt):
    asyncio.run(main(**vars(parser.parse_args())))
