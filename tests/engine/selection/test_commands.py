import csv
import re
import shlex
from collections import defaultdict
from decimal import Decimal

import pytest
from typer.testing import CliRunner

from tests.engine.selection.fixtures import day, weekdays
from tests.support.common import ROOT, shared, tickdex, write
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.registry import rebalancer_of
from tickdex.engine.history import closes
from tickdex.service.cli import build
from tickdex.service.workspace.loader import WorkspaceData

MANUAL = (ROOT / "docs/selection.md").read_text("utf-8")
SIZES = {f"S{n:02}": 100_000 // n for n in range(1, 61)}


def run(*arguments):
    return CliRunner().invoke(build(), list(map(str, arguments)), catch_exceptions=False)


def rows(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture
def top50(tmp_path):
    """The manual's example. The prices end on the June selection day, on which S01 doubles."""
    prices = [
        f"{when},{name},{20 if (name, when) == ('S01', day('2024-06-13')) else 10}"
        for when in weekdays("2024-06-13", 75)
        for name in SIZES
    ]
    sizes = [f"2024-03-01,{name},{size}" for name, size in SIZES.items()]
    sizes += [f"2024-05-15,{name},{size}" for name, size in (SIZES | {"S60": 2500}).items()]
    files = {
        "indices/TOP50.toml": re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1],
        "data/instruments.csv": "\n".join(["id,currency,exchange", *(f"{name},USD,XNYS" for name in SIZES)]),
        "data/prices.csv": "\n".join(["date,id,close", *prices]),
        "data/fundamentals.csv": "\n".join(["date,id,market_cap", *sizes]),
    }
    return write(tmp_path, files)


def test_the_manuals_commands_print_what_it_shows(top50):
    sessions = re.search(r"```console\n(.*?)```", MANUAL, re.S)[1].split("$ tickdex ")[1:]
    assert len(sessions) == 3
    for session in sessions:
        command, shown = session.split("\n", 1)
        printed = run(*(top50 if word == "WS" else word for word in shlex.split(command))).stdout
        assert printed.startswith(shown[:-4]) if shown.endswith("...\n") else printed == shown


def test_the_50_largest_capped_at_8_percent(top50):
    done = run("select", top50, "--index", "TOP50", "--date", "2024-06-21", "--out", top50 / "out.csv")
    found = {row["id"]: row for row in rows((top50 / "out.csv").read_text())}
    uncapped = {name: size for name, size in SIZES.items() if "S04" <= name <= "S49"} | {"S60": 2500}
    expected = dict.fromkeys(["S01", "S02", "S03"], 0.08)
    expected |= {name: 0.76 * size / sum(uncapped.values()) for name, size in uncapped.items()}
    assert {name: float(row["weight"]) for name, row in found.items()} == pytest.approx(expected, abs=1e-12)
    assert [name for name, row in found.items() if row["change"] == "add"] == ["S60"]
    assert done.stderr.endswith("selected on 2024-06-13\nadds (1): S60\ndrops (1): S50\n")
    assert run("history", top50).stdout.endswith("2024-06-13,TOP50,1080.00\n")


def test_why_for_a_member_and_for_a_misspelt_id(top50):
    why = ("select", top50, "--index", "TOP50", "--date", "2024-03-15", "--why")
    assert (
        run(*why, "S01").stdout
        == "S01 is selected for 2024-03-15, with weight 0.08: held down by the cap of 8%.\n"
    )
    with pytest.raises(InputError, match="Did you mean 'S01'"):
        run(*why, "s01")


def test_supplied_shares_are_shown_with_their_weights(top50):
    write(
        top50,
        {"data/compositions.csv": "date,index,id,shares\n2024-06-21,TOP50,S01,3\n2024-06-21,TOP50,S60,4"},
    )
    printed = run("select", top50, "--index", "TOP50", "--date", "2024-06-21").stdout
    assert printed == "id,weight,shares,change\nS01,0.6,3,keep\nS60,0.4,4,add\n"
    listed = rows(run("schedule", top50, "--from", "2024-06-01", "--to", "2024-09-30").stdout)
    assert [row["change"] for row in listed] == ["supplied", "select"]


@pytest.mark.slow
def test_a_wrong_day_is_one_message(top50):
    done = tickdex("select", top50, "--index", "TOP50", "--date", "2024-06-20", expect=2)
    assert "TOP50 on 2024-06-20: this is no rebalance day. The next is 2024-06-21" in done.stderr


def test_the_reference_bond_pool():
    case = shared("cases/bond-pool")
    printed = run("select", case, "--index", "SOLEUHYC", "--date", "2019-12-31").stdout
    expected = rows((case / "expected/select.csv").read_text())
    assert [{"id": row["id"], "amount": row["amount"]} for row in rows(printed)] == expected


@pytest.mark.slow
def test_the_reference_us_selections_and_every_digit_of_their_history():
    case = shared("cases/us-selection")
    workspace = WorkspaceData.open(case)
    days = {(str(each.close.day), each.index): each for each in closes(workspace.rulebooks, workspace.market)}
    expected = {
        (row["date"], row["index"]): row["level"] for row in rows((case / "expected/history.csv").read_text())
    }
    assert {key: f"{each.close.level:f}" for key, each in days.items()} == expected

    reviews = defaultdict(dict)
    for row in rows((case / "expected/select.csv").read_text()):
        reviews[row["date"], row["index"], row["selection_day"]][row["id"]] = Decimal(row["weight"])
    assert len(reviews) == 48
    for (when, index, selection_day), weights in reviews.items():
        held = days[when, index].formula.members(days[when, index].close.position)
        proposal = rebalancer_of(workspace.rulebooks[index], workspace.market).propose(day(when), held)
        assert (str(proposal.selection_day), str(proposal.rebalance_day)) == (selection_day, when)
        assert proposal.weights == pytest.approx(weights, abs=Decimal("1e-9"))
