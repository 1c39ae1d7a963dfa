"""Rows that read well, but that no index can use as they are written."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from difflib import get_close_matches
from operator import itemgetter

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.validation import misdated_compositions
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.table_faults import TableFault

_RECENT = timedelta(days=7)
_MOST_NAMES = 20  # finding the nearest name is slow; `tickdex check` lists them all


def without_misdated(market: Market, rulebooks: Mapping[str, Rulebook]) -> Market:
    """A composition that is dated on a day off becomes a fault, which stops its index only from then on."""
    compositions, faults = dict(market.compositions), []
    for name, rulebook in rulebooks.items():
        with suppress(InputError):  # a bad calendar is reported with its rulebook
            calendar = market.calendars[rulebook.calendar]
            for day, error in misdated_compositions(rulebook, market):
                if day in compositions.get(name, {}):  # else it is shared, and its index may use it
                    compositions[name] = {
                        each: rows for each, rows in compositions[name].items() if each != day
                    }
                    faults.append(
                        TableFault("compositions", error, frozenset([name]), calendar.on_or_before(day))
                    )
    return replace(market, compositions=compositions, faults=(*market.faults, *faults)) if faults else market


def misspelt_names(
    market: Market, rulebooks: Mapping[str, Rulebook], others: Collection[str] = (), since: date | None = None
) -> Iterator[str]:
    """By default, of recent and coming rows. A name that is like no known one may be another workspace's.

    `others` are ids of indices that are known too.
    """
    since = since or (market.prices.last_day or date.max) - _RECENT
    known_indices = {*rulebooks, *others, *filter(None, (each.compositions for each in rulebooks.values()))}
    actions = [action for action in market.actions.all if action.date >= since]
    indices = [
        (max(by_day), name, by_day[max(by_day)].origin)
        for name, by_day in market.compositions.items()
        if name not in known_indices and by_day and max(by_day) >= since
    ]
    indices += [(a.date, a.index, a.origin) for a in actions if a.index and a.index not in known_indices]
    instruments = [
        (action.date, action.id, action.origin)
        for action in actions
        if action.id not in market.instruments and action.id not in market.prices
    ]
    for kind, unknown, known in (
        ("index", indices, known_indices),
        ("instrument", instruments, market.instruments),
    ):
        newest_first = {name: origin for _, name, origin in sorted(unknown, key=itemgetter(0), reverse=True)}
        for name, origin in list(newest_first.items())[:_MOST_NAMES]:
            for nearest in get_close_matches(name, list(known), n=1):
                yield f"{origin}: there is no {kind} {name!r}, so it is not used. Did you mean {nearest!r}?"
