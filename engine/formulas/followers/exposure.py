"""The exposure formula: leveraged, short, excess return, volatility target, cash, and another currency.

I(t) = I(s)·(1 + K·R + (C·(r + spread) − borrow·max(−K, 0))·DCF/basis − fee·DCF/fee basis)
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from itertools import islice, pairwise
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.engine.follower_rules import Exposure, VolatilityTarget
from tickdex.engine.formulas.base import Attribution, Cell, Close, LastTrades, Opening
from tickdex.engine.formulas.followers import volatility
from tickdex.engine.formulas.followers.follower import FollowerFormula, FollowerPosition
from tickdex.engine.formulas.followers.volatility import Returns
from tickdex.engine.formulas.linear_terms import LinearTerms
from tickdex.engine.numbers import ONE, ZERO, decimal_of, exactly, rounded
from tickdex.engine.rulebook import Rulebook

_SHOWN = 12  # decimal places of the figures


class ExposurePosition(FollowerPosition, frozen=True):
    """With no underlying, the factor is 0 and U is 1."""

    rate: tuple[date, Decimal] | None = None  # the row that the day is financed at
    volatility: Decimal | None = None  # the one that set the factor
    returns: Returns | None = None  # up to the last close


class ExposureFormula(FollowerFormula[ExposurePosition]):
    @property
    def has_calendar_days(self) -> bool:
        return super().has_calendar_days if self._terms.underlying else self._terms.days == "calendar"

    def awaited(self, day: date) -> str | None:
        return None if self._terms.underlying or self._has_level(day) else f"{self._terms.rate} rate of {day}"

    def late_figures(self, opening: Opening[ExposurePosition]) -> Sequence[str]:
        """No row is due for a holiday of the rate's. One that its calendar lacks shows by a later row."""
        name, rates = self._terms.rate, self.market.rates
        if name is None or opening.position.rate is None:
            return ()
        due = self._rate_day(opening.previous_day)
        if due.weekday() < 5 or not self._has_rate(due - timedelta(7)):  # some rates have weekend rows
            due = self.market.calendars.of_rate(name).on_or_before(due)
        return [name] if rates.days[rates.latest_row(name, date.max)] < due.toordinal() else []

    def rows_needed(self, position: ExposurePosition | None) -> Mapping[str, Sequence[str] | None]:
        return {"rates": [self._terms.rate]} if self._terms.rate else {}

    @exactly
    def roll(self, close: Close[ExposurePosition], day: date) -> Opening[ExposurePosition]:
        terms, fee, days = self._terms, self.rulebook.fee, (day - close.day).days
        position, steps = self._carried(close, day)
        position = self._exposed(position, close.day, steps)
        level, factor, row = position.previous_level, position.factor, self._rate(close.day)
        cash = {"funded": 1 - factor, "excess": -factor, "full": ONE}[terms.cash]
        yearly = cash * ((row[1] if row else ZERO) / 100 + terms.spread) - terms.borrow * max(-factor, ZERO)
        financing, charged = level * yearly * days / terms.basis, ZERO
        if row or financing:
            rate = f"{terms.rate} of {row[0]} at {row[1]:f}%" if row else "no rate"
            note = f"{rate} on {rounded(cash * 100, 4).normalize():f}% cash, for {days}/{terms.basis}"
            steps.append(Attribution("financing", financing, note=note))
        if fee:
            charged = level * fee.rate * days / fee.basis
            steps.append(
                Attribution("fee", -charged, note=f"{fee.rate * 100:f}% a year for {days}/{fee.basis}")
            )
        position = replace(position, charge=level * (factor - 1) - financing + charged, rate=row)
        return Opening(day, close.day, close.level, position, tuple(steps))

    def close(self, opening: Opening[ExposurePosition], last_trades: LastTrades) -> Close[ExposurePosition]:
        if self._terms.underlying:
            return super().close(opening, last_trades)
        return Close(
            opening.day, rounded(opening.position.level(), self.rulebook.rounding.level), opening.position
        )

    @staticmethod
    def linear_terms(rulebook: Rulebook, position: ExposurePosition) -> LinearTerms:
        terms = FollowerFormula.linear_terms(rulebook, position)
        if terms.ids[0]:
            return terms
        nothing: dict[str, Any] = dict.fromkeys(("ids", "currencies", "shares", "underlyings"), ())
        return replace(terms, **nothing, prices=np.empty(0), exact_prices=list, fx={})

    def moves(self, opening: Opening[ExposurePosition], close: Close[ExposurePosition]) -> list[Attribution]:
        return super().moves(opening, close) if self._terms.underlying else []

    def constituents(self, position: ExposurePosition, day: date) -> list[dict[str, Cell]]:
        return super().constituents(position, day) if self._terms.underlying else []

    def figures(self, position: ExposurePosition, day: date) -> dict[str, Cell]:
        """A start date has no factor yet, if a target sets it."""
        known = position.volatility is not None or not self._terms.target
        figures = {
            "exposure": position.factor if known else None,
            "volatility": position.volatility,
            "rate": position.rate and position.rate[1],
        }
        return {name: _shown(value) for name, value in figures.items() if value is not None}

    @staticmethod
    def load(stored: Mapping[str, Any]) -> ExposurePosition:
        return msgspec.convert(stored, ExposurePosition)

    @property
    def _terms(self) -> Exposure:
        assert self.rulebook.exposure is not None
        return self.rulebook.exposure

    @property
    def _fixed_factor(self) -> Decimal:
        terms = self._terms
        return ZERO if not terms.underlying else ONE if terms.factor is None else terms.factor

    def _start_fields(self) -> dict[str, Any]:
        if self._terms.underlying:
            return super()._start_fields()
        rulebook = self.rulebook
        return self._rebased(rulebook.start_level, ONE, rulebook.currency, rulebook.start_date)

    @exactly
    def _first(self, fields: dict[str, Any]) -> ExposurePosition:
        target, factor = self._terms.target, self._fixed_factor
        returns = self._history(self.rulebook.start_date, target) if target else None
        fields["charge"] = self.rulebook.start_level * (factor - 1)
        return ExposurePosition(**fields, factor=factor, returns=returns)

    @exactly
    def _closed(self, position: ExposurePosition, day: date) -> ExposurePosition:
        if not (self._terms.target and position.returns and position.underlying):
            return position
        square = volatility.squared_return(
            position.previous_underlying, position.underlying * position.fx.rate
        )
        return replace(position, returns=volatility.extended(position.returns, [square], self._terms.target))

    def _exposed(self, position: ExposurePosition, day: date, steps: list[Attribution]) -> ExposurePosition:
        """With the factor that is set at the close of `day`."""
        if not (target := self._terms.target):
            return replace(position, factor=self._fixed_factor, volatility=None, returns=None)
        returns, last = position.returns, None if position.volatility is None else position.factor
        if returns is None or returns.measure != volatility.measure_of(target):  # the rules have changed
            returns = self._history(day, target)
        realised = volatility.volatility(returns, target)
        factor = min(target.cap, target.volatility / realised) if realised else target.cap
        if last is not None and abs(factor - last) <= target.threshold * last:
            factor = last
        else:
            before = {} if last is None else {"exposure": _shown(last)}
            note = f"a volatility of {realised:.4%} against a target of {target.volatility:.2%}"
            steps.append(Attribution("rebalance", ZERO, None, note, before, {"exposure": _shown(factor)}))
        return replace(position, factor=factor, volatility=realised, returns=returns)

    def _history(self, last: date, target: VolatilityTarget) -> Returns:
        underlying, needed = self.underlying, volatility.returns_needed(target)
        days = list(islice(underlying.days_back(last), needed + 1 if target.windows else None))[::-1]
        if len(days) <= needed:
            cause = f"the target needs {needed + 1} levels of {underlying.name} up to {last}, not {len(days)}"
            origin = (
                None if underlying.index or not days else self.market.prices.origin(underlying.name, days[0])
            )
            raise InputError(cause, "Add earlier levels of it, or choose a later start_date.", origin)
        squares = []
        for before, day in pairwise(days):
            price, currency, *_ = underlying.adjusted(underlying.level(before, {}), before, day)
            old, new = (underlying.conversion(currency, each).rate for each in (before, day))
            squares.append(volatility.squared_return(price * old, underlying.level(day, {}) * new))
        return volatility.extended(Returns(volatility.measure_of(target)), squares, target)

    def _rate_day(self, previous_day: date) -> date:
        day = previous_day
        for _ in range(self._terms.rate_lag):
            day -= timedelta({0: 3, 6: 2}.get(day.weekday(), 1))
        return day

    def _rate(self, previous_day: date) -> tuple[date, Decimal] | None:
        if (name := self._terms.rate) is None:
            return None
        rates, day = self.market.rates, self._rate_day(previous_day)
        if not (row := rates.latest_row(name, day)):
            rows = rates.days[rates.rows(name)]
            origin = rates.origin(name, date.fromordinal(rows[0])) if len(rows) else None
            raise InputError(
                f"there is no {name} rate on or before {day}", "Add one to the rates table.", origin
            )
        return date.fromordinal(rates.days[row]), decimal_of(rates.close[row])

    def _has_level(self, day: date) -> bool:
        if self._terms.underlying:
            return super()._has_level(day)
        if self._terms.days == "calendar":
            return self.calendar.is_open(day)
        return self._has_rate(day)

    def _has_rate(self, day: date) -> bool:
        rates = self.market.rates
        return bool(rates.days[rates.latest_row(self._terms.rate or "", day)] == day.toordinal())


def _shown(value: Decimal) -> Decimal:
    return Decimal(f"{rounded(value, _SHOWN).normalize():f}")
