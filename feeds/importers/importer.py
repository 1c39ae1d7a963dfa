"""`tickdex import`: imports all the given files, or none of them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path

import polars as pl
from filelock import FileLock

from tickdex.engine.actions import Action
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.fx import major
from tickdex.engine.market import Market
from tickdex.engine.numbers import exactly, rounded
from tickdex.feeds.importers.adjustment import as_traded
from tickdex.feeds.importers.downloads import AnyDownload, Choices, Fund, Quotes, Rates, Symbol, counted, some
from tickdex.feeds.importers.imported import ImportedFiles
from tickdex.feeds.importers.merging import Merger
from tickdex.feeds.importers.recognition import read_downloads
from tickdex.feeds.importers.symbols import SymbolResolver, pair_in
from tickdex.feeds.tables.formats import Formats
from tickdex.feeds.tables.market import folder_tables, market_of
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.table import Table

_WEIGHT_PLACES = 12
_MAX_CLOSE_AGE = timedelta(days=10)


@dataclass
class Imported:
    """`report` says what each file held. `startable` has the indices whose members all have a close,
    each with its date and the currency of most of its weight."""

    report: list[str] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)
    startable: dict[str, tuple[date, str]] = field(default_factory=dict)


def import_files(folder: Path, paths: Sequence[Path], formats: Formats, choices: Choices) -> Imported:
    problems = Problems()
    downloads: list[AnyDownload] = []
    for path in paths:
        with problems.caught():
            downloads += read_downloads(path, formats.of(path), choices, problems)
    problems.refuse()
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".import.lock"):
        files = ImportedFiles(folder)
        market = market_of(partial(folder_tables, folder, formats), partial_listing=True)
        merger = Merger(market, partial(_own_market, folder, formats, files), files, choices.replace)
        imported = _Importer(market, merger, choices).add(downloads)
        imported.written = files.write()
    return imported


def _own_market(folder: Path, formats: Formats, files: ImportedFiles) -> Market:
    def tables(name: str, problems: Problems) -> Iterator[Table]:
        found = folder_tables(folder, formats, name, problems)
        # Imported instruments stay, for their aliases.
        return (table for table in found if name == "instruments" or table.file != str(files.path(name)))

    return market_of(tables, partial_listing=True)


class _Importer:
    def __init__(self, market: Market, merger: Merger, choices: Choices) -> None:
        self._merger = merger
        self._resolver = SymbolResolver(market.instruments, market.prices.ids)
        self._choices = choices
        self._imported = Imported()

    def add(self, downloads: Sequence[AnyDownload]) -> Imported:
        """Add funds' members first, so that price files can match their ids, and funds' weights last."""
        problems = Problems()
        funds = [(fund, self._list_members(fund)) for fund in downloads if isinstance(fund, Fund)]
        # Unadjusted downloads go first: the splits that they add are needed to handle the adjusted ones.
        for download in sorted(downloads, key=lambda one: isinstance(one, Quotes) and bool(one.adjusted)):
            with problems.caught():
                if isinstance(download, Quotes):
                    self._add_quotes(download)
                elif isinstance(download, Rates):
                    self._add_rates(download)
        for fund, names in funds:
            with problems.caught():
                self._add_fund(fund, names)
        problems.refuse()
        return self._imported

    def _report(self, download: AnyDownload, what: str) -> None:
        lines = [f"{download.file}: {download.source}: {what}", *(f"  {note}" for note in download.notes)]
        self._imported.report += lines

    def _add_rates(self, rates: Rates) -> None:
        added = self._merger.add_closes("fx", rates.rows, rates.file)
        pairs = rates.rows["id"].unique().to_list()
        of = pairs[0] if len(pairs) == 1 else counted(len(pairs), "pair")
        self._report(
            rates, f"{counted(len(rates.rows), 'rate')} of {of}, {_span(rates.rows)} ({added:,} new)"
        )

    def _add_quotes(self, quotes: Quotes) -> None:
        if pair := pair_in(quotes.symbol.name):
            rows = quotes.rows.select("date", pl.lit(pair).alias("id"), "close")
            self._add_rates(Rates(quotes.file, quotes.source, rows, notes=quotes.notes))
            return
        (name,) = self._resolver.resolve([quotes.symbol], loosely=not self._choices.id)
        currency = self._list_quoted(name, quotes)
        quotes = as_traded(quotes, self._merger.actions[name])
        added = self._merger.add_closes("prices", quotes.rows.with_columns(id=pl.lit(name)), quotes.file)
        what = f"{counted(len(quotes.rows), 'close')} of {name}{f' in {currency}' if currency else ''}"
        what += f", {_span(quotes.rows)} ({added:,} new)"
        origin = Origin(quotes.file)
        dividends = [
            Action(day, name, "dividend", cash, origin=origin) for day, cash in quotes.dividends.items()
        ]
        splits = [
            Action(day, name, "split", None, None, *_terms(ratio), origin=origin)
            for day, ratio in quotes.splits.items()
        ]
        for noun, actions in (("dividend", dividends), ("split", splits)):
            if actions:
                added = sum(self._merger.add_action(action, quotes.file) for action in actions)
                what += f", {counted(len(actions), noun)} ({added} new)"
        self._report(quotes, what)

    def _list_quoted(self, name: str, quotes: Quotes) -> str | None:
        symbol, listed = quotes.symbol, self._resolver.currencies.get(name)
        if name != symbol.name:
            quotes.notes.append(f"{symbol.name} is taken to be {name}; --id sets another.")
        if listed and symbol.stated and major(listed) != major(symbol.currency or listed):
            cause = f"these closes are in {symbol.currency}, but {name} is listed in {listed}"
            remedy = f"Correct the instrument, give another --id, or confirm with --currency {listed}."
            raise InputError(cause, remedy, Origin(quotes.file))
        if not listed and not symbol.currency:
            quotes.notes.append("No currency is given, so it has no row in instruments; --currency adds one.")
        elif not listed and not symbol.stated:
            quotes.notes.append(
                f"No currency is given: {symbol.currency} is usual there; --currency sets another."
            )
        self._list(name, symbol, {})
        return listed or symbol.currency

    def _list(self, name: str, symbol: Symbol, attributes: dict[str, str]) -> None:
        listed = self._resolver.currencies.get(name)
        aliases = (
            []
            if listed
            else [
                one
                for one in (symbol.name, symbol.alias)
                if one and one != name and one not in self._resolver
            ]
        )
        if currency := listed or symbol.currency:
            # A trailing "|" stops an alias that contains spaces from being split at them.
            named = {"aliases": "|".join(aliases) + "|" * (" " in aliases[0])} if aliases else {}
            self._merger.add_instrument(name, {"currency": currency} | attributes | named)
        self._resolver.add(name, currency, *aliases)

    def _list_members(self, fund: Fund) -> list[str]:
        names = self._resolver.resolve(holding.symbol for holding in fund.holdings)
        for name, (symbol, _, _, attributes) in zip(names, fund.holdings, strict=True):
            listed = self._resolver.currencies.get(name)
            if listed and major(listed)[0] != major(symbol.currency or listed)[0]:
                cause = f"the fund holds {name} in {symbol.currency}, but the tables list it in {listed}"
                raise InputError(
                    cause, "Correct its currency, or give the other company another id.", Origin(fund.file)
                )
            self._list(name, symbol, attributes)
        if matched := [
            f"{h.symbol.name} as {name}"
            for name, h in zip(names, fund.holdings, strict=True)
            if name != h.symbol.name
        ]:
            fund.notes.append(f"The tables know {some(matched)}.")
        return names

    @exactly
    def _add_fund(self, fund: Fund, names: Sequence[str]) -> None:
        if self._choices.with_prices:
            self._add_fund_prices(fund, names)
        values: dict[str, Decimal] = defaultdict(Decimal)
        for name, holding in zip(names, fund.holdings, strict=True):
            values[name] += holding.value
        unpriced = [
            name
            for name in values
            if (self._merger.latest_close(name, fund.day) or date.min) < fund.day - _MAX_CLOSE_AGE
        ]
        lacking = f"{counted(len(unpriced), 'member')} with no recent close on {fund.day}: {some(unpriced)}"
        if unpriced and not self._choices.priced_only:
            fund.notes.append(
                f"It has {lacking}. Import their prices, or see --with-prices and --priced-only."
            )
        elif len(unpriced) == len(values):
            raise InputError(
                f"it has only {lacking}", "Import their prices too, or give --date.", Origin(fund.file)
            )
        elif unpriced:
            fund.notes.append(f"Left out {lacking}.")
            values = {name: value for name, value in values.items() if name not in unpriced}
        total = sum(values.values())
        weights = {name: rounded(value / total, _WEIGHT_PLACES) for name, value in values.items()}
        is_new = self._merger.add_composition(fund.index, fund.day, weights, fund.file)
        what = f"{counted(len(weights), 'member')} of {fund.index} on {fund.day}, weighted by market value"
        self._report(fund, f"{what} ({'new' if is_new else 'known'})")
        if self._choices.priced_only or not unpriced:
            shares: dict[str, Decimal] = defaultdict(Decimal)
            for name, weight in weights.items():
                shares[major(self._resolver.currencies[name] or "")[0]] += weight
            start = fund.day, max(shares, key=shares.__getitem__)
            self._imported.startable[fund.index] = min(start, self._imported.startable.get(fund.index, start))

    def _add_fund_prices(self, fund: Fund, names: Sequence[str]) -> None:
        closes = {
            name: float(holding.price)
            for name, holding in zip(names, fund.holdings, strict=True)
            if holding.price and holding.price > 0 and self._merger.latest_close(name, fund.day) != fund.day
            if self._resolver.currencies[name] == holding.symbol.currency
        }
        rows = pl.DataFrame({"id": list(closes), "close": list(closes.values())}).with_columns(date=fund.day)
        added = self._merger.add_closes("prices", rows, fund.file) if closes else 0
        fund.notes.append(f"Took {counted(added, 'close')} from the holdings' own prices.")


def _span(rows: pl.DataFrame) -> str:
    return f"{rows['date'].min()!s} to {rows['date'].max()!s}"


def _terms(ratio: Decimal) -> tuple[Decimal, Decimal]:
    """A vendor's 0.3333 is 1 for 3; its 1.142 stays as it is."""
    simple = Fraction(ratio).limit_denominator(50)
    if min(simple.numerator, simple.denominator) <= 10 and abs(simple - Fraction(ratio)) <= Fraction(
        1, 20_000
    ):
        return Decimal(simple.numerator), Decimal(simple.denominator)
    return ratio, Decimal(1)
