"""An index as the read API describes it: its terms, its closes and what is coming."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any

from msgspec.structs import asdict

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Close, Formula
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.formulas.registry import rebalancer_of
from tickdex.engine.kinds import kind_of
from tickdex.engine.rulebook import TERMS_TABLES, Rulebook
from tickdex.engine.schema import Section
from tickdex.engine.selection.proposal import Review
from tickdex.engine.times import iso
from tickdex.publishers.messages import Listing
from tickdex.service.closing.eod_files import FILE_KINDS, coming_actions
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.store.models import OfficialClose
from tickdex.store.paths import StatePaths

CLOSE_COLUMNS = ("date", "index", "level", "revision", "previous_close", "open", "high", "low", "reason")
_REVIEWS_AHEAD = timedelta(days=400)  # a yearly review is always within this


def heading(listing: Listing, rulebook: Rulebook | None, graph: DependencyGraph) -> dict[str, Any]:
    """An index that is just leaving has no rulebook any more."""
    return {
        "index": listing.id,
        "name": listing.name,
        "currency": listing.currency,
        "isin": listing.isin,
        "ric": listing.ric,
        "ticker": listing.ticker,
        "decimals": listing.places,
        "formula": rulebook and rulebook.formula,
        "kind": rulebook and kind_of(rulebook, graph),
        "return_type": rulebook and rulebook.return_type,
    }


def close_row(official: OfficialClose) -> dict[str, Any]:
    return {
        "index": official.index,
        "date": official.day,
        "level": official.level,
        "revision": official.revision,
        "previous_close": official.previous,
        **dict(zip(("open", "high", "low"), official.span, strict=True)),
        "recorded": iso(official.recorded),
        "rulebook": official.rulebook,
        "fallbacks": official.fallbacks,
        "reason": official.reason,
        "operator": official.operator,
    }


def summary(state: IndexState, graph: DependencyGraph) -> dict[str, Any]:
    rulebook = state.rulebook
    listing = Listing.of(rulebook)
    return heading(listing, rulebook, graph) | {"close": state.official and close_row(state.official)}


def own_formula(index_store: IndexStore, rulebook: Rulebook) -> Formula[Any]:
    """A new one, since using the index store's would make a close wait for a reader."""
    return index_store.workspace.dependencies.formula_for(rulebook, index_store.record.level)


def details(
    index_store: IndexStore, state: IndexState, pro_forma: Mapping[str, Any] | None
) -> dict[str, Any]:
    rulebook, close, opening = state.rulebook, state.close, state.opening
    described: dict[str, Any] = {
        "terms": _terms(rulebook),
        "problem": state.problem,
        "next_day": opening and opening.day,
        "figures": {},
        "actions": [],
        "rebalance": None,
        "proforma": pro_forma,
        "files": [],
    }
    if close is None:
        return described
    formula, position = own_formula(index_store, rulebook), (opening or close).position
    entrants = [row["id"] for row in pro_forma["members"] if row["change"] == "add"] if pro_forma else []
    members = {*formula.members(position), *formula.members(close.position), *entrants}
    return described | {
        "figures": formula.figures(position, close.day),
        "actions": coming_actions(formula, close, members),
        "rebalance": _next_rebalance(formula, close),
        "files": [
            kind
            for kind in FILE_KINDS
            if StatePaths(index_store.workspace.path).eod_file(rulebook.id, close.day, kind).exists()
        ],
    }


def _terms(rulebook: Rulebook) -> dict[str, Any]:
    hours = rulebook.hours
    return {
        "version": rulebook.version,
        "start_date": rulebook.start_date,
        "start_level": rulebook.start_level,
        "calendar": rulebook.calendar,
        "hours": hours
        and {
            "timezone": hours.timezone,
            "open": hours.opens if rulebook.is_intraday else None,
            "close": hours.closes,
            "every": hours.every,
        },
        "fee": rulebook.fee and asdict(rulebook.fee),
        "end_date": rulebook.end_date,
        **{table: (terms := getattr(rulebook, table)) and _in_full(terms) for table in TERMS_TABLES},
    }


def _in_full(terms: Section) -> dict[str, Any]:
    """With the keys that have their defaults."""
    return {
        key: _in_full(value) if isinstance(value, Section) else value for key, value in asdict(terms).items()
    }


def _next_rebalance(formula: Formula[Any], close: Close[Any]) -> dict[str, Any] | None:
    """The first after this close, by the schedule or in the compositions table."""
    rulebook, first = formula.rulebook, close.day + timedelta(1)
    coming = [Review(None, day) for day in rulebook.supplied(formula.market) if day >= first]
    with suppress(InputError):  # a review that fails is among the service's alerts
        rebalancer, members = rebalancer_of(rulebook, formula.market), formula.members(close.position)
        coming += rebalancer.reviews(first, close.day + _REVIEWS_AHEAD, members)
    return min(coming, key=lambda review: review.rebalance_day)._asdict() if coming else None
