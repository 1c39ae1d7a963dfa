"""The divisor formula, I = Σ x·p·f / D, and the units formula, I = Σ x·p·f."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any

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
from tickdex.engine.formulas.equity import plans
from tickdex.engine.formulas.equity.corporate_actions import LOCAL_ACTIONS, halted
from tickdex.engine.formulas.equity.marking import PositionMarker
from tickdex.engine.formulas.equity.partial_portfolio import PartialPortfolio
from tickdex.engine.formulas.equity.portfolio import Portfolio
from tickdex.engine.formulas.equity.position import ORDINARY, EquityPosition, StoredPosition
from tickdex.engine.formulas.equity.rebalance import rebalance
from tickdex.engine.formulas.equity.roll import apply_action, roll
from tickdex.engine.formulas.equity.shares import Shares
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.id_column import IdColumn
from tickdex.engine.market import Composition, Market
from tickdex.engine.numbers import ONE, ZERO, Floats, agree, decimal_of, exactly, rounded, working_precision
from tickdex.engine.rulebook import Fee, Rulebook
from tickdex.engine.schema import KeyPath
from tickdex.engine.selection.rebalancer import Rebalancer

# A divisor near 1, rounded to six places, would lose part of each day's fee.
START_DIVISOR = Decimal(1_000_000)


class EquityFormula(Formula[EquityPosition]):
    def __init__(self, rulebook: Rulebook, market: Market, inputs: InputIndices = NO_INPUTS) -> None:
        super().__init__(rulebook, market, inputs)
        self._rebalancer = Rebalancer(rulebook, market, self.values_of)
        self._marker = PositionMarker(rulebook, market, inputs)

    @staticmethod
    def underlyings(rulebook: Rulebook, market: Market) -> Mapping[str, KeyPath]:
        """The members, of any time, that are no instruments."""
        found: dict[str, KeyPath] = {}
        for composition in rulebook.supplied(market).values() if market.holds_indices else ():
            found |= dict.fromkeys(composition.indices, ("id",))
        for member in rulebook.members:
            if member.id not in market.instruments:
                found[member.id] = ("members",)
        return found

    def missing_inputs(self, day: date) -> Sequence[str]:
        """A member index that has no close on a day is carried."""
        formulas = self.inputs.formulas
        running = (
            name for name, each in formulas.items() if each.rulebook.start_date <= day <= each.end_date
        )
        return [
            name
            for name in running
            if formulas[name].is_calculation_day(day) and self.inputs.levels(name, day) is None
        ]

    def next_day(self, close: Close[EquityPosition]) -> date | None:
        day, formulas = super().next_day(close), self.inputs.formulas
        if not formulas:
            return day
        ended = [
            name
            for name in close.position.indices
            if day and name in formulas and formulas[name].end_date < day
        ]
        change = self.rulebook.supplied(self.market).get(close.day) if ended else None
        return None if any(change is None or change.members.get(name) for name in ended) else day

    @exactly
    def start(self) -> Close[EquityPosition]:
        rulebook, day = self.rulebook, self.rulebook.start_date
        portfolio = Portfolio(rulebook, self.market, day, {}, self.inputs)
        portfolio.divisor = START_DIVISOR if portfolio.has_divisor else ONE
        plans.adopt(portfolio, first := self._rebalancer.first())
        rebalance(portfolio, first, rulebook.start_level)
        for holding in portfolio.holdings.values():
            if self.market.actions.is_halted(holding.id, day, rulebook.id):
                holding.standing = halted(ORDINARY, day + timedelta(1))
        position = self._rounded(portfolio.position())
        return Close(day, rounded(rulebook.start_level, rulebook.rounding.level), position)

    def roll(self, close: Close[EquityPosition], day: date) -> Opening[EquityPosition]:
        position, rulebook = close.position, self.rulebook
        change = None if close.day == rulebook.start_date else self._rebalancer.after(close.day, position.ids)
        actions, own = self.market.actions, []
        if actions.any_between(close.day, day):
            own = actions.of_members(self._marker.members(position).places, close.day, day, rulebook.id)
        reviewed = change is not None or position.awaits_change
        if not (reviewed or own or rulebook.fee):
            return Opening(day, close.day, close.level, position)
        with working_precision():
            steps, same_level = [], position
            if reviewed or not LOCAL_ACTIONS.issuperset([action.type for action in own]):
                portfolio = Portfolio(rulebook, self.market, close.day, close.last_trades, self.inputs)
                portfolio.take_over(position)
                steps = roll(portfolio, change, actions.between(close.day, day, rulebook.id))
                position = same_level = portfolio.position()
            elif own:
                part = PartialPortfolio(rulebook, self.market, close.day, close.last_trades, self.inputs)
                part.take_part(position, self._marker.members(position), [action.id for action in own])
                steps = [apply_action(part, action) for action in own]
                position = part.position()
            if rulebook.fee:
                level = decimal_of(self._marker.estimate(same_level))
                position = self._charged(position, level, rulebook.fee, (day - close.day).days, steps)
            position = self._rounded(position, close.position.shares)
        return Opening(day, close.day, close.level, position, tuple(steps))

    def close(self, opening: Opening[EquityPosition], last_trades: LastTrades) -> Close[EquityPosition]:
        position = self._marker.mark(opening.position, opening.day, last_trades)
        # Tonight's entrants need their last trades too, so those of non-members are kept.
        return Close(opening.day, self._marker.level(position), position, last_trades)

    @staticmethod
    def linear_terms(rulebook: Rulebook, position: EquityPosition) -> LinearTerms:
        statuses = position.standings.items()
        return LinearTerms(
            ids=position.ids,
            currencies=position.currencies,
            shares=position.shares,
            float_shares=position.shares.floats,
            prices=position.prices,
            exact_prices=position.exact_prices,
            fx=position.fx,
            divisor=position.divisor,
            price_places=rulebook.rounding.price,
            underlyings=position.indices,
            first_days=position.dated,
            last_days={name: status.deaf_after for name, status in statuses if status.deaf_after},
            written_down=[
                name for name, status in statuses if status.insolvent and name in position.theoretical
            ],
        )

    def members(self, position: EquityPosition) -> Sequence[str]:
        return position.ids

    def required_prices(self, opening: Opening[EquityPosition]) -> Sequence[str]:
        position, day = opening.position, opening.day
        frozen = {name for name, status in position.standings.items() if (status.deaf_after or day) < day}
        names: Sequence[str] = position.ids
        with suppress(InputError):  # a review that fails holds up the roll, not the close
            change = self._rebalancer.after(day, names) if day > self.rulebook.start_date else None
            if isinstance(change, Composition):
                names = IdColumn.of(dict.fromkeys((*names, *change.members)))
        left_out = frozen | self.inputs.formulas.keys()
        return [name for name in names if name not in left_out] if left_out else names

    def pairs(self, opening: Opening[EquityPosition]) -> Sequence[str]:
        return sorted(
            {leg.pair for conversion in opening.position.fx.values() for leg in conversion.route.legs}
        )

    def member_prices(self, position: EquityPosition) -> tuple[Sequence[str], Floats]:
        return position.ids, position.prices

    def member_weights(self, position: EquityPosition) -> tuple[Sequence[str], Floats, Sequence[str]]:
        values = self._marker.converted_prices(position) * position.shares.floats
        return position.ids, values / (np.add.reduce(values) or 1), position.currencies

    def value(self, position: EquityPosition) -> Decimal:
        return position.level()

    @exactly
    def moves(self, opening: Opening[EquityPosition], close: Close[EquityPosition]) -> list[Attribution]:
        """Prices move at yesterday's FX, then FX at today's prices."""
        old, new = opening.position, close.position
        steps, sources = [], new.sources(close.day)
        for member, (before, after) in enumerate(zip(old.exact_prices(), new.exact_prices(), strict=True)):
            name, currency, units = old.ids[member], old.currencies[member], old.shares[member] / old.divisor
            old_rate, new_rate = old.fx[currency].rate, new.fx[currency].rate
            points, source = units * (after - before) * old_rate, sources[member]
            steps.append(Attribution("price", points, name, source, {"price": before}, {"price": after}))
            if new.fx[currency].route.legs:
                fixed = min(day for day, _ in new.fx[currency].fixings)
                points, note = units * after * (new_rate - old_rate), f"{currency}, fixing of {fixed}"
                steps.append(Attribution("fx", points, name, note, {"fx": old_rate}, {"fx": new_rate}))
        return steps

    def constituents(self, position: EquityPosition, day: date) -> list[dict[str, Cell]]:
        columns = self.constituent_columns(position, day)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    @exactly
    def constituent_columns(self, position: EquityPosition, day: date) -> dict[str, Sequence[Cell]]:
        prices = position.exact_prices()
        values = position.values(prices)
        total = sum(values, ZERO)
        rates = {currency: conversion.rate for currency, conversion in position.fx.items()}
        labels = {name: status.label for name, status in position.standings.items()}
        return {
            "id": position.ids,
            "currency": position.currencies,
            "shares": self._held(position),
            "price": prices,
            "source": position.sources(day),
            "price_date": list(map(date.fromordinal, position.dated.tolist())),
            "fx": list(map(rates.__getitem__, position.currencies)),
            "weight": [value / total for value in values] if total else [ZERO] * len(values),
            "standing": list(map(labels.get, position.ids)),
        }

    def figures(self, position: EquityPosition, day: date) -> dict[str, Cell]:
        return {"divisor": position.divisor} if self.rulebook.formula == "divisor" else {}

    @staticmethod
    def is_identical(one: EquityPosition, other: EquityPosition, but_for_figures: bool = False) -> bool:
        return one.has_same_members(other) and (but_for_figures or str(one.divisor) == str(other.divisor))

    @classmethod
    @exactly
    def is_same(cls, rulebook: Rulebook, one: EquityPosition, other: EquityPosition) -> bool:
        """To the trusted digits: the last ones depend on the order of sums, and on where a fee is kept."""
        if cls.is_identical(one, other):
            return True
        if one.ids != other.ids or (rulebook.formula == "divisor" and not agree(one.divisor, other.divisor)):
            return False
        if one.shares != other.shares or one.divisor != other.divisor:
            counts = zip(one.shares, other.shares, strict=True)
            if not all(agree(x / one.divisor, y / other.divisor) for x, y in counts):
                return False
        return one.is_priced_as(other)

    @staticmethod
    def dump(position: EquityPosition) -> dict[str, Any]:
        return msgspec.json.decode(EquityFormula.encode(position), type=dict[str, Any])

    @staticmethod
    def load(stored: Mapping[str, Any]) -> EquityPosition:
        return EquityFormula.decode(msgspec.Raw(msgspec.json.encode(stored)))

    @classmethod
    def encode(cls, position: EquityPosition) -> bytes:
        return msgspec.json.encode(StoredPosition.of(position))

    @classmethod
    def decode(cls, text: msgspec.Raw) -> EquityPosition:
        return msgspec.json.decode(text, type=StoredPosition).position()

    def _held(self, position: EquityPosition) -> Sequence[Decimal]:
        if self.rulebook.formula == "divisor" or position.divisor == 1:
            return position.shares
        return [count / position.divisor for count in position.shares]

    def _charged(
        self, position: EquityPosition, level: Decimal, fee: Fee, days: int, steps: list[Attribution]
    ) -> EquityPosition:
        """A divisor becomes D/k. Units become x·k, which only rounded ones need to do one by one."""
        k, note = _fee_factor(str(fee.rate), days, fee.basis)
        points, divisor = level * (k - 1), position.divisor / k
        if self.rulebook.formula == "divisor":
            steps.append(
                Attribution("fee", points, None, note, {"divisor": position.divisor}, {"divisor": divisor})
            )
        else:
            steps.append(Attribution("fee", points, None, note))
            if self.rulebook.rounding.units is not None:
                return replace(position, shares=Shares([shares * k for shares in position.shares]))
        return replace(position, divisor=divisor)

    def _rounded(self, position: EquityPosition, earlier: Shares | None = None) -> EquityPosition:
        """`earlier` are rounded already."""
        rounding, shares, divisor = self.rulebook.rounding, position.shares, position.divisor
        if self.rulebook.formula == "divisor":
            divisor = rounded(divisor, rounding.divisor)
        elif rounding.units is not None and divisor != 1:  # the rulebook has begun to round them
            shares, divisor = Shares([count / divisor for count in shares]), ONE
        if shares is not earlier and rounding.units is not None:
            shares = Shares([rounded(count, rounding.units) for count in shares])
        if not divisor or (shares is not earlier and not any(shares)):
            raise InputError("the divisor or every share rounds to 0", "Give more places in [rounding].")
        if shares is position.shares and divisor is position.divisor:
            return position
        return replace(position, shares=shares, divisor=divisor)


@lru_cache(maxsize=1024)
def _fee_factor(rate: str, days: int, basis: int) -> tuple[Decimal, str]:
    """k = 1 − rate·DCF/basis, and its description. The rate is text, so that 0.010 is not taken for 0.01."""
    return 1 - Decimal(rate) * days / basis, f"{Decimal(rate) * 100:f}% a year for {days}/{basis}"
