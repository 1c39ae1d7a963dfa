"""Small markets and rulebooks, built in memory."""

from collections import defaultdict
from datetime import date
from decimal import Decimal

from tickdex.engine.actions import Action, Actions
from tickdex.engine.fx import Fixings
from tickdex.engine.history import closes
from tickdex.engine.market import Composition, Instrument, Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.schema import convert
from tickdex.engine.series import Series

MON, TUE, WED, THU, FRI = (date(2024, 6, day) for day in range(3, 8))
NEXT_MON = date(2024, 6, 10)
WEEK = (MON, TUE, WED, THU, FRI, NEXT_MON)


def rulebook(**keys):
    usual = {"id": "X", "currency": "EUR", "formula": "divisor", "start_date": MON, "start_level": 100}
    return convert(usual | {"rounding": {"level": 6}} | keys, Rulebook)


def action(day, name, kind, **terms):
    numbers = {key: Decimal(str(terms.pop(key))) for key in ("amount", "new", "old", "price") if key in terms}
    return Action(day, name, kind, **numbers, **terms)


def by_day(columns, days=WEEK):
    """{id: [value or None for each day]} as a series."""
    cells = (
        (day, name, value)
        for name, values in columns.items()
        for day, value in zip(days, values, strict=False)
    )
    return Series.of(cell for cell in cells if cell[2] is not None)


def weights(**members):
    return Composition.of_weights({name: Decimal(str(weight)) for name, weight in members.items()})


def shares(**members):
    return Composition("shares", {name: Decimal(str(count)) for name, count in members.items()})


def market(prices, compositions, actions=(), fx=None, currencies=None, exchanges=None, days=WEEK):
    """Every index has the same compositions; instruments are German and in euros unless said."""
    instruments = {
        name: Instrument(name, (currencies or {}).get(name, "EUR"), (exchanges or {}).get(name), "DE")
        for name in prices
    }
    return Market(
        instruments,
        by_day(prices, days),
        Fixings(by_day(fx or {}, days)),
        _Everyone(compositions),
        Actions(actions),
    )


class _Everyone(dict):
    def __init__(self, compositions):
        super().__init__()
        self._compositions = compositions

    def get(self, index, default=None):
        return self._compositions


def history(market, *rulebooks):
    days = defaultdict(list)
    for day in closes({each.id: each for each in rulebooks}, market):
        days[day.index].append(day)
    return days[rulebooks[-1].id]


def levels(market, *rulebooks):
    """The last rulebook's closes."""
    return [day.close.level for day in history(market, *rulebooks)]
