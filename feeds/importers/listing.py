"""Give the symbols of downloads their ids, and their rows in the instruments table."""

import re
from collections.abc import Mapping
from difflib import SequenceMatcher

from tickdex.engine.errors import InputError, Origin, some
from tickdex.engine.fx import major
from tickdex.engine.market import Market
from tickdex.feeds.importers.contents import Choices, Download, Fund, Quotes, Symbol
from tickdex.feeds.importers.merging import Merger
from tickdex.feeds.importers.symbols import SymbolResolver
from tickdex.feeds.tables.schemas import key_of

_LEGAL_FORMS = re.compile(
    r"the|inc|corp(oration)?|co(mpany)?|plc|ltd|limited|ag|sa|se|nv|ab|class|cl|[a-c]|group|holdings?|reit|adr"
)


class Lister:
    def __init__(self, market: Market, merger: Merger, choices: Choices) -> None:
        self._merger, self._choices = merger, choices
        self._resolver = SymbolResolver(market.instruments, market.prices.ids)
        self.currencies = self._resolver.currencies

    def quoted(self, quotes: Quotes) -> str:
        symbol = quotes.symbol
        (name,) = self._resolver.resolve([symbol], loosely=not self._choices.id)
        listed = self.currencies.get(name)
        if name != symbol.name:
            quotes.notes.append(f"{symbol.name} is taken to be {name}; --id sets another.")
        if listed and self._is_corrected(name, quotes):
            quotes.notes.append(f"The currency of {name} changed from {listed} to {symbol.currency}.")
            listed = self.currencies[name] = symbol.currency
        theirs, ours = major(symbol.currency or listed or ""), major(listed or "")
        # The table outranks a guess from a suffix, unless the guess is pence for its pounds.
        if listed and theirs != ours and (symbol.stated or theirs[0] == ours[0]) and len(quotes.rows):
            probably = "" if symbol.stated else "probably "
            cause = f"these closes are {probably}in {symbol.currency}, but {name} is listed in {listed}"
            remedy = f"Correct the instrument, give another --id, or confirm with --currency {listed}."
            if symbol.stated:
                remedy += " If an import guessed wrong, repeat it with --currency and --replace."
            raise InputError(cause, remedy, Origin(quotes.file))
        if not listed and not symbol.currency:
            quotes.notes.append("No currency is given, so it has no row in instruments; --currency adds one.")
        elif not listed and not symbol.stated:
            quotes.notes.append(
                f"No currency is given: {symbol.currency} is a guess, as it is usual there; "
                "--currency sets another."
            )
        self._compare_names(quotes, {name: quotes.attributes.get("name", "")})
        self._list(name, symbol, quotes.attributes)
        return name

    def _is_corrected(self, name: str, quotes: Quotes) -> bool:
        """Change a currency that an import gave, if the stored closes are in the unit of the file's."""
        currency = self._choices.currency
        if not (currency and self._choices.replace) or currency == self.currencies[name]:
            return False
        stored, new = self._merger.closes(name), dict(quotes.rows.select("date", "close").iter_rows())
        is_same = stored.keys() <= new.keys() or any(stored.get(day) == close for day, close in new.items())
        return is_same and self._merger.correct(name, "currency", currency)

    def members(self, fund: Fund) -> list[str]:
        names = self._resolver.resolve(holding.symbol for holding in fund.holdings)
        pairs = list(zip(names, fund.holdings, strict=True))
        self._compare_names(fund, {name: holding.attributes.get("name", "") for name, holding in pairs})
        for name, (symbol, _, _, attributes) in pairs:
            listed = self.currencies.get(name)
            if listed and symbol.stated and _market_of(listed) != _market_of(symbol.currency or listed):
                cause = f"the fund holds {name} in {symbol.currency}, but the tables list it in {listed}"
                remedy = "Correct its currency, or give the other company another id."
                raise InputError(cause, remedy, Origin(fund.file))
            self._list(name, symbol, attributes)
        if matched := [f"{each.symbol.name} as {name}" for name, each in pairs if name != each.symbol.name]:
            fund.notes.append(f"The tables know {some(matched)}.")
        return names

    def _compare_names(self, download: Download, titles: Mapping[str, str]) -> None:
        for name, title in titles.items():
            known = self._merger.attribute(name, "name")
            if not (title and known) or _is_same_company(title, known):
                continue
            heirs = [other for other, each in titles.items() if each == known]
            if self._choices.replace and not heirs and self._merger.correct(name, "name", title):
                download.notes.append(f"The name of {name} changed from {known} to {title}.")
                continue
            moved = f", which is now {heirs[0]}" if heirs else ""
            download.warnings.append(
                f"The name under {name} changed: it is {title} here, and {known} in the tables{moved}. "
                "If the ticker has gone to another company, their closes are mixed: "
                "give the earlier one another id in the tables."
                + ("" if heirs else " If it is only a new name, --replace takes it.")
            )

    def _list(self, name: str, symbol: Symbol, attributes: dict[str, str]) -> None:
        listed = self.currencies.get(name)
        spellings = () if listed else (symbol.name, symbol.alias)
        aliases = [one for one in spellings if one and one != name and one not in self._resolver]
        if currency := listed or symbol.currency:
            # A trailing "|" stops an alias that contains spaces from being split at them.
            named = {"aliases": "|".join(aliases) + "|" * (" " in aliases[0])} if aliases else {}
            self._merger.add_instrument(name, {"currency": currency} | attributes | named)
        self._resolver.add(name, currency, *aliases)


def _market_of(currency: str) -> str:
    """Funds buy mainland shares with offshore yuan."""
    return "CNY" if currency == "CNH" else major(currency)[0]


def _is_same_company(first: str, second: str) -> bool:
    """Vendors abbreviate names differently, but keep how they begin."""
    words = [
        [word for word in key_of(each).split("_") if not _LEGAL_FORMS.fullmatch(word)]
        for each in (first, second)
    ]
    short, long = sorted(map("".join, words), key=len)
    return long.startswith(short) or SequenceMatcher(None, short, long).ratio() > 0.6
