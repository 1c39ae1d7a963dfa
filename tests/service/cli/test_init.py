"""`tickdex init`, and the commands that it suggests."""

import re
import shlex
from datetime import date

import pytest
from typer.testing import CliRunner

from tests.support.common import write
from tests.support.service import at, serving, until
from tickdex.engine.errors import InputError
from tickdex.service import cli
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.settings import Settings
from tickdex.service.workspace.template import write_template
from tickdex.service.workspace.validation import check


@pytest.mark.parametrize(
    ("now", "last", "opens"),
    [
        ("2024-06-05T12:00:00Z", date(2024, 6, 4), "2024-06-05T07:00:00Z"),
        ("2024-06-05T20:30:00Z", date(2024, 6, 5), "2024-06-06T07:00:00Z"),
        ("2024-03-24T03:00:00Z", date(2024, 3, 22), "2024-03-25T08:00:00Z"),  # a Sunday, after a review
        ("2024-12-26T12:00:00Z", date(2024, 12, 24), "2024-12-26T08:00:00Z"),
    ],
)
def test_it_is_clean_and_up_to_date_on_any_day(tmp_path, caplog, now, last, opens):
    assert write_template(tmp_path, at(now)) == at(opens)
    workspace, *findings = check(tmp_path, lambda done, total: None)
    assert (len(workspace.rulebooks), findings, caplog.records) == (2, [[], [], []], [])
    assert WorkspaceData.open(tmp_path).market.prices.last_day == last


def test_the_suggested_commands_work(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(cli.build(), arguments, catch_exceptions=False)

    lines = re.findall(r"^  tickdex (.*)", run("init", str(tmp_path / "my indices")).stdout, re.M)
    done = {line.split()[0]: run(*shlex.split(line)) for line in lines if not line.startswith("run")}
    assert {name: each.exit_code for name, each in done.items()} == dict.fromkeys(
        ("check", "history", "report", "replay"), 0
    )
    for name in ("MYIDX", "TOP3"):
        assert f",{name},1000.00\n" in done["history"].stdout
        assert len(set(re.findall(f",{name},([0-9.]+),", done["replay"].stdout))) > 5


async def test_it_runs_and_closes_days_after_it_was_written(tmp_path):
    write_template(tmp_path, at("2024-06-05T12:00:00Z"), simulated=True)
    async with serving(tmp_path, "2024-06-10T15:00:00Z") as service:

        def closed():
            return {account.close.day for account in service.index_store.states.values()}

        await until(lambda: closed() == {date(2024, 6, 7)} and service.processor.accepted > 20)
        service.clock.set("2024-06-10T20:00:01Z")
        await until(lambda: closed() == {date(2024, 6, 10)})
        assert service.level_cache.simulated and not service.scheduler.closes_on_fallbacks


def test_the_settings_show_every_section_and_hold_when_uncommented(tmp_path):
    write_template(tmp_path, at("2024-06-05T12:00:00Z"))
    assert WorkspaceData.open(tmp_path).settings.feeds == []  # made-up prices must be asked for
    text = (tmp_path / "tickdex.toml").read_text()
    assert all(f"[{section}]" in text for section in Settings.__struct_fields__)
    (tmp_path / "tickdex.toml").write_text(re.sub(r"^# (?=\w+ = |\[\[)", "", text, flags=re.M))
    settings, usual = WorkspaceData.open(tmp_path).settings, Settings()
    assert (settings.http, settings.closing, settings.guards) == (usual.http, usual.closing, usual.guards)
    assert len(settings.feeds) == 2 and settings.journal.retention_days == 30


@pytest.mark.parametrize("name", ["tickdex.toml", "data/mine.csv", "indices/MINE.toml", "ticks.csv"])
def test_it_overwrites_nothing(tmp_path, name):
    write(tmp_path, {name: "mine"})
    with pytest.raises(InputError, match="nothing is overwritten"):
        write_template(tmp_path, at("2024-06-05T12:00:00Z"))
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]
