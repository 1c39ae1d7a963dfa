"""How a level depends on prices within one day: all that the live state knows of a formula."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal

import msgspec

from tickdex.engine.fx import Conversion, Forward
from tickdex.engine.numbers import ZERO, Floats, Ints, exactly


class LinearTerms(msgspec.Struct, frozen=True, kw_only=True):
    """level = max(0, Σ shares·price·FX rate / divisor − charge). Only prices and FX rates move.

    The columns have one row for each term, in the order of the formula's `constituents`.
    """

    ids: Sequence[str]
    currencies: Sequence[str]
    shares: Sequence[Decimal]
    prices: Floats  # at the start of the day
    exact_prices: Callable[[], Sequence[Decimal]]  # the same, made only when floats cannot settle a level
    fx: Mapping[str, Conversion]  # by currency
    divisor: Decimal
    charge: Decimal = ZERO
    float_shares: Floats | None = None  # if the formula has them at hand
    price_places: int | None = None  # to which a trade, or an input index's level, is rounded
    # The ids that mean an index of the workspace, if there is one. Its published level is their price.
    underlyings: Collection[str] = ()
    # By term, the ordinal of the first day whose trades count, where that is a coming ex-date.
    first_days: Ints | None = None
    # By id, the last day whose trades count, for a member that is frozen.
    last_days: Mapping[str, date] = {}
    # The ids whose price is a rulebook's figure and no market price, so that no trade is compared with it.
    written_down: Collection[str] = ()
    # By currency, where a term's FX rate is a forward. Such a term is an amount of it, which never trades.
    forwards: Mapping[str, Forward] = {}

    @exactly
    def level(self, quotes: Iterable[tuple[Decimal, Decimal]]) -> Decimal:
        """Unrounded, from each term's price and FX rate."""
        values = (shares * price * rate for shares, (price, rate) in zip(self.shares, quotes, strict=True))
        return max(ZERO, sum(values, ZERO) / self.divisor - self.charge)
