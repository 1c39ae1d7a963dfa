"""One review's selection: candidates, steps, weights."""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.errors import InputError, some
from tickdex.engine.market import Composition, Market
from tickdex.engine.numbers import exactly
from tickdex.engine.review_rules import Selection, Weighting
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection import capping, weights
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.candidates import Candidates
from tickdex.engine.selection.fields import CandidateFields, shown
from tickdex.engine.selection.pending_actions import PendingActions
from tickdex.engine.selection.steps import Pool, Removal

log = logging.getLogger(__name__)

# Size of the outcome cache. A postponed review repeats its selection for each day of the wait.
_CACHED_OUTCOMES = 32

# What face amounts are worth on a day. The formula knows; a selection does not.
Valuation = Callable[[Rulebook, Market, Mapping[str, Decimal], date], Mapping[str, Decimal]]


class Outcome(NamedTuple):
    composition: Composition
    removed: Mapping[str, Removal]


class Selector:
    def __init__(self, rulebook: Rulebook, market: Market, values_of: Valuation) -> None:
        self._rulebook = rulebook
        self._values_of = values_of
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
        fields = CandidateFields(self._rules, self._history, day, rebalance_day, held)
        outcome = self._select(fields, previous_day)
        if previous_day and day not in self._warned:
            self._warned.add(day)
            self._warn_of_old_attributes(fields, previous_day)
        if len(self._outcomes) >= _CACHED_OUTCOMES:
            self._outcomes = {}
        self._outcomes[day, rebalance_day, held if fields.used_members else None] = outcome
        return outcome

    def pending_actions(self, day: date, rebalance_day: date) -> PendingActions:
        return PendingActions(self._history, self.candidates, day, rebalance_day, self._rules.add_spin_offs)

    @exactly
    def _select(self, fields: CandidateFields, previous_day: date | None) -> Outcome:
        pool = Pool(fields, *self.candidates.on(fields.day, fields.rebalance_day, previous_day))
        pool.run(self._rules.steps)
        are_amounts = self._rulebook.formula == "bond"
        sizes = weights.sizes(pool, self._weighting, are_amounts)
        composition = self._amounts(sizes, fields) if are_amounts else self._weighted(sizes, fields)
        notes = {
            name: ", and ".join(filter(None, (pool.notes.get(name), composition.notes.get(name))))
            for name in sorted({*pool.notes, *composition.notes} & composition.members.keys())
        }
        composition = replace(composition, notes=notes, reserves=tuple(pool.ranking))
        removed = {name: why for name, why in pool.removed.items() if name not in composition.members}
        return Outcome(composition, removed)

    def _weighted(self, sizes: Mapping[str, Decimal], fields: CandidateFields) -> Composition:
        targets, notes = self._capped(sizes, fields)
        pending = self.pending_actions(fields.day, fields.rebalance_day)
        if self._weighting.fixing == "selection":
            return Composition(
                "shares", pending.fixed_shares(targets), unpriced=pending.unpriced, notes=notes
            )
        members = pending.with_children(targets) if self._rules.add_spin_offs else targets
        return Composition("weight", members, unpriced=pending.unpriced, notes=notes)

    def _amounts(self, amounts: Mapping[str, Decimal], fields: CandidateFields) -> Composition:
        """Caps are on market value, and scale the amounts."""
        if not self._weighting.is_bounded:
            return Composition("amount", amounts)
        values = self._values_of(self._rulebook, fields.market, amounts, fields.day)
        (targets, notes), total = self._capped(values, fields), sum(values.values())
        scaled = {name: amount * targets[name] * total / values[name] for name, amount in amounts.items()}
        return Composition("amount", scaled, notes=notes)

    def _capped(self, sizes: Mapping[str, Decimal], fields: CandidateFields) -> capping.Capped:
        def groups(field: str) -> dict[str, str]:
            values, spellings = fields.values(field, list(sizes)), dict[str, str]()
            if missing := [name for name in sizes if values[name] is None]:
                cause = f"the cap by {field} needs one for {some(missing)}"
                raise InputError(cause, f"Fill it in, or filter on `given = true` for {field}.")
            texts = {name: shown(values[name]) for name in sizes}
            return {name: spellings.setdefault(text.casefold(), text) for name, text in texts.items()}

        return capping.capped(sizes, self._weighting, groups)

    def _warn_of_old_attributes(self, fields: CandidateFields, previous_day: date) -> None:
        notes = []
        for field, dated in fields.dated.items():
            if old := [(day, name) for name, day in dated.items() if day < previous_day]:
                since, name = min(old)
                notes.append(f"{field} of {len(old)} (oldest: {name}, {since})")
        if notes:
            message = "%s: the selection of %s uses attributes from before the previous one, %s: %s"
            log.warning(message, self._rulebook.id, fields.day, previous_day, "; ".join(notes))
