"""What a bond index holds at a close, and what that is worth (guideline 3.1)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from itertools import compress
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.formulas.bonds.bond import PAR
from tickdex.engine.numbers import ZERO, Flags, Floats, Ints, decimal_of, exactly, rounded, rounded_if_safe

# One lot's clean price and interest on a day. Accrued interest is rate × accrued / basis, and the coupon
# adjustment (CPAdj) is rate × cp_adj / basis.
MARK = np.dtype(
    [
        ("price", np.float64),
        ("price_date", np.int64),
        ("last_trade", np.bool_),
        ("rate", np.float64),
        ("accrued", np.int64),
        ("cp_adj", np.int64),
        ("basis", np.int64),
    ],
    align=True,
)
Marks: TypeAlias = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class Lots:
    """Face amounts, each with the ordinal of the close at which it entered.

    A bond has one lot, and one more for each exchange into it since the last composition.
    """

    ids: tuple[str, ...]
    currencies: tuple[str, ...]
    amounts: tuple[Decimal, ...]
    entered: Ints
    hundreds: Floats  # the amounts / 100, for estimates

    @classmethod
    def of(
        cls, ids: Sequence[str], currencies: Sequence[str], amounts: Sequence[Decimal], entered: Sequence[int]
    ) -> "Lots":
        hundreds = np.fromiter(map(float, amounts), np.float64) / 100
        return cls(tuple(ids), tuple(currencies), tuple(amounts), np.array(entered, np.int64), hundreds)

    def __add__(self, other: "Lots") -> "Lots":
        return Lots(
            self.ids + other.ids,
            self.currencies + other.currencies,
            self.amounts + other.amounts,
            np.concatenate([self.entered, other.entered]),
            np.concatenate([self.hundreds, other.hundreds]),
        )

    def where(self, kept: Flags) -> "Lots":
        flags = kept.tolist()
        return Lots(
            tuple(compress(self.ids, flags)),
            tuple(compress(self.currencies, flags)),
            tuple(compress(self.amounts, flags)),
            self.entered[kept],
            self.hundreds[kept],
        )

    @cached_property
    def rows(self) -> Mapping[str, Sequence[int]]:
        """Each bond's lots, oldest first."""
        rows: dict[str, tuple[int, ...]] = dict(zip(self.ids, zip(range(len(self.ids))), strict=True))
        if len(rows) < len(self.ids):
            for name in {name for row, name in enumerate(self.ids) if rows[name] != (row,)}:
                rows[name] = tuple(row for row, other in enumerate(self.ids) if other == name)
        return rows

    @cached_property
    def distinct_currencies(self) -> Sequence[str]:
        return sorted(set(self.currencies))


class Event(NamedTuple):
    """Something that happened to a bond since the previous close; `cash` is in the index's currency."""

    id: str
    type: Literal["coupon", "maturity", "call", "default", "flat"]
    date: date
    cash: Decimal = ZERO


class BondHolding(NamedTuple):
    """All of one bond's lots, in decimals. Prices are per 100 of face; `interest` is what counts in MV."""

    amount: Decimal
    price: Decimal
    accrued: Decimal
    interest: Decimal
    fx: Decimal

    @property
    def value(self) -> Decimal:
        return (self.price + self.interest) * self.amount * self.fx / PAR


