"""Dividends and splits, from columns beside the closes or from a download of their own."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np
import polars as pl

from tickdex.feeds.importers.contents import Dividend
from tickdex.feeds.importers.units import currency_of_sign
from tickdex.feeds.tables.schemas import TableSchema, key_of
from tickdex.feeds.tables.table import Table

EVENT_HEADINGS = {
    "dividend": "dividends dividend_amount div_cash cash_amount cash_dividend"
    " ex_dividend dividende dividend_per_share",
    "gain": "capital_gains",
    "split": "splits stock_splits stock_split split_coefficient split_factor split_ratio",
}
EVENTS = TableSchema(
    "events",
    ("ex_date",),
    ("id", "dividend", "split", "new", "old", "currency", "type", "name"),
    {
        "ex_date": "ex_dividend_date ex_eff_date ex_div_date ex_tag ex_datum"
        " execution_date effective_date date datum",
        "dividend": EVENT_HEADINGS["dividend"] + " amount betrag",
        "split": EVENT_HEADINGS["split"] + " ratio",
        "new": "split_to numerator",
        "old": "split_from denominator",
        "type": "dividend_type",
    },
)
_TERMS = re.compile(r"(?i)(\d+(?:\.\d+)?)\s*(?::|/|-?\s*for\s*-?)\s*(\d+(?:\.\d+)?)")
_REGULAR = re.compile(
    r"cd|(cash|regular|ordinary|interim|final|quarterly|monthly|annual|recurring|dividende?|split|_)+"
)
_SPECIAL = re.compile(r"sc|.*(special|extra|sonder).*")


def event_columns(headings: Sequence[str], renamed: dict[str, str]) -> dict[str, int] | None:
    """The columns of a download of dividends or splits, if these are its headings."""
    found = EVENTS.positions(
        headings, {own: "ex_date" if name == "date" else name for own, name in renamed.items()}
    )
    if "ex_date" not in found or not ({"dividend", "split"} & found.keys() or {"new", "old"} <= found.keys()):
        return None
    is_vague = any(
        key_of(headings[at]) in ("amount", "betrag", "ratio") and headings[at] not in renamed
        for at in found.values()
    )
    if is_vague and key_of(headings[found["ex_date"]]) in ("date", "datum"):
        return None
    return {"date": found.pop("ex_date"), **found}


def dividends_in(
    table: Table, days: Sequence[date | None], has_closes: bool, usual: str | None
) -> dict[str, list[Dividend]]:
    """By id. Beside closes, a column of currencies is theirs, and not the dividends'.

    `usual` is the currency of the amounts that state none.
    """
    found: dict[str, list[Dividend]] = defaultdict(list)
    remedy = (
        "Only cash dividends and splits are imported. Leave it out with --where, and put it in data/actions."
    )
    types = table.read("type", _type, "{} is not known", remedy).tolist()
    currencies = table.currencies("currency").tolist() if not has_closes else [None] * len(days)
    for column in ("dividend", "gain"):
        if column not in table:
            continue
        amounts, numbers = table.decimals(column), table.numbers(column)
        table.refuse(
            numbers["percent"].fill_null(False).to_numpy(),
            column,
            "{} is a percentage",
            "Give the cash for each share.",
        )
        table.refuse(
            (numbers["value"] < 0).fill_null(False).to_numpy(), column, "{} is negative", "Correct it."
        )
        for row, (day, amount) in enumerate(zip(days, amounts, strict=True)):
            if day and amount and not table.invalid[row]:
                unit = numbers["unit"][row] or ""
                currency = currency_of_sign(unit) or currencies[row] or usual
                dividend, own = (
                    Dividend(
                        day, amount.normalize(), currency, types[row] or "dividend", "" if currency else unit
                    ),
                    found[table.frame["id"][row]],
                )
                # Yahoo's dividends include a fund's capital gains, which it lists again.
                if dividend not in own and not (column == "gain" and any(each.day == day for each in own)):
                    own.append(dividend)
    return found


def splits_in(table: Table, days: Sequence[date | None]) -> dict[str, dict[date, tuple[Decimal, Decimal]]]:
    """By id and day, `new` and `old`."""
    found: dict[str, dict[date, tuple[Decimal, Decimal]]] = defaultdict(dict)
    if "split" in table:
        cells = table.column("split").cast(pl.String)
        pairs = {text: match for text in cells.unique().drop_nulls() if (match := _TERMS.fullmatch(text))}
        table.put(
            cells.replace({text: match[1] for text, match in pairs.items()}) if pairs else cells, "split"
        )
        news = table.decimals("split")
        olds = [Decimal(pairs[text][2]) if text in pairs else None for text in cells.to_list()]
    else:
        news, olds = table.decimals("new"), table.decimals("old")
    wrong = np.array(
        [
            bool(new and (new < 0 or (old is not None and old <= 0)))
            for new, old in zip(news, olds, strict=True)
        ],
        bool,
    )
    table.refuse(wrong, "split" if "split" in table else "new", "{} is no ratio", "Write it like 4:1.")
    for row, (day, new, old) in enumerate(zip(days, news, olds, strict=True)):
        if day and new and new != (old or 1) and not wrong[row]:
            found[table.frame["id"][row]][day] = (new.normalize(), old.normalize()) if old else _terms(new)
    return found


def _type(text: str) -> str | None:
    key = key_of(text)
    return "special_dividend" if _SPECIAL.fullmatch(key) else "dividend" if _REGULAR.fullmatch(key) else None


def _terms(ratio: Decimal) -> tuple[Decimal, Decimal]:
    """A vendor's 0.3333 is 1 for 3; its 1.142 stays as it is."""
    simple = Fraction(ratio).limit_denominator(50)
    is_near = abs(simple - Fraction(ratio)) <= Fraction(1, 20_000)
    if simple and min(simple.numerator, simple.denominator) <= 11 and is_near:
        return Decimal(simple.numerator), Decimal(simple.denominator)
    return ratio.normalize(), Decimal(1)
