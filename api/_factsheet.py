"""A factsheet in Python: shown in a notebook, saved, or read as DataFrames."""

from decimal import Decimal
from html import escape
from os import PathLike
from pathlib import Path

import pandas as pd

from tickdex._frames import frame_of
from tickdex.common.atomic_write import replace_file
from tickdex.engine.errors import InputError
from tickdex.engine.performance import Performance, PeriodStatistics
from tickdex.publishers.factsheet.content import Benchmark, FactsheetContent, Turnover
from tickdex.publishers.factsheet.page import factsheet_html
from tickdex.service.reports.benchmarks import id_or_file, of_levels
from tickdex.service.workspace.loader import WorkspaceData

_FIGURES = ("return", "annualised_return", "volatility", "greatest_drawdown")


class Factsheet:
    """Made by `Workspace.report`. Its figures are in percent, as on the page, and not rounded."""

    def __init__(self, content: FactsheetContent) -> None:
        self._content = content

    def __repr__(self) -> str:
        return f"<Factsheet of {self._content.rulebook.id}, {self._content.closes.days[-1]}>"

    def _repr_html_(self) -> str:
        # In a frame, so that the page's styles and the notebook's stay apart.
        style = "width: 100%; max-width: 920px; height: 1000px; border: 0"
        return f'<iframe sandbox title="Factsheet" style="{style}" srcdoc="{escape(self.html)}"></iframe>'

    @property
    def html(self) -> str:
        """The page, as `tickdex report` writes it."""
        return factsheet_html(self._content)

    def save(self, path: str | PathLike[str]) -> None:
        replace_file(Path(path), self.html.encode())

    @property
    def statistics(self) -> pd.DataFrame:
        """Return and risk, with a row for each period and calendar year. What is not known is NaN."""
        rows = [_row(each, bool(self._content.benchmark)) for each in self._content.statistics]
        frame = frame_of(rows, dates=["start", "end"]).set_index("period")
        return frame.astype(dict.fromkeys(frame.columns[2:], float))

    @property
    def levels(self) -> pd.DataFrame:
        """Each close: `date`, `level`, `drawdown`, `live`, and any `exposure`, `volatility` and `rate`."""
        closes, live, daily = self._content.closes, self._content.live_days, self._content.daily
        rows = [
            {"date": day, "level": level, "drawdown": drawdown, "live": day in live}
            | {name: values.get(day) for name, values in daily.items()}
            for day, level, drawdown in zip(closes.days, closes.levels, closes.drawdowns(), strict=True)
        ]
        return frame_of(rows, dates=["date"])

    @property
    def weights(self) -> pd.DataFrame:
        """At the last close: `by` (sector, country and so on), `group` and `weight`."""
        breakdowns = self._content.makeup.breakdowns if self._content.makeup else {}
        rows = [(by.lower(), *each) for by, groups in breakdowns.items() for each in groups.items()]
        return pd.DataFrame(rows, columns=["by", "group", "weight"])

    @property
    def turnover(self) -> pd.DataFrame:
        """Each rebalance: `date`, `turnover`, and the counts `added`, `removed` and `members`."""
        rows = self._content.makeup.turnovers if self._content.makeup else []
        frame = pd.DataFrame(list(map(tuple, rows)), columns=["date", "turnover", *Turnover._fields[2:]])
        return frame.astype({"date": "datetime64[ns]"})

    @property
    def warnings(self) -> list[str]:
        return list(self._content.warnings)


def benchmark_of(
    against: "str | PathLike[str] | pd.Series | None", workspace: WorkspaceData, series: str | None
) -> str | Benchmark | None:
    if isinstance(against, str | PathLike):
        return id_or_file(against if isinstance(against, str) else Path(against), workspace, series)
    if series:
        raise InputError("`series` chooses from a benchmark's file", "Give that file as `against`.")
    if against is None:
        return None
    if not isinstance(against, pd.Series):
        raise TypeError(f"against must be an id, a path or a pandas Series, not {type(against).__name__}")
    known = against.dropna()
    if known.index.inferred_type not in ("datetime64", "datetime", "date") or known.dtype.kind not in "fiu":
        raise InputError(
            "the benchmark is not numbers by date", "Give a Series of levels with a DatetimeIndex."
        )
    days = pd.DatetimeIndex(known.index)
    levels = dict(zip(days.date, (Decimal(str(level)) for level in known.tolist()), strict=True))
    if len(levels) < len(known) or days.hasnans:
        raise InputError("the benchmark has a date twice, or a level without one", "Give one close a day.")
    return of_levels("Benchmark" if against.name is None else str(against.name), levels)


def _row(row: PeriodStatistics, compared: bool) -> dict[str, object]:
    cells = {"period": row.period.name, "start": row.period.start, "end": row.period.end} | _figures(row.own)
    if compared:
        cells |= {f"benchmark_{name}": value for name, value in _figures(row.benchmark).items()}
        cells |= {"tracking_error": row.tracking_error, "correlation": row.correlation}
    return cells


def _figures(each: Performance | None) -> dict[str, object]:
    if each is None:
        return dict.fromkeys(_FIGURES)
    return dict(
        zip(_FIGURES, (each.total, each.annualised, each.volatility, each.drawdown.depth), strict=True)
    )
