"""Run the real service, in this process on a clock that the test moves, or as `tickdex run`."""

import asyncio
import json
import os
import subprocess
import threading
import time
import urllib.request
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import datetime

import paho.mqtt.client as paho

from tests.support.common import TICKDEX, free_port, program
from tickdex.engine.times import instant
from tickdex.service.clock import Clock
from tickdex.service.launch import build_service, open_index_store

PATIENCE = 90  # seconds; the first run compiles the loops


def at(text):
    return instant(datetime.fromisoformat(text))


class ManualClock(Clock):
    def __init__(self, start):
        super().__init__(at(start))
        self._moved = asyncio.Event()

    def begin(self):
        pass

    def set(self, text):
        self.skip_to(at(text))
        self._moved.set()

    async def sleep_until(self, instant):
        while self.now() < instant:
            self._moved.clear()
            await self._moved.wait()


def wait_for(condition, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


async def until(condition, patience=30):
    async with asyncio.timeout(patience):
        while not (result := condition()):
            await asyncio.sleep(0.005)
    return result


@asynccontextmanager
async def serving(path, start, **flags):
    """The service on free ports, with `service.clock.set(...)` to move time."""
    flags = (
        {"http": "127.0.0.1:0"} | ({} if "broker" in flags else {"mqtt": f"127.0.0.1:{free_port()}"}) | flags
    )
    with open_index_store(path, flags) as index_store:
        service = build_service(index_store, ManualClock(start))
        async with service.running():
            yield service


class Client:
    """An independent MQTT client (paho, on its own thread) that keeps all that it hears."""

    def __init__(self, port, topics=("tickdex/index/#", "tickdex/status"), prepare=lambda client: None):
        self.messages = []
        self._subscribed = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe([(topic, 1) for topic in topics])
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.reconnect_delay_set(1, 1)
        prepare(client)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert self._subscribed.wait(PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def send(self, payload, topic="tickdex/ticks"):
        payload = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self._client.publish(topic, payload, qos=1).wait_for_publish(PATIENCE)

    def on(self, index, kind="level"):
        topic = f"tickdex/index/{index}/{kind}"
        return [
            json.loads(message.payload)
            for message in self.messages
            if message.topic == topic and message.payload
        ]

    def last(self, index, kind="level", **fields):
        """The newest message, if it has these values."""
        newest = (self.on(index, kind) or [{}])[-1]
        return newest if newest and fields.items() <= newest.items() else None

    def statuses(self):
        return [message.payload.decode() for message in self.messages if message.topic == "tickdex/status"]


class Process:
    """`tickdex run` (or another `command`) on free ports; it is ready when made, and killed on exit."""

    def __init__(self, path, *arguments, command="run", env=None, wait=True, mqtt_port=None):
        self.http_port, self.mqtt_port = free_port(), mqtt_port or free_port()
        own_broker = [] if "--broker" in arguments else ["--mqtt", f"127.0.0.1:{self.mqtt_port}"]
        self.log = path.parent / f"service-{self.http_port}.log"
        target = [path] if command == "run" else []
        line = [*TICKDEX, command, *target, "--http", f"127.0.0.1:{self.http_port}", *own_broker, *arguments]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, line)), stdout=log, stderr=log, env=os.environ | (env or {})
            )
        try:
            if wait:
                wait_for(self.is_ready)
        except BaseException:
            self.kill()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def is_ready(self):
        assert self.process.poll() is None, self.log.read_text()
        with suppress(OSError):
            return self.get("/readyz")

    def get(self, route):
        return fetch(f"http://127.0.0.1:{self.http_port}{route}")

    def snapshot(self):
        return {row["index"]: row for row in json.loads(self.get("/api/snapshot"))["indices"]}

    def metric(self, name):
        lines = self.get("/metrics").splitlines()
        return sum(
            float(line.rpartition(" ")[2]) for line in lines if line.startswith((f"{name} ", f"{name}{{"))
        )


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
        return response.read().decode()


@contextmanager
def mosquitto(folder, port, settings="allow_anonymous true"):
    config = folder / f"mosquitto-{port}.conf"
    # As root, Mosquitto would switch to a user who cannot read the test's files.
    user = "user root\n" if os.geteuid() == 0 else ""
    config.write_text(
        f"{user}set_tcp_nodelay true\nmax_queued_messages 0\nlistener {port} 127.0.0.1\n{settings}\n"
    )
    process = subprocess.Popen([program("mosquitto"), "-c", config], stderr=subprocess.PIPE, text=True)
    try:
        assert any("running" in line for line in process.stderr), "Mosquitto did not start"
        threading.Thread(target=process.stderr.read, daemon=True).start()
        yield process
    finally:
        process.kill()
        process.wait()
