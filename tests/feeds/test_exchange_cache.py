from datetime import date
from importlib import metadata

import pytest
from exchange_calendars import ExchangeCalendar

from tests.support.service import at
from tickdex.engine.calendars import Calendars
from tickdex.feeds.exchange_cache import CachedExchanges

JULY = [date(2024, 7, day) for day in (2, 3, 4)]


@pytest.fixture
def built(tmp_path, monkeypatch):
    """The names of the calendars that exchange_calendars had to build, starting from an empty cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    names, build = [], ExchangeCalendar.__init__

    def recording(calendar, *args, **kwargs):
        names.append(calendar.name)
        build(calendar, *args, **kwargs)

    monkeypatch.setattr(ExchangeCalendar, "__init__", recording)
    return names


def check_new_york():
    """Read the calendar with nothing in memory, as a new process would."""
    calendar = Calendars(exchanges=CachedExchanges())["NYSE"]
    assert [calendar.kind(day) for day in JULY] == ["open", "half", "closed"]
    assert [calendar.closing_time(day) for day in JULY[:2]] == [
        at("2024-07-02T20:00Z"),
        at("2024-07-03T17:00Z"),
    ]


def test_a_calendar_is_built_once_for_each_version(built, monkeypatch):
    check_new_york()
    check_new_york()
    assert built == ["XNYS"]
    monkeypatch.setattr(metadata, "version", lambda name: "999")
    check_new_york()
    assert built == ["XNYS"] * 2


def test_a_damaged_file_is_made_again(built, tmp_path):
    check_new_york()
    for file in (tmp_path / "cache").glob("*/*/*"):
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        file.write_bytes(data)
    check_new_york()
    check_new_york()
    assert built == ["XNYS"] * 2


def test_a_cache_that_cannot_be_written_does_no_harm(built, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    check_new_york()
