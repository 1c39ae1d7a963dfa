"""Bind rulebooks to the tables, and check that they fit."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from types import TracebackType
from typing import Any

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.formulas.base import Formula
from tickdex.engine.formulas.decrement import DecrementFormula, Levels
from tickdex.engine.formulas.equity.formula import EquityFormula
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.schema import BadKey


def formula_class(rulebook: Rulebook) -> type[Formula[Any]]:
    if rulebook.formula == "bond":
        from tickdex.engine.formulas.bonds.formula import BondFormula

        return BondFormula
    return DecrementFormula if rulebook.formula == "decrement" else EquityFormula


def bind(rulebooks: Mapping[str, Rulebook], market: Market, levels: Levels) -> dict[str, Formula[Any]]:
    """A formula for each rulebook, every underlying before the indices that follow it."""
    formulas: dict[str, Formula[Any]] = {}
    for name, rulebook in with_underlyings(rulebooks, rulebooks).items():
        with ErrorContext(name):
            if rulebook.decrement is None:
                formulas[name] = formula_class(rulebook)(rulebook, market)
            else:
                formulas[name] = DecrementFormula(
                    rulebook, market, formulas.get(rulebook.decrement.underlying), levels
                )
    return formulas


def with_underlyings(names: Iterable[str], rulebooks: Mapping[str, Rulebook]) -> dict[str, Rulebook]:
    """These indices and those that they depend on, underlyings first."""
    return {link: rulebooks[link] for name in names for link in reversed(lineage(name, rulebooks))}


def lineage(name: str, rulebooks: Mapping[str, Rulebook]) -> list[str]:
    """An index, its underlying index, and so on."""
    chain = [name]
    while (decrement := rulebooks[chain[-1]].decrement) and decrement.underlying in rulebooks:
        if decrement.underlying in chain:
            cause = f"{' follows '.join([*chain, decrement.underlying])}, in a circle"
            raise BadKey(("decrement", "underlying"), cause, "Let one of them follow something else.")
        chain.append(decrement.underlying)
    return chain


def misfits(rulebook: Rulebook, rulebooks: Mapping[str, Rulebook], market: Market) -> Iterator[InputError]:
    """What is wrong between a rulebook and the tables, as far as it shows without calculating."""
    try:
        calendar = market.calendars[rulebook.calendar]
        starts_open = calendar.is_open(rulebook.start_date)
    except InputError as error:
        yield BadKey(("calendar",), error.cause, error.remedy)
        return
    if rulebook.decrement is not None:
        yield from _underlying_misfits(rulebook, rulebook.decrement.underlying, rulebooks, market)
        return
    try:
        if rulebook.schedule and rulebook.schedule.calendar:
            market.calendars[rulebook.schedule.calendar]
    except InputError as error:
        yield BadKey(("schedule", "calendar"), error.cause, error.remedy)
    if not starts_open:
        cause = f"start_date {rulebook.start_date} is no {calendar.name} day"
        yield BadKey(("start_date",), cause, f"Start on {calendar.on_or_after(rulebook.start_date)}, say.")
    supplied = market.compositions.get(rulebook.id, {})
    if not (rulebook.start_date in supplied or rulebook.members or rulebook.selection):
        cause = f"{rulebook.id} has no composition for its start_date, {rulebook.start_date}"
        hint = f" (its first is dated {min(supplied)})" if supplied else ""
        yield BadKey(("start_date",), cause, f"Add one to the compositions table{hint}.")
    for day, composition in supplied.items():
        if day > rulebook.start_date and not calendar.is_open(day):
            cause = f"the composition of {rulebook.id} is dated {day}, which is no {calendar.name} day"
            remedy = f"Date it on the day after whose close it applies, such as {calendar.on_or_before(day)}."
            yield InputError(cause, remedy, composition.origin)


def _underlying_misfits(
    rulebook: Rulebook, underlying: str, rulebooks: Mapping[str, Rulebook], market: Market
) -> Iterator[InputError]:
    try:
        lineage(rulebook.id, rulebooks)
    except InputError as error:
        yield error
    if underlying in rulebooks and rulebooks[underlying].start_date > rulebook.start_date:
        cause = f"the underlying {underlying} starts later, on {rulebooks[underlying].start_date}"
        yield BadKey(("start_date",), cause, "Start on that day or after it.")
    if not (underlying in rulebooks or underlying in market.instruments or underlying in market.prices):
        cause = f"the underlying {underlying!r} is neither an index nor in the prices table"
        hint = suggest(underlying, [*rulebooks, *market.prices.ids])
        yield BadKey(("decrement", "underlying"), cause, f"Add its levels there. {hint}")


class ErrorContext:
    """Inside this, an input error comes to name the index and the day."""

    __slots__ = ("day", "index")

    def __init__(self, index: str, day: date | None = None) -> None:
        self.index = index
        self.day = day

    def __enter__(self) -> "ErrorContext":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, ArithmeticError):
            error = InputError(
                "a number is too large or too small to calculate with", "Check the prices and sizes."
            )
        if isinstance(error, InputError):
            subject = self.index if self.day is None else f"{self.index} on {self.day}"
            raise InputError(f"{subject}: {error.cause}", error.remedy, error.origin) from None
