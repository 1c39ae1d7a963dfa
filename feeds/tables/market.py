"""From the tables to a `Market`."""

import logging
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from tickdex.engine.errors import InputError, Origin, suggest
from tickdex.engine.fx import Fixings
from tickdex.engine.market import Market
from tickdex.feeds.tables.attributes import read_fundamentals
from tickdex.feeds.tables.compositions import read_compositions
from tickdex.feeds.tables.events import read_actions, read_calendars
from tickdex.feeds.tables.fault_log import FaultLog
from tickdex.feeds.tables.folder import TABLES, FileStamps, files_in, fingerprint, table_of
from tickdex.feeds.tables.formats import Formats
from tickdex.feeds.tables.instruments import Listings
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import SCHEMAS
from tickdex.feeds.tables.series import clean_series, read_fixings, read_prices, read_rates
from tickdex.feeds.tables.shaping import frame_table, read_tables
from tickdex.feeds.tables.table import Table

_log = logging.getLogger(__name__)

_TableSource = Callable[[str, Problems], Iterator[Table]]
_LISTINGS = {"instruments", "bonds"}


def read_market(
    folder: Path,
    formats: Formats | None = None,
    earlier: tuple[Market, FileStamps] | None = None,
    indices: Collection[str] = (),
) -> Market:
    """Read a workspace's data folder. One error carries every problem found; absent tables are empty.

    `indices` are the ids that a composition may hold beside instruments.
    `earlier` is a previous result and the fingerprint taken before it was read. Compositions and
    fundamentals, which are slow to read and seldom change, are reused from it if they are unchanged.
    """
    paths = list(files_in(folder))
    _warn_of_other_files(folder, paths)
    # What a lenient read left out has to be read again, to be refused.
    kept = _unchanged(folder, earlier) - _LISTINGS if earlier and not earlier[0].faults else set()
    market = market_of(partial(_changed_tables, folder, paths, formats or Formats(), kept), indices=indices)
    return replace(market, **{name: getattr(earlier[0], name) for name in kept}) if earlier else market


def read_sound_rows(
    folder: Path,
    formats: Formats,
    earlier: tuple[Market, FileStamps] | None = None,
    indices: Collection[str] = (),
) -> Market:
    """As `read_market`, but what cannot be read is left out, and described in the result's `faults`.

    Where a whole file of instruments, bonds or calendars cannot be read, that table is kept from `earlier`.
    """
    log = FaultLog()
    problems, before = Problems(log), earlier[0] if earlier else Market()
    paths, kept = _reachable_files(folder, problems), set[str]()
    _warn_of_other_files(folder, paths)
    if earlier:
        with suppress(OSError):
            kept = _unchanged(folder, earlier)
        # A file may become readable again, as when its permissions are mended, and keep its fingerprint.
        retried = {fault.table for fault in before.faults if fault.ids is None} | log.unreadable
        # A member that was unknown may have become an index.
        retried |= {fault.table for fault in before.faults} & {"compositions"}
        kept = set() if retried & _LISTINGS else kept - retried
    # A fault's rows are not in the market, yet their names must be known.
    if any(fault.table in _LISTINGS for fault in before.faults):
        kept -= _LISTINGS
    listings = _listings(partial(_changed_tables, folder, paths, formats, kept), problems)
    listed = listings.instruments() | listings.restore(before, log.unreadable | kept)
    tables = partial(_changed_tables, folder, paths, formats, kept)
    market = _market(tables, Names(listed, not log.faults(), listings.contested, indices), problems)
    faults = log.faults() + [fault for fault in before.faults if fault.table in kept]
    if earlier:
        kept |= log.unreadable & {"calendars"}
    market = replace(
        market,
        instruments={name: one for name, one in listed.items() if name not in listings.dropped},
        bonds={name: bond for name, bond in listings.bonds.items() if name not in listings.dropped},
        faults=tuple(sorted(faults, key=lambda fault: TABLES.index(fault.table))),
    )
    return replace(market, **{name: getattr(before, name) for name in kept})


