"""The parsed contents of a download, before they are merged into a workspace."""

from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from tickdex.engine.series import Series
from tickdex.engine.times import EPOCH_ORDINAL


@dataclass(frozen=True)
class Choices:
    """The import options: values that a file does not state, and how to treat rows that exist already."""

    id: str | None = None
    currency: str | None = None
    index: str | None = None
    day: date | None = None
    priced_only: bool = False
    with_prices: bool = False
    replace: bool = False


class Symbol(NamedTuple):
    """A ticker in Yahoo's spelling. Unless `stated`, `currency` is only a guess: the vendor's usual one."""

    name: str
    currency: str | None = None
    stated: bool = False
    alias: str | None = None


@dataclass
class Download:
    file: str
    source: str
    notes: list[str] = field(default_factory=list, kw_only=True)


@dataclass
class Quotes(Download):
    """One instrument's `rows`: date, close, and any of open, high, low, volume and ask."""

    symbol: Symbol
    rows: pl.DataFrame
    # What the closes may have been adjusted for: "splits", "dividends".
    adjusted: tuple[str, ...] = ()
    dividends: dict[date, Decimal] = field(default_factory=dict)
    splits: dict[date, Decimal] = field(default_factory=dict)


@dataclass
class Rates(Download):
    """`rows` has date, id (the pair) and close (the rate)."""

    rows: pl.DataFrame


class FundHolding(NamedTuple):
    symbol: Symbol
    value: Decimal
    price: Decimal | None
    attributes: dict[str, str]


@dataclass
class Fund(Download):
    index: str
    day: date
    holdings: list[FundHolding]


AnyDownload: TypeAlias = Quotes | Rates | Fund


def rows_of(series: Series) -> pl.DataFrame:
    sizes = [rows.stop - rows.start for rows in map(series.rows, series.ids)]
    return pl.DataFrame(
        {
            "date": pl.Series(series.days[1:] - EPOCH_ORDINAL).cast(pl.Date),
            "id": pl.Series(series.ids, dtype=pl.String).gather(np.repeat(np.arange(len(sizes)), sizes)),
            **{name: pl.Series(values[1:], nan_to_null=True) for name, values in series.columns.items()},
        }
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (" and more" if len(names) > 5 else "")
