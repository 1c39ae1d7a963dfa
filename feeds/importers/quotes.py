"""Downloads of prices: Yahoo, Stooq, Nasdaq, ariva, investing.com, Alpha Vantage and Bloomberg."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import polars as pl
from msgspec import structs

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.importers.downloads import Choices, Quotes, Symbol, counted, rows_of
from tickdex.feeds.importers.symbols import BLOOMBERG, name_in, symbol_of
from tickdex.feeds.tables.codes import currency_of
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.non_data_rows import without_notes
from tickdex.feeds.tables.numbers import is_missing
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import TableSchema, key_of
from tickdex.feeds.tables.series import read_prices
from tickdex.feeds.tables.shaping import within_headings
from tickdex.feeds.tables.sheet import LINE, Sheet
from tickdex.feeds.tables.table import Table


class _Vendor(NamedTuple):
    """A vendor's format, recognised by its `headings`.

    `currency` applies to a ticker with no exchange, and `order` to ambiguous dates.
    """

    name: str
    headings: str
    adjusted: tuple[str, ...] = ("splits",)
    currency: str | None = None
    order: str | None = None


_BOTH = ("splits", "dividends")
_YFINANCE = _Vendor("Yahoo Finance", "close dividends stock_splits", _BOTH, "USD")
_YAHOO = _Vendor("Yahoo Finance", "close adj_close", currency="USD")
_VENDORS = (
    _Vendor("Alpha Vantage", "timestamp close adjusted_close", (), "USD"),
    _Vendor("Alpha Vantage", "timestamp open high low close volume", (), "USD"),
    _YAHOO,
    _YFINANCE,  # without an Adj Close, yfinance has adjusted the close itself
    _Vendor("Nasdaq", "date close_last", currency="USD", order="mdy"),
    _Vendor("ariva", "datum erster schlusskurs", currency="EUR"),
    _Vendor("investing.com", "date price open change", order="mdy"),
    _Vendor("investing.com", "datum zuletzt hoch tief"),
    _Vendor("Bloomberg", "px_last"),
    _Vendor("Stooq", "data otwarcie zamkniecie", _BOTH),
    _Vendor("Stooq", "ticker per date close openint", _BOTH),
)
_STOOQ = _Vendor("Stooq", "date open high low close volume", _BOTH)
_OTHER = _Vendor("a table of prices", "")

QUOTES = TableSchema(
    "prices",
    ("date", "close"),
    ("id", "open", "high", "low", "volume", "ask", "dividend", "split"),
    {
        "close": "zamkniecie",
        "open": "otwarcie eroffn",
        "high": "najwyzszy",
        "low": "najnizszy",
        "volume": "wolumen",
        "dividend": "dividends dividend_amount",
        "split": "stock_splits split_coefficient",
    },
)


def is_stacked(headings: Sequence[str], below: Sequence[str]) -> bool:
    """yfinance's download() writes a row of fields, a row of tickers, and then a row with only "Date"."""
    return {key_of(row[0]) for row in (headings, below) if row} == {"price", "ticker"}


def read_quotes(sheet: Sheet, form: Format, choices: Choices, problems: Problems) -> Iterator[Quotes]:
    below = [
        str(cell or "") for row in sheet.cells.select(pl.exclude("^_.*$")).head(1).rows() for cell in row
    ]
    if is_stacked(sheet.headings, below):
        fields, tickers = (sheet.headings, below) if key_of(below[0]) == "ticker" else (below, sheet.headings)
        vendor = _YAHOO if "Adj Close" in fields else _YFINANCE
        body = sheet.cells[1:].filter(pl.col("0").ne_missing("Date"))
        sheet, names = replace(sheet, headings=["Date", *fields[1:]], cells=body), list(tickers)
    else:
        vendor = _vendor(sheet.headings)
        names = _securities(sheet) if vendor.name == "Bloomberg" else [""] * len(sheet.headings)
    blocks = _blocks(sheet, names, vendor, form)
    cells = without_notes(sheet, blocks[0][1]["date"], None, 2) if len(blocks) == 1 else sheet.cells
    cells = within_headings(cells, sheet, problems)
    for name, columns in blocks:
        frame = cells.select(LINE, **{column: str(at) for column, at in columns.items()})
        frame = frame.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
        parts = frame.partition_by("id") if "id" in frame else [frame]
        for part in parts:
            own = str(part["id"][0] or "") if "id" in part else name
            if (len(parts) > 1 or len(blocks) > 1) and (choices.id or not own):
                cause = "the file holds several instruments"
                raise InputError(cause, "Leave --id out, and have the file name each.", sheet.origin)
            yield _quotes(sheet, part, own, vendor, form, choices, problems)


