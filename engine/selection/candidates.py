"""The instruments eligible for selection: those that have a price and still exist on the rebalance day."""

from datetime import date
from decimal import Decimal

from tickdex.engine.actions import EXITS, Action
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.steps import Removal

_ENDS = (*EXITS, "insolvency", "call", "default")
_EXCHANGED = Decimal("0.75")
_STEP = "the candidate checks"


class Candidates:
    """Bonds for a bond index; every other instrument for an equity index."""

    def __init__(self, history: History) -> None:
        market, rulebook = history.market, history.rulebook
        self._history = history
        self._are_bonds = rulebook.formula == "bond"
        self.names = sorted(name for name in market.instruments if (name in market.bonds) == self._are_bonds)
        # The date and type of each instrument's first exit.
        self.exits = {
            name: (bond.maturity, "maturity") for name, bond in market.bonds.items() if bond.maturity
        }
        for action in filter(_ends, market.actions.between(date.min, date.max, rulebook.id)):
            exit_ = (action.date, action.type)
            self.exits[action.id] = min(exit_, self.exits.get(action.id, exit_))

    def has_left(self, name: str, day: date) -> bool:
        return name in self.exits and self.exits[name][0] <= day

    def on(self, selection_day: date, rebalance_day: date) -> tuple[list[str], dict[str, Removal]]:
        """The candidates for the first selection step, and the reason why each of the others was removed."""
        history, removed = self._history, {}
        quoted = history.market.prices.days[history.rows(self.names, selection_day)].tolist()
        today = selection_day.toordinal()
        for name, ordinal in zip(self.names, quoted, strict=True):
            if self.has_left(name, rebalance_day):
                value = "the {1} of {0}".format(*self.exits[name])
                removed[name] = Removal(_STEP, "exit", value, f"none by {rebalance_day}")
            elif not ordinal:
                removed[name] = Removal(_STEP, "last close", None, f"one by {selection_day}")
            elif not (ordinal == today or self._are_bonds) and history.calendar_of(name).is_open(
                selection_day
            ):
                removed[name] = Removal(
                    _STEP, "last close", date.fromordinal(ordinal), f"one on {selection_day}"
                )
        return [name for name in self.names if name not in removed], removed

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
    return action.type in _ENDS or (action.type == "exchange" and (action.amount or 0) > _EXCHANGED)
