"""A built wheel and a git URL both install, and run outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support.common import ROOT, program
from tests.support.example import example

PARTS = ("api", "common", "config", "engine", "feeds", "publishers", "service", "store")


def run(*line, **options):
    done = subprocess.run(list(map(str, line)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_is_whole_and_runs(tmp_path, source):
    copy, target = tmp_path / "copy", tmp_path / "target"
    for part in PARTS:
        shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    ours = {path.relative_to(copy) for part in PARTS for path in (copy / part).rglob("*") if path.is_file()}
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
        (package,) = (copy / "dist").iterdir()
    else:
        git = [program("git"), "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for command in (["init"], ["add", "."], ["commit", "-m", "All"]):
            run(*git, *command)
        package = f"git+{copy.as_uri()}"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-compile",
        "--target",
        target,
        package,
    )

    assert {path.name for path in target.iterdir() if "dist-info" not in path.name} == {"tickdex", "bin"}
    # The deployment's files in config/ are used from a checkout.
    for path in (
        path for path in ours if path.parts[0] != "config" or path.parts[1] in ("indices", "starter")
    ):
        assert (target / "tickdex").joinpath(*path.parts[path.parts[0] == "api" :]).exists(), path
    # Without `site`, the checkout's editable install is out of sight, but the dependencies are not.
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), sysconfig.get_path("purelib")])}
    happy = 'id = "PAIR"\nextends = "HAPPYNY"\nstart_date = 2024-06-03\ncalendar = "weekdays"'
    path = example(tmp_path, {"indices/pair.toml": happy})
    assert "2024-06-03,PAIR,100.00" in run(
        sys.executable, "-S", target / "bin/tickdex", "history", path, env=env, cwd=tmp_path
    )
