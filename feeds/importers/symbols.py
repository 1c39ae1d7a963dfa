"""One id for an instrument, however vendors and file names spell it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

from tickdex.engine.fx import major
from tickdex.engine.market import Instrument
from tickdex.feeds.importers.contents import Symbol
from tickdex.feeds.importers.venues import BY_BLOOMBERG, BY_SUFFIX, CURRENCIES, Venue
from tickdex.feeds.tables.codes import pair_of

_NOISE = re.compile(
    r"(?i)yahoo|yfinance|finance|stooq|nasdaq|ariva|investing(\.com)?|alpha|(alpha)?vantage|bloomberg|bdh|ishares"
    r"|historical(data|quotes)?|histori(c|e|sche)|history|daten|data|daily|weekly|monthly|adjusted|stock|share"
    r"|datos|hist[oó]ric[oa]s|donn[ée]es|historiques|dati|storici|dados|div(idends?|s)?|splits?|details|-"
    r"|wsj|barchart|eod(hd)?|tiingo|marketwatch|過去データ|历史数据"
    r"|prices?|kurse|quotes?|download|export|table|wkn|holdings|fund|\d{8,}|\d{4}-\d\d-\d\d|\(\d+\)|"
)
_ENDINGS = re.compile(r"(?i)(\.(csv|tsv|txt|xlsx?|parquet|gz|zip))+$")
# ibm_us_d from Stooq; AET-L-1d and the like from yfinance, with a hyphen for the dot.
_STOOQ = re.compile(r"(?:^|_)(\^?[a-z0-9.-]+?)(?:_([a-z]{2}))?_[dwm](?: ?\(\d+\))?$")
_INTERVAL = re.compile(r"([A-Z0-9-]+?)(?:[-.]([A-Z]{1,2}))?-1(?:d|wk|mo)\b")
# Spreadsheets and funds drop the leading zeros of these exchanges' numbers.
_DIGITS = {"XHKG": 4, "XKRX": 6, "XKOS": 6, "XSHE": 6}
_ISIN = re.compile(r"[A-Z]{2}[A-Z0-9]{9}\d")
BLOOMBERG = re.compile(r"(?i)(\S.*?)(?: ([A-Z]{2}))? (Equity|Index|Curncy|Comdty|Govt|Corp)")


def is_stooq_name(file: str) -> bool:
    stem = _ENDINGS.sub("", Path(file).name)
    return "stooq" in stem.casefold() or bool(_STOOQ.search(stem))


def name_in(file: str) -> str | None:
    """The ticker in a file's name, if that has only one word that could be it."""
    stem = _ENDINGS.sub(
        "", Path(file.removesuffix(")") if file.endswith(")") else file).name.split(".zip (")[-1]
    )
    if found := _STOOQ.search(stem.removeprefix("stooq_")) or _INTERVAL.match(stem):
        suffix = (found[2] or "").upper()
        return found[1].upper() + ("." if suffix in BY_SUFFIX else "-" if suffix else "") + suffix
    words = [word for word in re.split(r"[_\s]+", stem) if not _NOISE.fullmatch(word)]
    if "holdings" in stem.casefold():  # ishares_us_IVV_holdings
        words = [word for word in words if len(word) > 2 or not word.islower()]
    if len(words) == 2 and CURRENCIES.issuperset(words):
        return "".join(words)
    return words[0].upper() if len(words) == 1 else None


def on_venue(ticker: str, venue: Venue) -> str:
    """NOVO B in Copenhagen is NOVO-B.CO, and BP. in London is BP.L."""
    if _ISIN.fullmatch(ticker):
        return ticker
    root = "-".join(re.findall(r"[\w&]+", ticker))
    root = root.removesuffix("-E") if venue.mic == "XIST" else root  # Istanbul's mark for equities
    root = root.zfill(_DIGITS.get(venue.mic, 0)) if root.isdigit() else root
    return f"{root}.{venue.suffix}" if venue.suffix else root