def _reachable_files(folder: Path, problems: Problems) -> list[Path]:
    """A folder that cannot be listed is a fault of the tables that it may hold."""

    def failed(path: Path, error: OSError) -> None:
        cause, remedy = f"cannot be read ({error.strerror})", "Check the path and its permissions."
        for name in TABLES:
            if path == folder or name in (
                table_of(path, folder),
                path.relative_to(folder).parts[0].casefold(),
            ):
                problems.of(name).add(InputError(cause, remedy, Origin(str(path))))

    try:
        return list(files_in(folder, failed))
    except OSError as error:
        failed(folder, error)
        return []


def _warn_of_other_files(folder: Path, paths: Iterable[Path]) -> None:
    for path in paths:
        if not table_of(path, folder) and path.suffix.casefold() != ".md":
            message = "%s is not read: a table is NAME.csv, .xlsx or .parquet, or such files in NAME/. %s"
            _log.warning(message, path, suggest(path.relative_to(folder).parts[0].partition(".")[0], TABLES))


def _unchanged(folder: Path, earlier: tuple[Market, FileStamps]) -> set[str]:
    """The tables that can be reused."""
    changed = {table for table, *_ in set(fingerprint(folder)) ^ set(earlier[1])}
    return set() if changed & _LISTINGS else {*_LISTINGS, "compositions", "fundamentals"} - changed


def folder_tables(folder: Path, formats: Formats, name: str, problems: Problems) -> Iterator[Table]:
    """The files of one table, read lazily, one at a time."""
    return _changed_tables(folder, files_in(folder), formats, (), name, problems)


def _changed_tables(
    folder: Path, paths: Iterable[Path], formats: Formats, kept: Container[str], name: str, problems: Problems
) -> Iterator[Table]:
    schema = SCHEMAS[name]
    for path in () if name in kept else paths:
        if table_of(path, folder) == name:
            form, found = formats.of(path), []
            with problems.caught(str(path)):
                clean = clean_series(path, schema, form, problems) if schema.wide else None
                found = [clean] if clean else read_tables(path, schema, form, problems)
            yield from found


def market_from_frames(
    frames: Mapping[str, pl.DataFrame], formats: Formats | None = None, indices: Collection[str] = ()
) -> Market:
    """Like `read_market`, from data frames by table name. In an error, a frame's rows count from 1."""
    for name in frames:
        if name not in TABLES:
            raise InputError(f"unknown table {name!r}", suggest(name, TABLES))

    def tables(name: str, problems: Problems) -> Iterator[Table]:
        found = []
        if name in frames and frames[name].width:
            with problems.caught():
                form = (formats or Formats()).of(Path(name))
                found = [frame_table(name, frames[name], SCHEMAS[name], form, problems)]
        yield from found

    return market_of(tables, indices=indices)


def market_of(tables: _TableSource, partial_listing: bool = False, indices: Collection[str] = ()) -> Market:
    """With `partial_listing`, compositions may name instruments that are yet to be added."""
    problems = Problems()
    listings = _listings(tables, problems)
    names = Names(listings.instruments(), complete=not (problems or partial_listing), indices=indices)
    market = _market(tables, names, problems)
    problems.refuse()
    return replace(market, bonds=listings.bonds)


def _listings(tables: _TableSource, problems: Problems) -> Listings:
    listings = Listings(problems)
    for name, add in (("instruments", listings.add_instruments), ("bonds", listings.add_bonds)):
        for table in tables(name, problems.of(name)):
            with problems.of(name).caught(table.file):
                add(table)
    return listings


def _market(tables: _TableSource, names: Names, problems: Problems) -> Market:
    """All but the bonds' terms."""

    def files(name: str) -> Iterator[Table]:
        return tables(name, problems.of(name))

    prices = read_prices(files("prices"), names, problems.of("prices"))
    market = Market(
        instruments=names.instruments,
        prices=prices,
        fx=Fixings(read_fixings(files("fx"), problems.of("fx"))),
        compositions=read_compositions(files("compositions"), names, problems.of("compositions")),
        actions=read_actions(files("actions"), names, prices, problems.of("actions")),
        fundamentals=read_fundamentals(files("fundamentals"), names),
        calendars=read_calendars(files("calendars"), problems.of("calendars")),
        rates=read_rates(files("rates"), problems.of("rates")),
        forwards=read_fixings(files("forwards"), problems.of("forwards")),
    )
    names.warn_of_units(market.actions)
    return market
