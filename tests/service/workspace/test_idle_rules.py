"""What `check` says of rules and rows that are allowed, but do not do what they seem to."""

import pytest

from tests.support.example import LESS, PAIR, example
from tickdex.service.workspace.validation import check

HEAD = PAIR.split("[identifiers]")[0].replace("PAIR", "NEW")
EXPOSURE = HEAD.replace("divisor", "exposure") + "[exposure]\n"
MERGER = "date,id,type,new,old,other,treatment\n2024-06-04,A,merger,1,1,{},shares"
CLOSES = "date,id,close\n2024-06-03,A,60\n2024-06-03,B,40\n2024-06-03,C,60\n2024-06-04,B,40\n"


def said(tmp_path, files):
    usual = {"data/prices.csv": CLOSES, "data/rates.csv": "date,id,rate\n2024-06-03,ON,3"}
    result = check(example(tmp_path, usual | files), lambda *_: None)
    return " ".join([*map(str, result.problems), *result.warnings])


@pytest.mark.parametrize(
    ("file", "text", "doubt"),
    [
        ("indices/pair.toml", PAIR + "[weighting]\ncap = 0.5", "PAIR: [weighting] has no effect"),
        ("indices/less.toml", LESS + "[rounding]\nprice = 2", "rounding.price. Did you mean 'underlying'?"),
        ("indices/new.toml", EXPOSURE + 'underlying = "PAIR"\ncash = "excess"', "names no rate"),
        ("indices/new.toml", EXPOSURE + 'rate = "ON"\ncash = "excess"', "earns nothing"),
        ("indices/new.toml", HEAD + 'members = [{ id = "PAR", weight = 1 }]', "Did you mean 'PAIR'?"),
        ("data/actions.csv", MERGER.format("C"), "For C to take its place, make it a `conversion`."),
        ("data/actions.csv", "date,id,type,amount,new\n2024-06-04,A,return_of_capital,1,2", "`new` filled"),
    ],
)
def test_a_doubt(tmp_path, file, text, doubt):
    assert doubt in said(tmp_path, {file: text})


def test_a_merger_into_a_member_raises_none(tmp_path):
    assert said(tmp_path, {"data/actions.csv": MERGER.format("B")}) == ""


@pytest.mark.parametrize(("converted", "warned"), [("A", False), ("B", True)])
def test_a_conversion_explains_closes_that_are_marked_in_its_currency(tmp_path, caplog, converted, warned):
    files = {
        "data/prices/later.csv": "date,id,close,currency\n2024-06-04,A,66,USD",
        "data/actions.csv": f"date,id,type,currency\n2024-06-04,{converted},conversion,USD",
        "data/fx.csv": "date,pair,rate\n2024-06-03,EURUSD,1.1",
    }
    said(tmp_path, files)
    assert ("the close is marked USD, but counts as EUR" in caplog.text) == warned
