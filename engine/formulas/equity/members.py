"""What is looked up once for a list of members, and not on each day that it is held."""

from datetime import date

import numpy as np

from tickdex.engine.formulas.equity.position import EquityPosition
from tickdex.engine.id_column import places_among
from tickdex.engine.numbers import Floats, Ints
from tickdex.engine.series import Series

_PREFETCH_DAYS = 96
_NOTHING: tuple[Ints, Floats] = np.empty(0, np.int64), np.empty(0)


class Members:
    def __init__(
        self, position: EquityPosition, table: Series, price_places: int | None, lookups: int
    ) -> None:
        """`lookups` is how many days the index has been marked on so far."""
        self.ids = position.ids
        self.currencies = tuple(position.fx)
        self.currency = places_among(self.currencies, position.currencies)  # each member's
        self._table, self._price_places = table, price_places
        self.lookups = lookups
        self._last_ordinal = (table.last_day or date.min).toordinal()
        self._prefetched_from, self._prefetched = 0, _NOTHING
        self._places: dict[str, int] | None = None

    @property
    def places(self) -> dict[str, int]:
        if self._places is None:
            self._places = {name: place for place, name in enumerate(self.ids)}
        return self._places

    def latest(self, until: int | Ints) -> tuple[Ints, Floats]:
        """Each member's latest close, rounded, with its day. In a run over history, months are prefetched."""
        self.lookups += 1
        table = self._table
        if not isinstance(until, int) or self.lookups < 3 or until >= self._last_ordinal:
            # Thousands of indices would each keep their months.
            self._prefetched_from, self._prefetched = 0, _NOTHING
            return table.latest_closes(table.codes(self.ids), until, self._price_places)
        if not 0 <= (offset := until - self._prefetched_from) < _PREFETCH_DAYS:
            rows = table.latest_rows_by_day(table.handles(self.ids), until, _PREFETCH_DAYS)
            days, closes = table.closes_at(rows.T, self._price_places)  # in the table's order, for the cache
            self._prefetched = days.T, closes.T
            self._prefetched_from, offset = until, 0
        days, closes = self._prefetched
        return days[offset].copy(), closes[offset].copy()
