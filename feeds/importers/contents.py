"""The parsed contents of a download, before they are merged into a workspace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from tickdex.engine.series import Series
from tickdex.engine.times import EPOCH_ORDINAL

# What closes are adjusted for. "all" is splits and dividends.
Adjusted: TypeAlias = Literal["none", "splits", "all", "unknown"]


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
    adjusted: Adjusted | None = None
    downloaded: date | None = None
    today: date | None = None  # by default, the system's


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
    # Notes of something that may make a level wrong. An unattended import raises them as alerts.
    warnings: list[str] = field(default_factory=list, kw_only=True)
    is_daily: bool = field(default=True, kw_only=True)
    headings: Sequence[str] = field(default=(), kw_only=True)  # and the codes of series that are in rows


class Dividend(NamedTuple):
    day: date
    amount: Decimal
    currency: str | None = None
    type: str = "dividend"
    sign: str = ""  # one that several currencies share, such as $


@dataclass
class Quotes(Download):
    """One instrument's `rows`: date, close, and any of open, high, low, volume and ask.

    A download of dividends or splits has no rows.
    """

    symbol: Symbol
    rows: pl.DataFrame
    adjusted: Adjusted = "unknown"
    # The layout is also that of vendors who adjust for dividends without saying so.
    may_hide_dividends: bool = False
    adjusted_closes: dict[date, float] = field(default_factory=dict)  # a column beside the closes
    # `None` if the file has no such column. A split is `new` and `old`.
    dividends: list[Dividend] | None = None
    splits: dict[date, tuple[Decimal, Decimal]] | None = None
    attributes: dict[str, str] = field(default_factory=dict)
    called: str = ""  # the file's own name for the instrument, where an id was given
    saved: date | None = None  # when the file was last written


@dataclass
class Rates(Download):
    """`rows` has date, id (the pair) and close (the rate)."""

    rows: pl.DataFrame
    table: Literal["fx", "rates"] = "fx"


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
    weighted_by: str = "market value"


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


def span_of(rows: pl.DataFrame) -> str:
    return f"{rows['date'].min()!s} to {rows['date'].max()!s}"


def columns_note(headings: Sequence[str], columns: Mapping[str, int]) -> str:
    """Which column became which, and which were not read."""
    read = {at: name for name, at in columns.items()}
    listed = (
        name if headings[at].casefold() == name.casefold() else f"{headings[at]} as {name.replace('_', ' ')}"
        for at, name in sorted(read.items())
    )
    unread = dict.fromkeys(heading for at, heading in enumerate(headings) if heading and at not in read)
    return f"Read {', '.join(listed)}." + (f" Not read: {', '.join(unread)}." if unread else "")
