"""Rulebooks and tables, and what can be calculated from them, as DataFrames."""

import datetime
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Self, TypeAlias

import pandas as pd
from msgspec.structs import asdict

from tickdex._factsheet import Factsheet, benchmark_of
from tickdex._frames import Frame, frame_of, plain, table_of
from tickdex._rulebooks import Rules, rulebook_set_of
from tickdex.engine.data_checks import Holdings, suspicions
from tickdex.engine.errors import InputError, refuse
from tickdex.engine.history import closes
from tickdex.feeds.tables import market_from_frames
from tickdex.service.closing.record_check import disagreements
from tickdex.service.reports import day_reports
from tickdex.service.reports.factsheet import factsheet
from tickdex.service.reports.rebalance_preview import proposal_for
from tickdex.service.reports.track_record import TrackRecords
from tickdex.service.workspace import loader
from tickdex.service.workspace.settings import Settings
from tickdex.store.record import Record

log = logging.getLogger(__name__)

Day: TypeAlias = datetime.date | str

_WARNINGS = 10


class Workspace:
    """Indices and their data, as they were when this was made. Nothing here writes to a folder.

    A rulebook is a dict, TOML text, the path of a .toml file, or the id of a shipped index. Tables are
    pandas or polars DataFrames with the columns of the files of the same names.
    """

    def __init__(
        self,
        rulebooks: Rules | Iterable[Rules],
        *,
        instruments: Frame | None = None,
        prices: Frame | None = None,
        fx: Frame | None = None,
        compositions: Frame | None = None,
        actions: Frame | None = None,
        fundamentals: Frame | None = None,
        bonds: Frame | None = None,
        calendars: Frame | None = None,
        rates: Frame | None = None,
        forwards: Frame | None = None,
    ) -> None:
        frames = {
            "instruments": instruments,
            "prices": prices,
            "fx": fx,
            "compositions": compositions,
            "actions": actions,
            "fundamentals": fundamentals,
            "bonds": bonds,
            "calendars": calendars,
            "rates": rates,
            "forwards": forwards,
        }
        rulebook_set = rulebook_set_of(rulebooks)
        market = market_from_frames(
            {n: table_of(n, frame) for n, frame in frames.items() if frame is not None},
            None,
            rulebook_set.ids,
        )
        refuse(problem for _, problem in loader.invalid_rulebooks(rulebook_set, market))
        # With no folder, the path only appears in messages.
        self._inner = loader.WorkspaceData(Path("this workspace"), Settings(), rulebook_set.rulebooks, market)
        self._folder: Path | None = None

    @classmethod
    def open(cls, path: str | PathLike[str]) -> Self:
        """Read a workspace folder. A service may be running on it."""
        opened = cls.__new__(cls)
        opened._inner, opened._folder = loader.WorkspaceData.open(Path(path)), Path(path).absolute()
        return opened

    def __repr__(self) -> str:
        return f"<Workspace of {', '.join(self.indices[:5])}{', ...' if len(self.indices) > 5 else ''}>"

    @property
    def indices(self) -> list[str]:
        """The ids of the indices."""
        return sorted(self._inner.rulebooks)

    def history(self, index: str | None = None, *, to: Day | None = None) -> pd.DataFrame:
        """The closes from each start date on, from the tables alone: `date`, `index` and `level`."""
        market, rows, holdings = self._inner.market, [], Holdings()
        last = datetime.date.max if to is None else _day(to)
        for day in closes(self._inner.with_dependencies(index), market, last):
            holdings.note(day.index, day.close.day, day.formula.members(day.close.position))
            if index in (None, day.index):
                rows.append((day.close.day, day.index, float(day.close.level)))
        doubts = suspicions(market, holdings, self._inner.rulebooks)
        _warn([doubt for doubt in doubts if doubt.date <= last])
        frame = pd.DataFrame(sorted(rows), columns=["date", "index", "level"])
        return frame.astype({"date": "datetime64[ns]", "level": float})

    def composition(
        self, index: str, date: Day, *, opening: bool = False, revision: int | None = None
    ) -> pd.DataFrame:
        """The members at a day's close; with `opening`, after the rebalance, actions and fee that follow.

        `attrs` has the level, figures such as the divisor, yield or exposure, and where the day comes from.
        """
        with self._record() as record:
            found = day_reports.composition(
                self._inner, index, _day(date), record, revision=revision, opening=opening
            )
        frame = frame_of(found.members, dates=["price_date"])
        frame.attrs = _attributes(found, "members", "figures") | plain(found.figures)
        return frame

    def selection(self, index: str, date: Day) -> pd.DataFrame:
        """The composition proposed for a rebalance day.

        `attrs` has the selection day, the members that are dropped, and why each candidate is out.
        """
        proposal = proposal_for(self._inner.with_dependencies(index), index, self._inner.market, _day(date))
        frame = frame_of(proposal.rows())
        frame.attrs = {
            "selection_day": proposal.selection_day,
            "rebalance_day": proposal.rebalance_day,
            "supplied": proposal.supplied,
            "notes": dict(proposal.composition.notes),
            "drops": list(proposal.drops),
            "removed": {name: str(removal) for name, removal in proposal.removed.items()},
        }
        return frame

    def explanation(self, index: str, date: Day, *, revision: int | None = None) -> pd.DataFrame:
        """The way from the previous close to a day's close: `points` adds up to the change.

        `attrs` has both levels, and where the day comes from.
        """
        with self._record() as record:
            found = day_reports.explanation(self._inner, index, _day(date), record, revision=revision)
        frame = frame_of(found.rows(), found.columns(), ["price_date"])
        frame.attrs = _attributes(found, "lines", "totals")
        return frame

    def report(
        self,
        index: str,
        *,
        against: "str | PathLike[str] | pd.Series | None" = None,
        series: str | None = None,
        to: Day | None = None,
    ) -> Factsheet:
        """The factsheet, which shows in a notebook and has its statistics as DataFrames.

        The benchmark is an id, a file of levels (in which `series` chooses), or a Series by date.
        """
        self._inner.with_dependencies(index)
        benchmark = benchmark_of(against, self._inner, series)
        with self._record() as record:
            tracks = TrackRecords(self._inner, record, datetime.date.max if to is None else _day(to))
            content = factsheet(tracks, index, benchmark, partial(disagreements, self._inner, record))
        _warn(content.warnings)
        return Factsheet(content)

    @contextmanager
    def _record(self) -> Iterator[Record | None]:
        if self._folder and (record := Record.existing(self._folder)):
            with closing(record):
                yield record
        else:
            yield None


def _warn(doubts: Sequence[object]) -> None:
    for doubt in doubts[:_WARNINGS]:
        log.warning("%s", doubt)
    if len(doubts) > _WARNINGS:
        log.warning("and %d more doubts about the data", len(doubts) - _WARNINGS)


def _day(day: Day) -> datetime.date:
    if isinstance(day, datetime.date) and day is not pd.NaT:
        return day.date() if isinstance(day, datetime.datetime) else day
    try:
        return datetime.date.fromisoformat(day)
    except (TypeError, ValueError):
        raise InputError(f"{day!r} is not a date", "Give a date, or text like 2024-01-31.") from None


def _attributes(report: day_reports.ReportHeader, *left_out: str) -> dict[str, object]:
    return plain({name: value for name, value in asdict(report).items() if name not in left_out})
