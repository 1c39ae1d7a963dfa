"""Check a rulebook against the other rulebooks and the tables, without calculating anything."""

from collections.abc import Iterator
from datetime import date

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.schema import BadKey


def validate(index: str, graph: DependencyGraph) -> Iterator[InputError]:
    rulebook, market = graph.rulebooks[index], graph.market
    try:
        market.calendars[rulebook.calendar].is_open(rulebook.start_date)
    except InputError as error:
        yield BadKey(("calendar",), error.cause, error.remedy)
        return
    yield from _underlying_problems(rulebook, graph)
    if formula_class(rulebook).has_composition:
        yield from _composition_problems(rulebook, graph)


def _underlying_problems(rulebook: Rulebook, graph: DependencyGraph) -> Iterator[InputError]:
    rulebooks, market = graph.rulebooks, graph.market
    try:
        graph.ancestors(rulebook.id)
    except InputError as error:
        yield error
    if formula_class(rulebook).has_composition:
        for name, key in graph.underlyings(rulebook.id).items():
            if name not in rulebooks and key != ("members",):
                yield BadKey(
                    key, f"the member {name!r} has no rulebook that can be used", "Correct that one."
                )
        return
    yield from _terms_problems(rulebook, graph)
    for name, key in graph.underlyings(rulebook.id).items():
        if name in rulebooks and rulebooks[name].start_date > rulebook.start_date:
            cause = f"the underlying {name} starts later, on {rulebooks[name].start_date}"
            yield BadKey(("start_date",), cause, "Start on that day or after it.")
        if not (name in rulebooks or name in market.instruments or name in market.prices):
            cause = f"the underlying {name!r} is neither an index nor in the prices table"
            yield BadKey(
                key, cause, f"Add its levels there. {suggest(name, [*rulebooks, *market.prices.ids])}"
            )


def _terms_problems(rulebook: Rulebook, graph: DependencyGraph) -> Iterator[InputError]:
    rates = graph.market.rates
    if (rate := rulebook.exposure and rulebook.exposure.rate) and rate not in rates:
        yield BadKey(
            ("exposure", "rate"),
            f"the rates table has no {rate!r}",
            f"Add its rows. {suggest(rate, rates.ids)}",
        )
    if rulebook.hedge:
        source = graph.rulebooks.get(rulebook.hedge.underlying)
        if not (source and source.formula in ("divisor", "units")):
            cause = "a hedge needs to know its underlying's currencies"
            yield BadKey(("hedge", "underlying"), cause, "Name a divisor or units index of this workspace.")
        elif source.currency != rulebook.currency:
            remedy = f"Hedge a variant of it in {rulebook.currency}."
            yield BadKey(
                ("hedge", "underlying"), f"the underlying {source.id} is in {source.currency}", remedy
            )


def _composition_problems(rulebook: Rulebook, graph: DependencyGraph) -> Iterator[InputError]:
    market = graph.market
    calendar = market.calendars[rulebook.calendar]
    try:
        if rulebook.schedule and rulebook.schedule.calendar:
            market.calendars[rulebook.schedule.calendar]
    except InputError as error:
        yield BadKey(("schedule", "calendar"), error.cause, error.remedy)
    if not calendar.is_open(rulebook.start_date):
        cause = f"start_date {rulebook.start_date} is no day of the calendar {calendar.name}"
        yield BadKey(("start_date",), cause, f"Start on {calendar.on_or_after(rulebook.start_date)}, say.")
    supplied = rulebook.supplied(market)
    if rulebook.compositions and not (supplied or rulebook.members or rulebook.selection):
        cause = f"there are no compositions of {rulebook.compositions!r}"
        owners = [name for name, each in graph.rulebooks.items() if each.members or each.selection]
        yield BadKey(
            ("compositions",), cause, suggest(rulebook.compositions, {*market.compositions, *owners})
        )
        return
    if not (rulebook.start_date in supplied or rulebook.members or rulebook.selection):
        cause = f"{rulebook.id} has no composition for its start_date, {rulebook.start_date}"
        hint = f" (its first is dated {min(supplied)})" if supplied else ""
        yield BadKey(("start_date",), cause, f"Add one to the compositions table{hint}.")
    yield from (error for _, error in misdated_compositions(rulebook, market))


def misdated_compositions(rulebook: Rulebook, market: Market) -> Iterator[tuple[date, InputError]]:
    calendar = market.calendars[rulebook.calendar]
    for day, composition in rulebook.supplied(market).items():
        if day > rulebook.start_date and not calendar.is_open(day):
            cause = f"the composition of {rulebook.id} is dated {day}"
            cause += f", which is no day of the calendar {calendar.name}"
            remedy = f"Date it on the day after whose close it applies, such as {calendar.on_or_before(day)}."
            yield day, InputError(cause, remedy, composition.origin)