@dataclass(frozen=True, eq=False)
class BondPosition:
    """I(t) = I(n) × (MV(t) + Cash(t)) / Base(n), with n the last composition date."""

    day: date
    gross: bool
    base_level: Decimal
    base: Decimal
    cash: Decimal
    lots: Lots
    marks: Marks
    fx: Mapping[str, Decimal]
    events: tuple[Event, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BondPosition) and self.dump() == other.dump()

    @cached_property
    @exactly
    def market_value(self) -> Decimal:
        return sum(self.lot_values(), ZERO)

    @property
    @exactly
    def value(self) -> Decimal:
        return self.base_level * ((self.market_value + self.cash) / self.base)

    def level(self, places: int) -> Decimal:
        """The published level, from floats if their error cannot change the rounding, else from decimals."""
        marks, sizes = self.marks, self.lots.hundreds
        if any(rate != 1 for rate in self.fx.values()):
            rates = {currency: float(rate) for currency, rate in self.fx.items()}
            sizes = sizes * [rates[currency] for currency in self.lots.currencies]
        interest = marks["rate"] * self._counted() / marks["basis"]
        clean = float((marks["price"] * sizes).sum()) + float(self.cash)
        total = clean + float((interest * sizes).sum())
        level = None
        if total > 0 and self.cash >= 0:
            # Negative accrued interest shrinks the sum but not its rounding error, so widen the bound.
            spread = (clean + float((abs(interest) * sizes).sum())) / total
            estimate = float(self.base_level) * total / float(self.base)
            level = rounded_if_safe(estimate, places, int((len(marks) + 16) * spread))
        return rounded(self.value, places) if level is None else level

    def lot_values(self) -> Iterator[Decimal]:
        """Each lot's market value. Consume the iterator at working precision."""
        marks, lots = self.marks, self.lots
        columns = (marks["price"], marks["rate"], self._counted(), marks["basis"])
        rates = {rate: decimal_of(rate) for rate in set(marks["rate"].tolist())}
        per_face = {currency: rate / PAR for currency, rate in self.fx.items()}
        for amount, currency, price, rate, counted, basis in zip(
            lots.amounts, lots.currencies, *(column.tolist() for column in columns), strict=True
        ):
            yield (decimal_of(price) + rates[rate] * counted / basis) * amount * per_face[currency]

    @exactly
    def holding(self, name: str) -> BondHolding:
        rows = self.lots.rows[name]
        amounts = [self.lots.amounts[row] for row in rows]
        price, _, _, rate, accrued, _, basis = self.marks[rows[0]].item()
        amount = sum(amounts, ZERO)
        held = sum(face * int(self.marks[row]["cp_adj"]) for face, row in zip(amounts, rows, strict=True))
        counted = accrued + (held / amount if held else ZERO) if self.gross else ZERO
        rate = decimal_of(rate)
        fx = self.fx[self.lots.currencies[rows[0]]]
        return BondHolding(amount, decimal_of(price), rate * accrued / basis, rate * counted / basis, fx)

    def source(self, name: str, day: date) -> str:
        """Where a bond's price for a day came from."""
        mark = self.marks[self.lots.rows[name][0]]
        if mark["price_date"] != day.toordinal():
            return "carried"
        return "last_trade" if mark["last_trade"] else "close"

    def _counted(self) -> Ints:
        counted: Ints = (self.marks["accrued"] + self.marks["cp_adj"]) * self.gross
        return counted

    def dump(self) -> dict[str, Any]:
        lots = self.lots
        bonds = {name: self.marks[name].tolist() for name in MARK.names or ()}
        return {
            "day": self.day.isoformat(),
            "gross": self.gross,
            "base_level": str(self.base_level),
            "base": str(self.base),
            "cash": str(self.cash),
            "fx": {currency: str(rate) for currency, rate in self.fx.items()},
            "bonds": {
                "id": list(lots.ids),
                "currency": list(lots.currencies),
                "amount": list(map(str, lots.amounts)),
                "entered": _iso_dates(lots.entered.tolist()),
                **bonds,
                "price_date": _iso_dates(bonds["price_date"]),
            },
            "events": [
                {"id": event.id, "type": event.type, "date": event.date.isoformat(), "cash": str(event.cash)}
                for event in self.events
            ],
        }

    @classmethod
    def load(cls, stored: Mapping[str, Any]) -> "BondPosition":
        bonds = stored["bonds"]
        marks = np.zeros(len(bonds["id"]), MARK)
        for name in MARK.names or ():
            marks[name] = _ordinals(bonds[name]) if name == "price_date" else bonds[name]
        amounts = list(map(Decimal, bonds["amount"]))
        return cls(
            day=date.fromisoformat(stored["day"]),
            gross=stored["gross"],
            base_level=Decimal(stored["base_level"]),
            base=Decimal(stored["base"]),
            cash=Decimal(stored["cash"]),
            lots=Lots.of(bonds["id"], bonds["currency"], amounts, _ordinals(bonds["entered"])),
            marks=marks,
            fx={currency: Decimal(rate) for currency, rate in stored["fx"].items()},
            events=tuple(
                Event(event["id"], event["type"], date.fromisoformat(event["date"]), Decimal(event["cash"]))
                for event in stored["events"]
            ),
        )


def _iso_dates(ordinals: Sequence[int]) -> list[str]:
    written = {ordinal: date.fromordinal(ordinal).isoformat() for ordinal in set(ordinals)}
    return [written[ordinal] for ordinal in ordinals]


def _ordinals(days: Sequence[str]) -> list[int]:
    return [date.fromisoformat(day).toordinal() for day in days]
