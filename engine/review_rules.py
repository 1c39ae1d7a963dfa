"""The rulebook's [schedule], [selection] and [weighting]."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

import msgspec

from tickdex.engine.conditions import Condition, Rank
from tickdex.engine.errors import refuse, suggest
from tickdex.engine.schema import BadKey, KeyPath, Section

Count = Annotated[int, msgspec.Meta(ge=1)]
Months = Annotated[int, msgspec.Meta(ge=1, le=240)]
Ranking = Annotated[tuple[Rank, ...], msgspec.Meta(min_length=1)]

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# Fields that every candidate has, whatever the tables hold.
BUILT_IN = ("id", "member", "flat", "selection_day", "rebalance_day")
_POSITIONS = {"first": 0, "second": 1, "third": 2, "fourth": 3, "last": -1}
_DAYS = {
    f"{word} {kind}": (position, kind)
    for word, position in _POSITIONS.items()
    for kind in ("business day", "full day", *WEEKDAYS)
}


class Schedule(Section, frozen=True, omit_defaults=True):
    day: str
    months: Annotated[tuple[Annotated[int, msgspec.Meta(ge=1, le=12)], ...], msgspec.Meta(min_length=1)] = (
        tuple(range(1, 13))
    )
    calendar: str | None = None
    if_closed: Literal["next", "previous"] = "next"
    select_before: Annotated[int, msgspec.Meta(ge=0, le=250)] = 0
    never_select_on: Annotated[tuple[str, ...], msgspec.Meta(max_length=60)] = ()
    wait_for_exchanges: bool = False
    prune: bool = False

    def __post_init__(self) -> None:
        if self.day.lower() not in _DAYS:
            raise BadKey(
                ("schedule", "day"), f"schedule.day cannot be {self.day!r}", suggest(self.day, _DAYS)
            )
        for day in self.never_select_on:
            try:
                date.fromisoformat(f"2000-{day}")
            except ValueError:
                cause = f"{day!r} is not a day of the year"
                raise BadKey(("schedule", "never_select_on"), cause, 'Write it like "12-24".') from None

    @property
    def nth(self) -> tuple[int, str]:
        """The day's position in the month, from 0, and its kind: (2, "friday") is the third Friday."""
        return _DAYS[self.day.lower()]


class _Indicator(Section, frozen=True, tag_field="kind"):
    pass


class ValueTraded(_Indicator, frozen=True, tag="value_traded"):
    months: Months


class Volatility(_Indicator, frozen=True, tag="volatility"):
    months: Months


class SuperTrend(_Indicator, frozen=True, tag="supertrend"):
    period: Count
    multiplier: Decimal
    rows: Annotated[int, msgspec.Meta(ge=1, le=10_000)]


class AverageRatio(_Indicator, frozen=True, tag="average_ratio"):
    short: Count
    long: Annotated[int, msgspec.Meta(ge=1, le=10_000)]


class CreditRating(_Indicator, frozen=True, tag="rating"):
    take: Literal["best", "worst"]


class MonthsUntil(_Indicator, frozen=True, tag="months_until"):
    field: str


PriceIndicator: TypeAlias = ValueTraded | Volatility | SuperTrend | AverageRatio
Indicator: TypeAlias = PriceIndicator | CreditRating | MonthsUntil


class _Step(Section, frozen=True, kw_only=True, tag_field="step", omit_defaults=True):
    name: str = ""


class Filter(Condition, frozen=True, kw_only=True, tag_field="step", tag="filter"):
    name: str = ""
    when: tuple[Condition, ...] = ()


class OnePer(_Step, frozen=True, kw_only=True, tag="one_per"):
    group: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    by: tuple[Rank, ...] = ()
    unless_linked: str | None = None


class Top(_Step, frozen=True, kw_only=True, tag="top"):
    count: Count
    by: Ranking


class TopUp(_Step, frozen=True, kw_only=True, tag="top_up"):
    count: Count
    having: str


class Fallback(_Step, frozen=True, kw_only=True, tag="fallback"):
    count: Count
    to: str
    by: Ranking


