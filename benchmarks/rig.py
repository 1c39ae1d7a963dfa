"""Processes for the live benchmarks, all on loopback: Mosquitto, the service, and the scripts beside it."""

import socket
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.workload import OPEN, TICKS_SPAN
from tests.support.common import free_port
from tests.support.nats import Servers
from tests.support.service import Process, mosquitto, wait_for
from tickdex.engine.times import iso

LONG = 1800  # seconds; the largest workspace takes minutes to start


@contextmanager
def broker() -> Iterator[int]:
    with (
        TemporaryDirectory() as folder,
        mosquitto(Path(folder), port := free_port(), "allow_anonymous true\nmax_inflight_messages 0"),
    ):
        yield port


@contextmanager
def nats_broker() -> Iterator[int]:
    with TemporaryDirectory() as folder, Servers(Path(folder)) as servers:
        yield servers.mqtt_ports[0]


@contextmanager
def service(
    path: Path, port: int, clock: int = OPEN + TICKS_SPAN, variables: dict[str, str] | None = None
) -> Iterator[Process]:
    arguments = ("--broker", f"mqtt://127.0.0.1:{port}", "--clock", iso(clock))
    with Process(path, *arguments, env=variables, wait=False) as running:
        wait_for(running.is_ready, LONG)
        yield running


def settle(service: Process) -> psutil.Process:
    """Wait for the end-of-day files, which are written in the background."""
    process = psutil.Process(service.process.pid)
    wait_for(lambda: process.cpu_percent(1) < 25, LONG)
    return process


@contextmanager
def script(name: str, *arguments: object) -> Iterator[subprocess.Popen[str]]:
    """One of benchmarks/scripts.py, once it says that it is ready."""
    line = [sys.executable, "-m", "benchmarks.scripts", name, *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            yield process
        finally:
            process.kill()


class Wire:
    """Just enough MQTT for a sender and a listener that take next to nothing from the two cores."""

    def __init__(self, port: int, *topics: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._buffer = b""
        self.socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text("")))
        self.socket.recv(4)
        if topics:
            self.socket.sendall(
                _packet(0x82, b"\x00\x01" + b"".join(_text(topic) + b"\x00" for topic in topics))
            )
            self.socket.recv(4 + len(topics))

    @staticmethod
    def message(payload: bytes) -> bytes:
        return _packet(0x30, _text("tickdex/ticks") + payload)

    def receive(self) -> list[bytes]:
        """The payloads of the live messages that one read completes."""
        data, start, payloads = self._buffer + self.socket.recv(1 << 20), 0, []
        while start + 3 <= len(data):
            long = data[start + 1] > 127
            body = start + 2 + long
            end = body + (data[start + 1] & 127) + (data[start + 2] << 7 if long else 0)
            if end > len(data):
                break
            if data[start] == 0x30:
                payloads.append(data[body + 2 + data[body + 1] : end])
            start = end
        self._buffer = data[start:]
        return payloads


def _text(text: str) -> bytes:
    return struct.pack(">H", len(text)) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    header, length = bytearray([kind]), len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + body
