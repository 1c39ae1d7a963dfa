"""The instruments eligible for selection: those that have a price and still exist on the rebalance day."""

from bisect import insort
from datetime import date
from decimal import Decimal

from tickdex.engine.actions import Action
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.steps import Removal

_ENDS_OF_BONDS = ("call", "default")
_EXCHANGED = Decimal("0.75")
_STEP = "the candidate checks"


class Candidates:
    """Bonds for a bond index; every other instrument for an equity index."""

    def __init__(self, history: History) -> None:
        market, rulebook = history.market, history.rulebook
        self._history = history
        self._are_bonds = rulebook.formula == "bond"
        self.names = sorted(name for name in market.instruments if (name in market.bonds) == self._are_bonds)
        self._max_age = rulebook.selection.max_price_age if rulebook.selection else None
        # The date and type of each instrument's exits, in order.
        self._exits = {
            name: [(bond.maturity, "maturity")] for name, bond in market.bonds.items() if bond.maturity
        }
        for action in filter(_ends, market.actions.between(date.min, date.max, rulebook.id)):
            insort(self._exits.setdefault(action.id, []), (action.date, action.type))

    def has_left(self, name: str, day: date) -> bool:
        return name in self._exits and self._exits[name][0][0] <= day

    def on(
        self, selection_day: date, rebalance_day: date, previous_day: date | None
    ) -> tuple[list[str], dict[str, Removal]]:
        """The candidates for the first selection step, and the reason why each of the others was removed."""
        history, removed = self._history, {}
        quoted = history.market.prices.days[history.rows(self.names, selection_day)].tolist()
        oldest = selection_day.toordinal() - (self._max_age or 0)
        for name, ordinal in zip(self.names, quoted, strict=True):
            if name in self._exits and (found := self._exit(name, ordinal, previous_day, rebalance_day)):
                removed[name] = Removal(
                    _STEP, "exit", "the {1} of {0}".format(*found), f"none by {rebalance_day}"
                )
            elif not ordinal:
                removed[name] = Removal(_STEP, "last close", None, f"one by {selection_day}")
            elif ordinal < oldest and self._max_age is not None:
                wanted = f"one on or after {date.fromordinal(oldest)}"
                removed[name] = Removal(_STEP, "last close", date.fromordinal(ordinal), wanted)
            elif (
                ordinal < oldest and not self._are_bonds and history.calendar_of(name).is_open(selection_day)
            ):
                removed[name] = Removal(
                    _STEP, "last close", date.fromordinal(ordinal), f"one on {selection_day}"
                )
        return [name for name in self.names if name not in removed], removed

    def _exit(self, name: str, quoted: int, previous_day: date | None, day: date) -> tuple[date, str] | None:
        """A share that left before the previous selection day, and has been priced since, is back."""
        forgiven = (
            date.min
            if self._are_bonds or not previous_day
            else min(previous_day, date.fromordinal(quoted or 1))
        )
        return next((each for each in self._exits[name] if forgiven <= each[0] <= day), None)

    def awaits_prices(self, selection_day: date) -> bool:
        """Whether the prices table ends before the closes that a selection needs."""
        last = self._history.market.prices.last_day
        if last is None or last >= selection_day:
            return last is None
        market = self._history.market
        exchanges = set(filter(None, map(market.exchange_of, self.names)))
        calendars = exchanges or {market.calendars[self._history.rulebook.calendar]}
        return any(calendar.on_or_before(selection_day) > last for calendar in calendars)


def _ends(action: Action) -> bool:
    return (
        action.is_exit
        or action.type in _ENDS_OF_BONDS
        or (action.type == "exchange" and (action.amount or 0) > _EXCHANGED)
    )
