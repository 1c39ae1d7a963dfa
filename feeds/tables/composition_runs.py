"""Check whole compositions in arrays, and make their decimals only for the few that a calculation uses."""

from collections.abc import Callable, ItemsView, Iterator, KeysView, Mapping, ValuesView
from datetime import date
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from tickdex.engine.id_column import IdColumn, id_numbers
from tickdex.engine.numbers import Flags
from tickdex.feeds.tables.categorical import Categorical
from tickdex.feeds.tables.numbers import decimals_of

Measure: TypeAlias = Literal["weight", "shares", "amount"]
MEASURES: tuple[Measure, ...] = ("weight", "shares", "amount")

# Weights may be 1% from their whole. Within this, the error of a float sum cannot matter.
_SURELY_WHOLE = 0.009


class MemberColumns(NamedTuple):
    indices: Categorical[str]
    dates: Categorical[date]
    ids: Categorical[str]
    sizes: Mapping[Measure, pl.DataFrame]  # as `Table.numbers` gives them


class LazySizes(Mapping[str, Decimal]):
    """Sizes by member. Only the most recently used are kept, since all would take much memory."""

    def __init__(self, ids: IdColumn, make: Callable[[], Mapping[str, Decimal]]) -> None:
        self.ids, self._make = ids, make

    @property
    def _sizes(self) -> Mapping[str, Decimal]:
        return _cached_result(self._make)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[str]:
        return iter(self.ids)

    def __getitem__(self, name: str) -> Decimal:
        return self._sizes[name]

    def keys(self) -> KeysView[str]:
        return self._sizes.keys()

    def values(self) -> ValuesView[Decimal]:
        return self._sizes.values()

    def items(self) -> ItemsView[str, Decimal]:
        return self._sizes.items()


@lru_cache(maxsize=256)
def _cached_result(make: Callable[[], Mapping[str, Decimal]]) -> Mapping[str, Decimal]:
    return make()


class Run(NamedTuple):
    """Adjacent rows of one index and date. It has a measure and sizes if it is a whole, sound composition."""

    key: tuple[Any, Any]
    rows: slice
    by: Measure | None = None
    sizes: LazySizes | None = None


def runs_of(columns: MemberColumns, invalid: Flags) -> Iterator[Run]:
    indices, dates, ids, sizes = columns
    if not len(invalid):
        return
    begins = (np.diff(indices.codes, prepend=-1) != 0) | (np.diff(dates.codes, prepend=-1) != 0)
    firsts, numbers = np.flatnonzero(begins), id_numbers(name or "" for name in ids.values).take(ids.codes)
    faulty = np.logical_or.reduceat(invalid, firsts)
    pairs = np.sort((begins.cumsum() - 1) << 32 | numbers)
    faulty[pairs[1:][pairs[1:] == pairs[:-1]] >> 32] = True  # a member is listed twice

    values = {by: _floats(frame) for by, frame in sizes.items()}
    faulty |= np.logical_or.reduceat(sum(~np.isnan(each) for each in values.values()) != 1, firsts)
    measures: list[Measure | None] = [None] * len(firsts)
    for by, each in values.items():
        totals = np.add.reduceat(np.where(np.signbit(each), np.nan, each), firsts)
        off = np.minimum(abs(totals - 1), abs(totals / 100 - 1))
        for run in np.flatnonzero(~faulty & (off < _SURELY_WHOLE if by == "weight" else totals > 0)).tolist():
            measures[run] = by

    keys = zip(indices.take(firsts).tolist(), dates.take(firsts).tolist(), strict=True)
    edges = [*firsts.tolist(), len(invalid)]
    texts = {by: _texts(frame) for by, frame in sizes.items()}
    for key, measure, rows in zip(keys, measures, map(slice, edges, edges[1:]), strict=True):
        if measure:
            members = IdColumn(numbers[rows])
            yield Run(
                key, rows, measure, LazySizes(members, partial(_sizes_of, members, texts[measure], rows))
            )
        else:
            yield Run(key, rows)


def _floats(numbers: pl.DataFrame) -> Any:
    return numbers["value"].to_numpy() / np.where(numbers["percent"].fill_null(False).to_numpy(), 100, 1)


def _texts(numbers: pl.DataFrame) -> pl.Series:
    if numbers["percent"].any():
        return pl.Series(
            [None if size is None else str(size) for size in decimals_of(numbers)], dtype=pl.String
        )
    return numbers["text"]


def _sizes_of(ids: IdColumn, texts: pl.Series, rows: slice) -> dict[str, Decimal]:
    return dict(zip(ids, map(Decimal, texts.slice(rows.start, len(ids)).to_list()), strict=True))
