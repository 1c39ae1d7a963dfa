"""Dictionary-encoded columns, so that each distinct value is processed only once."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from tickdex.engine.numbers import Flags, Ints
from tickdex.feeds.tables.codes import tidy

_T = TypeVar("_T")
_SAMPLE = 1000


class Categorical(NamedTuple, Generic[_T]):
    """`codes` holds each row's index into `values`. The last of the values is `None`, for empty cells."""

    values: list[_T | None]
    codes: Ints

    def tolist(self) -> list[_T | None]:
        cells: list[_T | None] = np.fromiter(self.values, object, len(self.values)).take(self.codes).tolist()
        return cells

    def take(self, rows: Ints) -> "Categorical[_T]":
        return self._replace(codes=self.codes[rows])

    def where(self, test: Callable[[_T | None], bool]) -> Flags:
        hits = np.array([test(value) for value in self.values])
        return hits[self.codes] if hits.any() else np.zeros(len(self.codes), bool)


def categorical_text(cells: pl.Series) -> Categorical[str]:
    text = cells.cast(pl.String)
    if cells.dtype.is_float():  # the id 7203, from a file that took it for a number
        text = text.str.strip_suffix(".0")
    # A table is sorted by date or by id, so one of those columns has long runs of equal values.
    if len(text) > _SAMPLE and len(text.head(_SAMPLE).rle()) < _SAMPLE / 10:
        runs = text.rle().struct.unnest()
        values, codes = categorical_text(runs["value"])
        return Categorical(values, np.repeat(codes, runs["len"].to_numpy()))
    categories = pl.Categories.random()
    places = text.cast(pl.Categorical(categories))
    names = categories.to_series().to_list()
    codes = places.to_physical().fill_null(len(names)).to_numpy().astype(np.int64)
    return Categorical([*(tidy(name or "") or None for name in names), None], codes)
