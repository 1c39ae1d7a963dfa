"""An index's rules, as its TOML file gives them."""

import re
from datetime import date, time
from decimal import Decimal
from functools import cached_property
from hashlib import sha256
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from tickdex.engine import times
from tickdex.engine.errors import InputError
from tickdex.engine.market import Composition
from tickdex.engine.numbers import ONE, ZERO
from tickdex.engine.review_rules import Schedule, Selection, Weighting, check_review
from tickdex.engine.schema import BadKey, Section

Places = Annotated[int, msgspec.Meta(ge=0, le=12)]
Basis = Annotated[int, msgspec.Meta(gt=0)]

# An id becomes part of a topic, a URL and a file name.
_ID = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9_.-]{0,62}[A-Za-z0-9_-])?")


class FormulaKeys(NamedTuple):
    """A formula's share of the keys that not every formula has a use for."""

    terms: str | None = None  # the table of its own that it needs
    optional: tuple[str, ...] = ()


FORMULA_KEYS = {
    "decrement": FormulaKeys(terms="decrement"),
    "divisor": FormulaKeys(optional=("price_weighted", "fee", "members", "schedule", "selection")),
    "units": FormulaKeys(optional=("fee", "members", "schedule", "selection")),
    "bond": FormulaKeys(optional=("schedule", "selection")),
}
TERMS_TABLES = tuple(keys.terms for keys in FORMULA_KEYS.values() if keys.terms)
# By table, keys that exclude each other. A rulebook that gives one drops the others that it inherits.
ALTERNATIVE_KEYS = {"decrement": ("points", "rate")}


def _check_fraction(path: tuple[str, ...], value: Decimal, whole: bool = False) -> None:
    if not (value.is_finite() and (ZERO <= value < ONE or (whole and value == ONE))):
        raise BadKey(path, f"{'.'.join(path)} is {value}", "Give a fraction between 0 and 1: 0.01 is 1%.")


class Hours(Section, frozen=True):
    """When the index is calculated. With `every = "close"`, `close` is the time of its only level."""

    timezone: str
    close: Any
    open: Any = None
    every: str = "tick"

    def __post_init__(self) -> None:
        if not times.is_zone(self.timezone):
            remedy = 'Give an IANA name such as "Europe/Berlin".'
            raise BadKey(("hours", "timezone"), f"unknown time zone {self.timezone!r}", remedy)
        if self.every not in ("tick", "close") and not times.duration(self.every):
            remedy = 'Write "tick", "close" or a period such as "15s".'
            raise BadKey(("hours", "every"), f"hours.every cannot be {self.every!r}", remedy)
        for key in ("close",) if self.every == "close" else ("open", "close"):
            value = getattr(self, key)
            if not isinstance(value, str | time) or times.time_of_day(value) is None:
                raise BadKey(("hours", key), f"hours.{key} is not a time of day", 'Write it like "09:00".')
        if self.every != "close" and self.opens >= self.closes:
            remedy = "Choose a time zone in which the hours do not cross midnight."
            raise BadKey(("hours", "close"), "hours.close is not after hours.open", remedy)

    @property
    def opens(self) -> time:
        return times.time_of_day(self.open or self.close) or time.min

    @property
    def closes(self) -> time:
        return times.time_of_day(self.close) or time.min

    @property
    def period(self) -> int:
        """Nanoseconds between levels; 0 where there is no fixed period."""
        return times.duration(self.every) or 0


class Rounding(Section, frozen=True):
    """Decimal places. What is not named is not rounded, but a level is always published rounded."""

    level: Annotated[int, msgspec.Meta(ge=0, le=10)] = 2
    price: Places | None = None
    fx: Places | None = None
    divisor: Places | None = None
    units: Places | None = None
    carried: Places | None = None
    underlying: Places | None = None


class Fee(Section, frozen=True):
    rate: Decimal
    basis: Basis = 365

    def __post_init__(self) -> None:
        _check_fraction(("fee", "rate"), self.rate)


class Treatments(Section, frozen=True):
    """What the index does about the actions on which guidelines differ."""

    spin_off: Literal["keep", "one_day", "cash"] = "keep"
    buyback: Literal["adjust", "ignore"] = "adjust"
    merger: Literal["shares", "cash"] = "shares"
    removal: Literal["reinvest", "freeze"] = "reinvest"
    insolvency: Literal["remove", "hold"] = "remove"
    insolvent_price: Decimal = ZERO

    def __post_init__(self) -> None:
        if not (self.insolvent_price.is_finite() and self.insolvent_price >= 0):
            raise BadKey(("actions", "insolvent_price"), "insolvent_price is not a price", "Give 0 or more.")


