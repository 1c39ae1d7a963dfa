"""Whether the tables still give a recorded close, and if not, which rows are the cause.

Each day is calculated by itself, from the recorded close before it and under its own recorded rules. So an
edited rulebook is no disagreement, and a wrong day does not make all later ones look wrong too.
"""

import shlex
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.history import Day, days
from tickdex.publishers.health import OutOfStepDay, OutOfStepRecord
from tickdex.service.closing.faults import fault_of_close, fault_of_roll, fault_of_start
from tickdex.service.closing.price_coverage import PriceCoverage
from tickdex.service.closing.restatement import is_as_recorded, recorded_trades
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.models import StoredClose, same_position
from tickdex.store.record import Record
from tickdex.store.record_errors import DamagedRecord

_MOST_CAUSES, _MOST_DAYS, _DAYS_SHOWN = 5, 3, 10


class Disagreement(NamedTuple):
    since: date  # the first day to restate
    text: str
    old: Decimal | None = None
    new: Decimal | None = None
    cause: str = ""  # the rows, if `text` also has the levels


class RecordComparison:
    """One index's record against one reading of the tables."""

    def __init__(self, workspace: WorkspaceData, record: Record, index: str) -> None:
        self._workspace, self._record, self._index = workspace, record, index
        self._formulas: dict[str, Formula[Any]] = {}  # by the version of the rules
        self.postponed: set[date] = set()  # days that may be judged once every row can be read

    def disagreement(self, day: date) -> Disagreement | None:
        """`None` too for a day that cannot be judged, since the tables have dropped it or cannot be read."""
        entry = self._record.entry(self._index, day)
        if entry is None:
            return None
        before = self._record.last_entry(self._index, day - timedelta(1))
        (opening, close), previous = entry.unpack(), before.close() if before else None
        try:
            formula = self._formula(entry)
            if not _can_be_judged(entry, formula, previous, opening, close):
                return self._postpone(day)
            trades = recorded_trades(formula, close)
            found = next(days(formula, day, previous, lambda other: trades if other == day else {}), None)
        except DamagedRecord:
            raise
        except InputError as error:
            if self._workspace.market.faults:
                return self._postpone(day)
            return Disagreement(day, f"{day} can no longer be calculated: {error}", close.level)
        if found is None:
            return Disagreement(day, f"{day} is no longer a calculation day", close.level)
        if found.close.day != day:
            text = f"the record lacks {found.close.day}, now a calculation day"
            return Disagreement(found.close.day, text, new=found.close.level)
        if is_as_recorded(entry, found):
            return None
        if previous and fault_of_roll(formula, previous, found.opening):
            return self._postpone(day)
        named = _listed(list(_causes(entry, opening, close, found)), _MOST_CAUSES, "more")
        levels = f"is recorded at {close.level:f}, and the tables give {found.close.level:f}"
        same = f"stays at {close.level:f}, but on other prices or holdings"
        text = f"{day} {same if close.level == found.close.level else levels}"
        return Disagreement(
            day, f"{text} ({named})" if named else text, close.level, found.close.level, named
        )

    def _postpone(self, day: date) -> Disagreement | None:
        if self._workspace.market.faults:
            self.postponed.add(day)
        return None

    def _formula(self, entry: StoredClose) -> Formula[Any]:
        if (version := entry.official.rulebook) not in self._formulas:
            # The file's rules if they are the same, since stored ones have a filter's decimals as text.
            current = self._workspace.rulebooks.get(self._index)
            rulebook = current if current and current.version == version else entry.rulebook
            self._formulas[version] = self._workspace.dependencies.formula_for(
                rulebook, self._record.level, self._record.stored_close
            )
        return self._formulas[version]


def summary(workspace: WorkspaceData, index: str, found: Mapping[date, Disagreement]) -> str:
    """One message for all of an index's days, with the command that mends them."""
    since = found[min(found)].since
    listed = _listed([found[day].text for day in sorted(found)], _MOST_DAYS, "more days")
    return (
        f"the tables no longer agree with the record of {index}: {listed}."
        " Later closes may rest on that. If the tables are right:"
        f" tickdex restate {shlex.quote(str(workspace.path))} --from {since} --reason TEXT"
    )


