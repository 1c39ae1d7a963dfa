"""Keeping a vendor's adjusted closes from being adjusted a second time."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from math import log

import polars as pl

from tickdex.engine.actions import Action
from tickdex.feeds.importers.downloads import Quotes, some

# More significant digits than any quote has, but few enough to drop the rounding error of a float product.
_DIGITS = 12


def as_traded(quotes: Quotes, known: Sequence[Action]) -> Quotes:
    """Undo the vendor's adjustment for splits that are in the actions table, since the index applies those.

    Other splits stay adjusted in the closes, and are not added to the table.
    """
    if not quotes.adjusted:
        return quotes
    first, last = quotes.rows["date"][0], quotes.rows["date"][-1]
    quotes.notes.append(
        f"The closes may be adjusted for {' and '.join(quotes.adjusted)}: add none for these days."
    )
    changes = [a for a in known if a.type in ("split", "stock_dividend") and a.date > first and not a.index]
    if unlisted := sorted(quotes.splits.keys() - {action.date for action in changes}):
        quotes.notes.append(
            f"The split of {some(list(map(str, unlisted)))} is in the closes, and is not added."
        )
    for action in changes:
        if action.date > last:
            quotes.notes.append(
                f"The actions have a split on {action.date}: `tickdex check` says if it counts twice."
            )
        else:
            quotes = _before_split(quotes, action)
    if "dividends" in quotes.adjusted:
        if any(action.type == "dividend" and first < action.date <= last for action in known):
            quotes.notes.append(
                "The actions have dividends on these days: a net or gross index would count them twice."
            )
        if quotes.dividends:
            quotes.notes.append("Its dividends are in the closes, and are not added.")
        quotes = replace(quotes, dividends={})
    return replace(quotes, splits={})


def _before_split(quotes: Quotes, split: Action) -> Quotes:
    ratio = split.ratio + (split.type == "stock_dividend")
    earlier = pl.col("date") < split.date
    move = log(quotes.rows.filter(~earlier)["close"][0] / quotes.rows.filter(earlier)["close"][-1])
    if split.date not in quotes.splits and abs(move + log(ratio)) < abs(move):
        return quotes  # the closes are not adjusted for this split
    factors = {name: float(1 / ratio if name == "volume" else ratio) for name in quotes.rows.columns[1:]}
    rows = quotes.rows.with_columns(
        pl.when(earlier).then((pl.col(name) * factor).round_sig_figs(_DIGITS)).otherwise(name).alias(name)
        for name, factor in factors.items()
    )
    dividends = {
        day: Decimal(f"{amount * ratio:.{_DIGITS}g}") if day <= split.date else amount
        for day, amount in quotes.dividends.items()
    }
    quotes.notes.append(
        f"The actions have the split of {split.date}, so it is taken out of the closes before it."
    )
    return replace(quotes, rows=rows, dividends=dividends)
