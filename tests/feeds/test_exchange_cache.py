from datetime import date

import pytest

from tests.support.service import at
from tickdex.engine.calendars import Calendars
from tickdex.engine.exchanges import Exchanges
from tickdex.feeds import exchange_cache
from tickdex.feeds.exchange_cache import CachedExchanges

JULY = [date(2024, 7, day) for day in (2, 3, 4)]


@pytest.fixture
def worked_out(tmp_path, monkeypatch):
    """The codes of the calendars that had to be asked of exchange_calendars."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    codes, ask = [], Exchanges._trading_days
    monkeypatch.setattr(
        Exchanges, "_trading_days", lambda self, one, span: codes.append(one.code) or ask(self, one, span)
    )
    return codes


def check_new_york():
    """As a new process would."""
    calendar = Calendars(exchanges=CachedExchanges())["NYSE"]
    assert [calendar.kind(day) for day in JULY] == ["open", "half", "closed"]
    assert [calendar.closing_time(day) for day in JULY[:2]] == [
        at("2024-07-02T20:00Z"),
        at("2024-07-03T17:00Z"),
    ]


def test_a_calendar_is_worked_out_once_for_each_version(worked_out, monkeypatch):
    check_new_york()
    check_new_york()
    assert worked_out == ["XNYS"]
    monkeypatch.setattr(exchange_cache.metadata, "version", lambda name: "999")
    check_new_york()
    assert worked_out == ["XNYS"] * 2


def test_a_damaged_file_is_made_again(worked_out, tmp_path):
    check_new_york()
    for file in (tmp_path / "cache").glob("*/*/*"):
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        file.write_bytes(data)
    check_new_york()
    check_new_york()
    assert worked_out == ["XNYS"] * 2


def test_a_cache_that_cannot_be_written_does_no_harm(worked_out, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    check_new_york()
