"""One review's selection: candidates, steps, weights."""

import logging
from collections.abc import Collection, Mapping
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.market import Composition, Market
from tickdex.engine.numbers import exactly
from tickdex.engine.review_rules import Selection, Weighting
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection import weights
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.candidates import Candidates
from tickdex.engine.selection.fields import CandidateFields
from tickdex.engine.selection.pending_actions import PendingActions
from tickdex.engine.selection.steps import Pool, Removal

log = logging.getLogger(__name__)

# Size of the outcome cache. A postponed review repeats its selection for each day of the wait.
_REMEMBERED = 32


class Outcome(NamedTuple):
    composition: Composition
    removed: Mapping[str, Removal]


class Selector:
    def __init__(self, rulebook: Rulebook, market: Market) -> None:
        self._rulebook = rulebook
        self._rules = rulebook.selection or Selection()
        self._weighting = rulebook.weighting or Weighting()
        self._history = History(rulebook, market)
        self.candidates = Candidates(self._history)
        self._outcomes: dict[tuple[date, date, frozenset[str] | None], Outcome] = {}
        self._warned: set[date] = set()

    def select(
        self, day: date, rebalance_day: date, members: Collection[str], previous_day: date | None
    ) -> Outcome:
        """`previous_day` is the previous selection day. Attributes older than that raise a warning."""
        held = frozenset(members)
        for key in ((day, rebalance_day, None), (day, rebalance_day, held)):
            if key in self._outcomes:
                return self._outcomes[key]
        facts = CandidateFields(self._rules, self._history, day, rebalance_day, held)
        outcome = self._select(facts)
        if previous_day and day not in self._warned:
            self._warned.add(day)
            self._warn_of_old_attributes(facts, previous_day)
        if len(self._outcomes) >= _REMEMBERED:
            self._outcomes = {}
        self._outcomes[day, rebalance_day, held if facts.used_members else None] = outcome
        return outcome

    def window(self, day: date, rebalance_day: date) -> PendingActions:
        return PendingActions(self._history, self.candidates, day, rebalance_day, self._rules.add_spin_offs)

    @exactly
    def _select(self, facts: CandidateFields) -> Outcome:
        pool = Pool(facts, *self.candidates.on(facts.day, facts.rebalance_day))
        pool.run(self._rules.steps)
        are_amounts = self._rulebook.formula == "bond"
        sizes = weights.sizes(pool, self._weighting, are_amounts)
        composition = Composition("amount", sizes) if are_amounts else self._weighted(sizes, facts)
        removed = {name: why for name, why in pool.removed.items() if name not in composition.members}
        return Outcome(composition, removed)

    def _weighted(self, sizes: Mapping[str, Decimal], facts: CandidateFields) -> Composition:
        targets = weights.capped(sizes, self._weighting.cap)
        window = self.window(facts.day, facts.rebalance_day)
        if self._weighting.fixing == "selection":
            return Composition("shares", window.fixed_shares(targets))
        return Composition("weight", window.with_children(targets) if self._rules.add_spin_offs else targets)

    def _warn_of_old_attributes(self, facts: CandidateFields, previous_day: date) -> None:
        notes = []
        for field, dated in facts.dated.items():
            if old := [(day, name) for name, day in dated.items() if day < previous_day]:
                since, name = min(old)
                notes.append(f"{field} of {len(old)} (oldest: {name}, {since})")
        if notes:
            message = "%s: the selection of %s uses attributes from before the previous one, %s: %s"
            log.warning(message, self._rulebook.id, facts.day, previous_day, "; ".join(notes))
