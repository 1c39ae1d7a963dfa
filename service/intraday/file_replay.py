"""Replay tick files, or a journal, through a workspace's indices."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.formulas.base import LastTrades, Opening
from tickdex.engine.live.day_roller import DayRoller
from tickdex.engine.live.dtypes import Rows, Screened
from tickdex.engine.live.midnight_plan import zone_or_utc
from tickdex.engine.live.replay import ReplayPlan, dates_of, in_time_order, openings
from tickdex.engine.live.session import IndexSession, SessionFactory
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import Zone, local_date, local_instant, member_zone
from tickdex.feeds.sources.file import FileFeed
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tick_files import read_ticks
from tickdex.publishers.level_csv import LevelLines
from tickdex.service.intraday.disruptions import disruptions_of
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.journal import Extent, extents
from tickdex.store.journal_format import is_journal
from tickdex.store.journal_reader import read_journal
from tickdex.store.record import Record

log = logging.getLogger(__name__)


class FileReplay:
    def __init__(
        self,
        workspace: WorkspaceData,
        index: str | None,
        write: Callable[[memoryview], object],
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self._workspace = workspace
        self._rulebooks = workspace.with_dependencies(index)
        self._index = index
        self._formats = workspace.settings.tables
        self._write = write
        self._progress = progress
        self._symbols = workspace.register_symbols(Symbols())
        self._sessions = SessionFactory(workspace.market, self._symbols)
        self._rejected: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._lines: LevelLines | None = None
        self._shown: Sequence[IndexSession] = ()

    def run(self, paths: Sequence[Path], instrument: str | None = None) -> None:
        """`instrument` is the id of the ticks in tables that have no such column."""
        if instrument:
            self._formats = self._formats.overridden(Format(constants={"id": instrument}))
        journals = [path for path in paths if is_journal(path)]
        if journals and len(journals) < len(paths):
            cause = "a journal cannot be replayed together with other tick files"
            raise InputError(cause, "Replay them apart.", Origin(str(journals[0])))
        self._journals(sorted(paths)) if journals else self._files(paths)
        for reason, count in self._rejected.items():
            log.warning("%d ticks rejected as %s; the first: %s", count, reason, self._examples[reason])
        if self._lines is None:
            log.warning(
                "no levels: no tick falls on a calculation day, after its start, of an index with hours"
            )

    def _files(self, paths: Sequence[Path]) -> None:
        ticks = in_time_order(self._read(paths), len(self._symbols), self._count)
        if not len(ticks):
            reasons = [
                f"{count} are {reason}, the first: {self._examples[reason]}"
                for reason, count in self._rejected.most_common()
            ]
            remedy = (
                "A tick needs `time`, `price` and a known `id`. For other fields, map them in a file feed."
            )
            raise InputError("; ".join(["no tick can be used", *reasons]), remedy, Origin(str(paths[0])))
        wanted = self._wanted(cache(lambda zone: dates_of(ticks.times, zone)))

        guarded = cache(lambda: self._guarded(ticks))
        traded = cache(lambda day, zone, until: guarded().last_prices(self._symbols, day, zone, until))
        (roller, end), done = self._roller(self._rolled(wanted, traded)), 0
        for screened in roller.screen(ticks):
            self._count(screened)
            self._progress(done := done + len(screened.ticks), len(ticks))
        roller.advance(end)

    def _guarded(self, ticks: Ticks) -> Screened:
        """The ticks after the prices table's end, put through the guards so that a spike makes no close."""
        prices, names = self._workspace.market.prices, self._symbols.names
        last_day = prices.last_day or date.min
        tick_filter = self._new_filter()
        closes = np.nan_to_num(prices.close[prices.latest_rows(prices.handles(names), last_day.toordinal())])
        tick_filter.expect(np.arange(len(names), dtype=np.int32), closes, np.zeros(len(names), np.int64))
        later = ticks.take(ticks.times >= local_instant(last_day, "UTC"))
        return tick_filter.screen(later, later.times, continued=True)

    def _new_filter(self) -> TickFilter:
        tick_filter = TickFilter(self._workspace.settings.guards.limits())
        tick_filter.make_room(len(self._symbols), self._symbols.pairs)
        return tick_filter

    def _journals(self, paths: Sequence[Path]) -> None:
        """Replays the days on which ticks arrived, each from its opening in the record."""
        files = [Extent(path) for path in paths]
        batches = read_journal(files, self._symbols, lambda damage: None)
        clocks = np.concatenate([np.empty(0, np.int64), *(np.unique(batch.clocks) for batch in batches)])
        if not len(clocks):
            return
        wanted = self._wanted(cache(lambda zone: dates_of(clocks, zone)))
        rolled, decisions = [], []
        if record := Record.existing(self._workspace.path):
            with closing(record):
                decisions = record.decisions()
                rolled = [
                    found
                    for name, days in wanted.items()
                    for day in days
                    if (found := record.opening(name, day))
                ]
        known = {(rulebook.id, opening.day) for rulebook, opening in rolled}
        missing = {name: [day for day in days if (name, day) not in known] for name, days in wanted.items()}
        rolled += self._rolled(missing, lambda *_: {})
        roller, end = self._roller(rolled, disruptions_of(decisions))
        # Ticks since the previous close count too, and those may lie in earlier files.
        since = min((opening.previous_day for _, opening in rolled), default=date.max)
        earlier = extents(paths[0].parent, since, local_date(int(clocks[0]), "UTC") - timedelta(1))
        for screened in read_journal([*earlier, *files], self._symbols):
            roller.tick_filter.make_room(len(self._symbols))
            roller.follow(screened)
            self._progress(int(clocks.searchsorted(screened.clocks[-1])), len(clocks))
        roller.advance(end)

    def _read(self, paths: Sequence[Path]) -> Iterator[Ticks]:
        workspace = self._workspace
        feeds = parse_feeds(workspace.settings.feeds) if workspace.settings.feeds else ()
        # A file that one of the workspace's feeds plays is read as that feed reads it.
        mappings = {
            file.resolve(): feed.mapping
            for feed in feeds
            if isinstance(feed, FileFeed) and feed.mapping
            for file in feed.files_in(workspace.path)
        }
        for path in paths:
            for batch in read_ticks(path, self._symbols, self._formats, mappings.get(path.resolve())):
                for reason, text in batch.unreadable:
                    self._rejected[reason] += 1
                    self._examples.setdefault(reason, text)
                yield batch

    def _count(self, screened: Screened) -> None:
        for reason, count, example in screened.disregarded(self._symbols):
            self._rejected[reason] += count
            self._examples.setdefault(reason, example)

    def _wanted(self, dates: Callable[[Zone], list[date]]) -> dict[str, list[date]]:
        rulebooks = self._rulebooks.items()
        return {
            name: dates(rules.hours.dates) for name, rules in rulebooks if rules.hours and rules.is_intraday
        }

    def _rolled(
        self, wanted: Mapping[str, list[date]], traded: Callable[[date, Zone, int], LastTrades]
    ) -> list[tuple[Rulebook, Opening[Any]]]:
        market = self._workspace.market

        @cache
        def last_trades(own_zone: Zone, day: date, early_end: int) -> LastTrades:
            found = {}
            for name in self._symbols.names:
                zone = member_zone(own_zone, self._sessions.zone(name))
                if price := traded(day, zone, market.last_trade_time(name, day, early_end)).get(name):
                    found[name] = price
            log.warning(
                "the prices table ends before %s: that day closes on last trades or carried prices", day
            )
            return found

        rulebooks: dict[str, Rulebook] = {}
        for name in (name for name, days in wanted.items() if days):
            rulebooks |= self._workspace.with_dependencies(name)
        return list(
            openings(
                rulebooks,
                market,
                wanted,
                lambda rules, day: last_trades(zone_or_utc(rules), day, rules.early_end(day, market)),
            )
        )

    def _roller(
        self, rolled: list[tuple[Rulebook, Opening[Any]]], disruptions: Sequence[Disruption] = ()
    ) -> tuple[DayRoller, int]:
        """Also gives the time at which the last session has ended."""
        order = {name: place for place, name in enumerate(self._rulebooks)}
        rolled.sort(key=lambda pair: (order[pair[0].id], pair[1].day))
        sessions = [
            self._sessions.of(rules, opening, self._rulebooks)
            for rules, opening in rolled
            if rules.is_intraday
        ]
        plan = ReplayPlan(sessions)
        return DayRoller(self._new_filter(), self._emit, plan, disruptions), plan.end

    def _emit(self, sessions: Sequence[IndexSession], levels: Rows) -> None:
        if not len(levels):
            return
        if self._lines is None or sessions is not self._shown:
            ids, self._shown = [session.rulebook.id for session in sessions], sessions
            self._lines = LevelLines(ids, [session.rulebook.rounding.level for session in sessions])
            self._only = ids.index(self._index) if self._index in ids else -1
        if self._index is not None:
            levels = levels[levels["index"] == self._only]
        if len(levels):
            self._write(self._lines.format(levels))
