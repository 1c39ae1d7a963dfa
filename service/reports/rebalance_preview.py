"""What a review proposes, given the members that the index has by then."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date

from tickdex.engine.errors import ErrorContext, InputError
from tickdex.engine.formulas.registry import formula_class, rebalancer_of
from tickdex.engine.history import Backtest
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection.proposal import Proposal


class MembershipHistory:
    """An index's members at each close, before any rebalance, from its history up to a day."""

    def __init__(self, rulebooks: Mapping[str, Rulebook], index: str, market: Market, until: date) -> None:
        """`rulebooks` are the index and all that it stands on."""
        self._index, self._start = index, rulebooks[index].start_date
        self._backtest = Backtest(rulebooks, market)
        self._by_day: dict[date, Sequence[str]] = {}
        self.run(min(until, market.last_day or date.min))

    def run(self, until: date) -> None:
        for name in self._backtest.formulas if until > self._start else ():
            for day in self._backtest.days(name, until):
                if name == self._index:
                    self._by_day[day.close.day] = day.formula.members(day.close.position)

    def on(self, day: date) -> Sequence[str]:
        return next((self._by_day[known] for known in reversed(self._by_day) if known <= day), ())


def proposal_for(rulebooks: Mapping[str, Rulebook], index: str, market: Market, day: date) -> Proposal:
    rulebook = rulebooks[index]
    if not (formula := formula_class(rulebook)).has_composition:
        followed = ", ".join(formula.underlyings(rulebook, market)) or "a rate"
        cause = f"{rulebook.id} follows {followed} and has no members"
        raise InputError(cause, "Give an equity or a bond index.")
    members = MembershipHistory(rulebooks, index, market, day)
    with ErrorContext(rulebook.id, day):
        rebalancer = rebalancer_of(rulebook, market)
        proposal = rebalancer.propose(day, members.on(day))
        if market.prices.last_day and proposal.selection_day <= market.prices.last_day < day:
            # Announced actions may yet change the members, but one that lacks a price so far is no fault.
            with suppress(InputError):
                members.run(day)
            proposal = rebalancer.propose(day, members.on(day))
    return proposal
