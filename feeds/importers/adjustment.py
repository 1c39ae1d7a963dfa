"""The arithmetic of undoing a vendor's adjustment, which restores the closes as they traded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

import polars as pl
from msgspec.structs import replace

from tickdex.feeds.importers.provenance import Basis

# More significant digits than any quote has, but few enough to drop the rounding error of a float product.
_DIGITS = 12
# Yahoo keeps prices in single precision, and its factors for dividends are less precise still.
_NOISE, _NOISE_OF_DIVIDENDS = 2e-7, 3e-6
_FINE_PLACES = 4


class VendorAdjustment(NamedTuple):
    """An action for which vendors change earlier closes. `size` is a split's ratio, or the cash paid."""

    day: date
    kind: Literal["split", "dividend"]
    size: float

    @property
    def key(self) -> str:
        return f"{self.day} {self.kind}"


@dataclass(eq=False)
class Segment:
    """The closes that came from one download, in order of date."""

    basis: Basis
    closes: dict[date, float]
    is_new: bool = False
    # Each adjustment that has been undone, with the factor for the closes before it.
    undone: dict[VendorAdjustment, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.first, self.last = min(self.closes), max(self.closes)
        self._rounding = self.basis.error or 0.5 / 10**self.basis.places

    def may_contain(self, adjustment: VendorAdjustment) -> bool:
        basis = self.basis
        is_of_its_kind = basis.adjusted == "all" or (adjustment.kind == "split" and basis.adjusted != "none")
        return (
            is_of_its_kind
            and self.first < adjustment.day <= basis.latest
            and adjustment.key not in basis.settled
        )

    def raw(self, day: date) -> float:
        return self.closes[day] * self.factor(day)

    def factor(self, day: date, kind: str | None = None) -> float:
        product = 1.0
        for adjustment, factor in self.undone.items():
            if day < adjustment.day and kind in (None, adjustment.kind):
                product *= factor
        return product

    def day_before(self, day: date) -> date:
        return max(each for each in self.closes if each < day)

    def settle(self, adjustment: VendorAdjustment, factor: float | None = None) -> None:
        """Record that the closes do not contain an adjustment, once they are multiplied by `factor`."""
        basis = replace(self.basis, settled=(*self.basis.settled, adjustment.key))
        if factor:
            earlier = 1 / self.undone.pop(adjustment, 1)  # of a dividend that is reopened
            if abs(factor / earlier - 1) < _NOISE:
                factor = earlier
            else:
                self.undone[adjustment] = factor / earlier
                basis = replace(basis, error=self._rounding * max(self.factor(self.first), 1))
            if adjustment.kind == "dividend":
                paid = (*basis.paid, (adjustment.day, factor))
                basis = replace(basis, paid=paid, earliest=max(basis.earliest, adjustment.day))
        self.basis = basis

    def reopen(self, dividends: Sequence[VendorAdjustment]) -> None:
        """Put the dividends that an earlier import has undone back in, to work their factors out again."""
        paid = dict(self.basis.paid)
        reopened = {each: 1 / paid.pop(each.day) for each in dividends if each.day in paid}
        keys = {each.key for each in reopened}
        settled = tuple(key for key in self.basis.settled if key not in keys)
        self.undone |= reopened
        self.basis = replace(self.basis, settled=settled, paid=tuple(paid.items()))

    def dividend_factor(
        self, dividend: VendorAdjustment, traded: Mapping[date, float], later: float = 1
    ) -> float:
        """Vendors multiply earlier closes by 1 - D/P, where P is the last close before the dividend D.

        So P is its adjusted value, with later adjustments undone, plus D. `later` is the factor of those
        that have yet to be undone.
        """
        before = self.day_before(dividend.day)
        nearer = [day for day in traded if before < day < dividend.day]
        after = traded[max(nearer)] - dividend.size if nearer else self.raw(before) * later
        return 1 + dividend.size / after if after > 0 else 1

    def restored(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Its rows, with what has been undone taken out of every column."""
        if not self.undone:
            return rows
        prices, shares = (self._factors(rows["date"], kind) for kind in (None, "split"))
        noise = _NOISE_OF_DIVIDENDS if self.basis.paid else _NOISE
        rounding = prices * (self._rounding if self.basis.places >= _FINE_PLACES else 0)
        columns = {}
        for name in set(rows.columns) - {"date", "id"}:
            if name == "volume":
                changed = (rows[name] / shares).round_sig_figs(_DIGITS)
            else:
                changed = _tidied(rows[name] * prices, rows[name] * prices * noise + rounding)
            columns[name] = changed.zip_with(prices != 1, rows[name])
        return rows.with_columns(**columns)

    def _factors(self, days: pl.Series, kind: str | None) -> pl.Series:
        product = pl.repeat(1.0, len(days), dtype=pl.Float64, eager=True)
        for adjustment, factor in self.undone.items():
            if kind in (None, adjustment.kind):
                product = (product * factor).zip_with(days < adjustment.day, product)
        return product


def _tidied(values: pl.Series, error: pl.Series) -> pl.Series:
    """33.333333 × 3 traded at 100: the shortest price within the vendor's rounding is taken."""
    tidy = values.round_sig_figs(_DIGITS)
    for places in (4, 3, 2):
        short = values.round(places)
        tidy = short.zip_with((((short - values).abs() <= error) & (short > 0)).fill_null(False), tidy)
    return tidy


def scaled_amount(amount: Decimal, factor: float, slack: float = 1) -> Decimal:
    """A dividend for each share that there was on its date. `slack` allows for an earlier scaling."""
    if factor == 1:
        return amount
    places = -int(amount.as_tuple().exponent)
    error = slack * factor * 0.5 / 10**places if places > _FINE_PLACES else 0.0
    value = _tidied(pl.Series([float(amount) * factor]), pl.Series([error]))[0]
    return Decimal(repr(value)).normalize()


def places_of(closes: pl.Series) -> int:
    return next(
        (places for places in range(2, 8) if ((closes.round(places) - closes).abs() < 1e-10).all()), 8
    )
