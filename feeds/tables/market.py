"""From the tables to a `Market`."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.fx import Fixings
from tickdex.engine.market import Market
from tickdex.engine.table_faults import TableFault
from tickdex.feeds.tables.attributes import read_fundamentals
from tickdex.feeds.tables.events import read_actions, read_calendars, read_compositions
from tickdex.feeds.tables.folder import TABLES, FileStamps, files_in, fingerprint, table_of
from tickdex.feeds.tables.formats import Formats
from tickdex.feeds.tables.instruments import Listings
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import SCHEMAS
from tickdex.feeds.tables.series import clean_series, read_fixings, read_prices
from tickdex.feeds.tables.shaping import frame_table, read_tables
from tickdex.feeds.tables.table import Table

_log = logging.getLogger(__name__)


def read_market(
    folder: Path, formats: Formats | None = None, earlier: tuple[Market, FileStamps] | None = None
) -> Market:
    """Read a workspace's data folder. One error carries every problem found; absent tables are empty.

    `earlier` is a previous result and the fingerprint taken before it was read. Compositions and
    fundamentals, which are slow to read and seldom change, are reused from it if they are unchanged.
    """
    for path in files_in(folder):
        if not table_of(path, folder) and path.suffix.casefold() != ".md":
            message = "%s is not read: a table is NAME.csv, .xlsx or .parquet, or such files in NAME/. %s"
            _log.warning(message, path, suggest(path.relative_to(folder).parts[0].partition(".")[0], TABLES))
    tables = partial(folder_tables, folder, formats or Formats())
    if earlier is None:
        return market_of(tables)
    changed = {table for table, *_ in set(fingerprint(folder)) ^ set(earlier[1])}
    kept = set() if changed & {"instruments", "bonds"} else {"compositions", "fundamentals"} - changed
    market = market_of(lambda name, problems: iter(()) if name in kept else tables(name, problems))
    return replace(market, **{name: getattr(earlier[0], name) for name in kept})


def read_sound_rows(
    folder: Path, formats: Formats, earlier: tuple[Market, FileStamps] | None = None
) -> Market:
    """As `read_market`, but what cannot be read is left out, and described in the result's `faults`."""
    try:
        return read_market(folder, formats, earlier)
    except InputError as error:
        return replace(earlier[0] if earlier else Market(), faults=[TableFault("instruments", error)])


def folder_tables(folder: Path, formats: Formats, name: str, problems: Problems) -> Iterator[Table]:
    """The files of one table, read lazily, one at a time."""
    schema = SCHEMAS[name]
    for path in files_in(folder):
        if table_of(path, folder) == name:
            form, found = formats.of(path), []
            with problems.caught():
                clean = clean_series(path, schema, form, problems) if schema.wide else None
                found = [clean] if clean else read_tables(path, schema, form, problems)
            yield from found


def market_from_frames(frames: Mapping[str, pl.DataFrame], formats: Formats | None = None) -> Market:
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

    return market_of(tables)


def market_of(tables: Callable[[str, Problems], Iterator[Table]], partial_listing: bool = False) -> Market:
    """With `partial_listing`, compositions may name instruments that are yet to be added."""
    problems = Problems()
    listings = Listings(problems)
    for name, add in (("instruments", listings.add_instruments), ("bonds", listings.add_bonds)):
        for table in tables(name, problems):
            with problems.caught():
                add(table)
    names = Names(listings.instruments(), complete=not (problems or partial_listing))
    prices = read_prices(tables("prices", problems), names, problems)
    market = Market(
        instruments=names.instruments,
        prices=prices,
        fx=Fixings(read_fixings(tables("fx", problems), problems)),
        compositions=read_compositions(tables("compositions", problems), names, problems),
        actions=read_actions(tables("actions", problems), names, prices, problems),
        fundamentals=read_fundamentals(tables("fundamentals", problems), names),
        bonds=listings.bonds,
        calendars=read_calendars(tables("calendars", problems), problems),
    )
    problems.refuse()
    return market
