"""Dated numbers by id, in columns: closing prices and FX fixings."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tickdex.engine.errors import Origin
from tickdex.engine.id_column import IdLookup
from tickdex.engine.numbers import Flags, Floats, Ints, decimal_of, rounded_quotes

_DAY_BITS = 22  # holds any date's ordinal
# In a table of this many rows, up to this many keys are sought by blocks of this many rows.
_LARGE_TABLE, _FEW_KEYS, _BLOCK = 200_000, 5000, 64


class RowOrigins(NamedTuple):
    """Where rows were read, as one number each: its line, plus the offset of its file."""

    files: Sequence[str]
    offsets: Sequence[int]  # ascending, and each beyond the positions of the files before it
    positions: Ints

    @classmethod
    def of(cls, files: Sequence[str], lines: Sequence[Ints]) -> "RowOrigins":
        """For the rows of one file after another."""
        offsets = [0]
        for each in lines:
            offsets.append(offsets[-1] + int(each.max(initial=0)) + 1)
        kind = np.min_scalar_type(offsets.pop())
        positions = [each.astype(kind) + offset for each, offset in zip(lines, offsets, strict=True)]
        return cls(files, offsets, positions[0] if len(positions) == 1 else np.concatenate(positions))

    def at(self, row: int) -> Origin:
        position = int(self.positions[row])
        file = bisect_right(self.offsets, position) - 1
        return Origin(self.files[file], position - self.offsets[file])

    def take(self, rows: Ints | Flags | slice) -> "RowOrigins":
        return self._replace(positions=self.positions[rows])


class Series:
    """Rows sorted by id and day, at most one for each. A missing value is NaN.

    Row 0 belongs to no id and holds day 0 and NaN, so that "no such row" needs no special case.
    """

    def __init__(
        self,
        ids: Sequence[str],
        codes: Ints,
        days: Ints,
        columns: Mapping[str, Floats],
        origins: RowOrigins | None = None,
    ) -> None:
        """`codes` are positions in `ids`, `days` are ordinals; every row has a `close`."""
        keys = (codes.astype(np.int64) + 1) << _DAY_BITS | days
        order = slice(None) if np.all(keys[1:] > keys[:-1]) else np.argsort(keys, kind="stable")
        self.ids = tuple(ids)
        self._codes = {name: code + 1 for code, name in enumerate(self.ids)}
        self._keys: Ints = np.concatenate([[0], keys[order]])
        self.days: Ints = self._keys & (1 << _DAY_BITS) - 1
        self.columns = {name: np.concatenate([[np.nan], values[order]]) for name, values in columns.items()}
        self.close: Floats = self.columns["close"]
        self._origins = origins.take(order) if origins else None  # without row 0
        self._last_ordinal = int(days.max(initial=0))
        self.last_day = date.fromordinal(self._last_ordinal) if len(days) else None
        # Caches `latest` for one day, since thousands of indices look up the same ids.
        self._latest_cache: tuple[date, dict[str, tuple[date, Decimal] | None]] = (date.min, {})
        self._lookup = IdLookup(self._codes)
        self._last_closes: dict[int | None, Floats] = {}  # by the places that they are rounded to

    @classmethod
    def of(cls, rows: Iterable[tuple[date, str, float]] = ()) -> "Series":
        listed = list(rows)
        codes = {name: code for code, name in enumerate(sorted({row[1] for row in listed}))}
        return cls(
            list(codes),
            np.array([codes[row[1]] for row in listed], np.int64),
            np.array([row[0].toordinal() for row in listed], np.int64),
            {"close": np.array([row[2] for row in listed], np.float64)},
        )

    @cached_property
    def _last_rows(self) -> Ints:
        return self.latest_rows_of_all(self._last_ordinal)

    @cached_property
    def _last_days(self) -> Ints:
        return self.days[self._last_rows]

    def __contains__(self, name: str) -> bool:
        return name in self._codes

    def origin(self, name: str, day: date) -> Origin | None:
        """The file and line of an id's row of exactly this day, if it was read from one."""
        row = self.latest_row(name, day)
        return self._origins.at(row - 1) if self._origins and self.days[row] == day.toordinal() else None

    @property
    def files(self) -> Sequence[str]:
        """Those that the rows were read from."""
        return self._origins.files if self._origins else ()

    def until(self, day: date) -> "Series":
        """Without the rows that are dated later. Every id stays, even if it has no row left."""
        return self if self._last_ordinal <= day.toordinal() else self._kept(self.days <= day.toordinal())

    def without(self, rows: Iterable[tuple[str, date]]) -> "Series":
        """Without these rows, where they exist. Every id stays, even if it has no row left."""
        keys = [self._codes[name] << _DAY_BITS | day.toordinal() for name, day in rows if name in self]
        return self._kept(~np.isin(self._keys, keys)) if keys else self

    def _kept(self, rows: Flags) -> "Series":
        rows[0] = False
        columns = {name: values[rows] for name, values in self.columns.items()}
        origins = self._origins.take(rows[1:]) if self._origins else None
        return Series(self.ids, (self._keys[rows] >> _DAY_BITS) - 1, self.days[rows], columns, origins)

    def codes(self, ids: Iterable[str]) -> Ints:
        """Each id's number from 1 on, or 0 if it is unknown."""
        return self._lookup.of(ids)

    def handles(self, ids: Iterable[str]) -> Ints:
        """Resolve ids once, for many calls of `latest_rows`."""
        return self.codes(ids) << _DAY_BITS

    def latest_rows_of_all(self, ordinal: int) -> Ints:
        """`latest_rows` by code."""
        handles = np.arange(len(self.ids) + 1) << _DAY_BITS
        return self.latest_rows(handles, np.full(len(handles), ordinal))

    def latest_rows(self, handles: Ints, ordinals: int | Ints) -> Ints:
        """Each id's last row on or before a day, or row 0."""
        if isinstance(ordinals, int) and ordinals >= self._last_ordinal:  # the usual case in a daily close
            return self._last_rows.take(handles >> _DAY_BITS)
        rows = self._rows_after(handles | ordinals) - 1
        return np.where(self._keys[rows] >= handles, rows, 0)

    def latest_rows_by_day(self, handles: Ints, first: int, count: int) -> Ints:
        """`latest_rows` for `count` days from the ordinal `first` on, much faster than one call per day."""
        starts, ends = (self._rows_after(handles | day) for day in (first, first + count - 1))
        rows = np.zeros((len(handles), count), np.int64)  # each id's days together, as in the table
        rows[:, 0] = np.where(self._keys[starts - 1] >= handles, starts - 1, 0)
        sizes = ends - starts
        later = np.arange(sizes.sum()) + np.repeat(ends - sizes.cumsum(), sizes)
        rows.ravel()[self.days.take(later) + np.repeat(np.arange(len(handles)) * count - first, sizes)] = (
            later
        )
        return np.maximum.accumulate(rows, axis=1, out=rows).T

    def _rows_after(self, keys: Ints) -> Ints:
        """The first row with a higher key. Nearly every step of a search in millions would miss the cache."""
        if len(self._keys) < _LARGE_TABLE or len(keys) > _FEW_KEYS:
            return self._keys.searchsorted(keys, "right")
        firsts, blocks = self._blocks
        starts = np.minimum((firsts.searchsorted(keys, "right") - 1) * _BLOCK, len(blocks) - 1)
        rows: Ints = starts + np.add.reduce(blocks[starts] <= keys[:, None], axis=1)
        return rows

    @cached_property
    def _blocks(self) -> tuple[Ints, Ints]:
        """The first key of each block, and the block that begins at any row."""
        return self._keys[::_BLOCK].copy(), np.lib.stride_tricks.sliding_window_view(self._keys, _BLOCK)

    def latest_closes(self, codes: Ints, ordinals: int | Ints, places: int | None) -> tuple[Ints, Floats]:
        """The day and the rounded close of each of `latest_rows`."""
        if not (isinstance(ordinals, int) and ordinals >= self._last_ordinal):
            return self.closes_at(self.latest_rows(codes << _DAY_BITS, ordinals), places)
        if places not in self._last_closes:
            self._last_closes[places] = self.closes_at(self._last_rows, places)[1]
        return self._last_days.take(codes), self._last_closes[places].take(codes)

    def closes_at(self, rows: Ints, places: int | None) -> tuple[Ints, Floats]:
        return self.days.take(rows), rounded_quotes(self.close.take(rows), places)

    def lacking(self, ids: Sequence[str], day: date) -> list[str]:
        """The ids that have no row on exactly this day."""
        days, _ = self.latest_closes(self.codes(ids), day.toordinal(), None)
        return [ids[place] for place in (days != day.toordinal()).nonzero()[0].tolist()]

    def latest_row(self, name: str, day: date) -> int:
        handle = self._codes.get(name, 0) << _DAY_BITS
        row = int(self._keys.searchsorted(handle | day.toordinal(), "right")) - 1
        return row if self._keys[row] >= handle else 0

    def latest(self, name: str, day: date) -> tuple[date, Decimal] | None:
        """The last close on or before a day, with its date."""
        cached = self._cached_on(day)
        if name not in cached:
            row = self.latest_row(name, day)
            cached[name] = (
                (date.fromordinal(int(self.days[row])), decimal_of(self.close[row])) if row else None
            )
        return cached[name]

    def expect(self, names: Iterable[str], day: date) -> None:
        """Look up many at once, ahead of the calls of `latest` for each."""
        cached = self._cached_on(day)
        if wanted := [name for name in names if name not in cached]:
            rows = self.latest_rows(self.handles(wanted), day.toordinal())
            for name, dated, close in zip(
                wanted, self.days[rows].tolist(), self.close[rows].tolist(), strict=True
            ):
                cached[name] = (date.fromordinal(dated), Decimal(repr(close))) if dated else None

    def _cached_on(self, day: date) -> dict[str, tuple[date, Decimal] | None]:
        cached_day, cached = self._latest_cache
        if cached_day != day:
            _, cached = self._latest_cache = day, {}
        return cached

    def rows(self, name: str, until: date = date.max) -> slice:
        """One id's rows up to and including a day, oldest first."""
        if name not in self._codes:
            return slice(0, 0)
        handle = self._codes[name] << _DAY_BITS
        first, end = self._keys.searchsorted([handle, handle | until.toordinal()], "right")
        return slice(int(first), int(end))
