import csv
from datetime import date, timedelta

import pytest

from tests.support.common import shared
from tickdex.engine.calendars import Calendars
from tickdex.engine.errors import InputError
from tickdex.engine.times import iso


@pytest.mark.parametrize(
    ("name", "day", "kind"),
    [
        ("weekdays", "2024-12-25", "open"),
        ("weekdays", "2024-06-08", "closed"),
        ("european-banking", "2024-03-29", "closed"),  # Good Friday
        ("european-banking", "2024-04-01", "closed"),  # Easter Monday
        ("european-banking", "2024-05-01", "open"),
        ("european-banking", "2024-12-26", "closed"),
        ("XSTU", "2017-10-31", "closed"),  # 500 years since the Reformation
        ("XNYS", "2012-10-29", "closed"),  # Hurricane Sandy
        ("XNYS", "2019-11-29", "half"),  # the day after Thanksgiving
        ("XNYS", "2001-09-11", "closed"),
        ("XNYS", "2045-07-04", "closed"),  # far beyond the library's default range
    ],
)
def test_days(name, day, kind):
    assert Calendars()[name].kind(date.fromisoformat(day)) == kind


def test_overrides_close_and_open_days_and_make_new_calendars():
    friday, saturday = date(2024, 6, 7), date(2024, 6, 8)
    calendars = Calendars({"XNYS": {friday: "closed", saturday: "open"}, "ours": {friday: "closed"}})
    assert calendars["XNYS"].shift(date(2024, 6, 6), 1) == saturday
    assert calendars["ours"].shift(date(2024, 6, 6), 1) == date(2024, 6, 10)


def test_an_exchange_knows_when_it_shuts():
    assert iso(Calendars()["XNYS"].closing_time(date(2019, 11, 29))) == "2019-11-29T18:00:00.000Z"


def test_an_unknown_calendar_gets_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean 'weekdays'"):
        Calendars()["weekday"]


@pytest.mark.parametrize(("rate", "unforeseen"), [("SOFR", ["2018-12-05"]), ("ESTR", []), ("SARON", [])])
def test_a_rates_calendar_has_the_days_for_which_it_was_published(rate, unforeseen):
    rows = csv.DictReader(shared("cases/overnight/data/rates.csv").read_text().splitlines())
    published = {
        date.fromisoformat(row["date"]) for row in rows if row["id"] == rate and row["date"] > "2010"
    }
    days = Calendars().of_rate(rate).days(min(published), max(published))
    assert list(map(str, published ^ set(days))) == unforeseen  # a national day of mourning


def test_past_its_end_a_calendar_goes_by_weekdays_and_gives_notice():
    calendars = Calendars()
    singapore = calendars["XSES"]
    last = singapore.last_day
    week = [last + timedelta(count) for count in range(1, 8)]
    assert list(filter(singapore.is_open, week)) == [day for day in week if day.weekday() < 5]
    assert [len(list(calendars.endings(last - timedelta(left)))) for left in (61, 60, -1)] == [0, 1, 1]
    with_holidays = Calendars({"XSES": {date(last.year + 1, 1, 1): "closed"}})
    assert with_holidays["XSES"].last_day == date(last.year + 1, 12, 31)
