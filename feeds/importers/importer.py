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
from tickdex.feeds.importers.recognition import check_headings, check_names, read_downloads
from tickdex.feeds.importers.symbols import pair_in
from tickdex.feeds.tables.formats import Format, Formats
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


def import_files(
    folder: Path, paths: Sequence[Path], formats: Formats, choices: Choices, form: Format | None = None
) -> Imported:
    """`form` has the options that are for these files alone."""
    problems, form = Problems(), form or Format()
    check_names(form)
    downloads: list[AnyDownload] = []
    for path in paths:
        with problems.caught():
            downloads += read_downloads(path, formats.overridden(form).of(path), choices, problems)
    problems.refuse()
    check_headings(form, downloads)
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
            self._check_dates(download)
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

    @property
    def _today(self) -> date:
        return self.choices.today or datetime.now(UTC).astimezone().date()

    def _check_dates(self, download: AnyDownload) -> None:
        if isinstance(download, Fund) or download.rows.is_empty():
            return
        days = download.rows["date"].unique().sort()
        if days[-1] > self._today + timedelta(1):  # it may be tomorrow at the exchange
            download.warnings.append(f"It has a row of {days[-1]}, which is in the future. Check its dates.")
        if isinstance(download, Rates) and download.is_daily and len(days) > 2 and (days.dt.day() == 1).all():
            download.is_daily = False
            download.warnings.append(
                "These are monthly rows, which may bear the month's first day and its average. "
                "Download daily rates before an index uses them."
            )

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
        name = self.lister.quoted(quotes)
        currency = self.lister.currencies[name]
        return HistoryImport(
            name, currency, quotes, self.merger, self.provenance, self.choices, self._today
        ).run()


def _order(download: AnyDownload) -> tuple[bool, timedelta]:
    """Raw closes, lists of splits and later closes go first, since they are evidence about the others."""
    if not isinstance(download, Quotes):
        return False, timedelta()
    is_doubtful = download.adjusted != "none" and bool(len(download.rows) or not download.splits)
    return is_doubtful, date.max - (download.rows["date"][-1] if len(download.rows) else date.min)


def _report(results: Sequence[tuple[AnyDownload, str]]) -> Iterator[str]:
    first = results[0][0]
    if len(results) <= _MOST_LISTED:
        # A download says it all again when an import is repeated without a file that was refused.
        said = [dict.fromkeys((*download.notes, *download.warnings)) for download, _ in results]
        common = [note for note in said[0] if len(said) > 1 and all(note in notes for notes in said)]
        for (download, what), own in zip(results, said, strict=True):
            yield f"{download.file}: {download.source}: {what}"
            yield from (f"  {note}" for note in own if note not in common)
        yield from (f"  For each of them: {note}" for note in common)
    else:
        yield f"{first.file}: {first.source}: {results[0][1]}, and {len(results) - 1:,} more like it"
        notes = dict.fromkeys(note for each, _ in results for note in (*each.notes, *each.warnings))
        yield from (f"  {note}" for note in notes)
