"""What is looked up once for a list of members, and not on each day that it is held."""

from datetime import date
from functools import cached_property

import numpy as np

from tickdex.engine.formulas.equity.position import EquityPosition
from tickdex.engine.numbers import Floats, Ints, rounded_quotes
from tickdex.engine.series import Series

_PREFETCH_DAYS = 96
_NOTHING: tuple[Ints, Floats] = np.empty(0, np.int64), np.empty(0)


class Members:
    def __init__(
        self, position: EquityPosition, table: Series, price_places: int | None, lookups: int
    ) -> None:
        """`lookups` is how many days the index has been marked on so far."""
        self.ids = position.ids
        self.currencies = list(position.fx)
        self._quoted_in = position.currencies
        self._table, self._price_places = table, price_places
        self.lookups = lookups
        self._last_ordinal = (table.last_day or date.min).toordinal()
        self._prefetched_from, self._prefetched = 0, _NOTHING

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.ids)}

    @cached_property
    def currency(self) -> Ints:
        """Each member's, as a place in `currencies`."""
        return np.fromiter(map(self.currencies.index, self._quoted_in), np.int64, len(self.ids))

    def latest(self, until: int | Ints) -> tuple[Ints, Floats]:
        """Each member's latest close, rounded, with its day. In a run over history, months are prefetched.

        Copy the arrays before changing them.
        """
        self.lookups += 1
        if not isinstance(until, int) or self.lookups < 3 or until >= self._last_ordinal:
            self._prefetched_from, self._prefetched = (
                0,
                _NOTHING,
            )  # thousands of indices would each keep theirs
            return self._closes(self._table.latest_rows(self._handles, until))
        if not 0 <= (offset := until - self._prefetched_from) < _PREFETCH_DAYS:
            self._prefetched = self._closes(
                self._table.latest_rows_by_day(self._handles, until, _PREFETCH_DAYS)
            )
            self._prefetched_from, offset = until, 0
        days, closes = self._prefetched
        return days[offset], closes[offset]

    @cached_property
    def _handles(self) -> Ints:
        return self._table.handles(self.ids)

    def _closes(self, rows: Ints) -> tuple[Ints, Floats]:
        return self._table.days.take(rows), rounded_quotes(self._table.close.take(rows), self._price_places)