def old_against_new(index: str, found: Mapping[date, Disagreement]) -> OutOfStepRecord:
    shown = [found[day] for day in sorted(found)[:_DAYS_SHOWN]]
    rows = [OutOfStepDay(each.since, each.old, each.new, each.cause or each.text) for each in shown]
    return OutOfStepRecord(index, shown[0].since, rows, len(found) - len(rows))


def _can_be_judged(
    entry: StoredClose,
    formula: Formula[Any],
    previous: Close[Any] | None,
    opening: Opening[Any] | None,
    close: Close[Any],
) -> bool:
    coverage = PriceCoverage.of(formula, opening or close)
    has_no_close = len(coverage.lacking) == len(coverage.required)
    if has_no_close and not entry.official.fallbacks.keys() >= set(coverage.late):
        return False  # it had official closes, which have since been moved out of the tables
    if previous is None:
        return not (fault_of_start(formula) or fault_of_close(coverage, close.day - timedelta(1)))
    return not (fault_of_roll(formula, previous, opening) or fault_of_close(coverage, previous.day))


def _causes(entry: StoredClose, opening: Opening[Any] | None, close: Close[Any], found: Day) -> Iterator[str]:
    formula, market, day, index = found.formula, found.formula.market, close.day, found.index
    if opening and found.opening:
        old, new = (
            [step for step in each.steps if step.kind == "action"] for each in (opening, found.opening)
        )
        changed = {
            step.id or "" for step in (*old, *new) if any(map(step.agrees, old)) != any(map(step.agrees, new))
        }
        actions = [a for a in market.actions.between(opening.previous_day, day, index) if a.id in changed]
        yield from (_at(action.origin, f"the {action.type} of {action.id}") for action in actions)
        yield from (f"an action of {name} is gone" for name in sorted(changed - {a.id for a in actions}))
        old, new = (
            [step for step in each.steps if step.kind == "rebalance"] for each in (opening, found.opening)
        )
        same = same_position(formula.rulebook, opening.position, found.opening.position)
        if bool(old) != bool(new) or (new and not (changed or same)):
            supplied = formula.rulebook.supplied(market).get(opening.previous_day)
            yield _at(supplied.origin if supplied else None, f"the composition after {opening.previous_day}")
    was, now = (
        dict(zip(ids, prices.tolist(), strict=True))
        for ids, prices in map(formula.member_prices, (close.position, found.close.position))
    )
    for name in sorted(was.keys() & now.keys()):
        origin, stood_in = market.prices.origin(name, day), entry.official.fallbacks.get(name)
        if origin and (stood_in or was[name] != now[name]):
            then = (
                f"its {stood_in.replace('_', ' ').replace('carried', 'carried price')} of "
                if stood_in
                else ""
            )
            yield _at(origin, f"the close of {name} is {now[name]:.10g}, not {then}{was[name]:.10g}")
    rates = [
        {row["currency"]: row["fx"] for row in formula.constituents(each.position, day)}
        for each in (close, found.close)
    ]
    pairs = {
        leg.pair
        for currency, rate in rates[1].items()
        if rates[0].get(currency, rate) != rate
        for leg in market.fx.route(str(currency), formula.rulebook.currency, day).legs
    }
    pairs |= {
        name
        for name, stood_in in entry.official.fallbacks.items()
        if stood_in == "last_fixing" and not market.fx.series.lacking([name], day)
    }
    yield from (_at(market.fx.series.origin(pair, day), f"the fixing of {pair}") for pair in sorted(pairs))


def _listed(texts: list[str], most: int, others: str) -> str:
    rest = [f"and {len(texts) - most} {others}"] if len(texts) > most else []
    return "; ".join([*texts[:most], *rest])


def _at(origin: Origin | None, text: str) -> str:
    return f"{origin}: {text}" if origin else text
