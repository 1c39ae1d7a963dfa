"""The steps in which an index on indices moves.

Half of one level plus half of another lands on a rounding tie every second time. Knowing the step lets the
tick loop settle such a tie by itself, which would otherwise take decimals.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from math import lcm

from tickdex.engine.live.session import IndexSession


def level_steps(sessions: Sequence[IndexSession]) -> list[float]:
    """In units of each one's last place. It is 0 for an index that trades or FX quotes move."""
    places = {session.rulebook.id: session.rulebook.rounding.level for session in sessions}
    return [_step(session, places) if session.inputs else 0.0 for session in sessions]


def _step(session: IndexSession, places: Mapping[str, int]) -> float:
    terms, unit = session.terms, 10**session.rulebook.rounding.level
    if len(session.inputs) < len(terms.ids) or terms.forwards or any(rate.slots for rate in session.rates):
        return 0.0
    parts = [Fraction(terms.charge) * unit]
    for name, currency, shares, price in zip(
        terms.ids, terms.currencies, terms.shares, terms.exact_prices(), strict=True
    ):
        weight = Fraction(shares) * Fraction(terms.fx[currency].rate) * unit / Fraction(terms.divisor)
        parts += [weight * Fraction(price), weight / 10 ** places.get(name, 0)]
    return 1 / lcm(*(part.denominator for part in parts))
