"""An index's rules, as its TOML file gives them."""

import re
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from functools import cached_property
from hashlib import sha256
from typing import Annotated, Literal, NamedTuple

import msgspec

from tickdex.engine.errors import InputError
from tickdex.engine.follower_rules import Basis, Decrement, Exposure, Hedge, check_fraction
from tickdex.engine.hours import Hours
from tickdex.engine.market import Composition, Market
from tickdex.engine.numbers import ZERO
from tickdex.engine.review_rules import Schedule, Selection, Weighting, check_review
from tickdex.engine.schema import BadKey, Section
from tickdex.engine.times import NEVER

Places = Annotated[int, msgspec.Meta(ge=0, le=12)]

# An id becomes part of a topic, a URL and a file name.
_ID = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9_.-]{0,62}[A-Za-z0-9_-])?")


class FormulaKeys(NamedTuple):
    """A formula's share of the keys that not every formula has a use for."""

    terms: str | None = None  # the table of its own that it needs
    optional: tuple[str, ...] = ()


_REVIEW_KEYS = ("schedule", "selection", "compositions")
FORMULA_KEYS = {
    "decrement": FormulaKeys(terms="decrement"),
    "exposure": FormulaKeys(terms="exposure", optional=("fee",)),
    "hedged": FormulaKeys(terms="hedge"),
    "divisor": FormulaKeys(optional=("price_weighted", "fee", "members", *_REVIEW_KEYS)),
    "units": FormulaKeys(optional=("fee", "members", *_REVIEW_KEYS)),
    "bond": FormulaKeys(optional=_REVIEW_KEYS),
}
TERMS_TABLES = tuple(keys.terms for keys in FORMULA_KEYS.values() if keys.terms)
# By table, keys that exclude each other. A rulebook that gives one drops the others that it inherits.
ALTERNATIVE_KEYS = {"decrement": ("points", "rate"), "exposure": ("factor", "target")}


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
        check_fraction(("fee", "rate"), self.rate)


class Treatments(Section, frozen=True):
    """What the index does about the actions on which guidelines differ."""

    spin_off: Literal["keep", "one_day", "cash"] = "keep"
    buyback: Literal["adjust", "ignore"] = "adjust"
    merger: Literal["shares", "cash"] = "shares"
    removal: Literal["reinvest", "freeze", "replace"] = "reinvest"
    insolvency: Literal["remove", "hold"] = "remove"
    insolvent_price: Decimal = ZERO
    takeover_bid: Literal["ignore", "freeze"] = "ignore"
    nationalisation: Literal["reinvest", "freeze"] | None = None  # None: as `removal`
    rights_disadvantage: Literal["none", "last_dividend"] = "none"

    def __post_init__(self) -> None:
        if not (self.insolvent_price.is_finite() and self.insolvent_price >= 0):
            raise BadKey(("actions", "insolvent_price"), "insolvent_price is not a price", "Give 0 or more.")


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
    formula: Literal["divisor", "units", "decrement", "bond", "exposure", "hedged"]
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
    end_date: date | None = None
    exposure: Exposure | None = None
    hedge: Hedge | None = None
    compositions: str | None = None  # the index whose compositions it shares
    # No key of a file: that index's rules, if it selects. Every variant then selects as it does.
    selected_as: "Rulebook | None" = None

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
            check_fraction(("withholding", country), rate, whole=True)
        if self.end_date and self.end_date < self.start_date:
            raise BadKey(("end_date",), "end_date is before start_date", "Correct one of them.")
        if self.actions.removal == "replace" and not (
            self.compositions or (self.selection and self.selection.ranks)
        ):
            cause = "there is no ranking to take a replacement from"
            raise BadKey(("actions", "removal"), cause, "Give [selection] a `top` step.")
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

    def early_end(self, day: date, market: Market) -> int:
        """When its hours end on a half day, and `NEVER` on any other."""
        return self.hours.early_end_of(day, market.calendars[self.calendar]) if self.hours else NEVER

    def supplied(self, market: Market) -> Mapping[date, Composition]:
        """Its compositions in the table. One of its own takes the place of a shared one of that day."""
        own = market.compositions.get(self.id, {})
        return {**market.compositions.get(self.compositions, {}), **own} if self.compositions else own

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
