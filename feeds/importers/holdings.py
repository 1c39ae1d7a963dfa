"""A fund's holdings as a composition: any table of tickers with their market values or weights."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import polars as pl
from msgspec import structs

from tickdex.engine.errors import InputError, Origin, some
from tickdex.engine.fx import major
from tickdex.feeds.importers.contents import Choices, Fund, FundHolding, Symbol, columns_note, counted
from tickdex.feeds.importers.symbols import name_in, on_venue
from tickdex.feeds.importers.venues import (
    BY_BLOOMBERG,
    BY_MIC,
    BY_SUFFIX,
    CURRENCIES,
    Venue,
    country_code,
    likely_venue,
    venue_named,
)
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
    ("ticker",),
    (
        "market_value",
        "weight",
        "asset_class",
        "fund",
        "date",
        "name",
        "sector",
        "isin",
        "price",
        "location",
        "exchange",
        "market_currency",
        "currency",
    ),
    {
        "ticker": "issuer_ticker emittententicker holding_ticker stock_ticker ticker_symbol symbol code id",
        "market_value": "marktwert market_value_usd mkt_value",
        "weight": "of_funds of_fund of_net_assets of_market_value tna"
        " percent_of_fund percent_of_assets of_assets weightings portfolio_weight",
        "asset_class": "anlageklasse asset_type security_type type_of_security class_of_shares",
        "fund": "fund_ticker etf_ticker index",
        "name": "holding_name holdings holding company description",
        "sector": "sektor",
        "location": "standort country region",
        "market_currency": "marktwahrung local_currency trading_currency",
    },
)
_SHARES = re.compile(
    r"equit|aktie|stock|share|common|ordinary|deposit[ao]ry|^[ag]dr|reit|^ac[ct]ion|azion|aandel"
)
_DERIVATIVES = re.compile(r"future|option|swap|forward|warrant")
# In a table with no asset class. CASH and USD are also the tickers of securities, so the name decides.
_CASH_TICKER = re.compile(r"(?i)CASH[_ &-].*|\$.*|[A-Z]{3}[_ ]CASH")
_CASH_NAME = re.compile(
    r"(?i)^cash\b( *&| and| collateral|$)|money market|\be-?mini\b"
    r"|\bfut(ures?)?\b.*\d|^(u\.?s\.? dollars?|euro)$"
)
_AS_OF = re.compile(r"(?i)(?:\bas (?:of|at)|holdings \(%\)|fondsposition per|fondsbest[aä]nde am)[:\s]+(.+)")
_FUND_IN_TITLE = re.compile(r"(?i:ticker symbol):? (\w+)$|.*(?:ETF|Fund).* \(([A-Z]{2,5})\)$")
_TOTAL = r"(?i)^((grand )?total|summe|gesamt):?$"
_MOSTLY = 0.9
_NEARLY = Decimal("0.03")  # more than the cash of an index fund
_SUNDAY_MARKETS = ("XSAU", "DSMD", "XKUW", "XCAI")


def holding_columns(headings: Sequence[str], renamed: Mapping[str, str]) -> dict[str, int] | None:
    found = HOLDINGS.positions(
        headings, {own: "ticker" if name == "id" else name for own, name in renamed.items()}
    )
    # European funds often give no ticker. With dates, the table is more likely one of prices.
    if "isin" in found and not found.keys() & {"ticker", "date"}:
        found["ticker"] = found.pop("isin")
    if "ticker" not in found or not found.keys() & {"market_value", "weight"}:
        return None
    has_closes = "date" in found and any("close" in key_of(heading) for heading in headings)
    return None if has_closes and "asset_class" not in found else found


def read_funds(sheet: Sheet, form: Format, choices: Choices, problems: Problems) -> Iterator[Fund]:
    """One for each fund and date in the table."""
    columns = holding_columns(sheet.headings, form.columns) or {}
    if "market_value" in columns:
        columns.pop("weight", None)  # it is rounded
    if choices.day:
        columns.pop("date", None)
    notes = [columns_note(sheet.headings, columns)]
    groups: dict[tuple[Any, Any], list[tuple[Origin, dict[str, Any]]]] = defaultdict(list)
    for origin, cells in _positions(sheet, columns, form, problems, notes):
        groups[cells.get("fund"), cells.get("date")].append((origin, cells))
    if not groups and not problems:
        raise InputError("the fund holds no shares", "Import the holdings of an equity fund.", sheet.origin)
    if choices.index and len(funds := {str(name) for name, _ in groups}) > 1:
        cause = f"the file holds several funds: {some(sorted(funds))}"
        raise InputError(cause, "Leave --index out, or choose one with --where.", sheet.origin)
    is_ishares = {"asset_class", "market_value", "location", "exchange"} <= columns.keys()
    for (index, day), positions in groups.items():
        day = choices.day or day or _as_of(sheet, form)
        fund = Fund(
            sheet.origin.file,
            "iShares holdings" if is_ishares else "a fund's holdings",
            "",
            day,
            [],
            notes=notes,
        )
        fund.index = choices.index or index or _index(sheet, notes)
        fund.weighted_by = "market value" if "market_value" in columns else "the file's weights"
        _fill(fund, positions, columns, choices)
        if not fund.holdings and not problems:
            raise InputError(
                "the fund holds no shares", "Import the holdings of an equity fund.", sheet.origin
            )
        yield fund
        notes = []


def _titles(sheet: Sheet) -> list[str]:
    return [" ".join(filter(None, row)) for row in sheet.above]


def _index(sheet: Sheet, notes: list[str]) -> str:
    if found := next(filter(None, map(_FUND_IN_TITLE.match, _titles(sheet))), None):
        return found[1] or found[2]
    if not (index := name_in(sheet.origin.file)):
        cause = "these are a fund's holdings, but the file does not name the fund"
        raise InputError(cause, "Give the index's id with --index.", Origin(sheet.origin.file))
    notes.append(f"The index {index} is a guess from the file's name; --index sets another.")
    return index


def _as_of(sheet: Sheet, form: Format) -> date:
    footers = sheet.cells["0"].cast(pl.String).drop_nulls().tail(3).to_list()
    for found in filter(None, map(_AS_OF.search, [*_titles(sheet), *footers])):
        days = readings(found[1].strip())
        possible = {days.get(order) for order in ([form.date_order] if form.date_order else ("dmy", "mdy"))}
        if len(possible := possible - {None}) == 1 and (day := possible.pop()):
            return day
    raise InputError("the holdings have no clear date", "Give it with --date.", Origin(sheet.origin.file))


def _positions(
    sheet: Sheet, found: Mapping[str, int], form: Format, problems: Problems, notes: list[str]
) -> list[tuple[Origin, dict[str, Any]]]:
    size, cells = "market_value" if "market_value" in found else "weight", sheet.cells
    # Another section, such as a fund's bonds, starts with its own date.
    texts = pl.exclude(LINE).cast(pl.String)
    if len(sections := cells.filter(pl.any_horizontal(texts.str.contains(r"(?i)^as of \S+$")))[LINE]):
        cells = cells.filter(pl.col(LINE) < sections[0])
        notes.append(f"The sections from line {sections[0]} on are not read.")
    # The legal notice below the table fills only its first cell.
    cells = cells.filter(pl.sum_horizontal(pl.exclude(LINE).is_not_null()) > 1)
    cells = cells.filter(
        pl.any_horizontal(
            pl.col(str(found[name])).is_not_null() for name in found.keys() & {"ticker", "asset_class", size}
        )
    )
    totals = pl.any_horizontal(pl.col(*{"0", str(found["ticker"])}).cast(pl.String).str.contains(_TOTAL))
    cells = cells.filter(~(totals & (pl.col(LINE) == pl.col(LINE).max())).fill_null(False))
    frame = within_headings(cells, sheet, problems).select(
        LINE, **{name: str(at) for name, at in found.items()}
    )
    table = Table(sheet, frame, form, problems)
    if table.doubtful_date and {"cusip", "holding_ticker"} & set(map(key_of, sheet.headings)):
        table = Table(sheet, frame, structs.replace(form, date_order="mdy"), problems)
        notes.append(
            "The date could be read either way. The guess is the American order; --date sets another."
        )
    columns: dict[str, Any] = {name: table.texts(name).tolist() for name in found}
    columns |= {"size": table.decimals(size), "price": table.decimals("price")}
    columns |= {name: table.currencies(name).tolist() for name in ("currency", "market_currency")}
    columns |= {"date": table.dates("date", True).tolist()} if "date" in found else {}
    is_named = ~is_missing(table.column("ticker"))
    table.refuse(
        (is_missing(table.column(size)) & is_named).to_numpy(), size, "{} is no number", "Fill it in."
    )
    return list(table.rows(columns))


def _is_share(cells: Mapping[str, Any], has_classes: bool) -> bool:
    ticker, name = cells.get("ticker", "").strip("- "), cells.get("name", "")
    if not ticker or cells.get("size", 0) <= 0:
        return False
    if has_classes:
        kind = key_of(cells.get("asset_class", ""))
        return bool(_SHARES.search(kind)) and not _DERIVATIVES.search(kind)
    is_money = ticker in {*CURRENCIES, "CASH"} and (not name or re.search(r"(?i)cash|dollar|currency", name))
    return not (is_money or _CASH_TICKER.fullmatch(ticker) or _CASH_NAME.search(name))


def _fill(
    fund: Fund,
    positions: Sequence[tuple[Origin, dict[str, Any]]],
    columns: Mapping[str, int],
    choices: Choices,
) -> None:
    shares = [(origin, cells) for origin, cells in positions if _is_share(cells, "asset_class" in columns)]
    kept = {origin for origin, _ in shares}
    if others := [
        cells.get("ticker") or cells.get("name", str(at)) for at, cells in positions if at not in kept
    ]:
        lines = counted(len(others), "line")
        fund.notes.append(
            f"Left out {lines} of cash, derivatives or shares with no ticker or value: {some(others)}."
        )
    _point_out_missing_weight(fund, positions, shares, columns)
    # A fund of American shares lists a few companies under the countries in which they are registered.
    countries = [country_code(cells.get("location", "")) for _, cells in shares]
    is_american = countries.count("US") >= _MOSTLY * len(countries)
    local = {cells.get("market_currency") for _, cells in shares}
    # The currency of the prices is the fund's, which some files leave out.
    implied = choices.currency or (local.pop() if len(local) == 1 else None)
    guessed = []
    for (origin, cells), country in zip(shares, countries, strict=True):
        holding, is_guess = _holding(cells, "US" if is_american else country, implied, choices, origin)
        fund.holdings.append(holding)
        guessed += [f"{holding.symbol.name} in {holding.symbol.currency}"] * is_guess
    if guessed:
        fund.notes.append(
            f"The file does not give the market of {counted(len(guessed), 'share')}. "
            f"The guess is {some(guessed)}; --currency, or their rows in instruments, settle it."
        )
    if any(holding.symbol.currency == "GBp" for holding in fund.holdings):
        fund.notes.append("London shares are listed in pence (GBp), as vendors quote them.")
    if choices.with_prices and "price" not in columns:
        fund.notes.append("It has no column of prices.")
    elif choices.with_prices and "currency" not in columns and not choices.currency:
        guess = f"The guess is {implied}, that of all its shares; " if implied else ""
        fund.notes.append(
            f"It has no Currency column to say what its prices are in. {guess}--currency gives the fund's."
        )
    trades_on_sunday = any(each.attributes.get("exchange") in _SUNDAY_MARKETS for each in fund.holdings)
    if not choices.day and fund.day.weekday() > 4 and not (trades_on_sunday and fund.day.weekday() == 6):
        fund.notes.append(f"{fund.day} falls on a weekend, so the composition is dated the Friday before.")
        fund.day -= timedelta(fund.day.weekday() - 4)


def _point_out_missing_weight(
    fund: Fund,
    positions: Sequence[tuple[Origin, dict[str, Any]]],
    shares: Sequence[tuple[Origin, dict[str, Any]]],
    columns: Mapping[str, int],
) -> None:
    """The members are scaled up to a whole, so an index can be far from its fund."""
    total, kept = (sum(cells.get("size", 0) for _, cells in each) for each in (positions, shares))
    if "market_value" not in columns and all(abs(total - whole) > whole * _NEARLY for whole in (1, 100)):
        fund.warnings.append(
            f"Its weights add up to {float(total):g}, so it may be only part of the fund. "
            "They are scaled to a whole."
        )
    elif total > 0 and abs(kept - total) > total * _NEARLY:
        fund.warnings.append(
            f"Without the lines that are left out, the members are {kept / total:.1%} of the fund. "
            "They are scaled to a whole."
        )


def _stated_venue(cells: Mapping[str, Any]) -> tuple[str, Venue | None]:
    """The bare ticker and its exchange, from a column or from the ticker: NESN SW, NESN.SW."""
    ticker = cells["ticker"].removesuffix(" Equity")
    if "exchange" in cells:
        return ticker, venue_named(cells["exchange"])
    for mark, venues in ((" ", BY_BLOOMBERG), (".", BY_SUFFIX)):
        root, _, code = ticker.rpartition(mark)
        if root and code in venues:
            return root, venues[code]
    return ticker, None


def _holding(
    cells: Mapping[str, Any], country: str, fund_currency: str | None, choices: Choices, origin: Origin
) -> tuple[FundHolding, bool]:
    """The holding, and whether its market is a guess."""
    ticker, stated = _stated_venue(cells)
    given = cells.get("market_currency") or (
        None if stated or ("asset_class" in cells and "exchange" in cells) else cells.get("currency")
    )
    currency = given or (stated and stated.currency) or choices.currency
    venue = stated or (None if "exchange" in cells else likely_venue(ticker, currency, country))
    if not (currency or venue or country or "exchange" in cells) and re.fullmatch(
        r"[A-Z]{1,5}([./ -][A-C])?", ticker
    ):
        venue = BY_MIC["XNYS"]
    is_stated = bool(given or choices.currency)
    if venue and (not currency or major(venue.currency)[0] == currency):
        currency = venue.currency
    if not currency:
        raise InputError(
            f"the currency of {ticker} is not given",
            "Give it with --currency, or leave it out with --where.",
            origin,
        )
    # On an unknown exchange, a currency suffix distinguishes the ticker from the same one elsewhere.
    name = on_venue(ticker, venue) if venue else ticker + ("" if currency == "USD" else f".{currency}")
    attributes: dict[str, str] = {key: cells[key] for key in ("name", "sector") if key in cells}
    attributes |= {"exchange": stated.mic} if stated else {}
    attributes |= {"country": country_code(cells["location"])} if "location" in cells else {}
    # Prices are in the fund's currency, converted at a rate that the file rounds or leaves out.
    price: Decimal | None = cells.get("price") if cells.get("currency", fund_currency) == currency else None
    holding = FundHolding(
        Symbol(name, currency, is_stated, cells.get("isin")), cells["size"], price, attributes
    )
    return holding, not stated and not (is_stated and currency == "USD")
