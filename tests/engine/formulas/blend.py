"""A formula from outside the source, to show that the interface is all that one needs.

It holds a fixed number of points of each of several indices: I = Σ weight·U.
"""

import numpy as np

from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.fx import AT_PAR
from tickdex.engine.numbers import ONE, rounded


class BlendFormula(Formula):
    """Its position is the list of its inputs' levels."""

    has_composition = False

    @staticmethod
    def underlyings(rulebook, market):
        return {member.id: ("members", row, "id") for row, member in enumerate(rulebook.members)}

    def start(self):
        return self._close(self.rulebook.start_date)

    def roll(self, close, day):
        return Opening(day, close.day, close.level, close.position)

    def close(self, opening, last_trades):
        return self._close(opening.day)

    def value(self, position):
        return sum(
            member.weight * level for member, level in zip(self.rulebook.members, position, strict=True)
        )

    @staticmethod
    def linear_terms(rulebook, position):
        ids = [member.id for member in rulebook.members]
        return LinearTerms(
            ids=ids,
            currencies=[rulebook.currency] * len(ids),
            shares=[member.weight for member in rulebook.members],
            prices=np.array(position, float),
            exact_prices=lambda: position,
            fx={rulebook.currency: AT_PAR},
            divisor=ONE,
            underlyings=ids,
        )

    def _close(self, day):
        position = [self.inputs.levels(member.id, day) for member in self.rulebook.members]
        return Close(day, rounded(self.value(position), self.rulebook.rounding.level), position)

    def _nothing(self, *_):
        return ()

    required_prices = pairs = members = moves = constituents = figures = dump = load = _nothing
