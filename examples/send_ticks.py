"""Send trades to a running service: python send_ticks.py ACME=26.26 CORA=10.5"""

import argparse
import asyncio
import json
from datetime import UTC, datetime

import aiomqtt


async def send(trades: list[str], time: str, host: str, port: int) -> None:
    pairs = (trade.rsplit("=", 1) for trade in trades)
    ticks = [{"time": time, "id": name, "price": float(price)} for name, price in pairs]
    async with aiomqtt.Client(host, port) as client:
        await client.publish("tickdex/ticks", json.dumps(ticks), qos=1)  # many to a message is fastest


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("trades", nargs="+", metavar="ID=PRICE")
parser.add_argument("--time", default=datetime.now(UTC).isoformat(), help="for a service run with --clock")
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--port", type=int, default=1883)
asyncio.run(send(**vars(parser.parse_args())))
