"""A rulebook in a few sentences."""

from collections.abc import Iterator
from decimal import Decimal

from tickdex.engine.review_rules import Filter, Schedule, Selection, Top
from tickdex.engine.rulebook import Rulebook
from tickdex.publishers.factsheet.markup import MONTHS, counted, day_text, plain_number, series_text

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
_MOST_SCREENS = 8


def kind_text(rulebook: Rulebook) -> str:
    if rulebook.formula in ("divisor", "units", "bond"):
        return f"{'Bond' if rulebook.formula == 'bond' else 'Equity'} index, {_RETURNS[rulebook.return_type]}"
    return f"{rulebook.formula.capitalize()} index"


def rule_sentences(rulebook: Rulebook) -> Iterator[str]:
    start = f"{plain_number(rulebook.start_level)} on {day_text(rulebook.start_date)}"
    yield f"{rulebook.id} is calculated in {rulebook.currency}, and started at {start}."
    if terms := rulebook.decrement:
        charge = (
            _percent(terms.rate)
            if terms.rate is not None
            else f"{plain_number(terms.points or Decimal())} points"
        )
        yield f"It follows {terms.underlying}, less {charge} a year, deducted daily (ACT/{terms.basis})."
    else:
        yield from _membership(rulebook)
        yield (_INTEREST if rulebook.formula == "bond" else _DIVIDENDS)[rulebook.return_type]
    if fee := rulebook.fee:
        yield f"A fee of {_percent(fee.rate)} a year is deducted daily (ACT/{fee.basis})."
    if (hours := rulebook.hours) and rulebook.is_intraday:
        every = "on every tick" if hours.every == "tick" else f"every {hours.every}"
        span = f"{hours.opens:%H:%M} to {hours.closes:%H:%M}"
        yield f"It is published {every} from {span}, {_words(hours.timezone.rpartition('/')[2])} time."
    else:
        yield "It is published once a day, at the close."


def _membership(rulebook: Rulebook) -> Iterator[str]:
    if rulebook.selection:
        yield _selection(rulebook.selection)
    elif rulebook.members:
        yield f"It has {counted(len(rulebook.members), 'member')}, at weights that its rulebook sets."
    else:
        yield "Its members are supplied, not selected by rule."
    if rulebook.price_weighted:
        yield "They are weighted by price."
    elif weighting := rulebook.weighting:
        by = "equally" if weighting.by == "equal" else f"by {_field(weighting.by, rulebook.selection)}"
        cap = (
            f", with none above {_percent(weighting.cap)} when the weights are set"
            if weighting.cap < 1
            else ""
        )
        yield f"They are weighted {by}{cap}."
    elif rulebook.selection:
        yield "They are weighted equally."
    if rulebook.schedule:
        yield _schedule(rulebook.schedule, bool(rulebook.selection or rulebook.members))


def _selection(selection: Selection) -> str:
    filters = (step for step in selection.steps if isinstance(step, Filter))
    names = list(dict.fromkeys(step.name or f"by {_field(step.field, selection)}" for step in filters))
    if len(names) > _MOST_SCREENS:
        names[_MOST_SCREENS - 1 :] = [f"{len(names) - _MOST_SCREENS + 1} more"]
    tops = [_top(step, selection) for step in selection.steps if isinstance(step, Top)]
    parts = [f"screens the candidates ({series_text(names)})"] if names else []
    parts += [f"takes {', then '.join(tops)}"] if tops else []
    return f"Its selection {', and '.join(parts)}." if parts else "Its members are selected by rule."


def _top(step: Top, selection: Selection) -> str:
    rank = step.by[0]
    order = "with the highest" if rank.highest else "with the lowest" if rank.lowest else "that come first by"
    return f"the {step.count:,} {order} {_field(rank.key, selection)}"


def _schedule(schedule: Schedule, rebalances: bool) -> str:
    months = sorted(set(schedule.months))
    when = "each month" if len(months) == 12 else series_text([MONTHS[month - 1] for month in months])
    position, kind = schedule.day.lower().split(" ", 1)
    day = f"{position} {kind if ' ' in kind else kind.capitalize()}"
    lead = f", on data from {counted(schedule.select_before, 'business day')} earlier"
    verb = "rebalanced" if rebalances else "reviewed"
    return f"It is {verb} after the close of the {day} of {when}{lead if schedule.select_before else ''}."


def _field(name: str, selection: Selection | None) -> str:
    """An indicator is called by what it measures, since its name may be an abbreviation."""
    indicator = selection.indicators.get(name) if selection else None
    if indicator and (months := getattr(indicator, "months", None)):
        return f"{months}-month {_words(str(indicator.__struct_config__.tag))}"
    return _words(name)


def _words(name: str) -> str:
    return name.replace("_", " ")


def _percent(fraction: Decimal) -> str:
    return f"{plain_number(100 * fraction)}%"
