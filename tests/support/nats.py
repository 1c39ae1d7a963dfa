"""Real NATS servers on loopback: one, or a cluster."""

import json
import subprocess
from contextlib import suppress

from tests.support.common import free_port
from tests.support.service import fetch, wait_for
from tickdex.service.mqtt.embedded_broker import nats_server


class Servers:
    def __init__(self, folder, count=1, **extra):
        self._folder, self._extra = folder, extra
        ports = set()
        while len(ports) < 4 * count:
            ports.add(free_port())
        self.ports, self.mqtt_ports, self._routes, self._monitors = (list(ports)[n::4] for n in range(4))
        self.url = ",".join(f"nats://127.0.0.1:{port}" for port in self.ports)
        self.broker = ",".join(f"mqtt://127.0.0.1:{port}" for port in self.mqtt_ports)
        self._processes = {}

    def __enter__(self):
        try:
            for number in range(len(self.ports)):
                self.start(number)
            wait_for(lambda: len(self.ports) == 1 or "metadata leader" in self._log(0).read_text())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for number in self._processes:
            self.kill(number)

    def start(self, number):
        log, path = self._log(number), self._folder / f"nats-{number}.json"
        config = {
            "server_name": str(number),
            "listen": f"127.0.0.1:{self.ports[number]}",
            "jetstream": {"store_dir": str(self._folder / f"nats-{number}")},
            "mqtt": {"listen": f"127.0.0.1:{self.mqtt_ports[number]}"},
            "http": f"127.0.0.1:{self._monitors[number]}",
            "log_file": str(log),
        }
        if len(self.ports) > 1:
            config["cluster"] = {
                "name": "test",
                "listen": f"127.0.0.1:{self._routes[number]}",
                "routes": [f"nats://127.0.0.1:{port}" for port in self._routes],
            }
        path.write_text(json.dumps(config | self._extra))
        log.write_text("")
        self._processes[number] = subprocess.Popen([nats_server(), "-c", path])
        wait_for(lambda: "Server is ready" in log.read_text(), 30)

    def is_healthy(self):
        with suppress(OSError):
            return all(fetch(f"http://127.0.0.1:{port}/healthz") for port in self._monitors)

    def kill(self, number):
        self._processes[number].kill()
        self._processes[number].wait()

    def _log(self, number):
        return self._folder / f"nats-{number}.log"
