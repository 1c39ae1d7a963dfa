"""`tickdex.Workspace`, and the package's public face."""

import subprocess
import sys
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import tickdex
from tests.service.reports.fixtures import EXAMPLE, edit, example, record_until
from tests.support.common import shared

RULES = {
    "id": "X",
    "currency": "EUR",
    "formula": "divisor",
    "start_date": date(2024, 6, 3),
    "start_level": 100,
}
PAIR = RULES | {"members": [{"id": "A", "weight": 0.6}, {"id": "B", "weight": 0.4}]}
INSTRUMENTS = pd.DataFrame({"id": ["A", "B"], "currency": "EUR"})
DAYS = pd.bdate_range("2024-06-03", periods=2)
LONG = pd.DataFrame({"date": DAYS.repeat(2), "id": ["A", "B"] * 2, "close": [50, 10, 51, 10.1]})
WIDE = pd.DataFrame({"A": [50, 51], "B": [10, 10.1]}, index=DAYS)


def tables(path, read):
    return {file.name.partition(".")[0]: read(file) for file in (path / "data").iterdir()}


def test_importing_and_asking_for_help_load_nothing_heavy():
    code = """
import sys, tickdex
from tickdex.service.cli import build
tickdex.InputError, dir(tickdex)
build()(["--help"], standalone_mode=False)
sys.exit(" ".join({"numba", "numpy", "pandas", "polars"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_public_names():
    assert [getattr(tickdex, name).__name__ for name in tickdex.__all__] == dir(tickdex)
    assert dir(tickdex) == ["Engine", "Factsheet", "InputError", "Level", "TickdexError", "Workspace"]
    assert not hasattr(tickdex, "Workspaec")


@pytest.mark.parametrize(
    "prices",
    [
        LONG,
        LONG.sample(frac=1, random_state=1),
        LONG.set_index(["date", "id"]),
        LONG.set_index("date", drop=False),
        LONG.convert_dtypes(),
        LONG.astype({"id": "category", "close": "float32"}),
        LONG.astype(str),
        LONG.assign(date=LONG["date"].dt.date, close=[Decimal(str(close)) for close in LONG["close"]]),
        LONG.assign(volume=pd.array([1, None, 3, None], "Int64"), ask=[None, np.nan, pd.NA, None]),
        WIDE,
        WIDE.tz_localize("Asia/Tokyo"),
        WIDE.set_axis(DAYS.date),
        pl.DataFrame({"date": list(DAYS.date), "A": [50, 51], "B": [10.0, 10.1]}),
        pl.DataFrame(
            {"date": DAYS.to_numpy("datetime64[us]"), "A": [50, 51], "B": [10.0, 10.1]}
        ).with_columns(pl.col("date").dt.replace_time_zone("Asia/Tokyo")),
    ],
)
def test_prices_in_the_shapes_that_notebooks_have(prices):
    history = tickdex.Workspace(PAIR, instruments=INSTRUMENTS, prices=prices).history()
    assert history.to_dict("list") == {
        "date": list(DAYS),
        "index": ["X", "X"],
        "level": [100, 60 * 1.02 + 40.4],
    }


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("case", ["equity-actions", "bond-events"])
def test_frames_give_every_digit_of_the_reference_cases(case, read):
    path = shared(f"cases/{case}")
    history = tickdex.Workspace((path / "indices").glob("*.toml"), **tables(path, read)).history()
    assert history["level"].tolist() == pd.read_csv(path / "expected/history.csv")["level"].tolist()


def test_rulebooks_as_paths_text_dicts_and_shipped_ids():
    file, frames = EXAMPLE / "indices/MYIDX.toml", tables(EXAMPLE, pd.read_csv)
    log_consumer = {
        "id": "AR",
        "extends": "SOEBCAR",
        "start_date": pd.Timestamp("2024-06-03"),
        "start_level": np.int64(1000),
        "decrement": {"underlying": "MYIDX", "points": np.float64(36)},
        "fee": None,
    }
    for given in (file, str(file), file.read_text()):
        workspace = tickdex.Workspace([given, log_consumer], **frames)
        assert workspace.history("AR", to=date(2024, 6, 4))["level"].tolist() == [1000, 1003.9]
    underlying = pd.DataFrame({"date": ["2018-05-02", "2018-05-03"], "id": "SOEBCGTR", "close": [200, 202]})
    levels = tickdex.Workspace("SOEBCAR", prices=underlying).history()["level"]
    assert levels.tolist() == [1100, round(1111 - 50 / 360, 2)]


@pytest.mark.parametrize(
    ("rulebooks", "prices", "message"),
    [
        ([], LONG, "there is no rulebook"),
        ("HAPYNY", LONG, "Did you mean 'HAPPYNY'"),
        ("nowhere.toml", LONG, "cannot be read"),
        ("id = X", LONG, "rulebook 1:1: this is not TOML"),
        (PAIR | {"curency": "EUR"}, LONG, "Did you mean 'currency'"),
        ([PAIR, PAIR], LONG, "also that of rulebook 1"),
        (RULES, LONG, "no composition for its start_date"),
        (PAIR, LONG.assign(close=[50, 10, -1, 10]), "prices:3: .* is not positive"),
        (PAIR, pd.concat([WIDE, WIDE], axis=1), "doubled or stacked"),
    ],
)
def test_bad_input(rulebooks, prices, message):
    with pytest.raises(tickdex.InputError, match=message):
        tickdex.Workspace(rulebooks, instruments=INSTRUMENTS, prices=prices)


def test_bad_arguments():
    workspace = tickdex.Workspace(PAIR, instruments=INSTRUMENTS, prices=LONG)
    with pytest.raises(tickdex.InputError, match="there is no index 'Y' in this workspace"):
        workspace.history("Y")
    for day in ("04/06/2024", None, pd.NaT):
        with pytest.raises(tickdex.InputError, match="is not a date"):
            workspace.composition("X", day)
    with pytest.raises(TypeError, match="prices must be a pandas or polars DataFrame"):
        tickdex.Workspace(PAIR, prices="prices.csv")


def test_data_that_looks_wrong_is_logged(caplog):
    tickdex.Workspace(PAIR, instruments=INSTRUMENTS, prices=WIDE.assign(A=[50, 5000])).history()
    assert "2024-06-04" in caplog.text


def test_members_and_lines_as_frames():
    workspace = tickdex.Workspace(PAIR, instruments=INSTRUMENTS, prices=LONG)
    members, lines = workspace.composition("X", DAYS[1]), workspace.explanation("X", "2024-06-04")
    assert members["weight"].tolist() == approx([61.2 / 101.6, 40.4 / 101.6])
    assert (members.attrs["divisor"], members.attrs["level"], members["price_date"][0]) == (
        1e6,
        101.6,
        DAYS[1],
    )
    moves = lines[lines["kind"] == "price"][["id", "points", "price_before", "price_after"]]
    assert moves.to_numpy().tolist() == [["A", 1.2, 50, 51], ["B", 0.4, 10, 10.1]]
    assert workspace.explanation("X", "2024-06-03")["points"].sum() == 0
    assert list(workspace.history(to="2024-01-01")) == ["date", "index", "level"]


def test_a_folders_record_is_used_except_for_history(tmp_path):
    path = example(tmp_path)
    record_until(path, "2024-06-04")
    edit(path / "data/prices.csv", "ACME,51", "ACME,52")
    workspace = tickdex.Workspace.open(str(path))
    assert workspace.explanation("MYIDX", "2024-06-04").attrs["level"] == 100.4
    assert workspace.history()["level"][1] == 101.6


def test_a_selection_with_its_drops_and_reasons():
    rules = PAIR | {
        "schedule": {"day": "first friday", "months": [6], "select_before": 1},
        "selection": {"steps": [{"step": "top", "name": "largest", "count": 2, "by": [{"highest": "size"}]}]},
        "weighting": {"by": "size"},
    }
    sizes = {"date": ["2024-06-03"] * 3 + ["2024-06-06"], "id": [*"ABCC"], "size": [30, 20, 10, 70]}
    workspace = tickdex.Workspace(
        rules,
        instruments=pd.DataFrame({"id": [*"ABC"], "currency": "EUR"}),
        prices=pd.DataFrame(10, pd.bdate_range("2024-06-03", "2024-06-06"), [*"ABC"]),
        fundamentals=pd.DataFrame(sizes),
    )
    proposal = workspace.selection("X", "2024-06-07")
    assert proposal.to_dict("list") == {"id": ["A", "C"], "weight": [0.3, 0.7], "change": ["keep", "add"]}
    assert (proposal.attrs["selection_day"], proposal.attrs["drops"]) == (date(2024, 6, 6), ["B"])
    assert "size is 20" in proposal.attrs["removed"]["B"]
