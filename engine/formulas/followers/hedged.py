"""The hedged formula: an equity index, and one-month forwards that sell its foreign currencies.

I(t) = I(m)·(U(t)/U(m) + A·ratio·Σ w·S(f)·(1/G(m) − 1/G(t))), where m is the last reset and A = I(f)/I(m)
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.engine.follower_rules import Hedge
from tickdex.engine.formulas.base import Attribution, Cell, Close, IndexEnded, Opening
from tickdex.engine.formulas.followers.follower import FollowerFormula, FollowerPosition
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.fx import Conversion, Forward, major
from tickdex.engine.numbers import ONE, ZERO, decimal_of, exactly, rounded
from tickdex.engine.rulebook import Rulebook

_PLACES = 12  # of the figures


class Contract(NamedTuple):
    """A forward sale of one currency. Its rates are in the index currency."""

    amount: Decimal  # I(f)·ratio·w·S(f)
    struck: Decimal  # 1/G(m)
    spot: Conversion
    forward: Forward

    @property
    def rate(self) -> Decimal:
        """1/G(t)"""
        return self.forward.rate(self.spot.route, [value for _, value in self.spot.fixings])

    @exactly
    def gain(self) -> Decimal:
        return self.amount * (self.struck - self.rate)


class HedgedPosition(FollowerPosition, frozen=True):
    """The previous level and underlying are those of the last reset."""

    contracts: dict[str, Contract] = {}  # noqa: RUF012 (msgspec copies an empty default)
    earlier: tuple[
        tuple[date, Decimal], ...
    ] = ()  # the closes before the last, as far back as the fixing lag

    @exactly
    def gain(self) -> Decimal:
        return sum((contract.gain() for contract in self.contracts.values()), ZERO)

    @exactly
    def unfloored(self) -> Decimal:
        return FollowerPosition.unfloored(self) + self.gain()


class HedgedFormula(FollowerFormula[HedgedPosition]):
    reads_positions = True

    def pairs(self, opening: Opening[HedgedPosition]) -> Sequence[str]:
        return sorted(
            {leg.pair for each in opening.position.contracts.values() for leg in each.spot.route.legs}
        )

    def late_figures(self, opening: Opening[HedgedPosition]) -> Sequence[str]:
        late = (pair for pair in self.pairs(opening) if self._points(pair, opening.day)[0] < opening.day)
        return [f"{pair} forward" for pair in late]

    def rows_needed(self, position: HedgedPosition | None) -> Mapping[str, Sequence[str] | None]:
        return {"forwards": None}

    @exactly
    def roll(self, close: Close[HedgedPosition], day: date) -> Opening[HedgedPosition]:
        old, steps = close.position, []
        level = rounded(old.level(), self.rulebook.rounding.carried)
        known = (*old.earlier, (close.day, level))
        position = replace(
            old, last_traded=False, earlier=known[max(len(known) - self._terms.fixing_lag, 0) :]
        )
        if close.day == self.rulebook.start_date or close.day.replace(day=1) < day.replace(day=1):
            contracts = self._contracts(
                close.day, day, known[max(len(known) - 1 - self._terms.fixing_lag, 0)]
            )
            position = replace(
                position, previous_level=level, previous_underlying=old.underlying, contracts=contracts
            )
            sold = {currency: rounded(contract.amount, _PLACES) for currency, contract in contracts.items()}
            steps.append(Attribution("rebalance", ZERO, None, "the forwards are renewed", {}, sold))
        before, tenor = position.level(), self._tenor(day, day)
        aged = {
            name: each._replace(forward=each.forward._replace(tenor=tenor))
            for name, each in position.contracts.items()
        }
        position = replace(position, contracts=aged)
        if aged:
            steps.append(
                Attribution("hedge", position.level() - before, note="the forwards come nearer to their end")
            )
        return Opening(day, close.day, close.level, position, tuple(steps))

    @staticmethod
    @exactly
    def linear_terms(rulebook: Rulebook, position: HedgedPosition) -> LinearTerms:
        terms, contracts = FollowerFormula.linear_terms(rulebook, position), position.contracts
        prices = [position.underlying, *[ONE] * len(contracts)]
        return replace(
            terms,
            ids=(*terms.ids, *map(_name, contracts)),
            currencies=(*terms.currencies, *contracts),
            shares=(*terms.shares, *(-each.amount * terms.divisor for each in contracts.values())),
            prices=np.array(prices, np.float64),
            exact_prices=lambda: prices,
            fx={**terms.fx, **{name: each.spot._replace(rate=each.rate) for name, each in contracts.items()}},
            charge=-sum((each.amount * each.struck for each in contracts.values()), ZERO),
            forwards={name: each.forward for name, each in contracts.items()},
        )

    @exactly
    def moves(self, opening: Opening[HedgedPosition], close: Close[HedgedPosition]) -> list[Attribution]:
        steps = super().moves(opening, close)
        for currency, old in opening.position.contracts.items():
            new = close.position.contracts[currency]
            rates = ({"fx": rounded(each.rate, _PLACES)} for each in (old, new))
            steps.append(Attribution("hedge", new.gain() - old.gain(), _name(currency), "", *rates))
        return steps

    @exactly
    def constituents(self, position: HedgedPosition, day: date) -> list[dict[str, Cell]]:
        level = position.level() or ONE
        rows = super().constituents(position, day)
        rows[0]["weight"] = (level - position.gain()) / level
        for currency, each in position.contracts.items():
            row: dict[str, Cell] = {
                "id": _name(currency),
                "currency": currency,
                "price": ONE,
                "source": "theoretical",
            }
            rows.append(row | {"fx": rounded(each.rate, _PLACES), "weight": -each.amount * each.rate / level})
        return rows

    def figures(self, position: HedgedPosition, day: date) -> dict[str, Cell]:
        return {"hedge": rounded(position.gain(), _PLACES) or ZERO}

    @staticmethod
    def load(stored: Mapping[str, Any]) -> HedgedPosition:
        return msgspec.convert(stored, HedgedPosition)

    @property
    def _terms(self) -> Hedge:
        assert self.rulebook.hedge is not None
        return self.rulebook.hedge

    def _first(self, fields: dict[str, Any]) -> HedgedPosition:
        return HedgedPosition(**fields)

    def _closed(self, position: HedgedPosition, day: date) -> HedgedPosition:
        marked = {}
        for currency, each in position.contracts.items():
            spot, forward = self._market_rates(currency, day, each.forward.tenor)
            marked[currency] = each._replace(spot=spot, forward=forward)
        return replace(position, contracts=marked)

    def _contracts(self, reset: date, day: date, fixing: tuple[date, Decimal]) -> dict[str, Contract]:
        """Those that are struck at the close of `reset`, to the end of the month of `day`."""
        contracts = {}
        for currency, weight in sorted(self._currency_weights(reset).items()):
            if currency != self.rulebook.currency and weight:
                fixed = self.market.fx.rate(currency, self.rulebook.currency, fixing[0])
                amount = fixing[1] * self._terms.ratio * weight / fixed
                contract = Contract(
                    amount, ZERO, *self._market_rates(currency, reset, self._tenor(reset, day))
                )
                contracts[currency] = contract._replace(struck=contract.rate)
        return contracts

    def _currency_weights(self, day: date) -> dict[str, Decimal]:
        """The underlying's, after its roll from this day's close."""
        index, close = self.underlying.index, self.inputs.closes(self.underlying.name, day)
        if index is None or close is None:
            raise InputError(
                f"the underlying {self.underlying.name} has no close of {day}", "Close it first."
            )
        if (following := index.next_day(close)) is None:
            raise IndexEnded("its underlying has ended")
        weights: dict[str, Decimal] = defaultdict(Decimal)
        members: list[Any] = index.constituents(index.roll(close, following).position, day)
        for member in members:
            weights[major(member["currency"])[0]] += member["weight"]
        return weights

    def _tenor(self, day: date, month: date) -> Decimal:
        """L/D: the part of `month` that is left on `day`, between the underlying's last days of months."""
        first = month.replace(day=1)
        start, end = (
            self.calendar.on_or_before(each - timedelta(1))
            for each in (first, (first + timedelta(31)).replace(day=1))
        )
        return Decimal((end - day).days) / (end - start).days

    def _market_rates(self, currency: str, day: date, tenor: Decimal) -> tuple[Conversion, Forward]:
        spot = self.market.fx.conversion(currency, self.rulebook.currency, day, None)
        return spot, Forward(tuple(self._points(leg.pair, day)[1] for leg in spot.route.legs), tenor)

    @exactly
    def _points(self, pair: str, day: date) -> tuple[date, Decimal]:
        """Of the latest date that has both an outright and a fixing."""
        forwards, fixings = self.market.forwards, self.market.fx.series
        quoted = pair if pair in forwards else pair[3:] + pair[:3]
        rows = forwards.rows(quoted, day)
        for row in range(rows.stop - 1, rows.start - 1, -1):
            dated, outright = date.fromordinal(forwards.days[row]), decimal_of(forwards.close[row])
            if fixings.days[fixing := fixings.latest_row(pair, dated)] == forwards.days[row]:
                return dated, (outright if quoted == pair else 1 / outright) - decimal_of(
                    fixings.close[fixing]
                )
        cause = f"there is no forward of {pair} on or before {day}, on a date that has a fixing too"
        raise InputError(
            cause, "Add its one-month outrights to the forwards table.", fixings.origin(pair, day)
        )


def _name(currency: str) -> str:
    return f"{currency} forward"