class Require(_Step, frozen=True, kw_only=True, tag="require"):
    count: Count


class TakeAll(_Step, frozen=True, kw_only=True, tag="take_all"):
    below: Count


class Merge(_Step, frozen=True, kw_only=True, tag="merge"):
    into: str
    on: str
    add: str

    @property
    def due(self) -> Condition:
        return Condition(field=self.on, at_most={"field": "rebalance_day"})


Step: TypeAlias = Filter | OnePer | Top | TopUp | Fallback | Require | TakeAll | Merge


class Selection(Section, frozen=True, omit_defaults=True):
    steps: tuple[Step, ...] = ()
    indicators: dict[str, Indicator] = msgspec.field(default_factory=dict)
    optional: tuple[str, ...] = ()
    local_currency: tuple[str, ...] = ()
    add_spin_offs: bool = False

    def __post_init__(self) -> None:
        refuse([*self._wrong_indicators(), *self._wrong_steps()])

    def _wrong_indicators(self) -> Iterator[BadKey]:
        for name, indicator in self.indicators.items():
            path = ("selection", "indicators", name)
            if name in BUILT_IN:
                yield BadKey(path, f"{name} is a built-in field", "Give the indicator another name.")
            match indicator:
                case SuperTrend(period, multiplier, rows) if not (
                    period < rows and multiplier.is_finite() and multiplier > 0
                ):
                    remedy = "Give more `rows` than `period`, and a `multiplier` above 0."
                    yield BadKey(path, f"{name} can never turn up", remedy)
                case AverageRatio(short, long) if short >= long:
                    yield BadKey(path, f"{name} has no shorter average", "Make `short` less than `long`.")
                case MonthsUntil(field) if field in self.indicators:
                    yield BadKey(path, f"{name} counts to an indicator", "Give `field` a column of dates.")

    def _wrong_steps(self) -> Iterator[BadKey]:
        for position, step in enumerate(self.steps):
            path: KeyPath = ("selection", "steps", position)
            earlier = self.steps[:position]
            names = {before.name for before in earlier} - {""}
            if step.name in names:
                yield BadKey((*path, "name"), f"two steps are named {step.name!r}", "Rename one.")
            if isinstance(step, Filter):
                yield from step.problems(path)
                for condition in step.when:
                    yield from condition.problems((*path, "when"))
            if isinstance(step, OnePer | Top | Fallback):
                for rank in step.by:
                    yield from rank.problems((*path, "by"))
            if isinstance(step, TopUp) and not (earlier and isinstance(earlier[-1], Top)):
                yield BadKey(path, "a top_up has no ranking to go down", "Put it right after a `top` step.")
            if isinstance(step, Fallback) and step.to not in names:
                yield BadKey((*path, "to"), f"no earlier step is named {step.to!r}", suggest(step.to, names))


class Weighting(Section, frozen=True, omit_defaults=True):
    by: str = "equal"
    cap: Decimal = Decimal(1)
    fixing: Literal["rebalance", "selection"] = "rebalance"

    def __post_init__(self) -> None:
        if not (self.cap.is_finite() and 0 < self.cap <= 1):
            remedy = "Give a fraction above 0 and up to 1: 0.1 is 10%."
            raise BadKey(("weighting", "cap"), f"weighting.cap is {self.cap}", remedy)


def check_review(
    formula: str, schedule: Schedule | None, selection: Selection | None, weighting: Weighting | None
) -> None:
    """Refuse tables that do not fit each other, or the formula."""
    if schedule and schedule.prune and (selection or formula == "bond"):
        cause = "only an equity index without [selection] can prune"
        raise BadKey(("schedule", "prune"), cause, "Set prune = false.")
    if formula != "bond" or selection is None:
        return
    if weighting is None or weighting.by == "equal" or weighting != Weighting(weighting.by):
        remedy = 'Give [weighting] only the column that holds them: by = "amount".'
        raise BadKey(
            ("weighting",) if weighting else ("selection",), "a bond index holds face amounts", remedy
        )
    if selection.add_spin_offs:
        raise BadKey(("selection", "add_spin_offs"), "bonds have no spin-offs", "Remove it.")