def _vendor(headings: Sequence[str]) -> _Vendor:
    keys = list(map(key_of, headings))
    if keys in (_STOOQ.headings.split(), _STOOQ.headings.split()[:-1]):
        return _STOOQ
    return next((vendor for vendor in _VENDORS if set(vendor.headings.split()) <= set(keys)), _OTHER)


def _securities(sheet: Sheet) -> list[str]:
    """In a Bloomberg sheet, a security's name is above the first of its columns."""
    names = [""]
    for at in range(len(sheet.headings)):
        above = (row[at] for row in sheet.above if at < len(row) and BLOOMBERG.fullmatch(row[at]))
        names.append(next(above, names[-1]))
    return names[1:]


def _blocks(
    sheet: Sheet, names: Sequence[str], vendor: _Vendor, form: Format
) -> list[tuple[str, dict[str, int]]]:
    """Each instrument's columns. Its dates are in the nearest column of dates to the left of its close."""
    # ariva's Volumen is money, not shares.
    headings = ["" if vendor.name == "ariva" and key_of(one) == "volumen" else one for one in sheet.headings]
    dated = [at for at, one in enumerate(headings) if "date" in QUOTES.positions([one], form.columns)]
    blocks = []
    for name in dict.fromkeys(names):
        own = [heading if names[at] == name else "" for at, heading in enumerate(headings)]
        columns = QUOTES.positions(own, form.columns)
        if "close" in columns:
            nearest = max((at for at in dated if at < columns["close"]), default=dated[0])
            blocks.append((name, columns if "date" in columns and not name else columns | {"date": nearest}))
    if not blocks:
        raise InputError("the file has no closes", "Download it again, with them.", sheet.origin)
    return blocks


def _quotes(
    sheet: Sheet,
    frame: pl.DataFrame,
    own: str,
    vendor: _Vendor,
    form: Format,
    choices: Choices,
    problems: Problems,
) -> Quotes:
    notes: list[str] = []
    symbol = _symbol(sheet, own, vendor, choices, notes)
    table = Table(sheet, frame.with_columns(id=pl.lit(symbol.name)), form, problems)
    if vendor.order and table.doubtful_date and "/" in table.doubtful_date:
        table = Table(sheet, table.frame, structs.replace(form, date_order=vendor.order), problems)
        notes.append(f"The dates could be read either way; {vendor.name} writes the month first.")
    dividends, splits = _events(table, "dividend", (0,)), _events(table, "split", (0, 1))
    gaps = is_missing(frame["close"])
    if len(lines := frame[LINE].filter(gaps)):
        notes.append(f"Left out {counted(len(lines), 'row')} with no close, from line {lines[0]}.")
        table = Table(
            sheet, table.frame.filter(~gaps), structs.replace(form, date_order=table.date_order), problems
        )
    rows = rows_of(read_prices([table], Names({}), problems))
    if rows.is_empty() and not problems:
        raise InputError(f"the file has no closes of {symbol.name}", "Download it again.", sheet.origin)
    if len(rows) > 2 and np.median(np.diff(rows["date"].cast(pl.Int64).to_numpy())) > 6:
        notes.append(
            "These are weekly or monthly rows, which may bear the period's first day and its last close. "
            "Download daily prices before an index uses them."
        )
    symbol = symbol if symbol.stated else _with_currency_sign(symbol, table)
    found = Quotes(sheet.origin.file, vendor.name, symbol, rows.drop("id"), vendor.adjusted, notes=notes)
    found.dividends, found.splits = dividends, splits
    return found


def _symbol(sheet: Sheet, own: str, vendor: _Vendor, choices: Choices, notes: list[str]) -> Symbol:
    name = choices.id or own or name_in(sheet.origin.file)
    if not name:
        cause = f"the file ({vendor.name}) does not say whose prices these are"
        raise InputError(cause, "Give the instrument with --id.", Origin(sheet.origin.file))
    symbol = symbol_of(name, vendor.currency)
    if not (choices.id or own):
        notes.append(f"The file's name gives the symbol {symbol.name}; --id sets another.")
    if choices.id:
        symbol = symbol._replace(name=choices.id, alias=None)
    return symbol._replace(currency=choices.currency, stated=True) if choices.currency else symbol


def _with_currency_sign(symbol: Symbol, table: Table) -> Symbol:
    signs = table.numbers("close")["unit"].drop_nulls().unique().to_list()
    if signs == ["$"] and symbol.currency == "USD":
        return symbol._replace(stated=True)
    currency = currency_of(signs[0]) if len(signs) == 1 else None
    return symbol._replace(currency=currency, stated=True) if currency else symbol


def _events(table: Table, column: str, nothing: Sequence[int]) -> dict[date, Decimal]:
    if column not in table:
        return {}
    pairs = zip(table.dates("date").tolist(), table.decimals(column), strict=True)
    return {
        day: value.normalize() for day, value in pairs if day and value is not None and value not in nothing
    }
