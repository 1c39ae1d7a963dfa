"""The rulebook's [selection.indicators]: fields that are calculated, written as data."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

import msgspec

from tickdex.engine.schema import BadKey, KeyPath, Section

Count = Annotated[int, msgspec.Meta(ge=1)]
Months = Annotated[int, msgspec.Meta(ge=1, le=240)]
Fields = Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]

# Fields that every candidate has, whatever the tables hold.
BUILT_IN = ("id", "member", "flat", "selection_day", "rebalance_day")


class _Indicator(Section, frozen=True, tag_field="kind"):
    pass


class ValueTraded(_Indicator, frozen=True, tag="value_traded"):
    months: Months


class Volatility(_Indicator, frozen=True, tag="volatility"):
    months: Months


class SuperTrend(_Indicator, frozen=True, tag="supertrend"):
    period: Count
    multiplier: Decimal
    rows: Annotated[int, msgspec.Meta(ge=1, le=10_000)]


class AverageRatio(_Indicator, frozen=True, tag="average_ratio"):
    short: Count
    long: Annotated[int, msgspec.Meta(ge=1, le=10_000)]


class CreditRating(_Indicator, frozen=True, tag="rating"):
    take: Literal["best", "worst"]


class MonthsUntil(_Indicator, frozen=True, tag="months_until"):
    field: str


class AtRebalance(_Indicator, frozen=True, tag="at_rebalance"):
    field: str


class FirstOf(_Indicator, frozen=True, tag="first_of"):
    of: Fields


class LastClose(_Indicator, frozen=True, tag="close"):
    local: bool = False  # in its own currency, and not the index's


class Return(_Indicator, frozen=True, tag="return"):
    months: Months
    skip_months: Annotated[int, msgspec.Meta(ge=0)] = 0


class Product(_Indicator, frozen=True, tag="product"):
    of: Fields


class Ratio(_Indicator, frozen=True, tag="ratio"):
    of: str
    to: str


class WeightedSum(_Indicator, frozen=True, tag="sum"):
    of: Annotated[dict[str, Decimal], msgspec.Meta(min_length=1)]


class Ranked(_Indicator, frozen=True, tag="rank"):
    of: str
    first: Literal["highest", "lowest"] = "highest"


class ZScore(_Indicator, frozen=True, tag="z_score"):
    of: str
    limit: Decimal | None = None


PriceIndicator: TypeAlias = ValueTraded | Volatility | SuperTrend | AverageRatio
Derived: TypeAlias = LastClose | Return | Product | Ratio | WeightedSum | Ranked | ZScore
Indicator: TypeAlias = PriceIndicator | Derived | CreditRating | MonthsUntil | AtRebalance | FirstOf


def wrong_indicators(indicators: Mapping[str, Indicator]) -> Iterator[BadKey]:
    for name, indicator in indicators.items():
        path: KeyPath = ("selection", "indicators", name)
        if name in BUILT_IN:
            yield BadKey(path, f"{name} is a built-in field", "Give the indicator another name.")
        if _depends_on_itself(name, indicators):
            yield BadKey(
                path, f"{name} is calculated from itself", "Give the indicator a name that no column has."
            )
        match indicator:
            case SuperTrend(period, multiplier, rows) if not (
                period < rows and multiplier.is_finite() and multiplier > 0
            ):
                remedy = "Give more `rows` than `period`, and a `multiplier` above 0."
                yield BadKey(path, f"{name} can never turn up", remedy)
            case AverageRatio(short, long) if short >= long:
                yield BadKey(path, f"{name} has no shorter average", "Make `short` less than `long`.")
            case MonthsUntil(field) if field in indicators and not isinstance(
                indicators[field], FirstOf | AtRebalance
            ):
                yield BadKey(path, f"{name} counts to an indicator", "Give `field` a column of dates.")
            case Return(months, skip_months) if skip_months >= months:
                yield BadKey(
                    path, f"{name} skips all of its months", "Make `skip_months` less than `months`."
                )
            case WeightedSum(weights) if not all(weight.is_finite() for weight in weights.values()):
                yield BadKey(path, f"{name} has a weight that is no number", "Correct it.")
            case ZScore(_, limit) if limit is not None and not (limit.is_finite() and limit > 0):
                yield BadKey(path, f"{name} has the limit {limit}", "Give one above 0, such as 3.")


def _depends_on_itself(name: str, indicators: Mapping[str, Indicator]) -> bool:
    seen, waiting = set[str](), [name]
    while waiting:
        indicator = indicators.get(waiting.pop())
        for key in ("of", "to", "field"):
            named = getattr(indicator, key, ())
            new = set([named] if isinstance(named, str) else named) - seen
            seen, waiting = seen | new, [*waiting, *new]
    return name in seen
