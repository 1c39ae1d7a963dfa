"""Which of the tables' faults an index depends on. Any other leaves it alone."""

import logging
from collections.abc import Collection
from datetime import date, timedelta
from typing import Any

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.table_faults import TableFault
from tickdex.service.closing.price_coverage import PriceCoverage

log = logging.getLogger(__name__)

_ONE_DAY = timedelta(1)
_LOOKS_BACK = timedelta(7)  # a rate or a forward of a day stands in for later days
_logged: set[str] = set()


def fault_of_roll(
    formula: Formula[Any], close: Close[Any], opening: Opening[Any] | None
) -> TableFault | None:
    """One that may have changed the roll from this close. `opening` is `None` if the roll failed."""
    if not formula.market.faults:
        return None
    before = set(formula.members(close.position))
    entrants = set(formula.members(opening.position)) - before if opening else set()
    reviewed = opening is None or any(step.kind == "rebalance" for step in opening.steps)
    day = opening.day if opening else formula.day_after(close.day)
    return _first(formula, close.day, day, before | entrants, entrants, reviewed, close.position)


def fault_of_start(formula: Formula[Any]) -> TableFault | None:
    rulebook, market, day = formula.rulebook, formula.market, formula.rulebook.start_date
    supplied = rulebook.supplied(market).get(day)
    members = {*(supplied.members if supplied else ()), *(member.id for member in rulebook.members)}
    members = (members | formula.underlyings(rulebook, market).keys()) - formula.inputs.formulas.keys()
    return _first(formula, day, day, members, members, reviewed=not supplied)


def fault_of_close(coverage: PriceCoverage, previous_day: date) -> TableFault | None:
    """One that may hide a missing close or fixing, for which no fallback must then be taken."""
    pairs = [*coverage.fixings, *(pair[3:] + pair[:3] for pair in coverage.fixings)]
    for fault in coverage.formula.market.faults:
        closes = coverage.late if fault.ids is None else coverage.lacking
        missing = {"prices": closes, "fx": pairs}.get(fault.table, ())
        if any(map(fault.concerns, missing)) and fault.overlaps(previous_day + _ONE_DAY, coverage.day):
            return fault
    return None


def as_input_error(index: str, error: Exception) -> InputError:
    """An unexpected exception in one index's formula stops that index alone, as bad input does."""
    if isinstance(error, InputError):
        return error
    if repr(error) not in _logged and len(_logged) < 100:
        _logged.add(repr(error))
        log.error("the formula of %s failed unexpectedly", index, exc_info=error)
    return InputError(
        f"{index}: its formula failed unexpectedly ({error!r})", "Report this, with the service's log."
    )


def _first(
    formula: Formula[Any],
    close_day: date,
    day: date,
    members: Collection[str],
    entrants: Collection[str],
    reviewed: bool,
    position: Any = None,
) -> TableFault | None:
    rulebook, market = formula.rulebook, formula.market
    exchanges = (market.instruments[name].exchange for name in members if name in market.instruments)
    # By table: the ids that matter, and the first and last day on which they do.
    needs: dict[str, tuple[Collection[str], date, date]] = {
        "instruments": (members, date.min, date.max),
        "bonds": (
            [n for n in members if n in market.bonds or n not in market.instruments],
            date.min,
            date.max,
        ),
        "actions": (members, min(close_day + _ONE_DAY, day), day),
        "prices": (market.prices.lacking(list(entrants), close_day), close_day, close_day),
        "compositions": (
            [rulebook.id, rulebook.compositions or ""] if formula.has_composition else [],
            close_day,
            close_day,
        ),
        "calendars": ({rulebook.calendar, *filter(None, exchanges)}, close_day, day),
    }
    others = formula.rows_needed(position)
    for fault in market.faults:
        if fault.table in others and fault.overlaps(close_day - _LOOKS_BACK, day):
            names = others[fault.table]
            if names is None or any(map(fault.concerns, names)):
                return fault
        # A selection looks at every candidate, and back in time.
        if (
            reviewed
            and rulebook.selection
            and fault.table != "compositions"
            and fault.overlaps(date.min, day)
        ):
            return fault
        ids, first, last = needs.get(fault.table, ((), day, day))
        if any(map(fault.concerns, ids)) and fault.overlaps(first, last):
            return fault
    return None
