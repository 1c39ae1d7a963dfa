"""An index's whole life: its recorded closes, and then those that only the tables give."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

from tickdex.engine.data_checks import Holdings
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Formula
from tickdex.engine.formulas.registry import incompatible_changes
from tickdex.engine.history import Backtest
from tickdex.engine.performance import turnover
from tickdex.engine.times import DAY
from tickdex.publishers.factsheet.content import Turnover
from tickdex.service.pacing import paced
from tickdex.service.reports.day_lookup import IndexDay, reader_formula
from tickdex.service.reports.engine_warnings import EngineWarnings
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.models import OfficialClose
from tickdex.store.record import Record

_PROMPTLY = 4 * DAY  # a close that waits for its prices over a long weekend is still live
_TO_PERCENT = {"exposure": 100, "volatility": 100, "rate": 1}


@dataclass
class TrackRecord:
    """Of one index. Only its last day's position is kept."""

    last: IndexDay
    levels: dict[date, Decimal] = field(default_factory=dict)
    recorded: list[OfficialClose] = field(default_factory=list)
    turnovers: list[Turnover] = field(default_factory=list)
    daily: dict[str, dict[date, float]] = field(default_factory=dict)  # figures by name, in percent

    def add(self, day: IndexDay) -> None:
        formula, opening, before = day.formula, day.opening, self.last
        if opening and formula.has_composition and any(step.kind == "rebalance" for step in opening.steps):
            old, new = (
                dict(zip(*formula.member_weights(position)[:2], strict=True))
                for position in (before.close.position, opening.position)
            )
            counts = len(new.keys() - old.keys()), len(old.keys() - new.keys()), len(new)
            self.turnovers.append(Turnover(opening.previous_day, turnover(old, new), *counts))
        if opening and formula.rulebook.exposure:
            for name, value in formula.figures(day.close.position, day.close.day).items():
                percent = float(Decimal(str(value)) * _TO_PERCENT[name])
                self.daily.setdefault(name, {})[day.close.day] = percent
        self.levels[day.close.day], self.last = day.close.level, day
        self.recorded += [day.official] if day.official else []


class TrackRecords:
    """Reads indices up to `until`, each once. With `recorded_only`, nothing is calculated."""

    def __init__(
        self, workspace: WorkspaceData, record: Record | None, until: date, recorded_only: bool = False
    ) -> None:
        self.workspace, self.until = workspace, until
        self.holdings = Holdings()  # of all that have been read
        self.problems: dict[str, str] = {}  # why an index does not go on after its recorded closes
        self.engine_warnings = EngineWarnings()
        self._record, self._recorded_only = record, recorded_only
        self._found: dict[str, TrackRecord] = {}

    def of(self, index: str) -> TrackRecord:
        rulebooks = self.workspace.with_dependencies(index)
        backtest = Backtest(rulebooks, self.workspace.market, self._level)
        for name in [name for name in rulebooks if name not in self._found]:
            with self.engine_warnings.kept(name):
                for day in paced(self._days(name, backtest)):
                    self._found.setdefault(name, TrackRecord(day)).add(day)
                    self.holdings.note(name, day.close.day, day.formula.members(day.close.position))
        if index not in self._found:
            start = rulebooks[index].start_date
            if start > self.until:
                raise InputError(f"{index} has no close by {self.until}", f"It starts on {start}.")
            remedy = "Wait for its first close." if self._recorded_only else "Add closes to the prices."
            raise InputError(f"{index} has no close yet: it starts on {start}", remedy)
        return self._found[index]

    def up_to(self, day: date) -> "TrackRecords":
        return TrackRecords(self.workspace, self._record, day, self._recorded_only)

    def live_days(self, index: str) -> set[date]:
        """A new service also records the days before it began, and those are back-tested."""
        revisions = defaultdict(list)
        for official in self._record.revisions(index) if self._record else ():
            revisions[official.day].append(official)
        began = min((each[0].recorded for each in revisions.values()), default=0)
        return {
            day
            for day, (first, *_) in revisions.items()
            if day in self._found[index].levels
            and (first.open is not None or began <= first.time >= first.recorded - _PROMPTLY)
        }

    def _level(self, index: str, day: date) -> Decimal | None:
        return self._found[index].levels.get(day) if index in self._found else None

    def _days(self, index: str, backtest: Backtest) -> Iterator[IndexDay]:
        last = None
        for last in self._recorded(index):
            yield last
        if self._recorded_only:
            return
        try:
            if last:
                if changed := incompatible_changes(last.formula.rulebook, self.workspace.rulebooks[index]):
                    raise InputError(f"its {', '.join(changed)} has changed since", "Restate it.")
                backtest.resume(index, last.close)
            for day in backtest.days(index, min(self.until, self.workspace.market.last_day or date.min)):
                yield IndexDay(day.formula, day.opening, day.close)
        except InputError as error:
            if last is None:
                raise
            self.problems[index] = error.cause

    def _recorded(self, index: str) -> Iterator[IndexDay]:
        formulas: dict[str, Formula[Any]] = {}  # by the version of the rules
        for official in self._record.closes(index, last=self.until) if self._record else ():
            if self._record and (entry := self._record.entry(index, official.day, official.revision)):
                if official.rulebook not in formulas:
                    formulas[official.rulebook] = reader_formula(entry.rulebook, self.workspace)
                yield IndexDay(formulas[official.rulebook], *entry.unpack(), official)
