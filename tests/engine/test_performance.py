"""Each figure of the factsheet, against arithmetic on paper or against pandas."""

from datetime import date, timedelta
from decimal import Decimal
from math import sqrt

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tickdex.engine.performance import CloseSeries, statistics, turnover

MONDAY = date(2024, 6, 3)


def dated(levels):
    return CloseSeries({date.fromisoformat(day): Decimal(str(level)) for day, level in levels.items()})


def spaced(*levels, first=MONDAY, step=1):
    return CloseSeries({first + timedelta(step * at): Decimal(str(each)) for at, each in enumerate(levels)})


def by_name(index, benchmark=None):
    return {row.period.name: row for row in statistics(index, benchmark)}


def test_return_volatility_and_drawdown_on_paper():
    own = by_name(spaced(100, 110, 88, 99))["Since start"].own
    returns, mean = (0.1, -0.2, 0.125), 0.025 / 3
    assert (own.total, own.annualised) == (-1, None)
    assert own.volatility == approx(100 * sqrt(sum((each - mean) ** 2 for each in returns) / 2 * 252))
    assert own.drawdown == (-20, date(2024, 6, 4), date(2024, 6, 5), None)


def test_a_drawdown_runs_from_the_last_peak_and_ends_at_that_level():
    drawdown = by_name(spaced(100, 100, 75, 99, 100))["Since start"].own.drawdown
    assert drawdown == (-25, date(2024, 6, 4), date(2024, 6, 5), date(2024, 6, 7))


def test_a_return_is_exact_where_floats_would_miss_a_tie():
    assert 100 * (1001.05 / 1000 - 1) != 0.105
    assert by_name(spaced(1000, 1001.05))["Since start"].own.total == 0.105


def test_only_more_than_a_year_is_annualised():
    rows = by_name(dated({"2020-06-03": 100, "2023-06-02": 120, "2024-06-03": 146.41}))
    assert rows["Since start"].own.annualised == approx(10)  # 1,461 days are four years, and 1.1⁴ = 1.4641
    assert rows["1Y"].own.annualised is None


@pytest.mark.parametrize(
    ("last", "name", "start"),
    [
        ("2024-06-12", "1M", "2024-05-10"),  # the 12th was a Sunday
        ("2024-06-28", "1M", "2024-05-31"),  # from one month's last weekday to another's
        ("2024-02-29", "3M", "2023-11-30"),
        ("2024-05-30", "3M", "2024-02-29"),
        ("2025-02-28", "1Y", "2024-02-29"),
        ("2024-06-12", "YTD", "2023-12-29"),
        ("2024-06-12", "2023", "2023-03-01"),
    ],
)
def test_where_a_period_starts(last, name, start):
    rows = by_name(dated({str(day.date()): 100 for day in pd.bdate_range("2023-03-01", last)}))
    assert str(rows[name].period.start) == start
    assert "3Y" not in rows


def test_one_close_or_two_or_an_end_at_zero():
    assert by_name(spaced(100))["Since start"].own[:3] == (0, None, None)
    assert by_name(spaced(100, 101))["Since start"].own[:3] == (1, None, None)
    ended = by_name(spaced(100, 50, 0, step=300))["Since start"].own
    assert (ended.total, ended.annualised, ended.drawdown.depth) == (-100, -100, -100)


def test_a_weekly_benchmark_is_annualised_by_weeks():
    index = dated({str(day.date()): 100 for day in pd.bdate_range(MONDAY, periods=11)})
    row = by_name(index, spaced(100, 101, 99.99, step=7))["Since start"]  # 1% up, and 1% down
    assert row.benchmark.volatility == row.tracking_error == approx(sqrt(2) * sqrt(365.25 / 7))
    assert row.correlation is None


def test_a_benchmark_has_figures_only_for_periods_that_it_covers():
    index = dated({str(day.date()): 100 + at for at, day in enumerate(pd.bdate_range(MONDAY, periods=20))})
    rows = by_name(index, dated({"2024-06-10": 50, "2024-06-14": 51}))
    assert rows["Since start"].benchmark is rows["Since start"].tracking_error is None
    assert (rows["In common"].own.total, rows["In common"].benchmark.total) == (approx(400 / 105), 2)
    assert by_name(index, dated({"2024-06-03": 50, "2024-06-14": 51}))["Since start"].benchmark is None


def test_every_period_of_six_years_against_pandas():
    random, days = np.random.default_rng(1), pd.bdate_range("2018-03-05", "2024-06-12")
    moves = random.normal(0, 0.01, (len(days), 2)) + random.normal(0, 0.01, (len(days), 1))
    frame = pd.DataFrame(1000 * np.exp(moves.cumsum(0)), days).round(2)
    ours, theirs = frame[0], frame[1].drop(days[7::41])  # it has holidays of its own
    rows = by_name(*(dated({str(k.date()): v for k, v in each.items()}) for each in (ours, theirs)))
    years = [str(year) for year in range(2018, 2025)]
    assert list(rows) == ["1M", "3M", "6M", "YTD", "1Y", "3Y", "5Y", "Since start", *years]
    assert [rows[year].own.total for year in years[1:]] == approx(
        list(100 * ours.resample("YE").last().pct_change()[1:])
    )
    for row in rows.values():
        start, end = map(pd.Timestamp, row.period[2:])
        for found, levels in ((row.own, ours), (row.benchmark, theirs)):
            part = levels[levels.index.asof(start) : end]
            assert found.total == approx(100 * (part.iloc[-1] / part.iloc[0] - 1))
            assert found.volatility == approx(100 * part.pct_change().std() * sqrt(252))
            assert found.drawdown.depth == approx(100 * (part / part.cummax() - 1).min())
        both = pd.concat([ours, theirs], axis=1, join="inner")[start:end].pct_change()
        assert row.tracking_error == approx(100 * (both[0] - both[1]).std() * sqrt(252))
        assert row.correlation == approx(both[0].corr(both[1]))


def test_turnover_is_one_way():
    assert turnover({"A": 0.6, "B": 0.4}, {"A": 0.5, "C": 0.5}) == approx((10 + 40 + 50) / 2)