class Decrement(Section, frozen=True):
    underlying: str
    points: Decimal | None = None
    rate: Decimal | None = None
    basis: Basis = 360

    def __post_init__(self) -> None:
        if (self.points is None) == (self.rate is None):
            raise BadKey(("decrement",), "a decrement is either `points` or `rate`", "Give exactly one.")
        if self.rate is not None:
            _check_fraction(("decrement", "rate"), self.rate)
        if self.points is not None and not (self.points.is_finite() and self.points >= 0):
            raise BadKey(("decrement", "points"), f"decrement.points is {self.points}", "Give 0 or more.")


class Identifiers(Section, frozen=True):
    isin: str | None = None
    ric: str | None = None
    ticker: str | None = None


class Member(Section, frozen=True):
    id: str
    weight: Decimal


class Rulebook(Section, frozen=True, kw_only=True, dict=True):
    id: str
    name: str = ""
    currency: str
    formula: Literal["divisor", "units", "decrement", "bond"]
    return_type: Literal["price", "net", "gross"] = "price"
    start_date: date
    start_level: Decimal
    calendar: str = "weekdays"
    price_weighted: bool = False
    members: tuple[Member, ...] = ()
    identifiers: Identifiers = Identifiers()
    hours: Hours | None = None
    rounding: Rounding = Rounding()
    fee: Fee | None = None
    withholding: dict[str, Decimal] = msgspec.field(default_factory=dict)
    actions: Treatments = Treatments()
    decrement: Decrement | None = None
    schedule: Schedule | None = None
    selection: Selection | None = None
    weighting: Weighting | None = None

    def __post_init__(self) -> None:
        if not _ID.fullmatch(self.id) or ".." in self.id:
            remedy = (
                "Use up to 64 letters, digits, '_', '-' and single dots, starting with a letter or digit."
            )
            raise BadKey(("id",), f"the id {self.id!r} cannot be part of a topic", remedy)
        if not re.fullmatch("[A-Z]{3}", self.currency) or self.currency == "GBX":
            raise BadKey(("currency",), f"{self.currency!r} is not a currency", 'Give a code such as "EUR".')
        if not (self.start_level.is_finite() and self.start_level > 0):
            raise BadKey(("start_level",), f"start_level is {self.start_level}", "Give a level above 0.")
        for country, rate in self.withholding.items():
            _check_fraction(("withholding", country), rate, whole=True)
        self._check_formula()
        self._check_members()
        check_review(self.formula, self.schedule, self.selection, self.weighting)

    def _check_formula(self) -> None:
        own = FORMULA_KEYS[self.formula]
        if own.terms and getattr(self, own.terms) is None:
            cause = f"a {self.formula} index needs [{own.terms}]"
            raise BadKey(("formula",), cause, "Add it, with `underlying`.")
        for keys in FORMULA_KEYS.values():
            for key in filter(None, (keys.terms, *keys.optional)):
                if getattr(self, key) and key != own.terms and key not in own.optional:
                    raise BadKey((key,), f"the {self.formula} formula has no use for {key}", "Remove it.")
        if self.formula == "bond" and self.return_type == "net":
            raise BadKey(("return_type",), "a bond index cannot be net", 'Write "gross" or "price".')
        if self.formula == "bond" and self.is_intraday:
            raise BadKey(("hours",), "a bond index only has a close", 'Set every = "close" in [hours].')

    def _check_members(self) -> None:
        weights = {member.id: member.weight for member in self.members}
        if len(weights) < len(self.members) or not all(w.is_finite() and w > 0 for w in weights.values()):
            remedy = "List each once, with a weight above 0."
            raise BadKey(("members",), "a member is listed twice or has no weight", remedy)
        try:
            if weights:
                Composition.of_weights(weights)
        except InputError as error:
            raise BadKey(("members",), error.cause, error.remedy) from None

    @property
    def is_intraday(self) -> bool:
        return self.hours is not None and self.hours.every != "close"

    @cached_property
    def text(self) -> str:
        """The rules as canonical JSON, with everything that `extends` brought in."""
        return msgspec.json.encode(self, order="sorted").decode()

    @cached_property
    def version(self) -> str:
        return sha256(self.text.encode()).hexdigest()[:12]
