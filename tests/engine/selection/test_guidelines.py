"""The shipped rulebooks against their guidelines' clauses, and the table of them in the docs."""

import re

import pytest

from tests.engine.selection.fixtures import action, market, quotes, rulebook, weights
from tests.support.common import ROOT
from tickdex.engine.history import closes
from tickdex.feeds.rulebooks import resolve, shipped

MANUAL = (ROOT / "docs/guidelines.md").read_text("utf-8")
SHIPPED = resolve(shipped().values()).rulebooks


def levels(index, a, actions=(), b=None, last="2024-06-11", others=(), **tables):
    """Half each in A and B, from Friday 7 June; B stays at 100. Gives the levels after the start."""
    currency = SHIPPED[index].currency
    cells = {name: {"currency": currency} for name in "ABC"} | {"B": {"currency": b or currency}}
    rows = [row for row in quotes("A", last, a) if row[2]["close"]] + quotes("B", last, [100] * len(a))
    start = str(rows[0][0])
    found = market(cells, [*rows, *others], actions, supplied={start: weights("A", "B")}, **tables)
    rules = rulebook("withholding.default = 0.25", index, start)
    return [str(day.close.level) for day in closes({"X": rules}, found)][1:]


def monday(kind, **cells):
    return [action("2024-06-10", "A", kind, **cells)]


def test_every_test_that_the_table_names_exists():
    named = re.findall(r"`([\w/]+\.py)::(test_\w+)`", MANUAL)
    assert len(named) == len(re.findall(r"::test_|`test_", MANUAL)) > 50
    assert [n for n in named if f"def {n[1]}(" not in (ROOT / "tests" / n[0]).read_text("utf-8")] == []


@pytest.mark.parametrize(
    "index", ["HAPPYNY", "SOEBCAR", "DAEDI", "SOLHDLV", "SOLHDLVT", "SOLEUHYC", "SOLEUHYCPR"]
)
def test_particulars(index):
    rules = SHIPPED[index]
    hours = rules.hours
    when = f"{hours.opens:%H:%M}–{hours.closes:%H:%M}" if rules.is_intraday else f"{hours.closes:%H:%M}"
    cells = [
        index,
        rules.identifiers.isin,
        f"{rules.formula}, {rules.return_type}, {rules.currency}",
        f"{rules.start_level} on {rules.start_date}",
        rules.calendar,
        f"{when} {hours.timezone}, {hours.every}",
        ", ".join(
            f"{key} {n}" for key in rules.rounding.__struct_fields__ if (n := getattr(rules.rounding, key))
        ),
    ]
    assert f"| {' | '.join(cells)} |" in MANUAL


def test_eight_shares_at_an_eighth_each():
    ids = [member.id for member in SHIPPED["HAPPYNY"].members]
    prices = [
        row for name in ids for row in quotes(name, "2017-12-12", [10, 18 if name == "VOSG.DE" else 10])
    ]
    days = closes(
        {"HAPPYNY": SHIPPED["HAPPYNY"]}, market({name: {"currency": "EUR"} for name in ids}, prices)
    )
    assert (len(ids), [str(day.close.level) for day in days]) == (8, ["100.00", "110.00"])


@pytest.mark.parametrize(("index", "rate"), [("HAPPYNY", 0.01), ("DAEDI", 0.012)])
def test_the_fee_accrues_by_calendar_day(index, rate):
    first = 10_050 * (1 - rate * 3 / 365)
    assert levels(index, [1, 200, 200]) == [f"{first:.2f}", f"{first * (1 - rate / 365):.2f}"]


def test_closes_convert_at_the_latest_fixing():
    fixings = [("2024-06-07", "EURUSD", 1.25), ("2024-06-10", "EURUSD", 1)]
    assert levels("DAEDI", [100] * 3, b="USD", fx=fixings) == ["112.49", "112.49"]  # 50 + 62.5, less the fee


