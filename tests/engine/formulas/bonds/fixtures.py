"""Small bond markets, made in memory."""

from datetime import date
from decimal import Decimal

import numpy as np

from tickdex.engine.actions import Action, Actions
from tickdex.engine.errors import Origin
from tickdex.engine.formulas.bonds.bond import Bonds
from tickdex.engine.formulas.bonds.formula import BondFormula
from tickdex.engine.fx import Fixings
from tickdex.engine.history import days
from tickdex.engine.market import BondTerms, Composition, Market
from tickdex.engine.rulebook import Rounding, Rulebook
from tickdex.engine.series import Series


def on(day):
    return date.fromisoformat(day) if isinstance(day, str) else day


def bond(name="A", coupon=6, frequency=2, day_count="30E/360", issue="2020-06-15", **more):
    """Unless told otherwise: 3 on 15 June and 15 December, accruing 1/60 a day."""
    return BondTerms(
        name,
        more.get("currency", "EUR"),
        Decimal(str(coupon)),
        frequency,
        day_count,
        on(issue),
        on(more.get("maturity", "2030-06-15")),
        on(more.get("first_coupon")),
        more.get("ex_days", 0),
        Origin("bonds.csv", 2),
    )


def action(day, name, kind, other=None, index=None, **numbers):
    numbers = {key: Decimal(str(value)) for key, value in numbers.items()}
    return Action(on(day), name, kind, other=other, index=index, origin=Origin("actions.csv", 2), **numbers)


def market(bonds, prices=(), compositions=None, actions=(), fx=(), by="amount"):
    """Prices are (date, id, bid) or (date, id, bid, ask); compositions are {date: {id: amount}}."""
    codes = {name: code for code, name in enumerate(sorted({row[1] for row in prices}))}
    series = Series(
        list(codes),
        np.array([codes[row[1]] for row in prices], np.int64),
        np.array([on(row[0]).toordinal() for row in prices], np.int64),
        {
            "close": np.array([float(row[2]) for row in prices]),
            "ask": np.array([float(row[3]) if len(row) > 3 else np.nan for row in prices]),
        },
    )
    composed = {
        on(day): Composition(by, {name: Decimal(str(size)) for name, size in members.items()})
        for day, members in (compositions or {}).items()
    }
    return Market(
        prices=series,
        fx=Fixings(Series.of((on(day), pair, float(rate)) for day, pair, rate in fx)),
        compositions={"X": composed},
        actions=Actions(actions),
        bonds={terms.id: terms for terms in bonds},
    )


def formula(tables, return_type="gross", **places):
    rulebook = Rulebook(
        id="X",
        currency="EUR",
        formula="bond",
        return_type=return_type,
        start_date=min(tables.compositions["X"]),
        start_level=Decimal(1000),
        calendar="european-banking",
        rounding=Rounding(**{"level": 4, **places}),
    )
    return BondFormula(rulebook, tables)


def last_day(tables, until, return_type="gross", **places):
    return list(days(formula(tables, return_type, **places), on(until)))[-1]


def resolved(terms, *actions, calendar="european-banking"):
    tables = market([terms], actions=actions)
    return Bonds(tables, tables.calendars[calendar])[terms.id]


def held_on(terms, day, price=100, actions=()):
    """The constituent row of a bond that is bought on a day."""
    index = formula(market([terms], [(day, terms.id, price)], {day: {terms.id: 100}}, actions))
    return index.constituents(index.start().position, on(day))[0]
