"""What a factsheet says, apart from how it looks. Weights and returns are in percent."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from tickdex.engine.formulas.base import Cell
from tickdex.engine.kinds import Kind
from tickdex.engine.performance import CloseSeries, PeriodStatistics
from tickdex.engine.rulebook import Rulebook

UNKNOWN = "Not known"


class Benchmark(NamedTuple):
    id: str
    description: str
    closes: CloseSeries
    currency: str | None = None
    warnings: Sequence[str] = ()


class UnderlyingFacts(NamedTuple):
    """What an index follows, or an index among its members."""

    id: str
    name: str | None
    currency: str | None
    is_index: bool

    def __str__(self) -> str:
        return f"{self.name} ({self.id})" if self.name else self.id


class Turnover(NamedTuple):
    day: date  # after whose close
    percent: float
    added: int
    removed: int
    members: int


class MemberRow(NamedTuple):
    id: str
    name: str | None
    weight: float
    groups: Mapping[str, str]  # its sector, country and so on, where known
    bond_yield: float | None = None
    duration: float | None = None


class Makeup(NamedTuple):
    """The members of the index, or of the index that it follows."""

    owner: str
    members: Sequence[MemberRow]  # largest first
    breakdowns: Mapping[str, Mapping[str, float]]  # by title, each group's weight, in the order to show
    turnovers: Sequence[Turnover]


@dataclass(frozen=True)
class FactsheetContent:
    rulebook: Rulebook
    kind: Kind
    underlyings: Sequence[UnderlyingFacts]
    closes: CloseSeries
    live_days: Collection[date]
    recorded_until: date | None
    simulated: bool
    benchmark: Benchmark | None
    statistics: Sequence[PeriodStatistics]
    makeup: Makeup | None
    figures: Mapping[str, Cell]  # the formula's, at the last close
    daily: Mapping[str, Mapping[date, float]]  # the exposure, volatility and rate in force on each day
    warnings: Sequence[str]
