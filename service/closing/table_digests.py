"""Checksums of the tables by day, to find the few recorded days that a change of files can touch."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import date
from typing import Any
from zlib import crc32

import numpy as np
from msgspec import Struct

from tickdex.engine.market import Market
from tickdex.engine.series import Series
from tickdex.service.pacing import paced

_MIX = np.uint64(0x9E3779B97F4A7C15)
_BITS = (1 << 62) - 1


class Digests(Struct):
    days: dict[int, int] = {}  # by ordinal
    instruments: dict[str, int] = {}  # of what a calculation takes from each, other than a selection

    def changed_days(self, earlier: "Digests") -> list[date]:
        changed = {day for day, _ in self.days.items() ^ earlier.days.items()}
        return [date.fromordinal(day) for day in sorted(changed)]

    def changed_instruments(self, earlier: "Digests") -> set[str]:
        return {
            name
            for name, digest in earlier.instruments.items()
            if self.instruments.get(name, digest) != digest
        }


class Digester:
    """Remembers the slow tables' checksums, since a reread mostly keeps those tables as they are."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[object, dict[int, int]]] = {}

    def of(self, market: Market) -> Digests:
        actions = ((action.date, _terms(action)) for action in market.actions.all)
        overrides = market.calendars.overrides
        parts = (
            _of_series(market.prices),
            _of_series(market.fx.series),
            _of_series(market.rates),
            _of_series(market.forwards),
            _of_rows(actions),
            _of_rows((day, (name, kind)) for name, days in overrides.items() for day, kind in days.items()),
            self._cached("compositions", market.compositions, _compositions),
            self._cached("fundamentals", market.fundamentals, _fundamentals),
        )
        days: dict[int, int] = defaultdict(int)
        for part in parts:
            for day, digest in part.items():
                days[day] = (days[day] + digest) & _BITS
        instruments = {
            name: _crc((each.currency, each.exchange, each.country, _terms(market.bonds.get(name))))
            for name, each in paced(market.instruments.items())
        }
        return Digests(dict(days), instruments)

    def _cached(
        self, name: str, table: Any, rows: Callable[[Any], Iterable[tuple[date, object]]]
    ) -> dict[int, int]:
        if name not in self._known or self._known[name][0] is not table:
            self._known[name] = table, _of_rows(rows(table))
        return self._known[name][1]


def _compositions(table: Any) -> Iterable[tuple[date, object]]:
    for index, by_day in table.items():
        for day, each in by_day.items():
            yield day, (index, each.by, "|".join(each.members), "|".join(map(str, each.members.values())))


def _fundamentals(table: Any) -> Iterable[tuple[date, object]]:
    for attribute, by_id in table.values.items():
        for name, (days, values) in by_id.items():
            yield from ((day, (attribute, name, value)) for day, value in zip(days, values, strict=True))


def _terms(row: Any) -> object:
    """A row's fields, without its place in its file."""
    return row and [getattr(row, name) for name in row.__slots__ if name != "origin"]


def _of_rows(rows: Iterable[tuple[date, object]]) -> dict[int, int]:
    digests: dict[int, int] = defaultdict(int)
    for day, row in paced(rows):
        digests[day.toordinal()] += _crc(row)
    return digests


def _of_series(series: Series) -> dict[int, int]:
    if not series.last_day:
        return {}
    counts = [(rows := series.rows(name)).stop - rows.start for name in series.ids]
    ids = np.repeat(np.array([_crc(name) for name in series.ids], np.uint64), counts)
    digests = np.zeros(series.last_day.toordinal() + 1, np.uint64)
    for column, values in series.columns.items():
        mixed = (values[1:].view(np.uint64) ^ (ids + np.uint64(_crc(column))) * _MIX) * _MIX
        np.add.at(digests, series.days[1:], np.where(np.isnan(values[1:]), 0, mixed ^ mixed >> np.uint64(29)))
    days = np.flatnonzero(digests)
    return dict(zip(days.tolist(), digests[days].tolist(), strict=True))


def _crc(value: object) -> int:
    return crc32(repr(value).encode(errors="replace"))
