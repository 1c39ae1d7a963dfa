"""Fields that are calculated from prices or from other fields. One calculation serves floats and decimals."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from math import prod, sqrt
from operator import mul
from typing import Any, Protocol

from tickdex.engine.field_rules import Derived, LastClose, Product, Ranked, Ratio, Return, WeightedSum, ZScore
from tickdex.engine.market import Market
from tickdex.engine.numbers import decimal_of, exactly
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.schedule import add_months

_NO_SPREAD = 1e-12  # of the mean: less is the noise of floats


class Fields(Protocol):
    """The candidates' other fields."""

    market: Market
    history: History
    day: date
    pool: Sequence[str]

    def values(self, field: str, names: Sequence[str]) -> Mapping[str, Any]: ...
    def exact(self, field: str, name: str) -> Decimal: ...
    def comparable(self, field: str, names: Sequence[str]) -> dict[str, Any]: ...


class DerivedFields:
    """One is missing where a field that it needs is. Ranks and z-scores go by the pool at first use."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._pools: dict[str, Sequence[str]] = {}
        self._moments: dict[tuple[str, bool], tuple[Any, Any]] = {}

    @exactly
    def calculate(self, field: str, rule: Derived, names: Sequence[str], exact: bool) -> dict[str, Any]:
        number, fields = Decimal if exact else float, self._fields
        match rule:
            case LastClose(local):
                return {name: number(found) for name in names if (found := self._close(name, local))}
            case Return():
                return {
                    name: found for name in names if (found := self._return(rule, name, exact)) is not None
                }
            case Product(of):
                return {name: prod(row) for name, row in self._rows(of, names, exact).items()}
            case Ratio(of, to):
                return {name: a / b for name, (a, b) in self._rows((of, to), names, exact).items() if b}
            case WeightedSum(weights):
                factors: list[Any] = list(map(number, weights.values()))
                rows = self._rows(list(weights), names, exact).items()
                return {name: sum(map(mul, factors, row)) for name, row in rows}
            case Ranked(of, first):
                pool = self._pools.setdefault(field, fields.pool)
                values = fields.comparable(of, list(dict.fromkeys([*pool, *names])))
                order = sorted(values[name] for name in pool if name in values)
                given = {name: values[name] for name in names if name in values}
                if first == "lowest":
                    return {name: number(1 + bisect_left(order, value)) for name, value in given.items()}
                return {
                    name: number(1 + len(order) - bisect_right(order, value)) for name, value in given.items()
                }
            case ZScore(of, limit):
                mean, deviation = self._moments_of(field, of, exact)
                rows = self._rows([of], names, exact).items()
                scores = {
                    name: (value - mean) / deviation if deviation else number(0) for name, (value,) in rows
                }
                return (
                    {name: max(-number(limit), min(number(limit), z)) for name, z in scores.items()}
                    if limit
                    else scores
                )

    def _rows(self, columns: Sequence[str], names: Sequence[str], exact: bool) -> Mapping[str, list[Any]]:
        """The names that have a number in every column."""
        fields = self._fields
        given = [fields.values(column, names) for column in columns]
        whole = [name for name in names if all(values[name] is not None for values in given)]
        return {
            name: [
                values[name] if not exact and isinstance(values[name], float) else fields.exact(column, name)
                for column, values in zip(columns, given, strict=True)
            ]
            for name in whole
        }

    def _moments_of(self, field: str, of: str, exact: bool) -> tuple[Any, Any]:
        """The pool's mean and its standard deviation, as a whole population."""
        if (field, exact) not in self._moments:
            values = [
                value
                for (value,) in self._rows(
                    [of], self._pools.setdefault(field, self._fields.pool), exact
                ).values()
            ]
            mean = sum(values) / len(values) if values else 0
            variance: Any = sum((value - mean) ** 2 for value in values) / len(values) if values else 0
            deviation = Decimal(variance).sqrt() if exact else sqrt(variance)
            self._moments[field, exact] = mean, deviation if deviation > abs(float(mean)) * _NO_SPREAD else 0
        return self._moments[field, exact]

    def _close(self, name: str, local: bool) -> Decimal | None:
        """The latest, as the actions since have left it."""
        fields = self._fields
        history, market, day = fields.history, fields.market, fields.day
        if not (row := market.prices.latest_row(name, day)):
            return None
        price = decimal_of(market.prices.close[row])
        for action in market.actions.of(name, history.rulebook.id):
            if market.prices.days[row] < action.date.toordinal() <= day.toordinal():
                price = history.after_action(price, action)
        return (
            price
            if local
            else price * market.fx.rate(market.currency_of(name, day), history.rulebook.currency, day)
        )

    def _return(self, rule: Return, name: str, exact: bool) -> Any:
        history, day = self._fields.history, self._fields.day
        first, last = (
            history.rows([name], add_months(day, -months))[0] for months in (rule.months, rule.skip_months)
        )
        if not first:
            return None
        closes = history.closes(name, first, last, exact)
        return closes[-1] / closes[0] - 1 if exact else float(closes[-1] / closes[0] - 1)
