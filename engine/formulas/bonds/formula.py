"""The bond formula, total and price return: I(t) = I(n) × (MV(t) + Cash(t)) / Base(n)."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
from msgspec import structs

from tickdex.engine.actions import BOND_TYPES, Action
from tickdex.engine.formulas.base import (
    NO_INPUTS,
    Attribution,
    Cell,
    Close,
    Formula,
    InputIndices,
    LastTrades,
    Opening,
)
from tickdex.engine.formulas.bonds import payments, rebalance, report
from tickdex.engine.formulas.bonds.bond import PAR, Bond
from tickdex.engine.formulas.bonds.position import BondPosition, Event, Marks
from tickdex.engine.formulas.bonds.pricer import Pricer
from tickdex.engine.market import Composition, Market
from tickdex.engine.numbers import ZERO, Floats, decimal_of, exactly
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection.rebalancer import Rebalancer

log = logging.getLogger(__name__)

# Guideline 3.3d: an exchange counts if more than this share of the bond is exchanged.
_EXCHANGE_THRESHOLD = Decimal("0.75")


class BondFormula(Formula[BondPosition]):
    """Compositions and exchanges belong to the roll, since they are made at the previous close.

    Coupons, calls, defaults and maturities belong to the close: a default needs the day's own bid.
    """

    takes_last_trades = False  # only an evaluated bid prices a bond

    def __init__(self, rulebook: Rulebook, market: Market, inputs: InputIndices = NO_INPUTS) -> None:
        super().__init__(rulebook, market, inputs)
        self._rebalancer = Rebalancer(rulebook, market, self.values_of)
        self._pricer = Pricer(rulebook, market)
        self._bonds = self._pricer.bonds

    @staticmethod
    def fixed_terms(rulebook: Rulebook) -> Mapping[str, object]:
        return {"return_type": rulebook.return_type}

    @staticmethod
    @exactly
    def values_of(
        rulebook: Rulebook, market: Market, amounts: Mapping[str, Decimal], day: date
    ) -> Mapping[str, Decimal]:
        as_if_new = structs.replace(rulebook, start_date=day, end_date=None)
        position = rebalance.compose(
            as_if_new, Pricer(rulebook, market), Composition("amount", amounts), None
        )
        return dict(zip(position.lots.ids, position.lot_values(), strict=True))

    def start(self) -> Close[BondPosition]:
        position = rebalance.compose(self.rulebook, self._pricer, self._rebalancer.first(), None)
        return Close(position.day, position.level(self.rulebook.rounding.level), position)

    def roll(self, close: Close[BondPosition], day: date) -> Opening[BondPosition]:
        position, steps = close.position, []
        if close.day != self.rulebook.start_date:
            composition = self._rebalancer.after(close.day, position.lots.rows.keys())
            if isinstance(composition, Composition):
                position = rebalance.compose(self.rulebook, self._pricer, composition, position)
                steps.append(report.rebalance_attribution(close.position, position))
        leaving = set()  # a call or default is settled at the close, but overrides later actions now
        for action in self._actions(close.day, day):
            if action.id not in position.lots.rows or action.id in leaving:
                continue
            if action.type in payments.EXITS:
                leaving.add(action.id)
            elif action.type == "exchange" and (action.amount or ZERO) > _EXCHANGE_THRESHOLD:
                self._bonds.resolve(action.id)  # which checks the action
                before, position = position, rebalance.exchange(self.rulebook, self._pricer, action, position)
                steps.append(report.exchange_attribution(action, before, position))
            elif action.type != "flat":
                steps.append(self._noted(action))
        return Opening(day, close.day, close.level, position, tuple(steps))

    @exactly
    def close(self, opening: Opening[BondPosition], last_trades: LastTrades) -> Close[BondPosition]:
        held, day = opening.position, opening.day
        lots, due = held.lots, self._due(opening)  # first, while the pricer still has the previous day
        marks = self._pricer.marks(lots, day, held.marks, {})
        fx = self._pricer.fx(lots.distinct_currencies, day)
        kept, events = np.ones(len(marks), np.bool_), []
        for row in due:
            hundreds = lots.amounts[row] * fx[lots.currencies[row]] / PAR
            for event in self._events(opening, row, marks):
                events.append(event._replace(cash=event.cash * hundreds))
                kept[row] &= event.type not in payments.EXITS
        if not kept.all():
            lots, marks = lots.where(kept), marks[kept]
        cash = sum((event.cash for event in events), held.cash)
        position = replace(held, day=day, cash=cash, lots=lots, marks=marks, fx=fx, events=_by_bond(events))
        return Close(day, position.level(self.rulebook.rounding.level), position)

    def members(self, position: BondPosition) -> Sequence[str]:
        return list(position.lots.rows)

    def required_prices(self, opening: Opening[BondPosition]) -> Sequence[str]:
        """A bond that is repaid needs no price, nor does one that defaulted before the day."""
        return [name for name in opening.position.lots.rows if _is_priced(self._bonds[name], opening)]

    def pairs(self, opening: Opening[BondPosition]) -> Sequence[str]:
        routes = (
            self.market.fx.route(currency, self.rulebook.currency, opening.day)
            for currency in opening.position.lots.distinct_currencies
        )
        return sorted({leg.pair for route in routes for leg in route.legs})

    def member_prices(self, position: BondPosition) -> tuple[Sequence[str], Floats]:
        return position.lots.ids, position.marks["price"]

    def value(self, position: BondPosition) -> Decimal:
        return position.value

    def moves(self, opening: Opening[BondPosition], close: Close[BondPosition]) -> list[Attribution]:
        return report.moves(opening.position, close.position)

    def constituents(self, position: BondPosition, day: date) -> list[dict[str, Cell]]:
        return report.constituents(position, day, self._listed(position))

    def figures(self, position: BondPosition, day: date) -> dict[str, Cell]:
        return report.figures(position, self._listed(position))

    @staticmethod
    def dump(position: BondPosition) -> dict[str, Any]:
        return position.dump()

    @staticmethod
    def load(stored: Mapping[str, Any]) -> BondPosition:
        return BondPosition.load(stored)

    def _actions(self, after: date, until: date) -> Sequence[Action]:
        return self.market.actions.between(after, until, self.rulebook.id)

    def _noted(self, action: Action) -> Attribution:
        """The attribution of an action that changes nothing in the position."""
        if action.type == "coupon_change":
            note = f"coupon_change to {action.amount}% for periods that begin from {action.date}"
        elif action.type in BOND_TYPES:
            note = f"exchange of {action.amount} ignored: not above {_EXCHANGE_THRESHOLD}"
        else:
            note = f"{action.type} ignored: not an action on bonds"
            log.warning(
                "%s: %s",
                self.rulebook.id,
                action.error("is ignored", f"Bonds take: {', '.join(BOND_TYPES)}."),
            )
        return Attribution("action", ZERO, action.id, note)

    def _due(self, opening: Opening[BondPosition]) -> list[int]:
        """The few lots that may have an event since the previous close."""
        lots = opening.position.lots
        rows = set(np.flatnonzero(self._pricer.may_pay(lots, opening.previous_day, opening.day)).tolist())
        for action in self._actions(opening.previous_day, opening.day):
            rows.update(lots.rows.get(action.id, ()))
        return sorted(rows)

    def _events(self, opening: Opening[BondPosition], row: int, marks: Marks) -> Iterator[Event]:
        """One lot's events since the previous close, with their cash per 100 of face."""
        held = opening.position
        bond, entered = self._bonds[held.lots.ids[row]], date.fromordinal(held.lots.entered[row])
        for event in payments.events(bond, entered, opening.previous_day, opening.day, held.gross):
            if event.type != "default":
                yield event
                continue
            if event.date < opening.day:
                marks = self._pricer.marks(held.lots, event.date, held.marks, {})
            yield event._replace(cash=decimal_of(marks["price"][row]))

    def _listed(self, position: BondPosition) -> list[Bond]:
        """The members that the bonds table still has: an old position may outlive a row."""
        return [self._bonds[name] for name in position.lots.rows if name in self.market.bonds]


def _is_priced(bond: Bond, opening: Opening[BondPosition]) -> bool:
    if action := payments.exit_action(bond, opening.previous_day, opening.day):
        return (action.type, action.date) == ("default", opening.day)
    return bond.maturity > opening.day


def _by_bond(events: Sequence[Event]) -> tuple[Event, ...]:
    """One event for all of a bond's lots."""
    cash: dict[Event, Decimal] = {}
    for event in events:
        key = Event(event.id, event.type, event.date)
        cash[key] = cash.get(key, ZERO) + event.cash
    return tuple(key._replace(cash=total) for key, total in cash.items())
