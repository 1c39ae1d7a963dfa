"""The market data from all the tables, validated and ready for calculation."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import cached_property
from sys import intern
from typing import Literal, TypeAlias

import numpy as np

from tickdex.engine.actions import Actions
from tickdex.engine.calendars import Calendar, Calendars
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.fx import Fixings
from tickdex.engine.id_column import IdLookup
from tickdex.engine.numbers import Ints, exactly
from tickdex.engine.series import Series
from tickdex.engine.table_faults import TableFault
from tickdex.engine.times import NEVER

# An attribute column is numbers, dates or true/false if all of its cells are; otherwise it is text.
Attribute: TypeAlias = str | float | bool | date


@dataclass(frozen=True, slots=True)
class Instrument:
    """A row of `instruments` or `bonds`. `attributes` holds every filled cell, these fields too."""

    id: str
    currency: str
    exchange: str | None = None
    country: str | None = None
    name: str | None = None
    aliases: tuple[str, ...] = ()
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    origin: Origin | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class BondTerms:
    """What fixes a bond's cash flows. `coupon` is in percent; no `maturity` is a perpetual."""

    id: str
    currency: str
    coupon: Decimal
    frequency: int
    day_count: str
    issue_date: date
    maturity: date | None = None
    first_coupon: date | None = None
    ex_days: int = 0
    origin: Origin | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Composition:
    """An index's members after one day's close, by weight (summing to 1), shares or face amount."""

    by: Literal["weight", "shares", "amount"]
    members: Mapping[str, Decimal]
    origin: Origin | None = field(default=None, compare=False)
    indices: tuple[str, ...] = ()  # the members that are indices, and no instruments
    # The rest is known only of a selection.
    reserves: tuple[str, ...] = ()  # its last ranking, best first
    # Spun-off children with no price yet: each one's parent, shares for one of the parent's, and ex-date.
    unpriced: Mapping[str, tuple[str, Decimal, date]] = field(default_factory=dict)
    notes: Mapping[str, str] = field(default_factory=dict)  # by member: the buffer or bound that decided

    @classmethod
    @exactly
    def of_weights(
        cls, weights: Mapping[str, Decimal], origin: Origin | None = None, subject: str = "this composition"
    ) -> "Composition":
        """Normalise weights that sum to within 1% of 1 or of 100, and refuse others."""
        total = sum(weights.values(), Decimal(0))
        if not any(abs(total - whole) * 100 <= whole for whole in (1, 100)):
            raise InputError(
                f"the weights of {subject} sum to {total:f}",
                "Make them sum to 1 or to 100; look for a missing or doubled row.",
                origin,
            )
        shares = weights if total == 1 else {name: weight / total for name, weight in weights.items()}
        return cls("weight", shares, origin)


@dataclass(frozen=True)
class Fundamentals:
    """Dated attributes: for each attribute and id, the dates in order and the value from each."""

    values: Mapping[str, Mapping[str, tuple[Sequence[date], Sequence[Attribute]]]] = field(
        default_factory=dict
    )

    def latest(self, attribute: str, name: str, day: date) -> tuple[date, Attribute] | None:
        dates, values = self.values.get(attribute, {}).get(name, ((), ()))
        position = bisect_right(dates, day)
        return (dates[position - 1], values[position - 1]) if position else None


@dataclass(frozen=True, eq=False)
class Market:
    """The tables. Every bond is in `instruments` too; `compositions` is by index, then date."""

    instruments: Mapping[str, Instrument] = field(default_factory=dict)
    prices: Series = field(default_factory=Series.of)
    fx: Fixings = field(default_factory=lambda: Fixings(Series.of()))
    compositions: Mapping[str, Mapping[date, Composition]] = field(default_factory=dict)
    actions: Actions = field(default_factory=Actions)
    fundamentals: Fundamentals = field(default_factory=Fundamentals)
    bonds: Mapping[str, BondTerms] = field(default_factory=dict)
    calendars: Calendars = field(default_factory=Calendars)
    rates: Series = field(default_factory=Series.of)  # in percent a year
    forwards: Series = field(default_factory=Series.of)  # one-month outrights
    faults: Sequence[TableFault] = ()  # what is missing from the rest, if it was read leniently

    @property
    def last_day(self) -> date | None:
        """How far history goes: to the last price or, with no prices, to the last rate."""
        return self.prices.last_day or self.rates.last_day

    @cached_property
    def holds_indices(self) -> bool:
        """Whether any composition has a member that is an index."""
        return any(each.indices for by_day in self.compositions.values() for each in by_day.values())

    def currency_of(self, name: str, day: date, origin: Origin | None = None) -> str:
        """The currency in which an instrument is quoted on a day."""
        currency = self.instrument(name, origin).currency
        for since, new in self.actions.new_currencies.get(name, ()):
            currency = new if since <= day else currency
        return currency

    def instrument(self, name: str, origin: Origin | None = None) -> Instrument:
        if name not in self.instruments:
            raise InputError(f"unknown instrument {name!r}", "Add it to the instruments table.", origin)
        return self.instruments[name]

    def exchange_of(self, name: str) -> Calendar | None:
        """The calendar of an instrument's exchange, if it names one that is known."""
        return self.calendars.get(self._exchanges.get(name))

    def last_trade_time(self, name: str, day: date, early_end: int) -> int:
        """On a day that an index cuts short, later trades than this are after hours and make no close."""
        exchange = self.exchange_of(name) if early_end < NEVER else None
        return max(early_end, (exchange and exchange.closing_time(day)) or 0)

    def exchanges_of(self, names: Iterable[str]) -> list[Calendar | None]:
        codes = list(map(self._exchanges.get, names))
        return list(map({code: self.calendars.get(code) for code in set(codes)}.__getitem__, codes))

    def numbered_exchanges(self, names: Iterable[str]) -> tuple[tuple[Calendar | None, ...], Ints]:
        """The different ones among `exchanges_of`, and each name's place in them."""
        codes, lookup, known = self._exchange_numbers
        numbers = lookup.of(names)
        used = tuple(np.bincount(numbers).nonzero()[0].tolist())
        if used not in known:
            exchanges = [self.calendars.get(codes[number]) for number in used]
            distinct, places = tuple(dict.fromkeys(exchanges)), np.zeros(len(codes), np.int64)
            places[list(used)] = list(map(distinct.index, exchanges))
            known[used] = distinct, places
        distinct, places = known[used]
        return distinct, places.take(numbers)

    @cached_property
    def _exchange_numbers(
        self,
    ) -> tuple[list[str | None], IdLookup, dict[tuple[int, ...], tuple[tuple[Calendar | None, ...], Ints]]]:
        """The exchanges' codes, each instrument's place in them, and a cache for `numbered_exchanges`."""
        codes = [None, *sorted(set(self._exchanges.values()))]
        numbers = {code: number for number, code in enumerate(codes)}
        return codes, IdLookup({name: numbers[code] for name, code in self._exchanges.items()}), {}

    @cached_property
    def _exchanges(self) -> dict[str, str]:
        return {name: intern(each.exchange) for name, each in self.instruments.items() if each.exchange}
