"""An index's members, weights and schedule, in sentences."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal

from tickdex.engine.field_rules import Indicator, Product, Ranked, Ratio, Return, WeightedSum, ZScore
from tickdex.engine.review_rules import Filter, OnePer, Schedule, Selection, Top, Weighting
from tickdex.engine.rulebook import Rulebook
from tickdex.publishers.factsheet.content import UnderlyingFacts
from tickdex.publishers.factsheet.markup import MONTHS, counted, plain_number, plain_percent, series_text

_MOST_SCREENS, _MOST_NAMED = 8, 5
_COMPARISONS = ("at_least", "at_most", "above", "below")


class _Fields:
    """Names fields, and remembers the calculated ones among them that need a definition."""

    def __init__(self, indicators: Mapping[str, Indicator]) -> None:
        self._indicators, self._named = indicators, list[str]()

    def name(self, field: str) -> str:
        """An indicator is called by what it measures where that is short, since its name may be a code."""
        match indicator := self._indicators.get(field):
            case Return(months, skipped) if skipped:
                last = "month" if skipped == 1 else f"{skipped} months"
                return f"{months}-month return (without the last {last})"
            case ZScore(of):
                return f"z-score of {self.name(of)}"
            case Ranked(of, first):
                return f"rank by {first} {self.name(of)}"
        if indicator and (span := getattr(indicator, "months", None)):
            return f"{span}-month {_words(str(indicator.__struct_config__.tag))}"
        if field not in self._named:
            self._named.append(field)
        return _words(field)

    def definitions(self) -> Iterator[str]:
        for field in self._named:  # which grows as a definition names further fields
            if formula := self._formula(self._indicators.get(field)):
                yield f"Here, {_words(field)} is {formula}."

    def _formula(self, indicator: Indicator | None) -> str:
        match indicator:
            case Product(factors):
                return " × ".join(map(self.name, factors))
            case Ratio(of, to):
                return f"{self.name(of)} over {self.name(to)}"
            case WeightedSum(weights):
                terms = (f"{plain_number(weight)} × {self.name(field)}" for field, weight in weights.items())
                return " + ".join(terms).replace("+ −", "− ")
        return ""


def review_sentences(rulebook: Rulebook, underlyings: Sequence[UnderlyingFacts]) -> Iterator[str]:
    if rulebook.compositions not in (None, rulebook.id):
        yield f"It shares the compositions of {rulebook.compositions}."
    if selection := rulebook.selection:
        fields = _Fields(selection.indicators)
        yield from _selection(selection, fields)
        if not rulebook.price_weighted:
            yield from _weighting(rulebook.weighting or Weighting(), fields, rulebook.formula == "bond")
        yield from fields.definitions()
    elif rulebook.members:
        yield _first_members(rulebook, {each.id: each for each in underlyings})
    else:
        yield "Its members are supplied, not selected by rule."
    if rulebook.price_weighted:
        yield "They are weighted by price."
    if schedule := rulebook.schedule:
        resets = rulebook.weighting and rulebook.weighting.by == "supplied"
        verb = "rebalanced" if selection else "reset to its target weights" if resets else "reviewed"
        yield from _schedule(schedule, verb)


def _first_members(rulebook: Rulebook, known: Mapping[str, UnderlyingFacts]) -> str:
    if len(members := rulebook.members) > _MOST_NAMED:
        return f"It began with {counted(len(members), 'member')}, at weights that its rulebook sets."
    parts = [f"{plain_percent(each.weight)} in {known.get(each.id, each.id)}" for each in members]
    return f"It began with {series_text(parts)}."


def _selection(selection: Selection, fields: _Fields) -> Iterator[str]:
    steps = selection.steps
    names = list(dict.fromkeys(_screen(step, fields) for step in steps if isinstance(step, Filter)))
    if len(names) > _MOST_SCREENS:
        names[_MOST_SCREENS - 1 :] = [f"{len(names) - _MOST_SCREENS + 1} more"]
    groups = [series_text(list(map(_words, step.group))) for step in steps if isinstance(step, OnePer)]
    tops = [step for step in steps if isinstance(step, Top)]
    parts = [f"screens the candidates ({series_text(names)})"] if names else []
    parts += [f"keeps one for each {group}" for group in dict.fromkeys(groups)]
    parts += [f"takes {', then '.join(_top(step, fields) for step in tops)}"] if tops else []
    if parts:
        yield f"Its selection {', and '.join(filter(None, (', '.join(parts[:-1]), parts[-1])))}."
    else:
        yield "Its members are selected by rule." if steps else "It takes every candidate."
    for step in tops:
        if step.stay:
            first = f"the first {step.enter:,} are always in, and " if step.enter else ""
            members = f"members ranked up to {step.stay:,} go before newcomers"
            yield f"For those {step.count:,} places, {first}{members}."


def _screen(step: Filter, fields: _Fields) -> str:
    if step.name:
        return step.name
    tests = step.tests()
    if step.when or not all(key in _COMPARISONS and isinstance(bound, int | Decimal) for key, bound in tests):
        return f"by {fields.name(step.field)}"
    bounds = series_text([f"{_words(key)} {plain_number(Decimal(bound))}" for key, bound in tests])
    return f"{fields.name(step.field)} {bounds}"


def _top(step: Top, fields: _Fields) -> str:
    rank = step.by[0]
    order = "with the highest" if rank.highest else "with the lowest" if rank.lowest else "that come first by"
    return f"the {step.count:,} {order} {fields.name(rank.key)}"


def _weighting(weighting: Weighting, fields: _Fields, bonds: bool) -> Iterator[str]:
    if bonds:  # whose field is a face amount
        by = "by market value"
    elif weighting.by == "equal":
        by = "equally"
    else:
        by = f"by {'the inverse of ' * weighting.inverse}{fields.name(weighting.by)}"
    bounds = [f"none above {plain_percent(weighting.cap)}"] if weighting.cap < 1 else []
    bounds += [f"no {_words(each.group)} above {plain_percent(each.cap)}" for each in weighting.caps]
    within = f", with {series_text(bounds)} when the weights are set" if bounds else ""
    yield f"They are weighted {by}{within}."
    if rule := weighting.concentration:
        which = f"Groups by {_words(rule.group)}" if rule.group else "Those"
        above, total = plain_percent(rule.above), plain_percent(rule.total)
        yield f"{which} above {above} then have at most {total} together."


def _schedule(schedule: Schedule, verb: str) -> Iterator[str]:
    months = sorted(set(schedule.months))
    when = "each month" if len(months) == 12 else series_text([MONTHS[month - 1] for month in months])
    if schedule.is_daily:
        close = "every close" if len(months) == 12 else f"every close in {when}"
    else:
        position, kind = schedule.day.lower().split(" ", 1)
        close = f"the close of the {position} {kind if ' ' in kind else kind.capitalize()} of {when}"
    lead = f", on data from {counted(schedule.select_before, 'business day')} earlier"
    yield f"It is {verb} after {close}{lead if schedule.select_before else ''}."
    if schedule.phase > 1:
        yield f"The change is spread over {schedule.phase} closes."


def _words(name: str) -> str:
    return name.replace("_", " ")
