"""Cutting a series, and finding where its rows were read."""

import random
from datetime import date
from decimal import Decimal

import numpy as np
import pytest

from tests.feeds.tables.fixtures import closes, read
from tickdex.engine.errors import Origin
from tickdex.engine.id_column import IdColumn
from tickdex.engine.series import RowOrigins, Series

MON, TUE, WED = (date(2024, 1, day) for day in (1, 2, 3))


@pytest.fixture
def series():
    """Unsorted: a.csv has B on Tuesday and A on Wednesday; b.csv has A on Monday."""
    days = np.array([day.toordinal() for day in (TUE, WED, MON)])
    columns = {"close": np.array([20.0, 13.0, 11.0]), "volume": np.array([2.0, 3.0, 1.0])}
    origins = RowOrigins.of(["a.csv", "b.csv"], [np.array([2, 70_000]), np.array([2])])
    return Series(["A", "B"], np.array([1, 0, 0]), days, columns, origins)


def test_a_row_has_its_file_and_line(series):
    assert series.origin("A", MON) == Origin("b.csv", 2)
    assert series.origin("A", WED) == Origin("a.csv", 70_000)
    assert series.origin("B", TUE) == Origin("a.csv", 2)


def test_only_a_row_that_was_read_has_an_origin(series):
    assert [series.origin(*row) for row in (("A", TUE), ("B", MON), ("Z", MON))] == [None] * 3
    assert Series.of([(MON, "A", 1.0)]).origin("A", MON) is None


def test_until(series):
    cut = series.until(TUE)
    assert closes(cut, "volume") == {("A", "2024-01-01"): 1, ("B", "2024-01-02"): 2}
    assert (cut.last_day, cut.latest("A", WED)) == (TUE, (MON, Decimal(11)))
    assert (cut.origin("B", TUE), cut.origin("A", WED)) == (Origin("a.csv", 2), None)
    assert series.until(WED) is series


def test_without(series):
    cut = series.without([("A", MON), ("B", MON), ("Z", MON)])
    assert closes(cut) == {("A", "2024-01-03"): 13, ("B", "2024-01-02"): 20}
    assert (cut.origin("A", WED), cut.origin("A", MON)) == (Origin("a.csv", 70_000), None)
    assert len(closes(series)) == 3
    assert series.without([]) is series


def test_nothing_may_be_left(series):
    for empty in (
        series.until(date(2023, 12, 31)),
        series.without([("A", MON), ("A", WED), ("B", TUE)]),
        Series.of().until(MON).without([("A", MON)]),
    ):
        assert (closes(empty), empty.last_day) == ({}, None)
        assert (empty.latest("A", WED), empty.origin("A", WED)) == (None, None)
        assert empty.lacking(["A", "B"], WED) == ["A", "B"]
        assert closes(empty.until(MON).without([("A", MON)])) == {}


def test_origins_from_files(tmp_path):
    tables = {
        "prices/a": "date,id,close\n2024-01-02,B,2\n\n2024-01-02,A,1\n",
        "prices/b": "Title\ndate;A;B\n2024-01-03;3;4\n2024-01-02;1;\n",
        "prices/c": "date,id,close\n",
        "fx": "date,pair,rate\n2024-01-01,EUR/USD,1.1\n",
    }
    market = read(tmp_path, **tables)
    assert market.prices.origin("A", TUE) == Origin(str(tmp_path / "prices/a.csv"), 4)  # the first of two
    assert market.prices.origin("B", WED) == Origin(str(tmp_path / "prices/b.csv"), 3)
    assert market.fx.series.origin("EURUSD", MON) == Origin(str(tmp_path / "fx.csv"), 2)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_latest_closes_are_those_that_a_scan_finds(monkeypatch, seed, is_large):
    if is_large:
        monkeypatch.setattr("tickdex.engine.series._LARGE_TABLE", 100)
    chance, first = random.Random(seed), MON.toordinal()
    table = {
        (f"N{name}", first + day): chance.randrange(1, 10**6) / 8
        for name in range(12)
        for day in chance.sample(range(90), chance.choice([1, 30, 64, 90]))
    }
    series = Series.of((date.fromordinal(day), name, close) for (name, day), close in table.items())
    ids = ["unlisted", *chance.sample(series.ids, 12)]
    by_day = series.latest_rows_by_day(series.handles(ids), first - 2, 96)
    for day, rows in enumerate(by_day, first - 2):
        dated = [max((each for own, each in table if own == name and each <= day), default=0) for name in ids]
        expected = dated, [table.get(key, 0) for key in zip(ids, dated, strict=True)]
        for days, found in (
            series.closes_at(rows, None),
            series.latest_closes(series.codes(IdColumn.of(ids)), day, None),
        ):
            assert (days.tolist(), np.nan_to_num(found).tolist()) == expected
