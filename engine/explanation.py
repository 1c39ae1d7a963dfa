"""Attribute the change between two published closes, in index points that add up exactly."""

from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal
from typing import Any

import msgspec
from msgspec.structs import replace

from tickdex.engine.formulas.base import Attribution, Cell, Close, Formula, Opening
from tickdex.engine.numbers import ZERO, exactly, rounded

# Two more decimals than a level can have. Points are rounded to this, so the printed values add up exactly.
PLACES = 12

ROLL_ROUNDING = "of the previous close, and in the roll"
CLOSE_ROUNDING = "of this close"


class Line(msgspec.Struct, frozen=True):
    """One part of a day's change.

    `kind` is as in `Attribution`; only price and underlying lines have a `source`.
    """

    kind: str
    points: Decimal
    id: str | None = None
    note: str = ""
    before: dict[str, Decimal] = {}
    after: dict[str, Decimal] = {}
    source: str | None = None
    price_date: date | None = None


@exactly
def explain(formula: Formula[Any], opening: Opening[Any], close: Close[Any]) -> list[Line]:
    """The roll, then the day's moves, each followed by what rounding added to it.

    It needs only the opening and closing positions, so one stored close is enough.
    """
    opened = _rounded_points(formula.value(opening.position))
    members = {str(row["id"]): row for row in formula.constituents(close.position, close.day)}
    roll = [_line(attribution, {}) for attribution in opening.steps]
    moves = [
        _line(attribution, members)
        for attribution in formula.moves(opening, close)
        if attribution.kind != "rounding"
    ]
    return [
        *roll,
        Line("rounding", _rounded_points(opened - opening.previous_level - total(roll)), note=ROLL_ROUNDING),
        *moves,
        *_unmoved(members, moves),
        Line("rounding", _rounded_points(close.level - opened - total(moves)), note=CLOSE_ROUNDING),
    ]


@exactly
def total(lines: Iterable[Line]) -> Decimal:
    return _rounded_points(sum((line.points for line in lines), ZERO))


def _line(attribution: Attribution, members: Mapping[str, Mapping[str, Cell]]) -> Line:
    line = Line(
        attribution.kind,
        _rounded_points(attribution.points),
        attribution.id,
        attribution.note,
        attribution.before,
        attribution.after,
    )
    return (
        _with_source(line, members[attribution.id or ""])
        if attribution.kind in ("price", "underlying")
        else line
    )


def _unmoved(members: Mapping[str, Mapping[str, Cell]], moves: Iterable[Line]) -> list[Line]:
    """Zero-point lines for bonds whose price did not move, so that carried prices are still shown."""
    priced = {line.id for line in moves if line.source}
    prices = {
        name: {"price": Decimal(str(row["price"]))} for name, row in members.items() if name not in priced
    }
    return [
        _with_source(Line("price", ZERO, name, "", price, price), members[name])
        for name, price in prices.items()
    ]


def _with_source(line: Line, member: Mapping[str, Cell]) -> Line:
    return replace(line, note="", source=member["source"], price_date=member.get("price_date"))


def _rounded_points(points: Decimal) -> Decimal:
    return rounded(points, PLACES) or ZERO
