"""What an earlier version stored opens whole, and goes on. The samples are never made again."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.common import tickdex
from tests.support.example import add_closes, berlin, recorded, shown
from tests.support.service import serving, until
from tickdex.engine.errors import InputError
from tickdex.service.closing.restatement import RestateRequest
from tickdex.store.record import Record

pytestmark = pytest.mark.slow


@pytest.fixture(params=["format-1", "format-2"])
def path(request, tmp_path):
    """Tuesday closed on B's last trade of 41 and was restated; A splits in two on Wednesday."""
    copy = shutil.copytree(Path(__file__).with_name("workspaces") / request.param, tmp_path / "ws")
    (copy / "saved").rename(copy / "state")
    return copy


async def test_a_stored_workspace_goes_on_where_it_stopped(path):
    assert "desk,pence" in tickdex("decisions", path).stdout
    assert "101.90" in tickdex("explain", path, "--index", "PAIR", "--date", "2024-06-04").stdout
    async with serving(path, berlin(5, "12:01")) as service:
        # (2 × 32 + 41) and (2 × 35 + 41), × 0.999²
        assert shown(service, level=104.79, high=110.78, previous_close=101.9)
        assert [str(each.level) for each in service.index_store.record.revisions("PAIR")] == [
            "100.00",
            "56.94",
            "101.90",
        ]
        assert await service.leadership.restate(RestateRequest("nothing has changed")) == []
        add_closes(path, "2024-06-05", N=100, B=41)
        service.clock.set(berlin(6, "08:00"))
        await until(lambda: recorded(service, "BOND") == ["100.0000", "100.1000", "100.2000"])  # 36% / 360
        await until(
            lambda: recorded(service, "LESS") == ["1000.00", "1018.00", "1045.87"]
        )  # × 104.79/101.90 − 1


def test_opening_alone_leaves_nothing_to_restate(path):
    with closing(Record.of(path)) as record:
        assert record.verify() == []
    assert "2024-" not in tickdex("restate", path, "--reason", "an upgrade", "--dry-run").stdout


@pytest.mark.parametrize("path", ["format-2"], indirect=True)
def test_shared_lists_and_doubts_are_read(path):
    """WIDE holds 1,000, 1,001, … of 40 shares, which all cost 100.25 on Monday and 110.275 on Tuesday."""
    with closing(Record.existing(path)) as record:
        entry = record.last_entry("WIDE")
        opening, close = entry.unpack()
        assert (str(entry.official.level), entry.official.doubts) == ("110.00", "every price rose by 10%")
        assert opening.position.prices.tolist() == [100.25] * 40
        assert close.position.prices.tolist() == [110.275] * 40
        assert close.position.shares == record.opening("WIDE")[1].position.shares == tuple(range(1000, 1040))


def test_a_close_cannot_be_changed_and_a_newer_record_is_refused(path):
    with closing(sqlite3.connect(path / "state/record.sqlite")) as database:
        for statement in ("UPDATE closes SET level = '1'", "DELETE FROM closes"):
            with pytest.raises(sqlite3.IntegrityError, match="a close is final"):
                database.execute(statement)
        database.rollback()
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="has format 99"):
        Record.of(path)
