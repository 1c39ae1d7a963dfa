"""The commands in docs/explaining.md print what the page shows."""

import re

import pytest

from tests.service.reports.fixtures import run
from tests.support.common import ROOT

MANUAL = (ROOT / "docs" / "explaining.md").read_text(encoding="utf-8")
SESSIONS = dict(re.findall(r"```console\n\$ tickdex (.*?)\n(.*?)```", MANUAL, re.DOTALL))


@pytest.mark.parametrize("command", SESSIONS)
def test_the_page_shows_what_is_printed(command, monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    done = run(*command.split())
    assert done.stdout + done.stderr == SESSIONS[command]


def test_every_command_has_an_example():
    assert {command.split()[0] for command in SESSIONS} == {"explain", "composition", "reconcile"}
