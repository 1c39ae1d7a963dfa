"""Fast in floats, exact in print: rounding is half away from zero, on the decimal value."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from decimal import ROUND_HALF_UP, Context, Decimal, localcontext
from functools import cache, wraps
from math import floor
from typing import ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

ZERO = Decimal(0)
ONE = Decimal(1)

WORKING_DIGITS = 50
_WORKING = Context(prec=WORKING_DIGITS)
# 100/3 shares at 3.00015 are worth exactly 100.005, but 100.00499…9 in any number of digits.
# Dropping the last ten working digits before rounding restores the tie.
_TRUSTED = Context(prec=40)

# What one float term can be off by, relative to its value, with room to spare.
TERM_ERROR = 2.0**-52
# Conversions and products around a sum cost about as much as this many more terms.
EXTRA_TERMS = 16

_P = ParamSpec("_P")
_R = TypeVar("_R")


def working_precision() -> AbstractContextManager[Context]:
    return localcontext(_WORKING)


def exactly(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a function's decimal arithmetic at working precision, whatever the caller's context."""

    @wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with localcontext(_WORKING):
            return function(*args, **kwargs)

    return wrapper


def decimal_of(quote: float) -> Decimal:
    """The number as it was written: exact for quotes of up to 15 significant digits."""
    return Decimal(repr(float(quote)))


def rounded(value: Decimal, places: int | None) -> Decimal:
    """Round half away from zero; `None` leaves the value alone."""
    if places is None:
        return value
    return _TRUSTED.plus(value).quantize(_last_place(places), ROUND_HALF_UP, _WORKING)


@cache
def _last_place(places: int) -> Decimal:
    return ONE.scaleb(-places)


def agree(one: Decimal, other: Decimal) -> bool:
    """Whether two results are equal in the digits that are trusted. The rest depend on the order of sums."""
    return one == other or (one - other).adjusted() <= one.adjusted() - _TRUSTED.prec


def rounded_if_safe(estimate: float, places: int, terms: int) -> Decimal | None:
    """Round a float sum of positive terms, or give `None` where only decimals can tell."""
    scaled = estimate * 10.0**places
    whole = floor(scaled)
    if abs(scaled - whole - 0.5) <= abs(scaled) * TERM_ERROR * (terms + EXTRA_TERMS):
        return None
    return Decimal(whole + (scaled - whole > 0.5)).scaleb(-places, _WORKING)


def rounded_quotes(quotes: Floats, places: int | None) -> Floats:
    """Round positive quotes as written.

    The tie is worked out as the float that its digits would be read as, so comparing floats
    compares the decimals.
    """
    if places is None:
        return quotes
    scale = 10.0**places
    whole = np.floor(quotes * scale)
    return np.where(whole < 1e15, (whole + (quotes >= (whole + 0.5) / scale)) / scale, quotes)
