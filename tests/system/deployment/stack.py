"""Run docker-compose.yml's services without Docker: their own commands, files and health checks.

Only places change. Each service's mounts go below a temporary folder, and each of its ports becomes a
free one on 127.0.0.1.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from tests.support.common import ROOT, free_port, program
from tests.support.service import PATIENCE

# NATS would read the first two as numbers, were they not quoted on the way.
PASSWORDS = {"engine": "12e4", "feed": "7kb", "reader": "r3ader", "grafana": "gr4fana"}
ENV = {f"{user.upper()}_PASSWORD": password for user, password in PASSWORDS.items()}


def compose(**variables):
    """`docker-compose config` with .env.example and these variables."""
    line = [program("docker-compose"), "--env-file", ".env.example", "--profile", "cluster", "config"]
    return subprocess.run(
        line, cwd=ROOT, env={"PATH": os.defpath} | variables, capture_output=True, text=True
    )


def services(**variables):
    done = compose(**ENV, **variables)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


def image():
    """What the Dockerfile gives a service that says nothing else."""
    text = (ROOT / "Dockerfile").read_text()
    return {
        "entrypoint": yaml.safe_load(re.search(r"^ENTRYPOINT (.*)", text, re.M)[1]),
        "healthcheck": {"test": ["CMD", *yaml.safe_load(re.search(r"^ +CMD (.*)", text, re.M)[1])]},
        "environment": dict(re.findall(r"(TICKDEX_\w+)=(\S+)", text)),
    }


@contextmanager
def stack(**variables):
    with tempfile.TemporaryDirectory(prefix="tickdex-stack-") as folder, ExitStack() as running:
        Path(folder).chmod(0o755)  # for the services that have a user of their own
        yield Stack(services(**variables), Path(folder), running)


class Stack:
    def __init__(self, services, folder, running):
        self.ports = defaultdict(free_port)  # by service, and port in its container
        self.processes = {}
        self._folder, self._running = folder, running
        self._services, own = {}, image()
        for name, service in services.items():
            base = own if "build" in service else {"entrypoint": [name], "environment": {}}
            environment = base["environment"] | service.get("environment", {})
            self._services[name] = base | service | {"environment": environment}

    def url(self, name, port):
        return f"http://127.0.0.1:{self.ports[name, port]}"

    def start(self, *names):
        for name in names:
            service = self._services[name]
            self._mount(name)
            command = service.get("command", [])
            line = service["entrypoint"] + (shlex.split(command) if isinstance(command, str) else command)
            with self.log(name).open("a") as log:
                process = subprocess.Popen(**self._call(name, line), stdout=log, stderr=log)
            self.processes[name] = process
            self._running.callback(process.wait)
            self._running.callback(process.kill)

    def await_health(self, *names):
        deadline = time.monotonic() + PATIENCE
        for name in names:
            kind, *line = self._services[name]["healthcheck"]["test"]
            line = ["sh", "-c", line[0].replace("$$", "$")] if kind == "CMD-SHELL" else line
            while subprocess.run(**self._call(name, line), capture_output=True).returncode:
                alive = self.processes[name].poll() is None
                assert alive and time.monotonic() < deadline, self.log(name).read_text()
                time.sleep(0.5)

    def log(self, name):
        return self._folder / f"{name}.log"

    def _call(self, name, line):
        service = self._services[name]
        environment = {key: self._moved(name, value) for key, value in service["environment"].items()}
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
        user = int(service["user"].partition(":")[0]) if "user" in service and os.geteuid() == 0 else None
        arguments = [self._moved(name, word) for word in line]
        return {"args": arguments, "env": os.environ | environment | {"PATH": path}, "user": user}

    def _mount(self, name):
        for source, target in self._volumes(name):
            place = self._folder / name / target.lstrip("/")
            if not source.is_absolute():
                place.mkdir(parents=True, exist_ok=True)
                place.chmod(0o777)
                continue
            for file in filter(Path.is_file, [source, *source.rglob("*")]):
                copy = place / file.relative_to(source)
                copy.parent.mkdir(parents=True, exist_ok=True)
                # A quicker scrape, so that a rate has its two samples sooner.
                copy.write_text(self._moved(name, file.read_text()).replace("_interval: 5s", "_interval: 1s"))

    def _volumes(self, name):
        parts = [volume.split(":") for volume in self._services[name]["volumes"]]
        return [(Path(source), target) for source, target, _ in parts]

    def _moved(self, name, text):
        def address(found):
            return f"127.0.0.1:{self.ports[found[1] if found[1] in self._services else name, int(found[2])]}"

        hosts = "|".join(map(re.escape, ["0.0.0.0", "127.0.0.1", *self._services]))
        text = re.sub(rf"\b({hosts}):(\d+)", address, text)
        text = re.sub(r"(\d+) 0\.0\.0\.0", lambda found: f"{self.ports[name, int(found[1])]} 127.0.0.1", text)
        targets = "|".join(re.escape(target) for _, target in self._volumes(name))
        return re.sub(rf"(?<![\w/])({targets})\b", lambda found: f"{self._folder / name}{found[1]}", text)
