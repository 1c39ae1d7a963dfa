"""What a factsheet compares an index with: another index, an instrument, or levels from elsewhere."""

from collections.abc import Iterator, Mapping
from datetime import date
from decimal import Decimal
from pathlib import Path

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.kinds import kind_of
from tickdex.engine.numbers import decimal_of
from tickdex.engine.performance import CloseSeries, shared_days
from tickdex.feeds.published_levels import read_levels
from tickdex.publishers.factsheet.content import Benchmark
from tickdex.publishers.factsheet.markup import day_text
from tickdex.publishers.factsheet.rule_text import kind_text
from tickdex.service.reports.track_record import TrackRecord, TrackRecords
from tickdex.service.workspace.loader import WorkspaceData

_FILE_ENDINGS = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".json", ".parquet")  # an id may have a dot too


def id_or_file(against: str | Path, workspace: WorkspaceData, series: str | None = None) -> str | Benchmark:
    """Text that is an id of the workspace stays an id. Anything else is read as a file."""
    ids = {*workspace.rulebooks, *workspace.market.prices.ids}
    if against in ids:
        if series:
            raise InputError(f"{against} is an id, and so has no series {series!r}", "Leave the series out.")
        return str(against)
    if not (path := Path(against)).is_file():
        cause = f"the benchmark {str(against)!r} is no index, no instrument with prices, and no file"
        is_path = path.suffix.lower() in _FILE_ENDINGS or len(path.parts) > 1
        raise InputError(cause, f"There is no {path.absolute()}." if is_path else suggest(str(against), ids))
    return of_levels(
        series or path.stem, read_levels(path, workspace.settings.tables.of(path), path.stem, series)
    )


def of_levels(name: str, levels: Mapping[date, Decimal]) -> Benchmark:
    for day, level in levels.items():
        if not (level.is_finite() and level > 0):
            raise InputError(f"the benchmark {name} is {level} on {day}", "Give levels above 0, not returns.")
    return Benchmark(name, name, CloseSeries(levels))


def compared(against: str | Benchmark, track: TrackRecord, tracks: TrackRecords) -> Benchmark:
    """The benchmark up to the index's last close, with whatever makes the comparison doubtful."""
    own, rulebook = CloseSeries(track.levels), track.last.formula.rulebook
    first, last = own.days[0], own.days[-1]
    if against == rulebook.id:
        raise InputError(f"{against} cannot be its own benchmark", "Name another, or none.")
    benchmark = _of_id(against, tracks, first, last) if isinstance(against, str) else against
    days = benchmark.closes.days
    if not shared_days(own, benchmark.closes):
        span = f"closes from {days[0]} to {days[-1]}" if days else "no close"
        cause = f"no day in common: {benchmark.id} has {span}, and {rulebook.id} from {first} to {last}"
        raise InputError(cause, "Give a benchmark that covers those days.")
    benchmark = benchmark._replace(closes=benchmark.closes.between(date.min, last))
    return benchmark._replace(warnings=list(_doubts(benchmark, rulebook.currency, last)))


def _of_id(name: str, tracks: TrackRecords, first: date, last: date) -> Benchmark:
    workspace, market = tracks.workspace, tracks.workspace.market
    if rulebook := workspace.rulebooks.get(name):
        kind = kind_text(rulebook, kind_of(rulebook, workspace.dependencies))
        description = _described(name, rulebook.name, kind.lower())
        return Benchmark(name, description, CloseSeries(tracks.of(name).levels), rulebook.currency)
    if name not in market.prices:
        raise InputError(f"there is no index or instrument {name!r}", suggest(name, workspace.rulebooks))
    for action in market.actions.of(name):
        if first < action.date <= last and action.type != "dividend":
            cause = f"the closes of {name} are no benchmark, since they do not allow for its {action.type}"
            raise InputError(cause, "Compare with an index that holds only it.", action.origin)
    tracks.holdings.hold([name], first, last)
    rows, instrument = market.prices.rows(name), market.instruments.get(name)
    days, closes = market.prices.days[rows].tolist(), market.prices.close[rows].tolist()
    levels = {date.fromordinal(day): decimal_of(close) for day, close in zip(days, closes, strict=True)}
    description = _described(name, instrument.name if instrument else None, "closing prices")
    return Benchmark(name, description, CloseSeries(levels), instrument.currency if instrument else None)


def _described(name: str, title: str | None, kind: str) -> str:
    """It starts with the id, by which the tables call it."""
    return f"{name}: {title} ({kind})" if title else f"{name} ({kind})"


def _doubts(benchmark: Benchmark, currency: str, last: date) -> Iterator[str]:
    if benchmark.currency not in (None, currency):
        yield f"The benchmark {benchmark.id} is in {benchmark.currency}, not converted into {currency}."
    if (ends := benchmark.closes.days[-1]) < last:
        yield f"The benchmark {benchmark.id} has no close after {day_text(ends)}."
