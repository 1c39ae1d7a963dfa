"""One day of one index, explained or listed: from the record if it is there, else from the tables.

Every call builds formulas of its own, so any thread may make one.
"""

import datetime
from contextlib import suppress
from decimal import Decimal
from typing import Any, Literal

import msgspec

from tickdex.engine.errors import InputError
from tickdex.engine.explanation import Line, explain, total
from tickdex.engine.formulas.base import Cell
from tickdex.service.reports.day_lookup import IndexDay, find, next_opening
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.record import Record

_LINE_COLUMNS = ("kind", "id", "points", "note", "source", "price_date")


class ReportHeader(msgspec.Struct, frozen=True, kw_only=True):
    """Which close this is about, and where it comes from. `revision` and the rest are the record's."""

    index: str
    name: str
    date: datetime.date
    currency: str
    level: Decimal
    source: Literal["record", "tables"]
    rulebook: str  # its version
    revision: int | None = None
    reason: str | None = None
    operator: str | None = None
    fallbacks: dict[str, str] = {}


class Explanation(ReportHeader, frozen=True, kw_only=True):
    """previous_level + the points of all lines = level. The start date has no lines."""

    previous_date: datetime.date | None
    previous_level: Decimal | None
    change: Decimal | None
    totals: dict[str, Decimal]  # by kind
    lines: list[Line]

    def rows(self) -> list[dict[str, Cell]]:
        """The lines, with each figure before and after in a column of its own."""
        return [
            {name: getattr(line, name) for name in _LINE_COLUMNS}
            | {
                f"{name}_{side}": getattr(line, side).get(name)
                for name in {**line.before, **line.after}
                for side in ("before", "after")
            }
            for line in self.lines
        ]

    def columns(self) -> list[str]:
        return list(dict.fromkeys([*_LINE_COLUMNS, *(name for row in self.rows() for name in row)]))


class Constituents(ReportHeader, frozen=True, kw_only=True):
    """The members at a close; with `opens`, after the roll into that day, still at the close's prices."""

    opens: datetime.date | None
    rebalanced: bool  # after this close
    figures: dict[str, Any]
    members: list[dict[str, Any]]


def explanation(
    workspace: WorkspaceData,
    index: str,
    day: datetime.date,
    record: Record | None = None,
    *,
    revision: int | None = None,
) -> Explanation:
    return explained(find(workspace, index, day, record, revision))


def explained(found: IndexDay) -> Explanation:
    opening, close = found.opening, found.close
    lines = explain(found.formula, opening, close) if opening else []
    kinds = sorted(dict.fromkeys(line.kind for line in lines), key=lambda kind: kind == "rounding")
    return Explanation(
        **_heading(found),
        previous_date=opening.previous_day if opening else None,
        previous_level=opening.previous_level if opening else None,
        change=close.level - opening.previous_level if opening else None,
        totals={kind: total(line for line in lines if line.kind == kind) for kind in kinds},
        lines=lines,
    )


def composition(
    workspace: WorkspaceData,
    index: str,
    day: datetime.date,
    record: Record | None = None,
    *,
    revision: int | None = None,
    opening: bool = False,
) -> Constituents:
    found, rolled = find(workspace, index, day, record, revision), None
    if opening:
        rolled = next_opening(found, workspace, record)
    else:
        with suppress(InputError):  # a roll that fails takes nothing from the close before it
            rolled = next_opening(found, workspace, record)
    formula, shown = rolled if rolled and opening else (found.formula, found.close)
    heading = _heading(found)
    if opening and formula.rulebook != found.formula.rulebook:
        heading["rulebook"] = formula.rulebook.version
    return Constituents(
        **heading,
        opens=shown.day if opening else None,
        rebalanced=bool(rolled and any(step.kind == "rebalance" for step in rolled[1].steps)),
        figures=formula.figures(shown.position, day),
        members=[named(row, workspace) for row in formula.constituents(shown.position, day)],
    )


def named(member: dict[str, Cell], workspace: WorkspaceData) -> dict[str, Cell]:
    name = str(member["id"])
    known = workspace.market.instruments.get(name) or workspace.rulebooks.get(name)
    return {"id": name, "name": (known and known.name) or None} | member


def _heading(found: IndexDay) -> dict[str, Any]:
    rulebook, official = found.formula.rulebook, found.official
    heading = {
        "index": rulebook.id,
        "name": rulebook.name,
        "date": found.close.day,
        "currency": rulebook.currency,
        "level": found.close.level,
        "source": "record" if official else "tables",
        "rulebook": official.rulebook if official else rulebook.version,
    }
    recorded = ("revision", "reason", "operator", "fallbacks") if official else ()
    return heading | {key: getattr(official, key) for key in recorded}
