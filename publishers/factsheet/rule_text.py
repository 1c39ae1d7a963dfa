"""A rulebook in a few sentences."""

from collections.abc import Iterator, Sequence

from tickdex.engine.kinds import Kind
from tickdex.engine.rulebook import Rulebook
from tickdex.publishers.factsheet.content import UnderlyingFacts
from tickdex.publishers.factsheet.follower_text import follower_sentences
from tickdex.publishers.factsheet.markup import day_text, plain_number, plain_percent
from tickdex.publishers.factsheet.review_text import review_sentences

_DIVIDENDS = {
    "price": "Ordinary dividends are not reinvested.",
    "net": "Dividends are reinvested after withholding tax.",
    "gross": "Dividends are reinvested in full.",
}
_INTEREST = {
    "price": "It follows clean prices alone, without interest.",
    "gross": "It counts accrued interest, and holds coupons as cash until the next rebalance.",
}
_RETURNS = {"price": "price return", "net": "net total return", "gross": "gross total return"}
_TITLES = {"blend": "Blended", "hedged": "Currency-hedged"}


def kind_text(rulebook: Rulebook, kind: Kind) -> str:
    title = f"{_TITLES.get(kind) or kind.replace('_', '-').capitalize()} index"
    if kind in ("equity", "bond"):
        return f"{title}, {_RETURNS[rulebook.return_type]}"
    excess = rulebook.exposure and rulebook.exposure.cash == "excess" and kind != "excess_return"
    return f"{title}, excess return" if excess else title


def rule_sentences(rulebook: Rulebook, underlyings: Sequence[UnderlyingFacts] = ()) -> Iterator[str]:
    start = f"{plain_number(rulebook.start_level)} on {day_text(rulebook.start_date)}"
    yield f"{rulebook.id} is calculated in {rulebook.currency}, and started at {start}."
    if rulebook.end_date:
        yield f"Its last day is {day_text(rulebook.end_date)}."
    if rulebook.decrement or rulebook.exposure or rulebook.hedge:
        yield from follower_sentences(rulebook, next(iter(underlyings), None))
        # An underlying with prices alone may be someone else's index, and have no dividends to speak of.
        if rulebook.return_type != "price" and not all(each.is_index for each in underlyings):
            yield _DIVIDENDS[rulebook.return_type]
    else:
        yield from review_sentences(rulebook, underlyings)
        yield from _income(rulebook, {each.id for each in underlyings})
    if fee := rulebook.fee:
        yield f"A fee of {plain_percent(fee.rate)} a year is deducted daily (ACT/{fee.basis})."
    yield _publication(rulebook)


def _income(rulebook: Rulebook, indices: set[str]) -> Iterator[str]:
    if indices:
        yield "An index among its members counts at its published level, with whatever income that has."
    if not indices or any(member.id not in indices for member in rulebook.members):
        yield (_INTEREST if rulebook.formula == "bond" else _DIVIDENDS)[rulebook.return_type]


def _publication(rulebook: Rulebook) -> str:
    if not (rulebook.is_intraday and (hours := rulebook.hours)):
        return "It is published once a day, at the close."
    every = "on every tick" if hours.every == "tick" else f"every {hours.every}"
    opens, closes = f"{hours.opens:%H:%M}", f"{hours.closes:%H:%M}"
    span = f"round the clock, and closes at {closes}" if opens == closes else f"from {opens} to {closes}"
    return f"It is published {every} {span}, {hours.timezone.rpartition('/')[2].replace('_', ' ')} time."
