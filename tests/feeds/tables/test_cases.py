"""A whole workspace, written again in other forms, gives the reference closes."""

import csv
import gzip
import io
import re
from datetime import date
from decimal import Decimal

import polars as pl
import pytest

from tests.feeds.tables.workbooks import write_workbook
from tests.support.common import shared
from tickdex.engine.history import closes
from tickdex.feeds.rulebooks import read_rulebooks
from tickdex.feeds.tables import read_market

pytestmark = pytest.mark.slow


def typed(cell):
    if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
        return date.fromisoformat(cell)
    return float(cell) if re.fullmatch(r"[\d.]+", cell) else cell or None


def text(rows, separator, days, marks):
    def spelt(cell):
        value = typed(cell)
        if isinstance(value, float):
            return f"{Decimal(cell):,f}".translate(str.maketrans(",.", marks))
        return value.strftime(days) if isinstance(value, date) else cell

    out = io.StringIO()
    csv.writer(out, delimiter=separator).writerows(
        [rows[0], *(map(spelt, row) for row in reversed(rows[1:]))]
    )
    return out.getvalue()


def wide(rows):
    if rows[0][-1] not in ("close", "rate"):
        return rows
    frame = pl.DataFrame(rows[1:], rows[0], orient="row").pivot(rows[0][1], index="date").fill_null("")
    return [frame.columns, *frame.rows()]


def german(path, rows):
    body = text([[name.upper() for name in rows[0]], *rows[1:]], ";", "%d.%m.%Y", ".,")
    path.with_suffix(".csv").write_bytes(f"sep=;\r\nÜbersicht\r\n\r\n{body}Quelle: Börse".encode("cp1252"))


def american(path, rows):
    path.with_suffix(".csv.gz").write_bytes(
        gzip.compress(text(rows, ",", "%m/%d/%Y 16:00", ",.").encode("utf-8-sig"))
    )


def unicode_text(path, rows):
    path.with_suffix(".txt").write_bytes(text(wide(rows), "\t", "%d %B %Y", " ,").encode("utf-16"))


def workbook(path, rows):
    write_workbook(
        path.with_suffix(".xlsx"), Data=[["Title"], [], *([*map(typed, row)] for row in wide(rows))]
    )


def parquet(path, rows):
    cells = [[*map(typed, row)] for row in rows[1:]]
    pl.DataFrame(cells, rows[0], orient="row", infer_schema_length=None).write_parquet(
        path.with_suffix(".parquet")
    )


@pytest.mark.parametrize("form", [german, american, unicode_text, workbook, parquet])
def test_equity_actions(tmp_path, form):
    case = shared("cases/equity-actions")
    for path in (case / "data").iterdir():
        form(tmp_path / path.stem, list(csv.reader(path.read_text().splitlines())))
    days = closes(read_rulebooks(case / "indices").rulebooks, read_market(tmp_path))
    found = sorted(f"{day.close.day},{day.index},{day.close.level:f}" for day in days)
    assert found == sorted((case / "expected/history.csv").read_text().splitlines()[1:])
