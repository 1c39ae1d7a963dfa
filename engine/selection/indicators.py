"""Indicators of price history, vectorised over instruments.

The same code runs on arrays of floats or of decimals. Floats are used to rank and filter. Decimals decide
comparisons that are too close for floats, and supply any value that becomes a weight.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from tickdex.engine.field_rules import AverageRatio, PriceIndicator, SuperTrend, ValueTraded, Volatility
from tickdex.engine.numbers import exactly
from tickdex.engine.selection.adjusted import History, Numbers
from tickdex.engine.selection.schedule import add_months

# Relative differences below which floats are not trusted, and below which decimals count as equal.
FLOAT_DOUBT = 1e-9
_DECIMAL_NOISE = Decimal("1e-40")
_DAYS_A_YEAR = 252


@exactly
def calculate(
    indicator: PriceIndicator, history: History, names: Sequence[str], day: date, exact: bool
) -> Sequence[Any]:
    """Each name's value on a day, or `None` where its history is too short."""
    match indicator:
        case ValueTraded(months):
            return _value_traded(history, names, add_months(day, -months), day - timedelta(1), exact)
        case Volatility(months):
            spans = zip(
                names, history.rows(names, add_months(day, -months)), history.rows(names, day), strict=True
            )
            return [
                _volatility(history.closes(name, first, last, exact)) if first and last - first >= 2 else None
                for name, first, last in spans
            ]
        case AverageRatio(short, long):
            present, (close,) = history.windows(("close",), names, day, long, exact)
            ratios = close[-short:].sum(axis=0) * long / (close.sum(axis=0) * short)
            return list(map(dict(zip(present, ratios.tolist(), strict=True)).get, names))
        case SuperTrend():
            return list(map(_trends(indicator, history, names, day, exact).get, names))


def _value_traded(history: History, names: Sequence[str], first: date, last: date, exact: bool) -> list[Any]:
    """Average daily close × volume over the exchange's trading days. A day without a row counts as 0."""
    averages = []
    for name, total in zip(names, history.turnover(names, first, last, exact), strict=True):
        trading_days = history.trading_days(name, first, last)
        averages.append(total / trading_days if total is not None and trading_days else None)
    return averages


def _volatility(close: Numbers) -> Any:
    """The annualised sample standard deviation of daily log returns."""
    growth = close[1:] / close[:-1]
    exact = close.dtype == object
    returns = np.array([ratio.ln() for ratio in growth]) if exact else np.log(growth)
    spread = returns - returns.sum() / len(returns)
    variance = spread.dot(spread) * _DAYS_A_YEAR / (len(returns) - 1)
    return variance.sqrt() if exact else float(variance) ** 0.5


def _trends(
    rule: SuperTrend, history: History, names: Sequence[str], day: date, exact: bool
) -> dict[str, str]:
    present, (high, low, close) = history.windows(("high", "low", "close"), names, day, rule.rows, exact)
    if not present:
        return {}
    upper, lower = _bands(high, low, close, rule.period, rule.multiplier if exact else float(rule.multiplier))
    close = close[rule.period - 1 :]
    noise = close * (_DECIMAL_NOISE if exact else 0)
    is_up = np.zeros(len(present), bool)
    above, below = close - upper > noise, lower - close > noise
    for row in range(1, len(close)):
        is_up = np.where(is_up, ~below[row], above[row])
    trends = {name: "up" if up else "down" for name, up in zip(present, is_up, strict=True)}
    if not exact:
        touches = (np.minimum(abs(close - upper), abs(close - lower)) <= close * FLOAT_DOUBT).any(axis=0)
        trends |= _trends(rule, history, [present[i] for i in np.flatnonzero(touches)], day, exact=True)
    return trends


def _bands(high: Numbers, low: Numbers, close: Numbers, period: int, width: Any) -> tuple[Numbers, Numbers]:
    """SuperTrend's upper and lower band from row `period` on; a row is a day and a column a name."""
    true_range = high - low
    gaps = np.maximum(abs(high[1:] - close[:-1]), abs(low[1:] - close[:-1]))
    true_range[1:] = np.maximum(true_range[1:], gaps)
    average = true_range[period - 1 :].copy()
    average[0] = true_range[:period].sum(axis=0) / period
    for row in range(1, len(average)):
        average[row] = (average[row - 1] * (period - 1) + average[row]) / period
    middle, close = (high + low)[period - 1 :] / 2, close[period - 1 :]
    upper, lower = middle + width * average, middle - width * average
    noise = close * (_DECIMAL_NOISE if close.dtype == object else 0)
    for row in range(1, len(close)):
        # A band only tightens, unless the last close broke through it.
        last = row - 1
        np.minimum(upper[row], upper[last], out=upper[row], where=close[last] - upper[last] <= noise[last])
        np.maximum(lower[row], lower[last], out=lower[row], where=lower[last] - close[last] <= noise[last])
    return upper, lower
