"""An index's members on the day that it shows, with their weights and their parts in that day's change."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any

from tickdex.engine.explanation import PLACES
from tickdex.engine.live.session import IndexSession
from tickdex.engine.numbers import ZERO, exactly, rounded
from tickdex.engine.times import iso
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.reports import day_reports
from tickdex.service.web.serializers import own_formula


@exactly
def live_members(
    index_store: IndexStore,
    session: IndexSession,
    prices: Sequence[tuple[Decimal, Decimal, bool]],
    trade_times: Sequence[int | None],
) -> dict[str, Any]:
    """`prices` come from the live state: each member's price, its FX rate, and whether it has traded."""
    opening, formula = session.opening, own_formula(index_store, session.rulebook)
    members = formula.constituents(opening.position, opening.previous_day)
    terms = session.terms
    values = [shares * price * rate for shares, (price, rate, _) in zip(terms.shares, prices, strict=True)]
    points = [
        (value - shares * old * terms.fx[currency].rate) / terms.divisor
        for value, shares, old, currency in zip(
            values, terms.shares, terms.exact_prices(), terms.currencies, strict=True
        )
    ]
    level = terms.level((price, rate) for price, rate, _ in prices)
    # An exposure is a share of the level, and not of what is held.
    total = level * terms.divisor if session.rulebook.exposure or terms.forwards else sum(values, ZERO)
    rows = [
        day_reports.named(member, index_store.workspace)
        | {
            "previous_price": member["price"],
            "price": price,
            "fx": rate,
            "weight": rounded(value / total, PLACES) if total else ZERO,
            "points": rounded(part, PLACES) or ZERO,
            "last_trade": time and iso(time),
        }
        | ({"source": "trade", "price_date": opening.day} if traded else {})
        for member, (price, rate, traded), value, part, time in zip(
            members, prices, values, points, trade_times, strict=True
        )
    ]
    other = rounded(level - sum(points, ZERO) - opening.previous_level, PLACES)
    return _members(session.rulebook.id, opening.day, True, rows, other)


@exactly
def closed_members(index_store: IndexStore, index: str, day: date) -> dict[str, Any]:
    explanation = day_reports.explanation(index_store.workspace, index, day, index_store.record)
    points: dict[str | None, Decimal] = defaultdict(Decimal)
    for line in explanation.lines:
        points[line.id] += line.points
    before = {line.id: line.before["price"] for line in explanation.lines if line.source}
    rows = [
        member
        | {
            "previous_price": before.get(member["id"]),
            "points": points.pop(member["id"], ZERO),
            "last_trade": None,
        }
        for member in day_reports.composition(index_store.workspace, index, day, index_store.record).members
    ]
    return _members(index, day, False, rows, sum(points.values(), ZERO))


def _members(index: str, day: date, live: bool, rows: list[dict[str, Any]], other: Decimal) -> dict[str, Any]:
    return {"index": index, "date": day, "live": live, "members": rows, "other_points": other or ZERO}
