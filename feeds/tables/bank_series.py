"""Central banks' downloads, in which a column is headed by the code of its series."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import polars as pl

from tickdex.engine.errors import InputError
from tickdex.feeds.tables.dates import readings
from tickdex.feeds.tables.sheet import BEYOND, LINE, TOP_ROWS, Sheet

# The ECB and the Bundesbank name the quoted currency first; the Bank of Canada names it last.
_EUROPEAN = re.compile(
    r"\b(?:EXR|BBEX3)\.D\.([A-Z]{3})\.([A-Z]{3})\.(?:SP00\.A|[A-Z]{2}\.AC\.\w{3})(?![\w.])"
)
_CANADIAN = re.compile(r"FX([A-Z]{3}CAD|CAD[A-Z]{3})")
# FRED's DEXUSEU is dollars for one euro.
_FRED = re.compile(r"DEX([A-Z]{2})([A-Z]{2})")
_DATES = re.compile(r"(?i)(?<![a-z])dat(e|um|a$)|time|period|zeit|series id")
_FRED_CURRENCIES = {
    "US": "USD", "EU": "EUR", "UK": "GBP", "JP": "JPY", "CA": "CAD", "SZ": "CHF", "AL": "AUD", "NZ": "NZD",
    "CH": "CNY", "HK": "HKD", "IN": "INR", "KO": "KRW", "MX": "MXN", "BZ": "BRL", "SF": "ZAR", "SD": "SEK",
    "NO": "NOK", "DN": "DKK", "SI": "SGD", "TA": "TWD", "TH": "THB", "MA": "MYR", "SL": "LKR",
}  # fmt: skip
_BANK_OF_ENGLAND = {
    "XUDLUSS": "GBPUSD", "XUDLERS": "GBPEUR", "XUDLJYS": "GBPJPY", "XUDLSFS": "GBPCHF", "XUDLADS": "GBPAUD",
    "XUDLCDS": "GBPCAD", "XUDLGBD": "USDGBP", "XUDLERD": "USDEUR",
}  # fmt: skip
# Overnight rates get one id, whoever publishes them.
_USUAL_IDS = {
    "EST.B.EU000A2X2A25.WT": "ESTR", "ECBESTRVOLWGTTRMDMNRT": "ESTR", "EON.D.EONIA_TO.RATE": "EONIA",
    "IUDSOIA": "SONIA", "AVG.INTWO": "CORRA", "€STR": "ESTR",
}  # fmt: skip
# Other codes of interest rates in percent: the New York Fed's, FRED's, the Bank of England's and the ECB's.
_INTEREST = re.compile(
    r"SOFR(\d+DAYAVG)?|EFFR|OBFR|[TB]GCR(RATE)?|ESTR|SONIA|SARON|EONIA(RATE)?|AMERIBOR"
    r"|DFF|FEDFUNDS|IORB|IOER|DPRIME|DFEDTAR[UL]?|DGS\d+(MO)?|DTB\d(WK|YR)?|TB\dMS|ECB(DFR|MRRFR|MLFR)"
    r"|[A-Z]{3}(ON|\d+[MW])T?D156N|IR(3TIB|STC[IB])01[A-Z]{2}M156N|IUD(BEDR|[SML]N[PZ][YC])"
    r"|FM\.[BDM]\.U2\.EUR\.(4F\.KR\.\w+\.LEV|(RT|4F)\.MM\.\w+\.HSTA)"
)


def code_in(heading: str) -> str:
    """A series' code: all of a heading, or the end of a title."""
    words = heading.replace("(", " ").replace(")", " ").split()
    return words[0].upper() if len(words) == 1 else words[-1] if words else ""


def pair_of_series(heading: str) -> str | None:
    code = code_in(heading)
    if found := _EUROPEAN.match(code):
        return found[2] + found[1]
    if found := _CANADIAN.fullmatch(code):
        return found[1]
    if (found := _FRED.fullmatch(code)) and {*found.groups()} <= _FRED_CURRENCIES.keys():
        return _FRED_CURRENCIES[found[2]] + _FRED_CURRENCIES[found[1]]
    return _BANK_OF_ENGLAND.get(code)


def rate_of_series(heading: str) -> str | None:
    code = code_in(heading)
    # A code follows a long title. "30-Day Average SOFR" is a title with none.
    if code != heading.upper() and not (code in _USUAL_IDS or code.startswith(("IUD", "FM."))):
        return None
    return _USUAL_IDS.get(code) or (code if _INTEREST.fullmatch(code) else None)


def renamed(heading: str, columns: Mapping[str, str]) -> str | None:
    """What the `columns` setting calls a heading."""
    return next((name for own, name in columns.items() if own.strip().casefold() == heading.casefold()), None)


def date_position(row: Sequence[str], name_of: Callable[[str], str | None]) -> int | None:
    """`None` for a row that describes the series, and does not head them."""
    dated = (at for at, heading in enumerate(row) if _DATES.search(heading) and not name_of(heading))
    return 0 if row and not row[0] else next(dated, None)


def has_series(row: Sequence[str], name_of: Callable[[str], str | None]) -> bool:
    return date_position(row, name_of) is not None and any(map(name_of, row))


def named_series(sheet: Sheet, name_of: Callable[[str], str | None]) -> Sheet:
    """The dates and the series that have a name, without the rows of descriptions around them."""
    dates = date_position(sheet.headings, name_of) or 0
    names: dict[str, int] = {}
    for at, heading in enumerate(sheet.headings):
        if at != dates and (name := name_of(heading)):
            other = names.setdefault(name, at)
            if not sheet.cells[str(at)].equals(sheet.cells[str(other)]):
                cause = f"both column {other + 1} and column {at + 1} would be {name}"
                raise InputError(cause, "Rename one.", sheet.origin)
    top = sheet.cells[str(dates)].cast(pl.String).head(TOP_ROWS)
    first = next((at for at, cell in enumerate(top) if cell and (readings(cell) or cell[0].isdigit())), 0)
    kept = [pl.col(str(at)).alias(str(place)) for place, at in enumerate([dates, *names.values()])]
    cells = sheet.cells[first:].select(LINE, *kept, pl.col(f"^{BEYOND}$"))
    return replace(sheet, above=(), headings=["date", *names], cells=cells)
