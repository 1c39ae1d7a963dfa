"""The code in docs/python.md and in examples/, run as it stands."""

import asyncio
import doctest
import json
import re
import runpy
import sys
from contextlib import asynccontextmanager

import pytest

from tests.service.reports.fixtures import example
from tests.support.common import ROOT, free_port, write
from tests.support.service import PATIENCE, serving, until
from tickdex.service.closing.requests import CloseRequest

EXAMPLES, MANUAL = ROOT / "examples", ROOT / "docs" / "python.md"
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
# After the last rebalance both members are worth half of 103.80. Then one gains 1% on its close of 26.
AFTER_THE_TICK = 104.34


def printed(name, capsys):
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


def test_the_pages_sessions(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    result = doctest.testfile(str(MANUAL), module_relative=False, encoding="utf-8")
    assert result.attempted and not result.failed


def test_the_page_lists_the_examples():
    listed = re.findall(r"^\| `(\w+\.py)` \|", MANUAL.read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(file.name for file in EXAMPLES.glob("*.py"))


def test_history_from_frames(capsys):
    assert f"2024-06-05  PAIR  {60 * 2 * 26 / 50 + 40:.1f}" in printed("history.py", capsys)


def test_ticks_in_process(capsys):
    lines = printed("in_process.py", capsys).splitlines()
    assert lines[1] == f"10 Jun 07:00:05 MYIDX {AFTER_THE_TICK} partial"
    assert lines[-2].startswith("11 Jun") and lines[-1] == "rejected: {'replaced': 1}"


@asynccontextmanager
async def started(name, *arguments):
    line = map(str, (sys.executable, EXAMPLES / name, *arguments))
    process = await asyncio.create_subprocess_exec(*line, stdout=asyncio.subprocess.PIPE)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def hear(process, text):
    async with asyncio.timeout(PATIENCE):
        async for line in process.stdout:
            if text in line.decode():
                return
    raise AssertionError(f"it ended without printing {text!r}")


@pytest.mark.slow
async def test_the_mqtt_examples_and_the_pages_publisher_against_a_service(tmp_path, monkeypatch):
    received, port, mqtt = [], free_port(), free_port()
    (code,) = (text for language, text in BLOCKS if language == "python")
    project, settings = (text for language, text in BLOCKS if language == "toml")
    package = {
        "line_publisher.py": code,
        "lines-1.dist-info/METADATA": "Name: lines\nVersion: 1\n",
        "lines-1.dist-info/entry_points.txt": project.replace("project.entry-points.", "").replace('"', ""),
    }
    monkeypatch.syspath_prepend(write(tmp_path / "package", package))
    path = write(example(tmp_path), {"tickdex.toml": settings.replace("9100", str(port))})

    async def collect(reader, writer):
        async for line in reader:
            received.append(json.loads(line))
        writer.close()

    def heard(**fields):
        return lambda: any(fields.items() <= message.items() for message in received)

    async with (
        await asyncio.start_server(collect, "127.0.0.1", port),
        started("subscribe.py", "--port", mqtt) as subscriber,
    ):
        await hear(subscriber, "trying again")
        async with serving(path, "2024-06-10T10:00:00+02:00", mqtt=f"127.0.0.1:{mqtt}") as service:
            await hear(subscriber, "2024-06-07 MYIDX 103.84 close")
            async with started(
                "send_ticks.py", "ACME=26.26", "--time", "2024-06-10T08:00Z", "--port", mqtt
            ) as sender:
                assert await sender.wait() == 0
            await hear(subscriber, f"MYIDX {AFTER_THE_TICK} partial")
            await until(heard(index="MYIDX", level=AFTER_THE_TICK, status="partial"))
            service.clock.set("2024-06-10T23:59:00+02:00")
            await service.leadership.close(CloseRequest())  # by itself, it would not close on one trade
            await until(heard(date="2024-06-10", level=AFTER_THE_TICK, revision=1))
