"""Helpers that tests share."""

import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import dedent

import pytest

ROOT = Path(__file__).resolve().parents[2]
TICKDEX = [sys.executable, "-m", "tickdex"]
_PORTS = count(os.getpid() * 37)
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        __name__,
        "exchange_calendars",
        "tickdex.feeds.tables.market",
        "tickdex.service.launch",
        "tickdex.service.intraday.file_replay",
    ]
)


def shared(path):
    """A file of the reference data that is kept beside the checkout, or a skip."""
    found = ROOT.parent / "shared" / path
    if not found.exists():
        pytest.skip(f"the reference data ../shared/{path} is not here")
    return found


def missing(what):
    """Skip for want of something installable, except in CI, which must have everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    return shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin") or missing(name)


def free_port():
    """From below the range that outgoing connections draw on, in a block that is this worker's own."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:]) % 10
    while True:
        port = 20_000 + 1000 * worker + next(_PORTS) % 1000
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def write(folder, files):
    """Write {relative path: text} below a folder, and give the folder."""
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(dedent(text).lstrip("\n"), encoding="utf-8")
    return folder


def tickdex(*arguments, expect=0):
    """Run the command line in its own process, forked from one that has done the slow imports."""
    line = list(map(str, arguments))
    with TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _FORKS.Process(target=_command, args=(line, streams, dict(os.environ), Path.cwd()))
        process.start()
        try:
            process.join(200)
        finally:
            process.kill()
        done = subprocess.CompletedProcess(
            line, process.exitcode, *(each.read_text("utf-8") for each in streams)
        )
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done


def _command(line, streams, environment, folder):
    from tickdex.service.cli import main

    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv[1:] = line
    main()
