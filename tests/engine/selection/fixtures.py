"""Small markets and rulebooks for selection tests."""

from datetime import date, timedelta
from decimal import Decimal
from textwrap import dedent

import numpy as np

from tickdex.engine.actions import Action, Actions
from tickdex.engine.calendars import Calendars
from tickdex.engine.errors import refuse
from tickdex.engine.formulas.registry import rebalancer_of
from tickdex.engine.fx import Fixings
from tickdex.engine.market import BondTerms, Composition, Fundamentals, Instrument, Market
from tickdex.engine.series import Series
from tickdex.feeds.rulebooks import resolve
from tickdex.feeds.toml_file import TomlFile

day = date.fromisoformat


def rulebook(text="", extends=None, start="2024-01-02"):
    head = f'extends = "{extends}"' if extends else 'currency = "USD"\nformula = "units"\nstart_level = 100'
    rulebook_set = resolve([TomlFile("X.toml", f'id = "X"\nstart_date = {start}\n{head}\n{dedent(text)}')])
    refuse(rulebook_set.problems)
    return rulebook_set.rulebooks["X"]


def weekdays(last, count):
    """`count` weekdays that end on a day."""
    days = (day(last) - timedelta(back) for back in range(count * 2 + 7))
    return [each for each in days if each.weekday() < 5][:count][::-1]


def quotes(name, last, closes, **columns):
    """Price rows on the weekdays up to a day. Other columns are lists of the same length."""
    return [
        (when, name, {"close": close, **{key: values[row] for key, values in columns.items()}})
        for row, (when, close) in enumerate(zip(weekdays(last, len(closes)), closes, strict=True))
    ]


def action(when, name, kind, **cells):
    typed = {key: value if isinstance(value, str) else Decimal(str(value)) for key, value in cells.items()}
    return Action(day(when), name, kind, **typed)


def weights(*names):
    return Composition.of_weights({name: Decimal(1) / len(names) for name in names})


def market(instruments, prices, actions=(), fundamentals=(), fx=(), supplied=None, calendars=None):
    """`instruments` gives each id's cells; one with a `coupon` is a bond."""
    rows = {
        name: {key: _cell(value) for key, value in ({"currency": "USD"} | cells).items() if value is not None}
        for name, cells in instruments.items()
    }
    dated = {}
    for when, name, field, value in sorted(fundamentals):
        dates, values = dated.setdefault(field, {}).setdefault(name, ([], []))
        dates.append(day(when))
        values.append(_cell(value))
    return Market(
        {n: Instrument(n, r["currency"], r.get("exchange"), attributes=r) for n, r in rows.items()},
        _series(prices),
        Fixings(Series.of((day(when), pair, rate) for when, pair, rate in fx)),
        {"X": {day(when): composition for when, composition in (supplied or {}).items()}},
        Actions(actions),
        Fundamentals(dated),
        {
            n: BondTerms(
                n, r["currency"], Decimal(r["coupon"]), 1, "30/360", r["issue_date"], r.get("maturity")
            )
            for n, r in rows.items()
            if "coupon" in r
        },
        Calendars(
            {name: {day(d): kind for d, kind in days.items()} for name, days in (calendars or {}).items()}
        ),
    )


def propose(rules, tables, when=None, members=()):
    return rebalancer_of(rules, tables).propose(day(when) if when else rules.start_date, members)


def chosen(proposal):
    return sorted(proposal.composition.members)


def _cell(value):
    return float(value) if type(value) is int else value


def _series(rows):
    ids = {name: code for code, name in enumerate(sorted({name for _, name, _ in rows}))}
    columns = {"close"} | {column for _, _, cells in rows for column in cells}
    return Series(
        list(ids),
        np.array([ids[name] for _, name, _ in rows], np.int64),
        np.array([when.toordinal() for when, _, _ in rows], np.int64),
        {column: np.array([cells.get(column) for _, _, cells in rows], float) for column in columns},
    )
