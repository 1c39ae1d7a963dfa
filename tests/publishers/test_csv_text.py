import csv
from datetime import date
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from tickdex.publishers.csv_text import csv_line, csv_lines

CELLS = [
    st.text('=+-@ ,;"\n\ra1'),
    st.decimals(allow_nan=False),
    st.none(),
    st.dates(),
    st.integers(),
    st.floats(),
]


def test_columns_are_written_safely():
    names, sizes = ["=1+1", "a;b"], [Decimal("1E+3"), Decimal(2) / 3]
    lines = csv_lines([names, sizes, [date(2024, 1, 2), None]])
    assert lines == ["'=1+1,1000,2024-01-02", '"a;b",0.66666666666666666667,']
    assert [row[0] for row in csv.reader(lines)] == ["'=1+1", "a;b"]


@given(st.lists(st.one_of([st.lists(kind, min_size=3, max_size=3) for kind in [*CELLS, st.one_of(CELLS)]])))
def test_by_column_is_the_same_as_by_row(columns):
    assert csv_lines(columns) == [csv_line(row) for row in zip(*columns, strict=True)]
