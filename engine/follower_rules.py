"""The rulebook's [decrement], [exposure] and [hedge]: the terms of indices that follow an underlying."""

from decimal import Decimal
from typing import Annotated, Literal

import msgspec

from tickdex.engine.numbers import ONE, ZERO
from tickdex.engine.schema import BadKey, KeyPath, Section

Basis = Annotated[int, msgspec.Meta(gt=0)]
Lag = Annotated[int, msgspec.Meta(ge=0, le=20)]

_MOST_LEVERAGE = 100


def check_fraction(path: KeyPath, value: Decimal, whole: bool = False) -> None:
    if not (value.is_finite() and (ZERO <= value < ONE or (whole and value == ONE))):
        raise BadKey(
            path, f"{'.'.join(map(str, path))} is {value}", "Give a fraction between 0 and 1: 0.01 is 1%."
        )


def _check_within(path: tuple[str, ...], value: Decimal, low: int, high: int, example: str) -> None:
    if not (value.is_finite() and low < value < high):
        raise BadKey(
            path, f"{'.'.join(path)} is {value}", f"Give a number between {low} and {high}: {example}."
        )


class Decrement(Section, frozen=True):
    underlying: str
    points: Decimal | None = None
    rate: Decimal | None = None
    basis: Basis = 360

    def __post_init__(self) -> None:
        if (self.points is None) == (self.rate is None):
            raise BadKey(("decrement",), "a decrement is either `points` or `rate`", "Give exactly one.")
        if self.rate is not None:
            check_fraction(("decrement", "rate"), self.rate)
        if self.points is not None and not (self.points.is_finite() and self.points >= 0):
            raise BadKey(("decrement", "points"), f"decrement.points is {self.points}", "Give 0 or more.")


class VolatilityTarget(Section, frozen=True):
    volatility: Decimal
    windows: tuple[Annotated[int, msgspec.Meta(ge=1, le=1000)], ...] = ()
    decays: tuple[Decimal, ...] = ()
    lag: Lag = 2
    cap: Decimal = ONE
    threshold: Decimal = ZERO

    def __post_init__(self) -> None:
        path = ("exposure", "target")
        if bool(self.windows) == bool(self.decays):
            raise BadKey(path, "a target measures by either `windows` or `decays`", "Give exactly one.")
        _check_within((*path, "volatility"), self.volatility, 0, 1, "0.1 is 10%")
        _check_within((*path, "cap"), self.cap, 0, _MOST_LEVERAGE, "1.5 is 150%")
        check_fraction((*path, "threshold"), self.threshold)
        for decay in self.decays:
            _check_within((*path, "decays"), decay, 0, 1, "0.94, say")


class Exposure(Section, frozen=True):
    underlying: str | None = None
    factor: Decimal | None = None
    rate: str | None = None
    cash: Literal["funded", "excess", "full"] = "funded"
    spread: Decimal = ZERO
    borrow: Decimal = ZERO
    basis: Basis = 360
    rate_lag: Lag = 0
    target: VolatilityTarget | None = None
    # Of an index with no underlying. A rulebook that names a calendar is read with "calendar".
    days: Literal["rate", "calendar"] = "rate"

    def __post_init__(self) -> None:
        if self.factor is not None and self.target:
            cause = "a target sets the factor, so `factor` cannot stand beside it"
            raise BadKey(
                ("exposure", "factor"), cause, "Remove one. To limit the factor, use the target's cap."
            )
        if not self.underlying and (self.factor is not None or self.target or not self.rate):
            raise BadKey(
                ("exposure",), "there is no underlying", "Name one; or, for a cash index, only a `rate`."
            )
        if self.factor is not None:
            _check_within(
                ("exposure", "factor"), self.factor, -_MOST_LEVERAGE, _MOST_LEVERAGE, "-2 is twice short"
            )
        _check_within(("exposure", "spread"), self.spread, -1, 1, "0.01 is 1% a year")
        check_fraction(("exposure", "borrow"), self.borrow)


class Hedge(Section, frozen=True):
    underlying: str
    ratio: Decimal = ONE
    fixing_lag: Lag = 1

    def __post_init__(self) -> None:
        if not (self.ratio.is_finite() and 0 <= self.ratio <= 2):
            raise BadKey(("hedge", "ratio"), f"hedge.ratio is {self.ratio}", "Give 0 to 2: 0.5 hedges half.")
