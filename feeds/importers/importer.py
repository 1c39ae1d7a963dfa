"""`tickdex import`: imports all the given files, or none of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path

import polars as pl
from filelock import FileLock

from tickdex.engine.errors import some
from tickdex.engine.market import Market
from tickdex.feeds.importers.contents import AnyDownload, Choices, Fund, Quotes, Rates, counted, span_of
from tickdex.feeds.importers.funds import FundImport, IndexStart
from tickdex.feeds.importers.histories import HistoryImport
from tickdex.feeds.importers.imported import ImportedFiles
from tickdex.feeds.importers.listing import Lister
from tickdex.feeds.importers.merging import Merger
from tickdex.feeds.importers.provenance import Provenance
from tickdex.feeds.importers.recognition import read_downloads
from tickdex.feeds.importers.symbols import pair_in
from tickdex.feeds.tables.formats import Formats
from tickdex.feeds.tables.market import folder_tables, market_of
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.table import Table

_MOST_LISTED = 20  # a file with more instruments than this gets one line for them all


@dataclass
class Imported:
    """`report` says what each file held, and repeats the `warnings`."""

    report: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)
    startable: dict[str, IndexStart] = field(default_factory=dict)


def import_files(folder: Path, paths: Sequence[Path], formats: Formats, choices: Choices) -> Imported:
    problems = Problems()
    downloads: list[AnyDownload] = []
    for path in paths:
        with problems.caught():
            downloads += read_downloads(path, formats.of(path), choices, problems)
    problems.refuse()
    return import_downloads(folder, downloads, formats, choices)


def import_downloads(
    folder: Path,
    downloads: Sequence[AnyDownload],
    formats: Formats,
    choices: Choices,
    pause: Callable[[], None] = lambda: None,
) -> Imported:
    """`pause` is called between instruments, to let other threads run."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".import.lock"):
        files, provenance = ImportedFiles(folder), Provenance(folder)
        market = market_of(partial(folder_tables, folder, formats), partial_listing=True)
        merger = Merger(market, partial(_own_market, folder, formats, files), files, choices.replace)
        imported = _Importer(Lister(market, merger, choices), merger, provenance, choices).add(
            downloads, pause
        )
        imported.written = files.write()
        provenance.write()
    return imported


def _own_market(folder: Path, formats: Formats, files: ImportedFiles) -> Market:
    def tables(name: str, problems: Problems) -> Iterator[Table]:
        found = folder_tables(folder, formats, name, problems)
        # Imported instruments stay, for their aliases.
        return (table for table in found if name == "instruments" or table.file != str(files.path(name)))

    return market_of(tables, partial_listing=True)


@dataclass
class _Importer:
    lister: Lister
    merger: Merger
    provenance: Provenance
    choices: Choices

    def add(self, downloads: Sequence[AnyDownload], pause: Callable[[], None]) -> Imported:
        """Add funds' members first, so that price files can match their ids, and funds' weights last."""
        problems, imported = Problems(), Imported()
        done: dict[str, list[tuple[AnyDownload, str]]] = {
            each.file: [] for each in sorted(downloads, key=lambda each: isinstance(each, Fund))
        }
        funds = [(fund, self.lister.members(fund)) for fund in downloads if isinstance(fund, Fund)]
        for download in sorted(downloads, key=_order):
            pause()
            with problems.caught():
                if isinstance(download, Quotes):
                    done[download.file].append((download, self._add_quotes(download)))
                elif isinstance(download, Rates):
                    done[download.file].append((download, self._add_rates(download)))
        for fund, names in funds:
            with problems.caught():
                adding = FundImport(
                    fund, names, self.lister.currencies, self.merger, self.provenance, self.choices
                )
                what, start = adding.run()
                done[fund.file].append((fund, what))
                if start:
                    imported.startable[fund.index] = min(start, imported.startable.get(fund.index, start))
        problems.refuse()
        imported.report = [line for results in done.values() for line in _report(results)]
        imported.warnings = [f"{each.file}: {warning}" for each in downloads for warning in each.warnings]
        return imported

    def _add_rates(self, rates: Rates) -> str:
        added, gone = 0, []
        for (key,), rows in rates.rows.partition_by("id", as_dict=True).items():
            name, days = str(key), set(rows["date"].to_list())
            first, last = min(days), max(days)
            withdrawn = {
                day for day in self.merger.imported_days(rates.table, name) - days if first < day < last
            }
            if withdrawn and self.choices.replace and rates.is_daily:
                self.merger.withdraw_closes(rates.table, name, withdrawn)
                gone += [f"{name} on {day}" for day in sorted(withdrawn)]
            added += len(self.merger.add_closes(rates.table, name, rows, rates.file))
        if gone:
            rates.notes.append(f"Removed {some(gone)}, which the file no longer has.")
        names = rates.rows["id"].unique().sort().to_list()
        of = counted(len(names), "pair") if rates.table == "fx" and len(names) > 1 else some(names)
        return f"{counted(len(rates.rows), 'rate')} of {of}, {span_of(rates.rows)} ({added:,} new)"

    def _add_quotes(self, quotes: Quotes) -> str:
        if len(quotes.rows) and (pair := pair_in(quotes.symbol.name)):
            rows = quotes.rows.select("date", pl.lit(pair).alias("id"), "close")
            return self._add_rates(
                Rates(quotes.file, quotes.source, rows, notes=quotes.notes, is_daily=quotes.is_daily)
            )
        name, today = self.lister.quoted(quotes), self.choices.today or datetime.now(UTC).astimezone().date()
        currency = self.lister.currencies[name]
        return HistoryImport(name, currency, quotes, self.merger, self.provenance, self.choices, today).run()


def _order(download: AnyDownload) -> tuple[bool, timedelta]:
    """Raw closes, lists of splits and later closes go first, since they are evidence about the others."""
    if not isinstance(download, Quotes):
        return False, timedelta()
    is_doubtful = download.adjusted != "none" and bool(len(download.rows) or not download.splits)
    return is_doubtful, date.max - (download.rows["date"][-1] if len(download.rows) else date.min)


def _report(results: Sequence[tuple[AnyDownload, str]]) -> Iterator[str]:
    first = results[0][0]
    if len(results) <= _MOST_LISTED:
        for download, what in results:
            yield f"{download.file}: {download.source}: {what}"
            yield from (f"  {note}" for note in (*download.notes, *download.warnings))
    else:
        yield f"{first.file}: {first.source}: {results[0][1]}, and {len(results) - 1:,} more like it"
        notes = dict.fromkeys(note for each, _ in results for note in (*each.notes, *each.warnings))
        yield from (f"  {note}" for note in notes)
