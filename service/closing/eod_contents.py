"""What a day's end-of-day files say, and the pro-forma of a coming rebalance."""

from datetime import timedelta
from typing import Any

from tickdex.engine.errors import ErrorContext
from tickdex.engine.formulas.base import Cell, Close, Formula, Opening
from tickdex.engine.formulas.registry import rebalancer_of
from tickdex.publishers.csv_text import csv_text
from tickdex.publishers.eod_csv import composition_files

Row = dict[str, Cell]

ACTIONS_AHEAD = timedelta(days=30)
ACTION_COLUMNS = (
    "date",
    "id",
    "type",
    "amount",
    "currency",
    "new",
    "old",
    "price",
    "other",
    "treatment",
    "withholding",
)
# A supplied composition has no selection day, so it is announced this long before it applies.
_NOTICE = timedelta(days=7)


def coming_actions(formula: Formula[Any], close: Close[Any], members: set[str]) -> list[Row]:
    actions = formula.market.actions.between(close.day, close.day + ACTIONS_AHEAD, formula.rulebook.id)
    return [
        {name: getattr(action, name) for name in ACTION_COLUMNS} for action in actions if action.id in members
    ]


def pro_forma(formula: Formula[Any], close: Close[Any]) -> dict[str, Any] | None:
    """The composition that is decided at this close, but not yet in force after it."""
    rulebook, market, members = formula.rulebook, formula.market, formula.members(close.position)
    supplied = rulebook.supplied(market)
    days = [day for day in supplied if close.day < day <= close.day + _NOTICE]
    if not (days or rulebook.selection):
        return None
    rebalancer = rebalancer_of(rulebook, market)
    reviews = rebalancer.reviews(close.day, close.day, members)
    days += [
        review.rebalance_day
        for review in reviews
        if review.selection_day and review.rebalance_day > close.day
    ]
    if not days:
        return None
    with ErrorContext(rulebook.id, min(days)):
        proposal = rebalancer.propose(min(days), members)
    return {
        "index": rulebook.id,
        "date": close.day,
        "selection_day": None if proposal.supplied else proposal.selection_day,
        "rebalance_day": proposal.rebalance_day,
        "supplied": proposal.supplied,
        "members": [*proposal.rows(), *({"id": name, "change": "drop"} for name in proposal.drops)],
    }


def actions_ahead(
    formula: Formula[Any], close: Close[Any], opening: Opening[Any] | None, proposal: dict[str, Any] | None
) -> list[Row]:
    """The coming actions of the members before and after the roll, and of the pro-forma's entrants."""
    if not formula.market.actions.any_between(close.day, close.day + ACTIONS_AHEAD):
        return []
    entrants = [str(row["id"]) for row in proposal["members"] if row["change"] == "add"] if proposal else []
    members = {*formula.members((opening or close).position), *formula.members(close.position), *entrants}
    return coming_actions(formula, close, members)


def day_files(
    formula: Formula[Any],
    close: Close[Any],
    opening: Opening[Any] | None,
    actions: list[Row],
    proposal: dict[str, Any] | None,
) -> dict[str, str]:
    """Each file's text, by kind."""
    files, name = composition_files(formula, close, opening), formula.rulebook.id
    files["actions"] = csv_text(({"index": name} | row for row in actions), ("index", *ACTION_COLUMNS))
    if proposal:
        days = {key: proposal[key] for key in ("index", "selection_day", "rebalance_day")}
        files["proforma"] = csv_text(days | row for row in proposal["members"])
    return files
