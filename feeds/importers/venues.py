"""Exchanges, and what each vendor calls them."""

from typing import NamedTuple

from tickdex.engine.fx import major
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
    Venue("XSHG", "SS", "CNY", "CG", "shanghai", "SHH"),
    Venue("XJSE", "JO", "ZAc", "SJ", "johannesburg"),
    Venue("BVMF", "SA", "BRL", "BZ", "xbsp bovespa"),
    Venue("XMEX", "MX", "MXN", "MM", "mexicana"),
    Venue("XSHE", "SZ", "CNY", "CS", "shenzhen", "SHZ"),
    Venue("XKOS", "KQ", "KRW", "KQ", "kosdaq"),
    Venue("ROCO", "TWO", "TWD", "", "gretai taipei"),
    Venue("XBOM", "BO", "INR", "IB", "bse_ltd bombay", "BSE"),
    Venue("XKLS", "KL", "MYR", "MK", "malaysia"),
    Venue("XBKK", "BK", "THB", "TB", "thailand"),
    Venue("XIDX", "JK", "IDR", "IJ", "indonesia"),
    Venue("XPHS", "PS", "PHP", "PM", "philippine"),
    Venue("XKAR", "KA", "PKR", "PK", "karachi pakistan"),
    Venue("XSAU", "SR", "SAR", "AB", "saudi tadawul", "SAU"),
    Venue("XDFM", "AE", "AED", "DB", "dubai"),
    Venue("XADS", "AE", "AED", "DH", "abu_dhabi"),
    Venue("DSMD", "QA", "QAR", "QD", "qatar"),
    Venue("XKUW", "KW", "KWF", "KK", "kuwait"),
    Venue("XCAI", "CA", "EGP", "EC EY", "egypt"),
    Venue("XIST", "IS", "TRY", "TI", "istanbul"),
    Venue("ASEX", "AT", "EUR", "GA", "athens"),
    Venue("XBUD", "BD", "HUF", "HB", "budapest"),
    Venue("XPRA", "PR", "CZK", "CP CK", "prague"),
    Venue("XBSE", "RO", "RON", "RO", "bucharest"),
    Venue("XICE", "IC", "ISK", "IR", "iceland"),
    Venue("XMOS", "ME", "RUB", "RM RX", "moscow classica_forts"),
    Venue("XSGO", "SN", "CLP", "CI CC", "santiago"),
    Venue("XBOG", "CL", "COP", "CB CX", "colombia"),
    Venue("XLIM", "LM", "PEN", "PE", "de_lima"),
    Venue("XBUE", "BA", "ARS", "AR", "buenos_aires argentinos"),
    Venue("XTSX", "V", "CAD", "CV", "tsx_venture", "TRV"),
    Venue("NEOE", "NE", "CAD", "", "cboe_canada neo_exchange"),
    Venue("XNYS", "", "USD", "US UN UP UA", "new_york nyse", "US"),
    Venue("XNAS", "", "USD", "UW UQ UR", "nasdaq"),
    Venue("BATS", "", "USD", "UF", "bzx"),
)
BY_SUFFIX = {
    code: venue for venue in VENUES[::-1] for code in f"{venue.suffix} {venue.other_suffixes}".split()
}
BY_BLOOMBERG = {code: venue for venue in VENUES for code in venue.bloomberg.split()}
CURRENCIES = {venue.currency for venue in VENUES} | {"GBP", "ZAR", "ILS", "KWD", "CNH"}
BY_MIC = {venue.mic: venue for venue in VENUES}
# Each country, and its main exchange. China has two, which its tickers tell apart.
_MAIN = {
    "US": "XNYS", "GB": "XLON", "DE": "XETR", "FR": "XPAR", "NL": "XAMS", "BE": "XBRU", "PT": "XLIS",
    "IE": "XDUB", "IT": "XMIL", "ES": "XMAD", "AT": "XWBO", "FI": "XHEL", "DK": "XCSE", "SE": "XSTO",
    "NO": "XOSL", "CH": "XSWX", "PL": "XWAR", "CA": "XTSE", "JP": "XTKS", "HK": "XHKG", "AU": "XASX",
    "NZ": "XNZE", "SG": "XSES", "IL": "XTAE", "KR": "XKRX", "TW": "XTAI", "IN": "XNSE", "CN": "XSHG",
    "ZA": "XJSE", "BR": "BVMF", "MX": "XMEX", "MY": "XKLS", "TH": "XBKK", "ID": "XIDX", "PH": "XPHS",
    "PK": "XKAR", "SA": "XSAU", "AE": "XDFM", "QA": "DSMD", "KW": "XKUW", "EG": "XCAI", "TR": "XIST",
    "GR": "ASEX", "HU": "XBUD", "CZ": "XPRA", "RO": "XBSE", "IS": "XICE", "RU": "XMOS", "CL": "XSGO",
    "CO": "XBOG", "PE": "XLIM", "AR": "XBUE",
}  # fmt: skip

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
    "MY": "malaysia",
    "TH": "thailand",
    "ID": "indonesia indonesien",
    "PH": "philippines philippinen",
    "PK": "pakistan",
    "SA": "saudi_arabia saudi_arabien",
    "AE": "united_arab_emirates vereinigte_arabische_emirate",
    "QA": "qatar katar",
    "KW": "kuwait",
    "EG": "egypt agypten",
    "TR": "turkey turkiye turkei",
    "GR": "greece griechenland",
    "HU": "hungary ungarn",
    "CZ": "czech_republic czechia tschechien tschechische_republik",
    "RO": "romania rumanien",
    "IS": "iceland island",
    "CL": "chile",
    "CO": "colombia kolumbien",
    "PE": "peru",
    "AR": "argentina argentinien",
}
_CODES = {name: code for code, names in _COUNTRIES.items() for name in names.split()}


def venue_named(name: str) -> Venue | None:
    key = key_of(name.replace("(", " ").replace(")", " "))
    named = (venue for venue in VENUES if any(word in key for word in venue.words.split()))
    return BY_MIC.get(name) or next(named, None)


def likely_venue(ticker: str, currency: str | None, country: str | None) -> Venue | None:
    """Where a share probably trades, by its currency or else its country."""
    currency = "CNY" if currency == "CNH" else currency
    if currency == "CNY" or (not currency and country == "CN"):
        return BY_MIC["XHKG" if len(ticker) < 6 else "XSHG" if ticker[0] == "6" else "XSHE"]
    mics = [
        mic for mic in _MAIN.values() if currency and major(BY_MIC[mic].currency)[0] == major(currency)[0]
    ]
    home = _MAIN.get(country or "", "")
    return BY_MIC.get(mics[0] if len(mics) == 1 else home if home in mics or not currency else "")


def country_code(name: str) -> str:
    """The ISO code, or the name as it is."""
    return _CODES.get(key_of(name), name)