@pytest.mark.parametrize(
    ("index", "kind", "expected"),
    [
        ("SOLHDLV", "dividend", "90.0000"),
        ("SOLHDLV", "special_dividend", f"{50 + 50 * 80 / 85:.4f}"),
        ("SOLHDLVT", "dividend", "100.0000"),
        ("DAEDI", "dividend", f"{(50 + 50 * 80 / 85) * (1 - 0.012 * 3 / 365):.2f}"),
        ("HAPPYNY", "dividend", "89.99"),
        ("HAPPYNY", "special_dividend", f"{90 / 0.925 * (1 - 0.01 * 3 / 365):.2f}"),
    ],
)
def test_distributions(index, kind, expected):
    # 20 is paid, and 15 is left after the tax of 25% that `levels` sets.
    assert levels(index, [100, 80, 80], monday(kind, amount=20))[0] == expected


@pytest.mark.parametrize(
    ("actions", "ex_price", "happyny"),
    [
        (monday("split", new=2, old=1), 50, 150),
        (monday("stock_dividend", new=1, old=4), 80, 150),
        (monday("rights", new=1, old=1, price=60), 80, 100 * (160 + 50) / (80 + 50)),
    ],
)
def test_capital_changes(actions, ex_price, happyny):
    prices = [100, ex_price, 2 * ex_price]
    assert levels("SOLHDLV", prices, actions) == ["100.0000", "150.0000"]
    assert levels("DAEDI", prices, actions) == ["99.99", "149.98"]
    assert levels("HAPPYNY", prices, actions) == ["99.99", f"{happyny * (1 - 0.01 * 4 / 365):.2f}"]


def test_buybacks():
    buyback = monday("buyback", new=1, old=5, price=140)  # (100 − 28) / 0.8 = 90
    assert levels("SOLHDLV", [100, 90, 90], buyback)[0] == "95.0000"
    assert levels("DAEDI", [100, 90, 90], buyback)[0] == "99.99"


@pytest.mark.parametrize(
    ("index", "expected"), [("SOLHDLV", ["100.0000", "110.0000"]), ("DAEDI", ["99.99", "109.99"])]
)
def test_a_spun_off_child_stays(index, expected):
    spin_off = monday("spin_off", other="C", new=1, old=2, price=40)
    assert levels(index, [100, 80, 80], spin_off, others=quotes("C", "2024-06-11", [40, 80])) == expected


def test_exits():
    assert levels("SOLHDLV", [100, 1, 1], monday("merger", amount=120)) == ["110.0000"] * 2
    assert levels("DAEDI", [100, 1, 1], monday("delisting")) == ["99.99"] * 2
    assert (
        levels("HAPPYNY", [100, 120, 1], monday("delisting")) == ["109.99"] * 2
    )  # frozen at the day's price


def test_insolvency():
    prices, event = [100, 10, None], monday("insolvency")
    assert levels("SOLHDLV", prices, event) == ["55.0000", "50.0001"]  # half a unit at 0.0001
    assert levels("HAPPYNY", prices, event) == ["55.00", "49.99"]
    assert levels("DAEDI", prices, event) == ["99.99", "99.99"]


def test_a_halted_share_keeps_its_price():
    events = [*monday("halt"), action("2024-06-11", "A", "resume")]
    assert levels("SOLHDLV", [100, None, 80], events) == ["100.0000", "90.0000"]


def test_a_frozen_member_leaves_after_the_last_day_of_august():
    # B doubles on Monday 2 September, and is by then the whole index.
    prices = quotes("A", "2024-08-28", [10]) + quotes("B", "2024-09-02", [10, 10, 10, 20])
    cells = {name: {"currency": "EUR"} for name in "AB"}
    tables = market(
        cells, prices, [action("2024-08-29", "A", "merger")], supplied={"2024-08-28": weights("A", "B")}
    )
    *_, last = closes({"X": rulebook(extends="HAPPYNY", start="2024-08-28")}, tables)
    assert str(last.close.level) == f"{200 * (1 - 0.01 * 5 / 365):.2f}"


def test_fifty_points_a_year():
    tables = market({}, quotes("SOEBCGTR", "2018-05-07", [200, 202.004, 202, 204]))
    friday = round(round(1100 * 202 / 200 - 50 / 360, 6) - 50 / 360, 6)
    found = [str(day.close.level) for day in closes({"SOEBCAR": SHIPPED["SOEBCAR"]}, tables)]
    assert found == ["1100.00", "1110.86", "1110.72", f"{friday * 204 / 202 - 50 * 3 / 360:.2f}"]
