"""A steady feed for nodes that come and go, and what their journals have of it."""

import random
import threading
import time
from contextlib import suppress

import orjson
import paho.mqtt.client as paho

from tests.service.cluster.fixtures import FILES, ticks
from tickdex.engine.ticks import Symbols
from tickdex.store.journal import extents
from tickdex.store.journal_reader import read_journal

# A has no official close, so its last trade counts.
CLOSES = {"data/prices.csv": FILES["data/prices.csv"] + "2024-06-04,B,40\n2024-06-04,C,11\n"}


class Feed:
    """Sends a tick of A every few milliseconds, each at a price of its own, until it is acknowledged."""

    def __init__(self, servers):
        self.sent, self.unsure = [], set()
        self._ports, self._client = list(servers.mqtt_ports), None
        self._prices = iter(random.Random(8).sample(range(5_700_000, 6_300_000), 200_000))
        self._stop = threading.Event()

    def __enter__(self):
        self._stop.clear()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join(60)

    def _run(self):
        while not self._stop.wait(0.01):
            price = next(self._prices) / 100_000
            while not self._send(price):
                self.unsure.add(price)  # QoS 1 may deliver it twice
                self._ports.append(self._ports.pop(0))
                time.sleep(0.1)
            self.sent.append(price)

    def _send(self, price):
        client, self._client = self._client, None
        with suppress(OSError, RuntimeError):
            if client is None:
                client = paho.Client(paho.CallbackAPIVersion.VERSION2)
                client.connect("127.0.0.1", self._ports[0])
                # During an election, a new attempt is quicker than the server's own timeout.
                if client.loop(1) or not client.is_connected():
                    return False
            message = client.publish("tickdex/ticks/a", orjson.dumps(ticks(A=price)), qos=1)
            while not message.is_published() and client.loop(0.1) == 0:
                pass
            self._client = client if message.is_published() else None
        return self._client is not None


def journalled(path):
    symbols = Symbols()
    batches = read_journal(extents(path / "state" / "journal"), symbols)
    return [price for batch in batches for price in batch.ticks["price"].tolist()]
