"""What an index holds after a close: a supplied composition, or the outcome of its review.

The only state is caches, so days can be queried in any order.
"""

import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from datetime import date, timedelta
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from tickdex.engine.errors import InputError
from tickdex.engine.market import Composition, Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.selection.proposal import Proposal, Review
from tickdex.engine.selection.schedule import ReviewCalendar
from tickdex.engine.selection.selector import Outcome, Selector, Valuation

log = logging.getLogger(__name__)

_ONE_DAY = timedelta(days=1)
# Short of the gap between two monthly reviews, and longer than any run of holidays.
_LONGEST_WAIT = timedelta(days=21)
_END_OF_TIME = date(9000, 1, 1)


class Reset(NamedTuple):
    """Back to the weights of this composition, for the members that are left."""

    supplied: Composition


# "prune" drops frozen and insolvent members.
Change: TypeAlias = Composition | Reset | Literal["prune"] | None


class Rebalancer:
    def __init__(self, rulebook: Rulebook, market: Market, values_of: Valuation) -> None:
        self._rulebook = rulebook
        self._values_of = values_of
        self._market = market
        self._calendar = market.calendars[rulebook.calendar]
        self._supplied = rulebook.supplied(market)
        schedule = rulebook.schedule
        self._waits = bool(schedule and schedule.wait_for_exchanges)
        self._resets = bool(rulebook.weighting and rulebook.weighting.by == "supplied")
        self._prunes = bool(schedule and schedule.prune)
        self._review_calendar = (
            ReviewCalendar(schedule, market.calendars[schedule.calendar or rulebook.calendar])
            if schedule
            else None
        )
        # Cached: the range [first, end) is known to have no review.
        self._no_review = (date.min, date.min)

    def first(self) -> Composition:
        """The composition of the start date."""
        day = self._rulebook.start_date
        if given := self._given(day):
            return given
        if self._rulebook.selection is None:
            cause = f"there is no composition for the start date {day}"
            raise InputError(cause, "Add one to the compositions table.")
        return self._select(day, day, ()).composition

    def after(self, day: date, members: Collection[str]) -> Change:
        """The change after a later day's close, if any."""
        supplied = self._supplied.get(day)
        if supplied or self._no_review[0] <= day < self._no_review[1] or self._review_calendar is None:
            return supplied
        for scheduled in self._scheduled(day, day):
            due = self._due(scheduled, members, today=day, until=day)
            if due is None or due == day:
                return self._change(scheduled, day, members) if due else None
        self._no_review = (day, self._review_calendar.none_before(day))
        return None

    def reviews(self, first: date, last: date, members: Collection[str]) -> list[Review]:
        """The reviews that end on or after `first` and begin by `last`. `members` are those on `first`."""
        found = []
        notice = self._review_calendar.notice if self._review_calendar else timedelta()
        for scheduled in self._scheduled(first, min(last, date.max - notice) + notice):
            selection_day = self._selection_day(scheduled) if self._rulebook.selection else None
            if (selection_day or scheduled) > last:
                break
            due = self._expected(scheduled, members, first)
            if due >= first:
                found.append(Review(selection_day, due, self._waits and due not in self._supplied))
        return found

    def propose(self, rebalance_day: date, members: Collection[str]) -> Proposal:
        """The outcome of a review, as soon as the tables reach its selection day.

        For a postponed rebalance, `rebalance_day` may be either the scheduled or the actual day.
        """
        scheduled, day = self._review_of(rebalance_day, members)
        selection_day = self._selection_day(scheduled)
        given = self._given(day)
        if not given and self._resets:  # as far as it can be known without the successors of those that left
            latest = self._latest_supplied(day).members
            left = {name: weight for name, weight in latest.items() if name in members} or latest
            given = Composition(
                "weight", {name: weight / sum(left.values()) for name, weight in left.items()}
            )
        if not given and self._rulebook.selection is None:
            remedy = "Add a composition for that day, or [selection] to the rulebook."
            raise InputError("the index selects nothing by rule", remedy)
        if not given and self._selector.candidates.awaits_prices(selection_day):
            cause = (
                f"the prices end on {self._market.prices.last_day}, before the selection day {selection_day}"
            )
            raise InputError(cause, "Add the closes up to that day.")
        composition, removed = Outcome(given, {}) if given else self._select(scheduled, day, members)
        held = {name: size for name, size in composition.members.items() if size}
        weights = held if composition.by == "weight" else {}
        if composition.by == "shares":
            weights = self._selector.pending_actions(selection_day, day).weights_of(held)
        adds, drops = (
            sorted(held.keys() - set(members)),
            sorted(set(members) - {*held, *composition.unpriced}),
        )
        return Proposal(selection_day, day, composition, weights, (*adds,), (*drops,), bool(given), removed)

    @cached_property
    def _selector(self) -> Selector:
        return Selector(self._rulebook.selected_as or self._rulebook, self._market, self._values_of)

    def _given(self, day: date) -> Composition | None:
        rulebook = self._rulebook
        if day not in self._supplied and day == rulebook.start_date and rulebook.members:
            return Composition.of_weights({member.id: member.weight for member in rulebook.members})
        return self._supplied.get(day)

    def _latest_supplied(self, day: date) -> Composition:
        start = self._rulebook.start_date
        return (
            self._given(max((each for each in self._supplied if start <= each <= day), default=start))
            or self.first()
        )

    def _change(self, scheduled: date, day: date, members: Collection[str]) -> Change:
        if self._rulebook.selection:
            return self._select(scheduled, day, members).composition
        if self._resets:
            return Reset(self._latest_supplied(day))
        if not self._prunes:
            remedy = 'Add one; or, to return to the last weights, [weighting] by = "supplied".'
            log.warning(
                "%s: no composition is supplied for its rebalance day, %s. %s", self._rulebook.id, day, remedy
            )
        return "prune" if self._prunes else None

    def _select(self, scheduled: date, day: date, members: Collection[str]) -> Outcome:
        previous = (
            self._selection_day(self._review_calendar.before(scheduled)) if self._review_calendar else None
        )
        return self._selector.select(self._selection_day(scheduled), day, members, previous)

    def _selection_day(self, scheduled: date) -> date:
        return self._review_calendar.selection_day(scheduled) if self._review_calendar else scheduled

    def _scheduled(self, day: date, until: date) -> Iterator[date]:
        """The scheduled days up to `until`, from the first whose review could still be pending on `day`."""
        since = max(day - _LONGEST_WAIT - _ONE_DAY, self._rulebook.start_date)
        return self._review_calendar.between(since, until) if self._review_calendar else iter(())

    def _review_of(self, day: date, members: Collection[str]) -> tuple[date, date]:
        """The scheduled and the actual day of the review that a day belongs to."""
        if day == self._rulebook.start_date:
            return day, day
        if not self._rulebook.start_date < day < _END_OF_TIME:
            raise InputError(
                "the index does not run on this day", f"It starts on {self._rulebook.start_date}."
            )
        hint = "Give the date of a composition in the table."
        for scheduled in self._scheduled(day, date.max):
            due = self._expected(scheduled, members, day)
            if scheduled <= day <= due:
                return scheduled, day if day in self._supplied else due
            if due > day:
                hint = f"The next is {due}; `tickdex schedule` lists them."
                break
        if day in self._supplied:
            return day, day
        raise InputError("this is no rebalance day", hint)

    def _expected(self, scheduled: date, members: Collection[str], today: date) -> date:
        """The expected rebalance day. Entrants' exchanges count once the prices reach the selection day."""
        if self._waits and not self._selector.candidates.awaits_prices(self._selection_day(scheduled)):
            with suppress(InputError):  # a failed selection is reported when its outcome is requested
                return self._due(scheduled, members, today, date.max) or scheduled
        return self._due(scheduled, members, today, date.max, selects=False) or scheduled

    def _due(
        self, scheduled: date, members: Collection[str], today: date, until: date, selects: bool = True
    ) -> date | None:
        """The day on which a review takes effect, unless that is after `until`. `members` are today's."""
        if not self._waits:
            return self._calendar.on_or_after(scheduled)
        days = list(self._calendar.days(scheduled, scheduled + _LONGEST_WAIT))
        supplied = next((day for day in days if day in self._supplied), None)
        if supplied and self._is_postponed_until(supplied, days, members):
            return supplied if supplied <= until else None
        for day in days:
            if day > until:
                return None
            if day == supplied:
                return day
            if self._all_trade(day, self._members_on(day, scheduled, members, today)):
                selecting = selects and self._rulebook.selection
                new = self._select(scheduled, day, members).composition.members if selecting else ()
                if self._all_trade(day, new):
                    return day
        cause = f"the members' exchanges share no full session in the three weeks from {scheduled}"
        raise InputError(cause, "Check the calendars table, or supply a composition.")

    def _is_postponed_until(self, supplied: date, days: list[date], members: Collection[str]) -> bool:
        """Whether the review is postponed until the supplied composition's day, and so needs no selection."""
        names = [*members, *self._supplied[supplied].members]
        return not any(self._all_trade(day, names) for day in days if day < supplied)

    def _all_trade(self, day: date, names: Iterable[str]) -> bool:
        return all(
            exchange.is_full(day) for exchange in set(map(self._market.exchange_of, names)) if exchange
        )

    def _members_on(
        self, day: date, scheduled: date, members: Collection[str], today: date
    ) -> Collection[str]:
        """Derive an earlier day's members from today's, as far as they affect the postponement."""
        actions = self._market.actions.between(day, today, self._rulebook.id)
        children = {action.other for action in actions if action.type == "spin_off" and action.id in members}
        has_left = self._selector.candidates.has_left
        leavers = {a.id for a in actions if has_left(a.id, today) and not has_left(a.id, day)}
        if not self._all_trade(day, leavers):
            leavers &= self._held_before(scheduled, members)
        return {name for name in members if name not in children} | leavers

    def _held_before(self, scheduled: date, members: Collection[str]) -> set[str]:
        """The names of the last composition before a review, and those spun off from them."""
        start = self._rulebook.start_date
        supplied = max((day for day in self._supplied if start <= day < scheduled), default=start)
        previous = self._review_calendar.before(scheduled) if self._review_calendar else start
        if self._rulebook.selection and previous > supplied:
            names = set(self._select(previous, previous, members).composition.members)
        else:
            names = set((self._supplied.get(supplied) or self.first()).members)
        for action in self._market.actions.between(max(supplied, previous), scheduled, self._rulebook.id):
            if action.type == "spin_off" and action.id in names:
                names.add(action.other or "")
        return names
