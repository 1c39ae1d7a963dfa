"""The faults that `check` and `history` point out."""

import csv
import shutil
from datetime import date, timedelta
from decimal import Decimal

import pytest

from tests.feeds.tables.fixtures import read
from tests.support.common import shared
from tickdex.engine.actions import Action, Actions
from tickdex.engine.data_checks import Holdings, suspicions
from tickdex.engine.history import closes
from tickdex.engine.market import Composition, Instrument, Market
from tickdex.engine.series import Series
from tickdex.service.workspace.loader import WorkspaceData

DAYS = [day for n in range(28) if (day := date(2024, 1, 1) + timedelta(n)).weekday() < 5]


def market(prices, *actions, currency="GBp", **more):
    """A's closes on the weekdays from 1 January 2024, beside a B that always has one."""
    rows = [(day, "A", close) for day, close in zip(DAYS, prices, strict=False) if close]
    rows += [(day, "B", 1) for day in DAYS[: len(prices)]]
    return Market({"A": Instrument("A", currency)}, Series.of(rows), actions=Actions(actions), **more)


def split(at, new, old=1):
    return Action(DAYS[at], "A", "split", new=Decimal(new), old=Decimal(old))


def dividend(day, amount, kind="dividend", **more):
    return Action(day, "A", kind, Decimal(amount), **more)


@pytest.mark.parametrize(
    ("prices", "actions", "kind", "words"),
    [
        ([100, 101, 100], [split(1, 2)], "split", "already adjusted"),
        ([100, 101, 100], [split(1, 5, 4)], "split", "does not show"),
        ([100, 101, 50], [split(1, 2)], "split", "show it on 2024-01-03"),
        ([100, 51, 50], [split(1, 1, 2)], "split", "swap `new` and `old`"),
        ([100, 50, 50], [split(1, 2), split(1, 3)], "split", "2 splits"),
        ([100, 67, 66], [], "jump", "from 100 to 67 on 2024-01-02"),
        ([100, 200, 101], [], "jump", "and back on 2024-01-03"),
        ([1455, 14.6, 14.7], [], "pence", "pence and pounds"),
        ([14.5, 1460, 1470, 1400, 14], [], "pence", "and back on 2024-01-05"),
        ([100, 99, 99], [dividend(DAYS[1], 50)], "dividend", "does not show"),
        ([100, 99, 99], [dividend(DAYS[1], 1), dividend(DAYS[2], 1)], "dividend", "doubled"),
        (
            [100, 99, 99],
            [dividend(DAYS[1], 1), dividend(DAYS[1], 1, "special_dividend")],
            "dividend",
            "doubled",
        ),
        (
            [100],
            [dividend(date(2024, 3 * n, 1), a) for n, a in ((1, 1), (2, 2), (3, 1))],
            "dividend",
            "between",
        ),
        ([100, 100, 0, 0, 0], [], "stop", "stop after 2024-01-02, and 3 days"),
        ([100, 0, 0, 0, 0, 0, 100], [], "stop", "pause after 2024-01-01, and 5 days"),
    ],
)
def test_faults(prices, actions, kind, words):
    (found,) = suspicions(market(prices, *actions))
    assert (found.kind, found.id) == (kind, "A")
    assert words in str(found)


@pytest.mark.parametrize(
    ("prices", "actions"),
    [
        ([100, 85, 100], []),
        ([100, 52], [split(1, 2)]),
        ([100, 0, 0, 990], [split(1, 1, 10)]),
        ([100, 101], [split(0, 2), split(5, 2)]),
        ([100, 60], [dividend(DAYS[1], "0.4", "special_dividend", currency="GBP")]),
        ([100, 50], [Action(DAYS[1], "A", "spin_off", new=Decimal(1), old=Decimal(1), other="B")]),
        ([100, 5, 0, 0, 0], [Action(DAYS[1], "A", "insolvency")]),
        ([100, 0, 0, 0, 0], [Action(DAYS[1], "A", "halt")]),
        ([100, 0, 0, 0, 0], [Action(DAYS[1], "A", "delisting")]),
        ([100], [dividend(date(2024, month, 1), 1) for month in range(1, 13)]),
    ],
)
def test_sound_data(prices, actions):
    assert suspicions(market(prices, *actions)) == []


def test_a_move_on_heavy_trading_is_news(tmp_path):
    prices = "date,id,close,volume\n2024-01-01,A,9,5\n2024-01-02,A,6,50\n2024-01-01,B,9,5\n2024-01-02,B,6,7"
    assert [found.id for found in suspicions(read(tmp_path, prices=prices))] == ["B"]


def test_prices_may_stop_once_a_member_has_left():
    held = {DAYS[at]: Composition("shares", {name: Decimal(1)}) for at, name in ((0, "A"), (1, "B"))}
    assert suspicions(market([100, 100, 0, 0, 0, 0], compositions={"I": held})) == []


def test_holdings_narrow_the_report_to_what_moves_an_index():
    faulty = market([100, 50, 50, 25, 25, 25], split(5, 2, 3))
    holdings = Holdings()
    for at, members in enumerate(["B", "B", "A", "A", "B", "B"]):
        holdings.note("I", DAYS[at], [members])
    assert [found.date for found in suspicions(faulty)] == [DAYS[1], DAYS[3], DAYS[5]]
    assert [found.date for found in suspicions(faulty, holdings)] == [DAYS[3], DAYS[5]]
    assert suspicions(faulty, {"B"}) == []


@pytest.mark.slow
def test_a_real_vendors_errors_are_all_flagged_and_little_else(tmp_path):
    case = shared("cases/us-selection")
    clean, holdings = WorkspaceData.open(case), Holdings()
    for day in closes(clean.rulebooks, clean.market):
        holdings.note(day.index, day.close.day, day.formula.members(day.close.position))
    assert len(suspicions(clean.market, holdings)) <= 5

    for name in ("instruments.csv", "prices.csv.gz", "actions.csv"):
        shutil.copyfile(case / "data" / name, tmp_path / name)
    (tmp_path / "actions").mkdir()
    errors = shutil.copyfile(case / "vendor-errors.csv", tmp_path / "actions/errors.csv")
    found = suspicions(read(tmp_path), holdings)
    for row in csv.DictReader(errors.read_text().splitlines()):
        assert any(
            (one.id, one.kind) == (row["id"], row["type"]) and row["date"] in str(one) for one in found
        ), row
