"""What happens to the selected shares between the selection day and the rebalance."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal

from tickdex.engine.actions import Action
from tickdex.engine.errors import InputError
from tickdex.engine.numbers import ONE, ZERO, exactly, rounded
from tickdex.engine.selection.adjusted import History
from tickdex.engine.selection.candidates import Candidates

# The portfolio's value per point of the start level. It is large so that a rounded divisor keeps many digits.
_NOTIONAL = 1_000_000


class PendingActions:
    def __init__(
        self, history: History, candidates: Candidates, selection_day: date, rebalance_day: date, adds: bool
    ) -> None:
        """`adds` says whether spun-off children join."""
        self._history = history
        self._candidates = candidates
        self._market, self._rulebook = history.market, history.rulebook
        self._first, self._last = selection_day, rebalance_day
        self._adds = adds
        self.unpriced: dict[str, tuple[str, Decimal, date]] = {}  # as in `Composition`, of the names so far

    @exactly
    def with_children(self, weights: Mapping[str, Decimal]) -> dict[str, Decimal]:
        """A parent shares its weight with its children by their value at the rebalance."""
        shared = dict.fromkeys(weights, ZERO)
        for parent, weight in weights.items():
            family = (
                self._shares_from_one(parent)
                if any(map(self._joins, self._actions(parent)))
                else {parent: ONE}
            )
            for name, part in (self.weights_of(family) if len(family) > 1 else {parent: ONE}).items():
                shared[name] = shared.get(name, ZERO) + weight * part
        return shared

    @exactly
    def fixed_shares(self, weights: Mapping[str, Decimal]) -> dict[str, Decimal]:
        """The shares that the weights buy on the selection day, as actions have changed them since."""
        shares: dict[str, Decimal] = {}
        for parent, weight in weights.items():
            bought = weight * self._rulebook.start_level * _NOTIONAL / self._value(parent, self._first)
            for name, count in self._shares_from_one(parent).items():
                shares[name] = shares.get(name, ZERO) + bought * count
        return shares

    @exactly
    def weights_of(self, shares: Mapping[str, Decimal]) -> dict[str, Decimal]:
        """At the latest prices up to the rebalance day."""
        values = {name: count * self._value(name, self._last) for name, count in shares.items()}
        total = sum(values.values(), ZERO)
        return {name: value / total if total else ZERO for name, value in values.items()}

    def _actions(self, name: str, after: date | None = None) -> list[Action]:
        first = after or self._first
        return [a for a in self._market.actions.of(name, self._rulebook.id) if first < a.date <= self._last]

    def _joins(self, action: Action) -> bool:
        if not (self._adds and action.type == "spin_off"):
            return False
        is_kept = (action.treatment or self._rulebook.actions.spin_off) == "keep"
        return is_kept and not self._candidates.has_left(action.other or "", self._last)

    def _shares_from_one(self, name: str, after: date | None = None) -> dict[str, Decimal]:
        """The shares that one share has become by the rebalance day.

        A spun-off child that joins is held as its own shares. Other adjustments are reinvested in the parent.
        """
        family, waiting = {name: ONE}, []
        for action in self._actions(name, after):
            if self._joins(action) and not self._has_price(action):
                waiting.append((action, family[name] * action.ratio))
            elif self._joins(action):
                for child, count in self._shares_from_one(action.other or "", action.date).items():
                    family[child] = family.get(child, ZERO) + family[name] * action.ratio * count
            elif price := self._price(name, action.date, before=action):
                family[name] *= price / self._history.after_action(price, action)
        for action, count in waiting:
            self.unpriced[action.other or ""] = name, count / family[name], action.date
        return family

    def _has_price(self, spin_off: Action) -> bool:
        child = self._market.instrument(spin_off.other or "", spin_off.origin).id
        return bool(self._price(child, self._last))

    def _value(self, name: str, day: date) -> Decimal:
        """The value of one share in the index currency."""
        price = self._price(name, day)
        if not price:
            raise InputError(f"{name} has no close on or before {day}", "Add one to the prices table.")
        currency = self._market.currency_of(name, day)
        return price * self._market.fx.rate(
            currency, self._rulebook.currency, day, self._rulebook.rounding.fx
        )

    def _price(self, name: str, day: date, before: Action | None = None) -> Decimal | None:
        """The latest close, adjusted for later actions up to `day`, or up to but not including `before`."""
        quoted_by = date.fromordinal(day.toordinal() - 1) if before else day
        latest = self._market.prices.latest(name, quoted_by) or self._spin_off_price(name, day)
        if latest is None:
            return None
        price = rounded(latest[1], self._rulebook.rounding.price)
        for action in self._actions(name, latest[0]):
            if action is before or action.date > day:
                break
            price = self._history.after_action(price, action)
        return price

    def _spin_off_price(self, child: str, day: date) -> tuple[date, Decimal] | None:
        """The price at which a child that has not traded yet was spun off."""
        for action in self._market.actions.between(self._first, day, self._rulebook.id):
            if action.type == "spin_off" and action.other == child and action.price:
                return action.date, action.price
        return None
