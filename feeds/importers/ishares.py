"""An iShares fund's holdings, in English or German, as a composition."""

from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.fx import major
from tickdex.feeds.importers.downloads import Choices, Fund, FundHolding, Symbol, counted, some
from tickdex.feeds.importers.symbols import name_in, on_venue
from tickdex.feeds.importers.venues import country_code, venue_named
from tickdex.feeds.tables.dates import readings
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.numbers import is_missing
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import TableSchema, key_of
from tickdex.feeds.tables.shaping import within_headings
from tickdex.feeds.tables.sheet import LINE, Sheet
from tickdex.feeds.tables.table import Table

HOLDINGS = TableSchema(
    "holdings",
    ("ticker", "asset_class", "market_value"),
    ("name", "sector", "isin", "price", "location", "exchange", "market_currency", "currency"),
    {
        "ticker": "issuer_ticker emittententicker",
        "asset_class": "anlageklasse",
        "market_value": "marktwert",
        "sector": "sektor",
        "location": "standort",
        "market_currency": "marktwahrung",
    },
)
_SHARES = ("equity", "aktien")
_AS_OF = ("fund_holdings_as_of", "fondsposition_per", "fondsbestande_am", "holdings_as_of", "as_of")


def read_fund(sheet: Sheet, form: Format, choices: Choices, problems: Problems) -> Fund:
    index = choices.index or name_in(sheet.origin.file)
    if not index:
        cause = "these are iShares holdings, but the file does not name the fund"
        raise InputError(cause, "Give the index's id with --index.", Origin(sheet.origin.file))
    fund = Fund(sheet.origin.file, "iShares holdings", index, choices.day or _as_of(sheet, form), [])
    if not choices.index:
        fund.notes.append(f"The file's name gives the index {index}; --index sets another.")
    if not choices.day and fund.day.weekday() > 4:
        fund.notes.append(f"{fund.day} falls on a weekend, so the composition is dated the Friday before.")
        fund.day -= timedelta(fund.day.weekday() - 4)
    others = []
    for origin, cells in _positions(sheet, form, problems):
        if (
            key_of(cells.get("asset_class", "")) not in _SHARES
            or "ticker" not in cells
            or cells["market_value"] <= 0
        ):
            others.append(cells.get("ticker") or cells.get("name", str(origin)))
        else:
            fund.holdings.append(_holding(cells, choices, origin))
    if not fund.holdings and not problems:
        raise InputError("the fund holds no shares", "Import the holdings of an equity fund.", sheet.origin)
    if others:
        lines = counted(len(others), "line")
        fund.notes.append(
            f"Left out {lines} of cash, derivatives or shares with no ticker or value: {some(others)}."
        )
    if any(holding.symbol.currency == "GBp" for holding in fund.holdings):
        fund.notes.append("London shares are listed in pence (GBp), as vendors quote them.")
    return fund


def _as_of(sheet: Sheet, form: Format) -> date:
    for row in sheet.above:
        if len(row) > 1 and key_of(row[0]) in _AS_OF:
            days = readings(row[1])
            possible = {
                days.get(order) for order in ([form.date_order] if form.date_order else ("dmy", "mdy"))
            }
            if len(possible := possible - {None}) == 1 and (day := possible.pop()):
                return day
    raise InputError("the holdings have no clear date", "Give it with --date.", Origin(sheet.origin.file))


def _positions(sheet: Sheet, form: Format, problems: Problems) -> list[tuple[Origin, dict[str, Any]]]:
    found = HOLDINGS.positions(sheet.headings, form.columns)
    frame = sheet.cells.select(LINE, **{name: str(at) for name, at in found.items()})
    # The legal notice below the table fills only its first cell.
    filled = frame["asset_class"].is_not_null() | frame["market_value"].is_not_null()
    within_headings(sheet.cells.filter(filled), sheet, problems)
    table = Table(sheet, frame.filter(filled), form, problems)
    columns: dict[str, Any] = {name: table.texts(name).tolist() for name in found}
    columns |= {name: table.decimals(name) for name in ("market_value", "price")}
    columns |= {name: table.currencies(name).tolist() for name in ("currency", "market_currency")}
    table.refuse(
        is_missing(table.column("market_value")).to_numpy(), "market_value", "{} is no number", "Fill it in."
    )
    return list(table.rows(columns))


def _holding(cells: dict[str, Any], choices: Choices, origin: Origin) -> FundHolding:
    venue = venue_named(cells.get("exchange", ""))
    currency = cells.get("market_currency") or (venue and venue.currency) or choices.currency
    if not currency:
        raise InputError(
            f"the currency of {cells['ticker']} is not given", "Give it with --currency.", origin
        )
    if venue and major(venue.currency)[0] == currency:
        currency = venue.currency
    # On an unknown exchange, a currency suffix distinguishes the ticker from the same one elsewhere.
    name = (
        on_venue(cells["ticker"], venue)
        if venue
        else cells["ticker"] + ("" if currency == "USD" else f".{currency}")
    )
    attributes: dict[str, str] = {key: cells[key] for key in ("name", "sector") if key in cells}
    attributes |= {"exchange": venue.mic} if venue else {}
    attributes |= {"country": country_code(cells["location"])} if "location" in cells else {}
    # Prices are in the fund's currency, converted at a rate that the file rounds or leaves out.
    price: Decimal | None = cells.get("price") if cells.get("currency") == currency else None
    return FundHolding(
        Symbol(name, currency, True, cells.get("isin")), cells["market_value"], price, attributes
    )
