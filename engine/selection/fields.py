"""The candidates' field values on one selection day."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from decimal import Context, Decimal
from itertools import pairwise
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.field_rules import (
    BUILT_IN,
    AtRebalance,
    CreditRating,
    Derived,
    FirstOf,
    Indicator,
    MonthsUntil,
    PriceIndicator,
    ValueTraded,
)
from tickdex.engine.fx import major
from tickdex.engine.market import Market
from tickdex.engine.numbers import ONE, decimal_of, exactly
from tickdex.engine.review_rules import Selection
from tickdex.engine.selection import indicators, ratings
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.derived import DerivedFields
from tickdex.engine.selection.ratings import Rating
from tickdex.engine.selection.schedule import months_between

Value: TypeAlias = str | float | Decimal | bool | date | Rating | None

# Indicator values, cached per market and shared by all rulebooks that use the same indicator.
_INDICATOR_CACHE: WeakKeyDictionary[Market, dict[object, dict[str, Any]]] = WeakKeyDictionary()
# Mathematically equal values can differ in their last working digits, so comparisons drop those digits.
_COMPARED, _COMPARED_PLACES = Context(prec=36), 40
_NEAR_ZERO = 1e-12


class CandidateFields:
    """A field is built in, a column of the tables, or an indicator.

    A value in the tables overrides an indicator.
    """

    def __init__(
        self,
        rules: Selection,
        history: History,
        day: date,
        rebalance_day: date,
        members: Collection[str],
        as_of: date | None = None,
    ) -> None:
        """Attributes are those of `as_of`, by default the selection day."""
        self.market = history.market
        self.history = history
        self.day = day
        self.rebalance_day = rebalance_day
        self.pool: Sequence[str] = ()  # the candidates that are left
        self._used_members = False
        self._as_of = as_of or day
        self._later: CandidateFields | None = None
        self._added: list[tuple[str, str, str]] = []
        self._derived = DerivedFields(self)
        # The date of each value that was read from `fundamentals`, by field and name.
        self.dated: dict[str, dict[str, date]] = {}
        self._rules = rules
        self._members = frozenset(members)
        self._values: dict[str, dict[str, Any]] = {}
        self._calculated: dict[str, set[str]] = {}
        self._replaced: dict[tuple[str, str], Decimal] = {}

    @property
    def used_members(self) -> bool:
        return self._used_members or bool(self._later and self._later.used_members)

    def values(self, field: str, names: Sequence[str]) -> Mapping[str, Any]:
        """A field's values for at least these ids, `None` where missing.

        Numbers are floats, and may be inexact.
        """
        known = self._values.setdefault(field, {})
        if wanted := [name for name in names if name not in known]:
            if not known:
                self._require(field)
            known.update(self._read(field, wanted))
        return known

    def value(self, field: str, name: str) -> Any:
        return self.values(field, [name])[name]

    @exactly
    def exact(self, field: str, name: str) -> Decimal:
        """A numeric field as a decimal, at full working precision."""
        value = self.value(field, name)
        if kind_of(value) != "a number":
            cause = f"{field} of {name} is {'missing' if value is None else f'{value}, which is no number'}"
            raise InputError(cause, f"Give it a number, or filter on `given = true` for {field}.")
        if (field, name) in self._replaced:
            return self._replaced[field, name]
        indicator = self._rules.indicators.get(field)
        if isinstance(indicator, PriceIndicator) and name in self._calculated.get(field, ()):
            exact: Decimal = self._indicator(indicator, [name], exact=True)[name]
            return exact * self._rate(field, name)
        if name in self._calculated.get(field, ()):
            if isinstance(indicator, AtRebalance):
                return self._at_rebalance().exact(indicator.field, name)
            if isinstance(indicator, FirstOf):
                return self.exact(
                    next(each for each in indicator.of if self.value(each, name) is not None), name
                )
            if isinstance(indicator, Derived):
                self._replaced[field, name] = self._derived.calculate(field, indicator, [name], exact=True)[
                    name
                ]
                return self._replaced[field, name]
        cell = self._cells(field, [name])[name]
        return decimal_of(value if cell is None else cell) * self._rate(field, name)

    def for_comparison(self, field: str, name: str) -> Decimal:
        """`exact` without its last working digits, so that mathematically equal values compare equal."""
        value = self.exact(field, name)
        return _COMPARED.plus(value) if value.adjusted() > -_COMPARED_PLACES else Decimal(0)

    def comparable(self, field: str, names: Sequence[str]) -> dict[str, Any]:
        """The values that are given, in decimals wherever floats could put two in the wrong order."""
        values = self.values(field, names)
        given = {name: values[name] for name in names if values[name] is not None}
        samples = {type(value): value for value in given.values()}
        if len(kinds := set(map(kind_of, samples.values()))) > 1:
            cause = f"{field} is {' for some and '.join(sorted(kinds))} for others"
            raise InputError(cause, "Fill the column alike in every table.")
        if kinds == {"a number"}:
            pairs = pairwise(sorted(given, key=given.__getitem__))
            close = {name for a, b in pairs if is_close(given[a], given[b]) for name in (a, b)}
            given |= {name: self.for_comparison(field, name) for name in close}
        return given

    def add_to(self, field: str, name: str, other: str) -> None:
        """Add another's value to a name's, as of the rebalance day too."""
        self._replaced[field, name] = total = self.exact(field, name) + self.exact(field, other)
        self._values[field][name] = float(total)
        self._added.append((field, name, other))
        if self._later:
            self._later.add_to(field, name, other)

    def _at_rebalance(self) -> "CandidateFields":
        if self._later is None:
            days = self.day, self.rebalance_day
            self._later = CandidateFields(self._rules, self.history, *days, self._members, self.rebalance_day)
            for each in self._added:
                self._later.add_to(*each)
        self._later.pool = self.pool
        return self._later

    def _calculate(self, field: str, indicator: Indicator, names: Sequence[str]) -> Mapping[str, Any]:
        if isinstance(indicator, AtRebalance):
            return self._at_rebalance().values(indicator.field, names)
        if isinstance(indicator, FirstOf):
            columns = [self.values(each, names) for each in reversed(indicator.of)]
            return {name: column[name] for column in columns for name in names if column[name] is not None}
        if isinstance(indicator, Derived):
            return self._derived.calculate(field, indicator, names, exact=False)
        assert isinstance(indicator, PriceIndicator)
        return self._indicator(indicator, names, exact=False)

    def _require(self, field: str) -> None:
        indicator = self._rules.indicators.get(field)
        if field in BUILT_IN or field in self._rules.optional or self._has_column(field):
            return
        if isinstance(indicator, ValueTraded) and "volume" not in self.market.prices.columns:
            remedy = f"Add it, or give {field} in the fundamentals table."
            raise InputError(f"{field} needs the column 'volume', which the prices table lacks", remedy)
        if isinstance(indicator, CreditRating) and not any(map(self._has_column, ratings.SCALES)):
            remedy = "Add either or both to the bonds or the fundamentals table."
            raise InputError(f"{field} needs the column 'sp' or 'moodys', which no table has", remedy)
        if indicator is None:
            columns = {column for row in self.market.instruments.values() for column in row.attributes}
            hint = suggest(
                field, {*columns, *self.market.fundamentals.values, *self._rules.indicators, *BUILT_IN}
            )
            table = "bonds" if self.history.rulebook.formula == "bond" else "instruments"
            remedy = f"Add it to {table} or fundamentals, or list it in selection.optional. {hint}"
            raise InputError(f"the selection needs the column {field!r}, which no table fills", remedy)

    def _has_column(self, field: str) -> bool:
        rows = self.market.instruments.values()
        return field in self.market.fundamentals.values or any(field in row.attributes for row in rows)

    def _read(self, field: str, names: Sequence[str]) -> dict[str, Any]:
        if field in BUILT_IN:
            self._used_members |= field == "member"
            return {name: self._built_in(field, name) for name in names}
        values = self._cells(field, names)
        indicator = self._rules.indicators.get(field)
        blank = [name for name in names if values[name] is None]
        if isinstance(indicator, CreditRating):
            return self._ratings(field, indicator, names, values)
        if isinstance(indicator, MonthsUntil):
            values |= self._months_until(indicator.field, blank)
        elif indicator is not None:
            calculated = self._calculate(field, indicator, blank) if blank else {}
            values |= {name: calculated.get(name) for name in blank}
            self._calculated.setdefault(field, set()).update(blank)
        if isinstance(indicator, ValueTraded) or field in self._rules.local_currency:
            for name, value in values.items():
                if isinstance(value, float):
                    values[name] = float(value) * float(self._rate(field, name))
        return values

    def _built_in(self, field: str, name: str) -> Value:
        match field:
            case "member":
                return name in self._members
            case "flat":
                actions = self.market.actions.of(name, self.history.rulebook.id)
                return any(action.type == "flat" and action.date <= self._as_of for action in actions)
            case "selection_day":
                return self.day
            case "rebalance_day":
                return self.rebalance_day
        return name

    def _cells(self, field: str, names: Iterable[str]) -> dict[str, Any]:
        instruments, fundamentals = self.market.instruments, self.market.fundamentals
        cells = {name: instruments[name].attributes.get(field) for name in names}
        if field in fundamentals.values:
            dated = self.dated.setdefault(field, {})
            for name in cells:
                if latest := fundamentals.latest(field, name, self._as_of):
                    dated[name], cells[name] = latest
        return cells

    def _rate(self, field: str, name: str) -> Decimal:
        """The FX rate that converts a field into the index currency; 1 if the field needs no conversion."""
        currency = self.market.currency_of(name, self.day)
        if name in self._calculated.get(field, ()):
            if not isinstance(self._rules.indicators[field], ValueTraded):
                return ONE
        elif field in self._rules.local_currency:
            currency = major(currency)[0]
        else:
            return ONE
        return self.market.fx.rate(currency, self.history.rulebook.currency, self.day)

    def _indicator(self, indicator: PriceIndicator, names: Sequence[str], exact: bool) -> Mapping[str, Any]:
        key = (indicator, self.day, exact, self.history.cache_key)
        known = _INDICATOR_CACHE.setdefault(self.market, {}).setdefault(key, {})
        if wanted := [name for name in names if name not in known]:
            values = indicators.calculate(indicator, self.history, wanted, self.day, exact)
            known.update(zip(wanted, values, strict=True))
        return known

    def _months_until(self, field: str, names: Sequence[str]) -> dict[str, Value]:
        days = self.values(field, names)
        for name in names:
            if not isinstance(days[name], date | None):
                cause = f"{field} of {name} is {days[name]!r}, which is no date"
                remedy = "Write every cell of that column like 2024-01-31."
                raise InputError(cause, remedy, self.market.instruments[name].origin)
        return {name: days[name] and float(months_between(self.rebalance_day, days[name])) for name in names}

    def _ratings(
        self, field: str, rule: CreditRating, names: Sequence[str], own: Mapping[str, Any]
    ) -> dict[str, Value]:
        found: dict[str, list[Rating]] = {name: [] for name in names}
        for column, scale in ratings.SCALES.items():
            for name, symbol in self._cells(column, [name for name in names if own[name] is None]).items():
                found[name] += self._rating(column, name, symbol, scale)
        for name, symbol in own.items():
            found[name] += self._rating(field, name, symbol, ratings.SYMBOLS)
        take = max if rule.take == "best" else min
        return {name: take(given, default=None) for name, given in found.items()}

    def _rating(self, column: str, name: str, symbol: Any, scale: Mapping[str, Rating]) -> list[Rating]:
        if symbol is None or symbol in ratings.NOT_RATED:
            return []
        if symbol not in scale:
            since = self.dated.get(column, {}).get(name)
            cause = f"{name} has the unknown {column} rating {symbol!r}"
            cause += f" in the fundamentals of {since}" if since else ""
            origin = None if since else self.market.instruments[name].origin
            raise InputError(cause, f"Write one of {' '.join(scale)}, or NR.", origin)
        return [scale[symbol]]


def is_close(a: float, b: float) -> bool:
    """Too close for floats to order."""
    return abs(a - b) <= abs(a) * indicators.FLOAT_DOUBT + _NEAR_ZERO


def kind_of(value: object) -> str:
    """Only values of one kind can be compared."""
    match value:
        case bool():
            return "true or false"
        case float() | int() | Decimal():
            return "a number"
        case date():
            return "a date"
        case Rating():
            return "a rating"
    return "missing" if value is None else "text"


def shown(value: object) -> str:
    """Format a value for a message."""
    match value:
        case None:
            return "missing"
        case bool():
            return str(value).lower()
        case float() | int() | Decimal():
            return f"{Decimal(f'{value:.15g}').normalize():f}"
        case tuple():
            return ", ".join(map(shown, value))
    return str(value)
