"""The rulebook's [schedule], [selection] and [weighting]."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

import msgspec

from tickdex.engine.conditions import Condition, Rank
from tickdex.engine.errors import refuse, suggest
from tickdex.engine.field_rules import Count, Indicator, wrong_indicators
from tickdex.engine.schema import BadKey, KeyPath, Section

Ranking = Annotated[tuple[Rank, ...], msgspec.Meta(min_length=1)]

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_POSITIONS = {"first": 0, "second": 1, "third": 2, "fourth": 3, "last": -1}
_DAYS = {
    f"{word} {kind}": (position, kind)
    for word, position in _POSITIONS.items()
    for kind in ("business day", "full day", *WEEKDAYS)
} | {"every day": (0, "day")}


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
    phase: Annotated[int, msgspec.Meta(ge=1, le=60)] = 1

    def __post_init__(self) -> None:
        if self.day.lower() not in _DAYS:
            raise BadKey(
                ("schedule", "day"), f"schedule.day cannot be {self.day!r}", suggest(self.day, _DAYS)
            )
        if self.is_daily and (self.phase > 1 or self.wait_for_exchanges):
            key = "phase" if self.phase > 1 else "wait_for_exchanges"
            raise BadKey(("schedule", key), f'"every day" leaves no room for {key}', "Remove one of them.")
        for day in self.never_select_on:
            try:
                date.fromisoformat(f"2000-{day}")
            except ValueError:
                cause = f"{day!r} is not a day of the year"
                raise BadKey(("schedule", "never_select_on"), cause, 'Write it like "12-24".') from None

    @property
    def is_daily(self) -> bool:
        return self.nth[1] == "day"

    @property
    def nth(self) -> tuple[int, str]:
        """The day's position in the month, from 0, and its kind: (2, "friday") is the third Friday."""
        return _DAYS[self.day.lower()]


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
    # A buffer: ranks up to `enter` are in, then members ranked up to `stay`, then the best of the rest.
    enter: Annotated[int, msgspec.Meta(ge=0)] | None = None
    stay: Count | None = None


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
    max_price_age: Annotated[int, msgspec.Meta(ge=0)] | None = None  # calendar days

    def __post_init__(self) -> None:
        refuse([*wrong_indicators(self.indicators), *self._wrong_steps()])

    @property
    def ranks(self) -> bool:
        return any(isinstance(step, Top) for step in self.steps)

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
            if isinstance(step, Top) and not (step.enter or 0) <= step.count <= (step.stay or step.count):
                yield BadKey(path, "the buffer does not lie around `count`", "Give enter ≤ count ≤ stay.")
            if isinstance(step, Top) and (step.enter is None) != (step.stay is None):
                yield BadKey(
                    path,
                    "a buffer needs `enter` and `stay`",
                    "Give both. `enter = 0` lets every member stay.",
                )
            if isinstance(step, TopUp) and not (earlier and isinstance(earlier[-1], Top)):
                yield BadKey(path, "a top_up has no ranking to go down", "Put it right after a `top` step.")
            if isinstance(step, Fallback) and step.to not in names:
                yield BadKey((*path, "to"), f"no earlier step is named {step.to!r}", suggest(step.to, names))


class GroupCap(Section, frozen=True):
    group: str
    cap: Decimal


class Concentration(Section, frozen=True):
    """The names, or groups, that are above `above` may together have `total`."""

    above: Decimal
    total: Decimal
    group: str | None = None


class Weighting(Section, frozen=True, omit_defaults=True):
    by: str = "equal"
    cap: Decimal = Decimal(1)
    fixing: Literal["rebalance", "selection"] = "rebalance"
    inverse: bool = False
    caps: tuple[GroupCap, ...] = ()
    concentration: Concentration | None = None

    def __post_init__(self) -> None:
        rule = self.concentration
        fractions = [("cap", self.cap), *(("caps", each.cap) for each in self.caps)]
        fractions += [("concentration", each) for each in (rule.above, rule.total)] if rule else []
        for key, value in fractions:
            if not (value.is_finite() and 0 < value <= 1):
                remedy = "Give a fraction above 0 and up to 1: 0.1 is 10%."
                raise BadKey(
                    ("weighting", key), f"weighting.{key} {'is' if key == 'cap' else 'has'} {value}", remedy
                )
        if self.inverse and self.by in ("equal", "supplied"):
            raise BadKey(("weighting", "inverse"), "there is no field to invert", "Name one as `by`.")
        if (
            rule
            and min([self.cap, *(each.cap for each in self.caps if each.group == rule.group)]) > rule.total
        ):
            cause = "a concentration rule needs a cap of at most its `total`"
            cap = f'caps = [{{ group = "{rule.group}", cap = 0.10 }}]' if rule.group else "cap = 0.10"
            raise BadKey(("weighting", "concentration"), cause, f"For 5/10/40, add {cap}.")

    @property
    def is_bounded(self) -> bool:
        return self.cap < 1 or bool(self.caps)


def check_review(
    formula: str, schedule: Schedule | None, selection: Selection | None, weighting: Weighting | None
) -> None:
    """Refuse tables that do not fit each other, or the formula."""
    if schedule and schedule.prune and (selection or formula == "bond"):
        cause = "only an equity index without [selection] can prune"
        raise BadKey(("schedule", "prune"), cause, "Set prune = false.")
    if (
        schedule
        and schedule.phase > 1
        and (formula == "bond" or (weighting and weighting.fixing == "selection"))
    ):
        fixed = "a bond index holds amounts" if formula == "bond" else 'fixing = "selection" gives shares'
        raise BadKey(("schedule", "phase"), f"only weights can be phased, and {fixed}", "Remove phase.")
    if weighting and weighting.by == "supplied":
        if (
            selection
            or formula == "bond"
            or weighting != Weighting("supplied")
            or not schedule
            or schedule.prune
        ):
            cause = "a reset to supplied weights is for an equity index with a [schedule], and nothing else"
            raise BadKey(("weighting", "by"), cause, "Add [schedule]; remove [selection], prune and any cap.")
    elif weighting and not selection and (weighting.inverse or weighting.caps or weighting.concentration):
        cause = "[weighting] has no effect on supplied compositions"
        raise BadKey(("weighting",), cause, "Add [selection], which may have no steps.")
    if formula != "bond" or selection is None:
        return
    if weighting is None or weighting.by == "equal" or weighting.inverse or weighting.fixing != "rebalance":
        remedy = 'Give [weighting] the column that holds them, by = "amount", and at most caps.'
        raise BadKey(
            ("weighting",) if weighting else ("selection",), "a bond index holds face amounts", remedy
        )
    if selection.add_spin_offs:
        raise BadKey(("selection", "add_spin_offs"), "bonds have no spin-offs", "Remove it.")