def symbol_of(name: str, usual_currency: str | None) -> Symbol:
    if found := BLOOMBERG.fullmatch(name):
        venue = BY_BLOOMBERG.get((found[2] or "").upper())
        if venue:
            return Symbol(on_venue(found[1], venue), venue.currency, alias=name)
        return Symbol(name if found[2] else found[1], alias=None if found[2] else name)
    root, _, suffix = name.rpartition(".")
    if root and (venue := BY_SUFFIX.get(suffix)):
        return Symbol(on_venue(root, venue), venue.currency)
    # BRK.B is a class of shares. Any other suffix may be an exchange, and BTC-EUR or GC=F is no share.
    is_plain = re.fullmatch(r"[A-Za-z]+(\.[ABC]|-[A-Z]{1,2}|-USD)?", name)
    return Symbol(name, usual_currency if is_plain or (usual_currency != "USD" and not root) else None)


def pair_in(name: str) -> str | None:
    """The pair, if a name is one: EURUSD, EURUSD=X, or JPY=X, which is Yahoo's USDJPY."""
    pair = pair_of(f"USD{name}" if re.fullmatch("[A-Z]{3}=X", name) else name)
    return pair if pair and (name.endswith("=X") or CURRENCIES.issuperset((pair[:3], pair[3:]))) else None


def _parts(name: str) -> tuple[str, str]:
    """The ticker without its punctuation, and the exchange's suffix."""
    root, _, suffix = name.upper().rpartition(".")
    if not root or suffix not in BY_SUFFIX:
        return re.sub(r"[-./ ]", "", name.upper()), ""
    return re.sub(r"[-./ ]", "", root), BY_SUFFIX[suffix].suffix


class SymbolResolver:
    """Matches vendors' symbols to a workspace's ids: BRK-B to BRKB, for example, or NESN.SW to NESN."""

    def __init__(self, instruments: Mapping[str, Instrument], priced: Iterable[str]) -> None:
        self.currencies: dict[str, str | None] = {}
        self._ids: dict[str, str] = {}
        self._by_root: dict[str, set[tuple[str, str]]] = defaultdict(set)
        for name in priced:
            self.add(name, None)
        for instrument in instruments.values():
            self.add(instrument.id, instrument.currency, *instrument.aliases)

    def __contains__(self, name: str) -> bool:
        return name in self._ids

    def add(self, name: str, currency: str | None, *aliases: str) -> None:
        self.currencies[name] = currency
        for spelling in (name, *aliases):
            self._ids[spelling] = name
            root, suffix = _parts(spelling)
            self._by_root[root].add((suffix, name))

    def resolve(self, symbols: Iterable[Symbol], loosely: bool = True) -> list[str]:
        """Each symbol's known id, or else its own name.

        An inexact match is dropped if two symbols claim the id.
        """
        listed = list(symbols)
        exact = [self._ids.get(symbol.alias or "") or self._ids.get(symbol.name) for symbol in listed]
        alike = [
            None if known or not loosely else self._alike(one)
            for one, known in zip(listed, exact, strict=True)
        ]
        claims = Counter([*exact, *alike])
        return [
            known or (like if like and claims[like] == 1 else symbol.name)
            for symbol, known, like in zip(listed, exact, alike, strict=True)
        ]

    def _alike(self, symbol: Symbol) -> str | None:
        root, suffix = _parts(symbol.name)
        names, elsewhere = set(), set()
        for theirs, name in self._by_root.get(root, ()):
            currencies = [major(code)[0] for code in (symbol.currency, self.currencies[name]) if code]
            # In another currency it is another listing, or another company.
            if theirs == suffix and len(set(currencies)) < 2:
                names.add(name)
            # If one side has no suffix, the currencies must match: SPX is an index, but SPX.L is a share.
            elif not (theirs and suffix) and len(currencies) == 2 and len(set(currencies)) == 1:
                elsewhere.add(name)
        found = names or elsewhere
        return found.pop() if len(found) == 1 else None
