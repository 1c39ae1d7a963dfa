"""Add a fund's holdings as a composition."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from typing import NamedTuple

import polars as pl

from tickdex.engine.errors import InputError, Origin, some
from tickdex.engine.fx import major
from tickdex.engine.numbers import exactly, rounded
from tickdex.feeds.importers.contents import Choices, Fund, counted
from tickdex.feeds.importers.merging import Merger
from tickdex.feeds.importers.provenance import RAW, Provenance
from tickdex.feeds.importers.venues import likely_venue

_WEIGHT_PLACES = 12
_MAX_CLOSE_AGE = timedelta(days=10)


class IndexStart(NamedTuple):
    """A day on which every member has a close, with the currency and the exchange of most of the weight."""

    day: date
    currency: str
    exchange: str


@dataclass
class FundImport:
    fund: Fund
    names: Sequence[str]  # the id of each holding
    currencies: Mapping[str, str | None]
    merger: Merger
    provenance: Provenance
    choices: Choices

    @exactly
    def run(self) -> tuple[str, IndexStart | None]:
        """Say what was added, and how an index can start on it."""
        fund, choices = self.fund, self.choices
        if choices.with_prices:
            self._add_prices()
        values: dict[str, Decimal] = defaultdict(Decimal)
        for name, holding in zip(self.names, fund.holdings, strict=True):
            values[name] += holding.value
        oldest = fund.day - _MAX_CLOSE_AGE
        unpriced = [
            name for name in values if (self.merger.latest_close(name, fund.day) or date.min) < oldest
        ]
        lacking = f"{counted(len(unpriced), 'member')} with no recent close on {fund.day}: {some(unpriced)}"
        if unpriced and not choices.priced_only:
            options = "--priced-only" if choices.with_prices else "--with-prices and --priced-only"
            fund.notes.append(f"It has {lacking}. Import their prices, or see {options}.")
        elif len(unpriced) == len(values):
            cause = (
                f"no member has a close in the {_MAX_CLOSE_AGE.days} days up to {fund.day}: {some(unpriced)}"
            )
            option = "--date" if choices.with_prices else "--with-prices or --date"
            raise InputError(cause, f"Import their prices too, or give {option}.", Origin(fund.file))
        elif unpriced:
            fund.notes.append(f"Left out {lacking}.")
            values = {name: value for name, value in values.items() if name not in unpriced}
        total = sum(values.values())
        weights = {name: rounded(value / total, _WEIGHT_PLACES) for name, value in values.items()}
        is_new = self.merger.add_composition(fund.index, fund.day, weights, fund.file)
        what = (
            f"{counted(len(weights), 'member')} of {fund.index} on {fund.day}, weighted by {fund.weighted_by}"
        )
        start = self._start(weights) if choices.priced_only or not unpriced else None
        return f"{what} ({'new' if is_new else 'known'})", start

    def _start(self, weights: Mapping[str, Decimal]) -> IndexStart:
        shares: dict[str, Decimal] = defaultdict(Decimal)
        for name, weight in weights.items():
            shares[major(self.currencies[name] or "")[0]] += weight
        currency = max(shares, key=shares.__getitem__)
        local = (name for name in weights if major(self.currencies[name] or "")[0] == currency)
        exchanges = Counter(filter(None, (self.merger.attribute(name, "exchange") for name in local)))
        usual = likely_venue("600000", currency, "DE")
        exchange = exchanges.most_common(1)[0][0] if exchanges else usual.mic if usual else "XETR"
        return IndexStart(self.fund.day, currency, exchange)

    def _add_prices(self) -> None:
        fund, added = self.fund, 0
        for name, holding in zip(self.names, fund.holdings, strict=True):
            is_usable = (
                holding.price and holding.price > 0 and self.currencies[name] == holding.symbol.currency
            )
            if is_usable and self.merger.latest_close(name, fund.day) != fund.day:
                rows = pl.DataFrame({"date": [fund.day], "close": [float(holding.price or 0)]})
                bases = self.provenance.of("closes", name, self.merger.imported_closes(name))
                added += len(self.merger.add_closes("prices", name, rows, fund.file))
                self.provenance.set(
                    "closes", name, self.merger.imported_closes(name), bases | {fund.day: RAW}
                )
        others = (
            ""
            if all(each.price for each in fund.holdings)
            else " The others have none in their own currency."
        )
        fund.notes.append(f"Took {counted(added, 'close')} from the holdings' own prices.{others}")
