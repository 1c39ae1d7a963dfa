"""The first release, taken from git and installed beside this one, to measure both in one run."""

import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock

COMMIT = "65c3eb9"
_ROOT = Path(__file__).parents[1]


def is_in_history() -> bool:
    """Not in a shallow clone, or a source archive."""
    return not subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=_ROOT, capture_output=True).returncode


@cache
def environment() -> dict[str, str]:
    """The variables that make `python -m tickdex` run it."""
    target = _ROOT / "build" / f"release-{COMMIT}"
    target.parent.mkdir(exist_ok=True)
    # Tests ask for it from several processes at once.
    with FileLock(f"{target}.lock"), TemporaryDirectory() as source:
        if not target.exists():
            files = subprocess.run(["git", "archive", COMMIT], cwd=_ROOT, stdout=subprocess.PIPE, check=True)
            subprocess.run(["tar", "-xC", source], input=files.stdout, check=True)
            install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", str(target)]
            subprocess.run([*install, source], check=True)
    return {"PYTHONPATH": str(target)}


def versions() -> dict[str, dict[str, str]]:
    return {"tickdex": {}, COMMIT: environment()}
