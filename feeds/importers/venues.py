"""Exchanges, and what each vendor calls them."""

from typing import NamedTuple

from tickdex.feeds.tables.schemas import key_of


class Venue(NamedTuple):
    """`suffix` is Yahoo's, which imported ids use too. `words` identify the exchange in iShares files."""

    mic: str
    suffix: str
    currency: str
    bloomberg: str
    words: str
    other_suffixes: str = ""


# A name that fits several goes to the first: "Nasdaq Omx Helsinki" is not New York's Nasdaq.
VENUES = (
    Venue("XLON", "L", "GBp", "LN", "london", "UK LON"),
    Venue("XETR", "DE", "EUR", "GY GR", "xetra", "DEX"),
    Venue("XFRA", "F", "EUR", "GF", "frankfurt deutsche_boerse"),
    Venue("XPAR", "PA", "EUR", "FP", "paris"),
    Venue("XAMS", "AS", "EUR", "NA", "amsterdam"),
    Venue("XBRU", "BR", "EUR", "BB", "brussels"),
    Venue("XLIS", "LS", "EUR", "PL", "lisbon"),
    Venue("XDUB", "IR", "EUR", "ID", "irish dublin"),
    Venue("XMIL", "MI", "EUR", "IM", "italiana"),
    Venue("XMAD", "MC", "EUR", "SM SQ", "madrid"),
    Venue("XWBO", "VI", "EUR", "AV", "wiener"),
    Venue("XHEL", "HE", "EUR", "FH", "helsinki"),
    Venue("XCSE", "CO", "DKK", "DC", "copenhagen"),
    Venue("XSTO", "ST", "SEK", "SS", "stockholm omx_nordic"),
    Venue("XOSL", "OL", "NOK", "NO", "oslo"),
    Venue("XSWX", "SW", "CHF", "SW SE", "swiss"),
    Venue("XWAR", "WA", "PLN", "PW", "warsaw"),
    Venue("XTSE", "TO", "CAD", "CN CT", "toronto", "TRT"),
    Venue("XTKS", "T", "JPY", "JP JT", "tokyo", "JP"),
    Venue("XHKG", "HK", "HKD", "HK", "hong_kong"),
    Venue("XASX", "AX", "AUD", "AU AT", "asx"),
    Venue("XNZE", "NZ", "NZD", "NZ", "new_zealand"),
    Venue("XSES", "SI", "SGD", "SP", "singapore"),
    Venue("XTAE", "TA", "ILA", "IT", "tel_aviv"),
    Venue("XKRX", "KS", "KRW", "KS", "korea_exchange_stock"),
    Venue("XTAI", "TW", "TWD", "TT", "taiwan"),
    Venue("XNSE", "NS", "INR", "IN IS", "india"),
    Venue("XSHG", "SS", "CNY", "CG", "shanghai"),
    Venue("XJSE", "JO", "ZAc", "SJ", "johannesburg"),
    Venue("BVMF", "SA", "BRL", "BZ", "xbsp bovespa"),
    Venue("XMEX", "MX", "MXN", "MM", "mexicana"),
    Venue("XNYS", "", "USD", "US UN", "new_york nyse", "US"),
    Venue("XNAS", "", "USD", "UW UQ", "nasdaq"),
    Venue("BATS", "", "USD", "UF", "bzx"),
)
BY_SUFFIX = {
    code: venue for venue in VENUES[::-1] for code in f"{venue.suffix} {venue.other_suffixes}".split()
}
BY_BLOOMBERG = {code: venue for venue in VENUES for code in venue.bloomberg.split()}
CURRENCIES = {venue.currency for venue in VENUES} | {"GBP", "ZAR", "ILS", "CZK", "HUF", "TRY", "CNH", "THB"}

_COUNTRIES = {
    "US": "united_states vereinigte_staaten",
    "GB": "united_kingdom vereinigtes_konigreich",
    "DE": "germany deutschland",
    "FR": "france frankreich",
    "NL": "netherlands niederlande",
    "BE": "belgium belgien",
    "LU": "luxembourg luxemburg",
    "PT": "portugal",
    "IE": "ireland irland",
    "IT": "italy italien",
    "ES": "spain spanien",
    "AT": "austria osterreich",
    "FI": "finland finnland",
    "DK": "denmark danemark",
    "SE": "sweden schweden",
    "NO": "norway norwegen",
    "CH": "switzerland schweiz",
    "PL": "poland polen",
    "RU": "russian_federation russland",
    "CA": "canada kanada",
    "JP": "japan",
    "HK": "hong_kong hongkong",
    "AU": "australia australien",
    "NZ": "new_zealand neuseeland",
    "SG": "singapore singapur",
    "IL": "israel",
    "KR": "korea korea_south sudkorea",
    "TW": "taiwan",
    "IN": "india indien",
    "CN": "china",
    "ZA": "south_africa sudafrika",
    "BR": "brazil brasilien",
    "MX": "mexico mexiko",
}
_CODES = {name: code for code, names in _COUNTRIES.items() for name in names.split()}


def venue_named(name: str) -> Venue | None:
    key = key_of(name.replace("(", " ").replace(")", " "))
    return next((venue for venue in VENUES if any(word in key for word in venue.words.split())), None)


def country_code(name: str) -> str:
    """The ISO code, or the name as it is."""
    return _CODES.get(key_of(name), name)
