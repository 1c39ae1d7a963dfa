"""Helpers that tests share."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

ROOT = Path(__file__).resolve().parent.parent
TICKDEX = [sys.executable, "-m", "tickdex"]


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
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def write(folder, files):
    """Write {relative path: text} below a folder, and give the folder."""
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(dedent(text).lstrip("\n"), encoding="utf-8")
    return folder


def tickdex(*arguments, expect=0):
    """Run the command line in its own process."""
    done = subprocess.run([*TICKDEX, *map(str, arguments)], capture_output=True, text=True, timeout=200)
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done
