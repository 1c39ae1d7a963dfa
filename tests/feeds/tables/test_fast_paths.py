"""Long files and whole compositions are read in bulk, to the same result as row by row."""

import random
from datetime import date
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.feeds.tables.fixtures import read, refused
from tickdex.feeds.tables import delimited

DAY = date(2024, 1, 2)
INSTRUMENTS = "id,currency,aliases\nA,USD,A.N\nB,USD,\nC,USD,\n"

cells = st.sampled_from(["", "a", "1.5", " b", "c ", "\t", "é", "\xa0x", "#", "NA", "null", "\\", "'"])


@given(
    st.lists(st.lists(cells, min_size=3, max_size=3) | st.lists(cells, max_size=5), min_size=1, max_size=5),
    st.sampled_from(",;\t|"),
    st.sampled_from(["", "\n", "\n\n"]),
)
def test_a_long_text_is_split_as_a_short_one(rows, separator, end):
    text = "\n".join(map(separator.join, [["x", "y", "z"], *rows])) + end

    def filled_rows():
        sheet = delimited.delimited_sheet("f", text, lambda rows: 0 if len(rows[0]) == 3 else None)
        return [row for row in sheet.cells.rows() if any(row[1:])]

    short = filled_rows()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_LONG", 0)
        assert filled_rows() == short


def test_a_long_text_that_begins_like_compressed_data_is_text(tmp_path):
    rows = "".join(f"N{number},USD\n" for number in range(12_000))
    assert len(read(tmp_path, instruments=f"id,currency\nx^2,USD\n{rows}").instruments) == 12_001


def compositions(by, *rows):
    return f"date,index,id,{by}\n" + "".join(f"{DAY},{row}\n" for row in rows)


@pytest.mark.parametrize(
    ("by", "sizes", "expected"),
    [
        ("weight", ("0.25", "0.75"), ("0.25", "0.75")),
        ("weight", ("25%", "75%"), ("0.25", "0.75")),
        ("weight", ("25%", "0.75"), ("0.25", "0.75")),
        ("weight", ("25", "75"), ("0.25", "0.75")),
        ("weight", ("0.249", "0.747"), ("0.25", "0.75")),
        ("weight", ("0.2475", "0.7425"), ("0.25", "0.75")),  # 0.99, the least that is allowed
        ("weight", ("25.25", "75.75"), ("0.25", "0.75")),
        ("shares", ("0", "1e3"), ("0", "1000")),
        ("shares", ("-0", "0.12345678901234567890123"), ("0", "0.12345678901234567890123")),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_sizes_in_any_order_of_rows(tmp_path, seed, by, sizes, expected):
    rows = [
        f"{index},{name},{size}" for index in "IJ" for name, size in zip(("A.N", "B"), sizes, strict=True)
    ]
    if seed:
        random.Random(seed).shuffle(rows)
    market = read(tmp_path, instruments=INSTRUMENTS, compositions=compositions(by, *rows))
    for index in "IJ":
        members = market.compositions[index][DAY].members
        assert dict(members) == dict(zip("AB", map(Decimal, expected), strict=True))
        assert (len(members), "C" in members, members.get("A")) == (2, False, Decimal(expected[0]))


@pytest.mark.parametrize(
    ("by", "rows", "line", "cause"),
    [
        ("weight", ["I,A,0.25", "I,B,0.7399"], 2, "sum to 0.9899"),
        ("weight", ["I,A,25", "I,B,76.01"], 2, "sum to 101.01"),
        ("weight", ["I,A,1.5", "I,B,-0.5"], 3, "negative"),
        ("weight", ["I,A,0.25", "I,A.N,0.75"], 3, "the weight of A"),
        ("weight", ["I,A,1", "J,A,1", "I,B,0.5"], 2, "sum to 1.5"),
        ("shares", ["I,A,1", "I,B,2", "J,A,1", "I,B,3"], 5, "compositions.csv:3"),
        ("shares", ["I,A,0", "I,B,0"], 2, "is 0"),
        ("shares", ["I,A,1", "I,B,"], 3, "no size"),
        ("weight,shares", ["I,A,0.5,", "I,B,0.5,2"], 3, "both"),
        ("weight,shares", ["I,A,1,", "I,B,,2"], 3, "is by weight"),
    ],
)
def test_an_unsound_composition_is_refused_when_it_is_read(tmp_path, by, rows, line, cause):
    (message,) = refused(tmp_path, instruments=INSTRUMENTS, compositions=compositions(by, *rows))
    assert message.startswith(f"compositions.csv:{line}:")
    assert cause in message
