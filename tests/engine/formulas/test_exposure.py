from dataclasses import replace
from datetime import date, timedelta

import pytest

from tests.support.markets import market, rulebook
from tickdex.engine.calendars import Calendars
from tickdex.engine.formulas.followers.exposure import ExposureFormula
from tickdex.engine.series import Series


@pytest.mark.parametrize(
    ("rate", "rows", "previous_day", "late"),
    [
        ("SOFR", "10-11", "10-14", False),  # Columbus Day
        ("SOFR", "10-10", "10-14", True),  # Friday's is missing
        ("ESTR", "10-11", "10-14", True),
        ("SONIA", "08-23", "08-26", False),  # the summer bank holiday
        ("OURS", "10-14", "10-15", False),  # in the calendars table
        ("OURS", "10-11", "10-13", False),  # a Sunday
        ("OURS", "10-06 10-12", "10-13", True),  # it had a row on the Sunday before
        ("OURS", "10-09 10-11", "10-10", False),  # a later row shows a holiday
    ],
)
def test_a_rate_is_late_only_for_a_day_on_which_it_is_published(rate, rows, previous_day, late):
    start, *days = (date.fromisoformat(f"2024-{day}") for day in (previous_day, *rows.split()))
    tables = replace(
        market({}, {}),
        rates=Series.of((day, rate, 5) for day in days),
        calendars=Calendars({"OURS": {date(2024, 10, 15): "closed"}}),
    )
    terms = {"rate": rate, "days": "calendar"}
    formula = ExposureFormula(
        rulebook(formula="exposure", calendar="24/7", start_date=start, exposure=terms), tables
    )
    assert formula.late_figures(formula.roll(formula.start(), start + timedelta(1))) == [rate] * late
