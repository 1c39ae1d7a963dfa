"""Yield to maturity and modified duration (guideline 1.4). No level uses them, so floats suffice."""

from collections.abc import Sequence
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tickdex.engine.formulas.bonds.bond import PAR, Bond, Period
from tickdex.engine.numbers import Floats

# Four years include one leap day, so their mean coupon period represents all of a perpetual's later periods.
_LEAP_CYCLE = timedelta(days=1461)
_NEAR_ZERO = 1e-9
_MAX_ITERATIONS = 100
_TOLERANCE = 1e-13


class _Flows(NamedTuple):
    """Payments, at times in years. A perpetual then pays `annuity` every `spacing` years for ever."""

    times: Floats
    amounts: Floats
    annuity: float = 0.0
    spacing: float = 1.0


def yields_and_durations(bonds: Sequence[Bond], dirty: Floats, day: date) -> tuple[Floats, Floats]:
    """In percent, compounded at the coupon frequency, and in years. NaN for a bond that has none."""
    yields, durations = np.full((2, len(bonds)), np.nan)
    found = {row: _flows(bond, day) for row, bond in enumerate(bonds) if dirty[row] > 0}
    flows = {row: flow for row, flow in found.items() if flow is not None}
    if flows:
        rows = list(flows)
        frequencies = np.array([bonds[row].frequency for row in rows])
        with np.errstate(all="ignore"):
            rates, mean_times = _solve(list(flows.values()), dirty[rows])
            growth = np.expm1(rates / frequencies)
            growth[~np.isfinite(growth)] = np.nan
            yields[rows], durations[rows] = 100 * frequencies * growth, mean_times / (1 + growth)
    return yields, durations


def _flows(bond: Bond, day: date) -> _Flows | None:
    """The cash flows due to a buyer on `day`, or `None` if there are none left."""
    if day >= min(bond.maturity, bond.flat_from):
        return None
    period = bond.period(day)
    times, amounts, annuity, spacing = _flows_from(bond, period, day >= bond.ex_date(period))
    times = times - bond.years(period.start, day)
    return _Flows(times, amounts, annuity, spacing) if times[-1] > 0 and (annuity or amounts.any()) else None


@lru_cache(maxsize=8192)
def _flows_from(bond: Bond, period: Period, ex_dividend: bool) -> _Flows:
    """The flows of a period and all later ones, timed from its start."""
    horizon = bond.terms.maturity or bond.period(max(period.end, bond.last_change)).end + 2 * _LEAP_CYCLE
    periods = bond.periods(period.start, horizon)
    lengths = np.array([bond.years(each.start, each.end) for each in periods])
    amounts = np.array([float(each.rate) * each.length / each.basis for each in periods])
    if ex_dividend:
        amounts[0] = 0
    if bond.terms.maturity:
        amounts[-1] += float(PAR)
        return _Flows(lengths.cumsum(), amounts)
    cycle = slice(-4 * bond.frequency, None)
    return _Flows(lengths.cumsum(), amounts, amounts[cycle].mean(), lengths[cycle].mean())


def _solve(flows: Sequence[_Flows], prices: Floats) -> tuple[Floats, Floats]:
    """Each bond's continuously compounded rate, and its Macaulay duration.

    The logarithm of a price is convex and falling in that rate, so Newton's method converges from
    anywhere; for a perpetual, from just above 0 and without leaving the positive rates.
    """
    counts = np.array([len(flow.times) for flow in flows])
    ends = counts.cumsum()
    starts = ends - counts
    times = np.concatenate([flow.times for flow in flows])
    amounts = np.concatenate([flow.amounts for flow in flows])
    annuities, spacings = np.array([(flow.annuity, flow.spacing) for flow in flows]).T
    perpetual = annuities > 0
    rates = np.full(len(flows), _NEAR_ZERO)
    for _ in range(_MAX_ITERATIONS):
        discounts = np.exp(-rates.repeat(counts) * times)
        growth = np.where(perpetual, np.expm1(rates * spacings), 1)
        tails = annuities * discounts[ends - 1] / growth
        tail_times = times[ends - 1] + spacings * (1 + 1 / growth)
        values = np.add.reduceat(amounts * discounts, starts) + tails
        mean_times = (np.add.reduceat(amounts * discounts * times, starts) + tails * tail_times) / values
        errors = np.log(values / prices)
        if not (abs(errors) > _TOLERANCE).any():
            break
        rates = rates + errors / mean_times
    return np.where(abs(errors) <= _TOLERANCE, rates, np.nan), mean_times
