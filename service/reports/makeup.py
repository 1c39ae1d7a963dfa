"""What an index holds at a close, and its weights by sector, country, currency, rating and maturity."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any

from tickdex.engine.field_rules import CreditRating
from tickdex.engine.fx import major
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection import ratings
from tickdex.engine.selection.schedule import months_between
from tickdex.publishers.factsheet.content import UNKNOWN, Makeup, MemberRow
from tickdex.publishers.factsheet.markup import day_text, plain_number
from tickdex.service.reports.day_reports import named
from tickdex.service.reports.track_record import TrackRecord
from tickdex.service.workspace.loader import WorkspaceData

_NOT_RATED = "Not rated"
_GRADES = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C", "D", _NOT_RATED)
_SP_SYMBOLS = {rating.notch: symbol for symbol, rating in ratings.SCALES["sp"].items() if symbol != "SD"}
_MATURITIES = {1: "Under 1 year", 3: "1–3 years", 5: "3–5 years", 7: "5–7 years", 10: "7–10 years"}
_LONGER, _PERPETUAL = "10 years or more", "Perpetual"
# Each breakdown with the order of its groups. Without one, the largest comes first.
_BREAKDOWNS: dict[str, Sequence[str]] = {
    "Sector": (),
    "Rating": _GRADES,
    "Maturity": (*_MATURITIES.values(), _LONGER, _PERPETUAL),
    "Country": (),
    "Currency": (),
}


def makeup_of(track: TrackRecord, workspace: WorkspaceData) -> Makeup:
    formula, close = track.last.formula, track.last.close
    rows: list[Any] = [named(row, workspace) for row in formula.constituents(close.position, close.day)]
    members = [
        MemberRow(
            row["id"],
            row["name"] or _bond_name(row["id"], workspace.market, close.day),
            float(100 * row["weight"]),
            # An index's own currency says nothing of what it holds.
            {}
            if row["id"] in workspace.dependencies.inputs(formula.rulebook.id)
            else dict(_groups(row["id"], row["currency"], formula.rulebook, workspace.market, close.day)),
            row.get("yield"),
            row.get("duration"),
        )
        for row in sorted(rows, key=lambda row: (-row["weight"], row["id"]))
    ]
    breakdowns = {
        title: _weights(members, title)
        for title in _BREAKDOWNS
        if any(title in member.groups for member in members)
    }
    return Makeup(formula.rulebook.id, members, breakdowns, track.turnovers)


def attribute(market: Market, name: str, column: str, day: date) -> object:
    """As selection reads it: the latest of the fundamentals, or else the instrument's own."""
    if latest := market.fundamentals.latest(column, name, day):
        return latest[1]
    return market.instruments[name].attributes.get(column) if name in market.instruments else None


def _bond_name(name: str, market: Market, day: date) -> str | None:
    """As bonds are quoted: issuer, coupon and maturity."""
    if (terms := market.bonds.get(name)) is None:
        return None
    due = day_text(terms.maturity) if terms.maturity else "perpetual"
    return f"{attribute(market, name, 'issuer', day) or ''} {plain_number(terms.coupon)}% {due}".strip()


def _groups(
    name: str, currency: str, rulebook: Rulebook, market: Market, day: date
) -> Iterator[tuple[str, str]]:
    yield "Currency", major(currency)[0]
    for title in ("Sector", "Country"):
        if (value := attribute(market, name, title.lower(), day)) is not None:
            yield title, f"{value:.15g}" if isinstance(value, float) else str(value)  # such as a GICS code
    if terms := market.bonds.get(name):
        if rating := _rating(name, rulebook, market, day):
            yield "Rating", rating
        years = months_between(day, terms.maturity) // 12 if terms.maturity else None
        within = (label for limit, label in _MATURITIES.items() if (years or 0) < limit)
        yield "Maturity", _PERPETUAL if years is None else next(within, _LONGER)


def _rating(name: str, rulebook: Rulebook, market: Market, day: date) -> str | None:
    """On S&P's scale. Of two agencies' it is the one that the selection takes, or else the worse."""
    indicators = rulebook.selection.indicators.items() if rulebook.selection else ()
    rules = ((column, each.take) for column, each in indicators if isinstance(each, CreditRating))
    own, take = next(rules, ("rating", "worst"))
    scales = {own: ratings.SYMBOLS} if attribute(market, name, own, day) else ratings.SCALES
    symbols = {column: str(symbol) for column in scales if (symbol := attribute(market, name, column, day))}
    rated = {column: symbol for column, symbol in symbols.items() if symbol not in ratings.NOT_RATED}
    if not symbols or any(symbol not in scales[column] for column, symbol in rated.items()):
        return None
    notches = [scales[column][symbol].notch for column, symbol in rated.items()]
    return _SP_SYMBOLS[(max if take == "best" else min)(notches)] if notches else _NOT_RATED


def _weights(members: Sequence[MemberRow], title: str) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for member in members:
        group = member.groups.get(title, UNKNOWN)
        totals[group.rstrip("+-") if title == "Rating" else group] += member.weight
    order = [
        *(_BREAKDOWNS[title] or sorted(totals.keys() - {UNKNOWN}, key=lambda g: (-totals[g], g))),
        UNKNOWN,
    ]
    return {group: totals[group] for group in order if group in totals}
