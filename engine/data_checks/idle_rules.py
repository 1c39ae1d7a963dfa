"""Keys of a rulebook that are allowed but do nothing, where its author most likely expects that they do."""

from collections.abc import Iterator, Mapping

from tickdex.engine.errors import suggest
from tickdex.engine.follower_rules import Exposure
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.market import Market
from tickdex.engine.review_rules import Weighting
from tickdex.engine.rulebook import Rulebook


def doubts_about_rules(rulebooks: Mapping[str, Rulebook], market: Market) -> Iterator[str]:
    for name, rulebook in rulebooks.items():
        doubts = [*_rounding(rulebook), *_weighting(rulebook), *_members(rulebook, rulebooks, market)]
        doubts += _financing(rulebook.exposure) if rulebook.exposure else ()
        yield from (f"{name}: {doubt}" for doubt in doubts)


def _rounding(rulebook: Rulebook) -> Iterator[str]:
    follows = formula_class(rulebook).follows_underlying
    for key in ("price", "divisor", "units") if follows else ("carried", "underlying"):
        if getattr(rulebook.rounding, key) is not None:
            meant = {"price": "underlying", "underlying": "price"}.get(key)
            remedy = f"Did you mean {meant!r}?" if meant else "Remove it."
            yield f"the {rulebook.formula} formula does not use rounding.{key}. {remedy}"


def _weighting(rulebook: Rulebook) -> Iterator[str]:
    if rulebook.weighting not in (None, Weighting("supplied")) and not rulebook.selection:
        remedy = 'Add [selection]; or, to return to the supplied weights, write only by = "supplied".'
        yield f"[weighting] has no effect on supplied compositions. {remedy}"


def _financing(terms: Exposure) -> Iterator[str]:
    if not terms.rate and (terms.rate_lag or terms.cash != "funded"):
        yield "[exposure] says how its cash earns interest, but names no rate, so that is 0. Add `rate`."
    if not terms.underlying and terms.cash == "excess":
        yield 'with no underlying, cash = "excess" earns nothing. Remove it, or name an underlying.'


def _members(rulebook: Rulebook, indices: Mapping[str, Rulebook], market: Market) -> Iterator[str]:
    """The calculation refuses an unknown member, but cannot know which index was meant."""
    for member in () if rulebook.start_date in rulebook.supplied(market) else rulebook.members:
        unknown = member.id not in market.instruments and member.id not in indices
        if unknown and (remedy := suggest(member.id, indices.keys() - {rulebook.id})).startswith("Did"):
            yield f"the member {member.id!r} is neither an instrument nor an index. {remedy}"
