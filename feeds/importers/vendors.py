"""Which vendor a download of prices is from, where its headings or its name tell it from the others."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tickdex.feeds.importers.contents import Adjusted
from tickdex.feeds.importers.symbols import is_stooq_name
from tickdex.feeds.tables.schemas import key_of


class PriceVendor(NamedTuple):
    """`currency` is the usual one of a ticker with no suffix, and `order` that of ambiguous dates."""

    name: str
    adjusted: Adjusted = "unknown"
    currency: str | None = None
    order: str | None = None
    may_hide_dividends: bool = False
    has_one_currency: bool = False


YAHOO = PriceVendor("Yahoo Finance", "splits", "USD")
YFINANCE = YAHOO._replace(adjusted="all")  # without an Adj Close, it has adjusted the close itself
_STOOQ = PriceVendor("Stooq", "all")
_INDIAN_EXCHANGE = PriceVendor("an exchange's day file", "none", "INR", has_one_currency=True)
_ALPHA_VANTAGE = PriceVendor("Alpha Vantage", "none", "USD")
# The headings that only one vendor has together.
_BY_HEADINGS = {
    "timestamp adjusted_close dividend_amount": _ALPHA_VANTAGE,
    "close adjclose divcash splitfactor": PriceVendor("Tiingo", "none", "USD"),
    "date close_last": PriceVendor("Nasdaq", "splits", "USD", "mdy"),
    "datum erster schlusskurs": PriceVendor("ariva", currency="EUR"),
    "px_last": PriceVendor("Bloomberg"),  # adjusted as the terminal is set
    "data otwarcie zamkniecie": _STOOQ,
    "ticker per date close openint": _STOOQ,
    "symbol series tottrdqty": _INDIAN_EXCHANGE,
    "symbol series ttl_trd_qnty": _INDIAN_EXCHANGE,
    "symbol series": PriceVendor("an exchange's day file", "none"),
    "tckrsymb sctysrs": _INDIAN_EXCHANGE,
    "sc_code sc_group": _INDIAN_EXCHANGE,
}
_PLAIN = ["open", "high", "low", "close", "volume"]
_YAHOO_HEADINGS = {
    "date",
    "datetime",
    *_PLAIN,
    "adj_close",
    "dividends",
    "stock_splits",
    "capital_gains",
    "repaired",
}
# investing.com's second heading, in its languages. The columns are in the same order in all of them.
_LAST = (
    "Price Zuletzt Último Dernier Laatste Senaste Viimeisin Ostatnio Şimdi Terakhir Lần_cuối Цена Τελευταία "
    "終値 收盘 收市 종가 ล่าสุด"
)


def investing_columns(headings: Sequence[str]) -> list[str] | None:
    if (
        len(headings) not in (6, 7)
        or "%" not in headings[-1]
        or key_of(headings[1]) not in map(key_of, _LAST.split())
    ):
        return None
    if key_of(headings[1]) == "price" and list(map(key_of, headings[2:5])) != _PLAIN[:3]:
        return None
    return ["date", "close", "open", "high", "low", "volume"][: len(headings) - 1]


def vendor_of(headings: Sequence[str], file: str) -> PriceVendor:
    keys = list(map(key_of, headings))
    for needed, vendor in _BY_HEADINGS.items():
        if set(needed.split()) <= set(keys):
            return vendor
    if investing_columns(headings) or {"date", "price", "open", "change"} <= set(keys):
        return PriceVendor("investing.com", "splits", order="mdy" if "price" in keys else "dmy")
    if set(keys) <= _YAHOO_HEADINGS and (
        "Adj Close" in headings or {"Dividends", "Stock Splits"} & set(headings)
    ):
        return (
            YAHOO
            if "adj_close" in keys or "close" not in keys
            else YFINANCE
            if "stock_splits" in keys
            else PriceVendor("a table of prices")
        )
    if headings[1:] == ["Close", "High", "Low", "Open", "Volume"]:  # yfinance sorts them
        return YFINANCE
    if keys == ["timestamp", *_PLAIN] and re.search(r"(?i)^daily_|alpha_?vantage", Path(file).name):
        return _ALPHA_VANTAGE
    if keys in (["date", *_PLAIN], ["date", *_PLAIN[:-1]]):
        return _STOOQ if is_stooq_name(file) else PriceVendor("a table of prices", may_hide_dividends=True)
    if "ex_eff_date" in keys:
        return PriceVendor("Nasdaq", "none", "USD", "mdy")
    return PriceVendor("a table of prices")
