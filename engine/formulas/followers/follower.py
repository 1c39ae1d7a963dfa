"""What formulas on an underlying have in common: their days, and a level that is linear in it."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any, ClassVar, Generic, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import (
    NO_INPUTS,
    Attribution,
    Cell,
    Close,
    Formula,
    InputIndices,
    LastTrades,
    Opening,
)
from tickdex.engine.formulas.followers.underlying import Underlying
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.fx import AT_PAR, Conversion
from tickdex.engine.market import Market
from tickdex.engine.numbers import ONE, ZERO, exactly, rounded
from tickdex.engine.rulebook import FORMULA_KEYS, Rulebook
from tickdex.engine.schema import KeyPath


class FollowerPosition(msgspec.Struct, frozen=True, omit_defaults=True):
    """I = previous_level·factor·U/U₀ − charge, where U is `underlying` times its FX rate."""

    previous_level: Decimal
    previous_underlying: Decimal  # U₀, in the index currency
    charge: Decimal
    underlying: Decimal  # in its own currency
    last_traded: bool
    factor: Decimal = ONE
    currency: str | None = None  # the underlying's, if it is not the index's
    fx: Conversion = AT_PAR
    ex_date: date | None = None  # only trades from then on count

    @exactly
    def unfloored(self) -> Decimal:
        exposed = self.previous_level * self.factor * self.underlying * self.fx.rate
        return exposed / self.previous_underlying - self.charge

    def level(self) -> Decimal:
        return max(ZERO, self.unfloored())


F = TypeVar("F", bound=FollowerPosition)


class FollowerFormula(Formula[F], Generic[F]):
    has_composition = False
    follows_underlying = True
    weekdays_only: ClassVar[bool] = False

    def __init__(self, rulebook: Rulebook, market: Market, inputs: InputIndices = NO_INPUTS) -> None:
        super().__init__(rulebook, market, inputs)
        self.underlying = Underlying(underlying_of(rulebook), rulebook, market, inputs)
        if self.underlying.index is not None:
            self.calendar = self.underlying.index.calendar

    @staticmethod
    def underlyings(rulebook: Rulebook, market: Market) -> Mapping[str, KeyPath]:
        name = underlying_of(rulebook)
        return {name: (FORMULA_KEYS[rulebook.formula].terms or "", "underlying")} if name else {}

    @staticmethod
    def fixed_terms(rulebook: Rulebook) -> Mapping[str, object]:
        return {"underlying": underlying_of(rulebook)}

    @property
    def end_date(self) -> date:
        return min(super().end_date, self.underlying.index.end_date if self.underlying.index else date.max)

    @property
    def has_calendar_days(self) -> bool:
        """Whether a calendar says when it has a level. An instrument's days show only in its prices."""
        index = self.underlying.index
        return index.has_calendar_days if isinstance(index, FollowerFormula) else index is not None

    def is_calculation_day(self, day: date) -> bool:
        return super().is_calculation_day(day) and (day.weekday() < 5 or not self.weekdays_only)

    def next_day(self, close: Close[F]) -> date | None:
        if not (close.position.level() and close.position.underlying):
            return None
        if not self.has_calendar_days:
            for day in self._days(
                close.day,
                max(self.market.prices.last_day or close.day, self.market.rates.last_day or close.day),
            ):
                if self._has_level(day):
                    return day
        return super().next_day(close)

    def next_day_to_close(
        self, close: Close[F], last: date, last_trades: Callable[[date], LastTrades]
    ) -> date | None:
        """The next day on which the underlying has a level, if only a last trade."""
        for day in self._days(close.day, last) if self.next_day(close) else ():
            if self._has_level(day) or self.underlying.name in last_trades(day):
                return day
        return None

    def start(self) -> Close[F]:
        rulebook, day = self.rulebook, self.rulebook.start_date
        return Close(
            day, rounded(rulebook.start_level, rulebook.rounding.level), self._first(self._start_fields())
        )

    def close(self, opening: Opening[F], last_trades: LastTrades) -> Close[F]:
        day, position = opening.day, opening.position
        traded = self.underlying.quote(day) is None
        position = replace(
            position,
            underlying=self.underlying.level(day, last_trades),
            last_traded=traded,
            fx=self.underlying.conversion(position.currency or self.rulebook.currency, day),
            ex_date=None,
        )
        position = self._closed(position, day)
        return Close(
            day,
            rounded(position.level(), self.rulebook.rounding.level),
            position,
            last_trades if traded else {},
        )

    @staticmethod
    @exactly
    def linear_terms(rulebook: Rulebook, position: F) -> LinearTerms:
        ids, currency = (underlying_of(rulebook),), position.currency or rulebook.currency
        return LinearTerms(
            ids=ids,
            currencies=(currency,),
            shares=(position.previous_level * position.factor,),
            prices=np.array([float(position.underlying)]),
            exact_prices=lambda: [position.underlying],
            fx={currency: position.fx},
            divisor=position.previous_underlying,
            charge=position.charge,
            price_places=rulebook.rounding.underlying,
            underlyings=ids,
            first_days=np.array([position.ex_date.toordinal()]) if position.ex_date else None,
        )

    def members(self, position: F) -> Sequence[str]:
        return (self.underlying.name,) if self.underlying.name and not self.underlying.index else ()

    def required_prices(self, opening: Opening[F]) -> Sequence[str]:
        return self.members(opening.position)

    def pairs(self, opening: Opening[F]) -> Sequence[str]:
        return sorted(leg.pair for leg in opening.position.fx.route.legs)

    def value(self, position: F) -> Decimal:
        return position.level()

    @exactly
    def moves(self, opening: Opening[F], close: Close[F]) -> list[Attribution]:
        """The underlying moves at yesterday's FX, then FX at today's level."""
        old, new, name = opening.position, close.position, self.underlying.name
        moved = replace(old, underlying=new.underlying)
        before, after = {"price": old.underlying}, {"price": new.underlying}
        steps = [Attribution("underlying", moved.level() - old.level(), name, _source(new), before, after)]
        if new.fx.route.legs:
            note = f"{new.currency}, fixing of {min(day for day, _ in new.fx.fixings)}"
            steps.append(
                Attribution(
                    "fx", new.level() - moved.level(), name, note, {"fx": old.fx.rate}, {"fx": new.fx.rate}
                )
            )
        return steps

    def constituents(self, position: F, day: date) -> list[dict[str, Cell]]:
        return [
            {
                "id": self.underlying.name,
                "currency": position.currency or self.rulebook.currency,
                "price": position.underlying,
                "source": _source(position),
                "fx": position.fx.rate,
                "weight": position.factor,
            }
        ]

    @staticmethod
    def dump(position: F) -> dict[str, Any]:
        return dict(msgspec.to_builtins(position))

    @abstractmethod
    def _first(self, fields: dict[str, Any]) -> F:
        """The position of the start date, from the fields that all followers have."""

    def _closed(self, position: F, day: date) -> F:
        """Bring the formula's own fields up to a close."""
        return position

    @exactly
    def _start_fields(self) -> dict[str, Any]:
        day = self.rulebook.start_date
        if not (level := self.underlying.level(day, {})):
            raise InputError(
                f"the underlying {self.underlying.name} stands at 0", "Choose an earlier start_date."
            )
        fields = self._rebased(self.rulebook.start_level, level, self.underlying.currency(day), day)
        return fields | {"charge": ZERO}

    def _carried(self, close: Close[F], day: date) -> tuple[F, list[Attribution]]:
        """The position on the close as its base, across the underlying's actions, with no charge."""
        old, level = close.position, rounded(close.position.level(), self.rulebook.rounding.carried)
        price, currency, ex_date, notes = self.underlying.adjusted(old.underlying, close.day, day)
        position = replace(
            old, **self._rebased(level, price, currency, close.day), charge=ZERO, ex_date=ex_date
        )
        prices = {"price": old.underlying}, {"price": price}
        note = f"{', '.join(notes)}: adjusted"
        return position, [Attribution("action", ZERO, self.underlying.name, note, *prices)] if notes else []

    def _rebased(self, level: Decimal, price: Decimal, currency: str, day: date) -> dict[str, Any]:
        fx = self.underlying.conversion(currency, day)
        return {
            "previous_level": level,
            "previous_underlying": price * fx.rate,
            "underlying": price,
            "last_traded": False,
            "currency": None if currency == self.rulebook.currency else currency,
            "fx": fx,
        }

    def _has_level(self, day: date) -> bool:
        return self.underlying.quote(day) is not None

    def _days(self, after: date, last: date) -> Iterator[date]:
        days = map(date.fromordinal, range(after.toordinal() + 1, min(last, self.end_date).toordinal() + 1))
        return filter(self.market.calendars["weekdays"].is_open, days) if self.weekdays_only else days


def underlying_of(rulebook: Rulebook) -> str:
    """Empty for a cash index."""
    terms = rulebook.decrement or rulebook.exposure or rulebook.hedge
    return (terms and terms.underlying) or ""


def _source(position: FollowerPosition) -> str:
    return "last_trade" if position.last_traded else "close"
