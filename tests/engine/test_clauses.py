"""The reference data's workspaces for single clauses of the guidelines, and for indices on indices."""

import csv
from datetime import date
from decimal import Decimal

import pytest

from tests.support.common import shared
from tickdex.engine.history import closes
from tickdex.service.reports.rebalance_preview import proposal_for
from tickdex.service.workspace.loader import WorkspaceData


def history(name):
    workspace = WorkspaceData.open(shared(name))
    return {
        (str(day.close.day), day.index): day.close.level
        for day in closes(workspace.rulebooks, workspace.market)
    }


def table(name):
    with shared(name).open() as file:
        return {(row["date"], row["index"]): Decimal(row["level"]) for row in csv.DictReader(file)}


@pytest.mark.parametrize(
    ("name", "day", "level"),
    [
        ("takeover-bid-happyny", "2024-06-06", 100 * (1 - 0.01 / 365) ** 3),
        ("nationalisation-solhdlv", "2024-06-06", 0.5 * 100 + 0.5 * 120),
        ("rights-disadvantage", "2024-06-06", 90 * round(0.5 * 100 / 90.4, 6) + 50),
        ("spin-off-child-unpriced", None, 296 / 3 * (1 + 70 / 15 / 80 / 2)),
        ("bond-amount-on-adjustment-day", "2024-06-03", 1000 * (600 * 110 + 200 * 100) / (800 * 100)),
        ("end-date", None, 1100 - 3 * 50 / 360),
    ],
)
def test_levels(name, day, level):
    found = {when: each for (when, _), each in history(f"clauses/{name}").items()}
    published = found[day or max(found)]
    assert published == Decimal(level).quantize(published)


@pytest.mark.parametrize(
    ("name", "day", "inside", "outside"),
    [
        ("thousand-largest", "2024-07-19", {"S0961", "S1000"}, {"S1001"}),
        ("nasdaq-segment", "2024-07-19", {"S0999"}, set()),
        ("no-close-on-selection-day", "2024-07-19", {"S0999"}, set()),
        ("old-exit-bars-for-ever", "2024-07-19", {"S0999"}, set()),
        ("bond-perpetuals-alike", "2024-05-31", {"P1", "P2"}, set()),
        ("bond-stale-price", "2024-05-31", {"A"}, {"B"}),
        ("bond-flat-after-selection", "2024-05-31", {"A"}, {"B"}),
    ],
)
def test_selections(name, day, inside, outside):
    workspace = WorkspaceData.open(shared(f"clauses/{name}"))
    [index] = workspace.rulebooks
    members = proposal_for(
        workspace.rulebooks, index, workspace.market, date.fromisoformat(day)
    ).composition.members
    assert (inside | outside) & members.keys() == inside


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "off"), [("overnight", 0), ("risk-control", Decimal("0.01")), ("indices-on-indices", None)]
)
def test_indices_on_indices(case, off):
    found = history(f"cases/{case}")
    assert found == table(f"cases/{case}/expected/history.csv")
    if off is not None:
        assert (
            max(abs(found[key] - level) for key, level in table(f"cases/{case}/published.csv").items()) <= off
        )
