"""Every recipe runs, is what the cookbook shows, and does what it says."""

import re
from collections import Counter
from datetime import date

import pytest

from tests.support.common import ROOT, tickdex, write
from tickdex.engine.formulas.registry import rebalancer_of
from tickdex.engine.history import closes
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.recipe_names import RECIPES
from tickdex.service.workspace.recipes import recipe_files
from tickdex.service.workspace.validation import check

pytestmark = pytest.mark.slow

LAST = date(2024, 6, 4)
SECTIONS = dict(
    re.findall(r"### `(.+?)`\n(.*?)(?=\n##|\Z)", (ROOT / "docs/cookbook.md").read_text("utf-8"), re.S)
)


def opened(tmp_path, recipe):
    return WorkspaceData.open(write(tmp_path, recipe_files(recipe, LAST)))


def first_weights(workspace, field=None):
    """Of the start date, summed by a field."""
    day, totals = next(closes(workspace.rulebooks, workspace.market)), Counter()
    for row in day.formula.constituents(day.close.position, day.close.day):
        totals[workspace.market.instruments[row["id"]].attributes[field] if field else row["id"]] += float(
            row["weight"]
        )
    return totals


@pytest.mark.parametrize("recipe", RECIPES)
def test_it_has_no_fault_and_the_cookbook_shows_it(tmp_path, recipe):
    files = recipe_files(recipe, LAST)
    result = check(write(tmp_path, files), lambda done, total: None)
    assert (result.problems, result.warnings) == ([], [])
    lines = {
        line for name, text in files.items() if name.startswith("indices/") for line in text.splitlines()
    }
    shown = "".join(re.findall(r"```toml\n(.*?)```", SECTIONS[recipe], re.S)).splitlines()
    assert shown and set(shown) <= lines


def test_the_caps_bind(tmp_path):
    assert max(first_weights(opened(tmp_path / "s", "sector-capped"), "sector").values()) == pytest.approx(
        0.2, abs=0.01
    )
    assert max(first_weights(opened(tmp_path / "b", "issuer-capped"), "issuer").values()) == pytest.approx(
        0.03, abs=0.001
    )
    ucits = first_weights(opened(tmp_path / "u", "5-10-40")).values()
    assert max(ucits) == pytest.approx(0.1) and sum(each for each in ucits if each > 0.050001) <= 0.400001


def test_a_family_has_the_same_members_in_any_currency(tmp_path):
    workspace, members, last = opened(tmp_path, "family"), {}, {}
    for day in closes(workspace.rulebooks, workspace.market):
        members.setdefault(day.close.day, set()).add(day.close.position.ids)
        last[day.index] = day.close.level
    assert {len(each) for each in members.values()} == {1} and len(set().union(*members.values())) > 1
    assert last["WORLD"] < last["WORLD_NET"] < last["WORLD_GROSS"]
    proposals = [
        rebalancer_of(workspace.rulebooks[name], workspace.market).first() for name in ("WORLD", "WORLD_USD")
    ]
    assert proposals[0] == proposals[1]


def test_init_starts_from_one(tmp_path):
    tickdex("init", tmp_path / "ws", "--recipe", "hedged")
    assert ",HEDGED," in tickdex("replay", tmp_path / "ws", tmp_path / "ws/ticks.csv").stdout
    assert (
        "Did you mean 'hedged'" in tickdex("init", tmp_path / "other", "--recipe", "hedge", expect=2).stderr
    )
