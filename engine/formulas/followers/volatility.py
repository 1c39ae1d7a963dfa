"""Realised volatility, from squared log returns that one day's position carries to the next."""

from collections.abc import Iterable
from decimal import Context, Decimal
from functools import lru_cache

import msgspec

from tickdex.engine.follower_rules import VolatilityTarget
from tickdex.engine.numbers import ZERO, exactly

_DAYS_A_YEAR = 252
_FEWEST_FOR_DECAYS = 60  # returns
# A position holds dozens of squares. These digits are ten more than any published level can show.
_KEPT = Context(prec=26)


class Returns(msgspec.Struct, frozen=True, omit_defaults=True):
    measure: str  # the terms that it was kept for
    recent: tuple[Decimal, ...] = ()  # squares, oldest first: the longest window's, and those within the lag
    variances: tuple[Decimal, ...] = ()  # one for each decay, of the returns before `recent`


def measure_of(target: VolatilityTarget) -> str:
    return " ".join(map(str, (*target.windows, *target.decays, "lag", target.lag)))


def returns_needed(target: VolatilityTarget) -> int:
    return max(target.windows, default=_FEWEST_FOR_DECAYS) + target.lag


@lru_cache(maxsize=4096)  # many indices may follow one underlying
@exactly
def squared_return(before: Decimal, after: Decimal) -> Decimal:
    return _KEPT.plus((after / before).ln() ** 2)


@exactly
def extended(returns: Returns, squares: Iterable[Decimal], target: VolatilityTarget) -> Returns:
    recent, variances = [*returns.recent, *squares], returns.variances
    leaving = max(len(recent) - max(target.windows, default=0) - target.lag, 0)
    for square in recent[:leaving]:
        pairs = zip(target.decays, variances or [square] * len(target.decays), strict=True)
        variances = tuple(decay * variance + (1 - decay) * square for decay, variance in pairs)
    return Returns(returns.measure, tuple(recent[leaving:]), variances)


@exactly
def volatility(returns: Returns, target: VolatilityTarget) -> Decimal:
    """As it was `lag` days before the last return."""
    counted = returns.recent[: len(returns.recent) - target.lag]
    means = [sum(counted[-window:], ZERO) / window for window in target.windows]
    return (_DAYS_A_YEAR * max(means or returns.variances)).sqrt()
