"""What a review proposes, given the members that the index has by then."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import Any

from tickdex.engine.errors import ErrorContext, InputError
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.history import days
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection.proposal import Proposal
from tickdex.engine.selection.rebalancer import Rebalancer


class MembershipHistory:
    """An index's members at each close, before any rebalance, from its history up to a day."""

    def __init__(self, rulebook: Rulebook, market: Market, until: date) -> None:
        self._rulebook, self._market = rulebook, market
        self._by_day: dict[date, Sequence[str]] = {}
        self._close: Any = None
        self.run(min(until, market.prices.last_day or date.min))

    def run(self, until: date) -> None:
        if until > self._rulebook.start_date:
            formula = formula_class(self._rulebook)(self._rulebook, self._market)
            for day in days(formula, until, self._close):
                self._close, self._by_day[day.close.day] = day.close, formula.members(day.close.position)

    def on(self, day: date) -> Sequence[str]:
        return next((self._by_day[known] for known in reversed(self._by_day) if known <= day), ())


def proposal_for(rulebook: Rulebook, market: Market, day: date) -> Proposal:
    if not (formula := formula_class(rulebook)).has_composition:
        cause = f"{rulebook.id} follows {', '.join(formula.underlyings(rulebook, market))} and has no members"
        raise InputError(cause, "Give an equity or a bond index.")
    members = MembershipHistory(rulebook, market, day)
    with ErrorContext(rulebook.id, day):
        rebalancer = Rebalancer(rulebook, market)
        proposal = rebalancer.propose(day, members.on(day))
        if market.prices.last_day and proposal.selection_day <= market.prices.last_day < day:
            # Announced actions may yet change the members, but one that lacks a price so far is no fault.
            with suppress(InputError):
                members.run(day)
            proposal = rebalancer.propose(day, members.on(day))
    return proposal
