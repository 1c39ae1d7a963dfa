"""A copy of the example workspace, and its commands run in this process."""

import shutil
from contextlib import closing
from dataclasses import replace
from functools import cache

from msgspec import structs
from typer.testing import CliRunner

from tests.support.common import ROOT
from tests.support.service import at
from tickdex.service.cli import build
from tickdex.service.closing import offline
from tickdex.service.closing.day_trades import DayTrades
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.job import ClosingJob
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.record import Record

EXAMPLE = ROOT / "examples" / "my-indices"
_app = cache(build)


def example(folder):
    return shutil.copytree(EXAMPLE, folder / "my-indices", ignore=shutil.ignore_patterns("state"))


def run(*arguments):
    done = CliRunner().invoke(_app(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


def record_until(path, day, trades=None):
    """Run the closing job late on a day; `trades` are the last ones of any day that lacks closes."""
    with closing(Record.of(path)) as record:
        workspace = WorkspaceData.open(path)
        closing_settings = structs.replace(workspace.settings.closing, suspect="record")
        settings = structs.replace(workspace.settings, closing=closing_settings)
        day_trades = DayTrades(path, workspace.market)
        day_trades.last_prices = lambda *_: trades or {}
        index_store = IndexStore(replace(workspace, settings=settings), record)
        ClosingJob(index_store, at(f"{day}T23:59:00+02:00"), day_trades).run()


def restate(path, reason):
    return offline.restate(
        WorkspaceData.open(path), RestateRequest(reason, operator="desk"), lambda done, total: None
    )
