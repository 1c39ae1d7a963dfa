"""Corporate and bond actions as announced, and the order in which they apply."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal

from tickdex.engine.errors import InputError, Origin, suggest

EXITS = ("merger", "delisting", "nationalisation")
_TERMS = ("new", "old")

# The columns that each type requires. Actions of the same date apply in the order of these keys.
_REQUIRED_COLUMNS: dict[str, tuple[str, ...]] = {
    "dividend": ("amount",),
    "special_dividend": ("amount",),
    "return_of_capital": ("amount",),
    "other_stock": (*_TERMS, "other"),
    "rights": (*_TERMS, "price"),
    "buyback": (*_TERMS, "price"),
    "split": _TERMS,
    "stock_dividend": _TERMS,
    "spin_off": (*_TERMS, "other"),
    "conversion": (),
    "share_change": _TERMS,
    "takeover_bid": (),
    "merger": (),
    "delisting": (),
    "nationalisation": (),
    "insolvency": (),
    "halt": (),
    "resume": (),
    "call": ("price",),
    "flat": (),
    "default": (),
    "exchange": ("amount", "other"),
    "coupon_change": ("amount",),
}
TYPES = tuple(_REQUIRED_COLUMNS)
BOND_TYPES = TYPES[TYPES.index("call") :]
_RANK = {name: rank for rank, name in enumerate(TYPES)} | dict.fromkeys(EXITS, TYPES.index("merger"))

_TREATMENTS = {
    "spin_off": ("keep", "one_day", "cash"),
    "buyback": ("adjust", "ignore"),
    "merger": ("shares", "cash", "reinvest", "freeze"),
    "takeover_bid": ("ignore", "freeze"),
    "delisting": ("reinvest", "freeze"),
    "nationalisation": ("reinvest", "freeze"),
    "insolvency": ("remove", "hold", "reinvest", "freeze"),
}


@dataclass(frozen=True, slots=True)
class Action:
    """One row of the `actions` table: `new` shares for every `old` held, from the ex-date `date`."""

    date: date
    id: str
    type: str
    amount: Decimal | None = None
    currency: str | None = None
    new: Decimal | None = None
    old: Decimal | None = None
    price: Decimal | None = None
    other: str | None = None
    index: str | None = None
    treatment: str | None = None
    origin: Origin | None = field(default=None, compare=False)
    withholding: Decimal | None = None

    def __post_init__(self) -> None:
        if self.type not in _REQUIRED_COLUMNS:
            raise InputError(f"unknown action type {self.type!r}", suggest(self.type, TYPES), self.origin)
        needs = _REQUIRED_COLUMNS[self.type]
        if self.type == "merger" and (self.new is not None or self.old is not None):
            needs = (*_TERMS, "other")
        if self.type == "conversion":
            has_terms = self.other or self.new is not None or self.old is not None
            needs = (
                *(_TERMS if has_terms else ()),
                "currency" if self.currency and not self.other else "other",
            )
        if self.withholding is not None and self.type not in ("dividend", "special_dividend"):
            raise self.error("bears no withholding tax", "Leave `withholding` empty.")
        if self.withholding is not None and not 0 <= self.withholding <= 1:
            raise self.error(f"has a withholding of {self.withholding}", "Give a fraction: 0.15 is 15%.")
        if missing := [name for name in needs if getattr(self, name) is None]:
            raise self.error(f"has no {' and no '.join(missing)}", f"Fill in: {', '.join(needs)}.")
        if any(term is not None and term <= 0 for term in (self.new, self.old)):
            raise self.error("has terms that are not positive", "Write 2 for 1 as new = 2 and old = 1.")
        if any(value is not None and value < 0 for value in (self.amount, self.price)):
            raise self.error("has a negative amount or price", "Write it without a sign.")
        if self.type == "buyback" and self.ratio >= 1:
            raise self.error("buys back every share", "Give fewer `new` than `old`, or make it a delisting.")
        if self.other == self.id:
            raise self.error("names itself as `other`", "Give the other company's id.")
        allowed = _TREATMENTS.get(self.type, ())
        if self.treatment is not None and self.treatment not in allowed:
            remedy = suggest(self.treatment, allowed) if allowed else "Leave `treatment` empty."
            raise self.error(f"cannot have the treatment {self.treatment!r}", remedy)

    @property
    def terms(self) -> tuple[Decimal, Decimal]:
        """`new` and `old`, kept apart so that 1 for 3 stays exact."""
        return self.new or Decimal(self.type == "conversion"), self.old or Decimal(1)

    @property
    def ratio(self) -> Decimal:
        new, old = self.terms
        return new / old

    @property
    def is_exit(self) -> bool:
        """Whether the share ceases to trade under its id."""
        return self.type in (*EXITS, "insolvency") or (self.type == "conversion" and self.other is not None)

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(f"the {self.type} of {self.id} on {self.date} {cause}", remedy, self.origin)


class Actions:
    """The `actions` table. For the index that it names, a row replaces the matching row that names none."""

    def __init__(self, actions: Iterable[Action] = ()) -> None:
        self.all = sorted(
            actions, key=lambda action: (action.date, _RANK[action.type], action.id, TYPES.index(action.type))
        )
        self._dates = [action.date for action in self.all]
        self._ids = [action.id for action in self.all]
        self._by_id: dict[str, list[Action]] = defaultdict(list)
        for action in self.all:
            self._by_id[action.id].append(action)
        # By instrument, the dates from which it is quoted in another currency.
        self.new_currencies: dict[str, list[tuple[date, str]]] = {}
        for action in self.all:
            if action.type == "conversion" and action.currency and not action.other:
                self.new_currencies.setdefault(action.id, []).append((action.date, action.currency))
        self._names_indices = any(action.index for action in self.all)
        self.others = frozenset(action.other for action in self.all if action.other)
        self.ever_halted = frozenset(action.id for action in self.all if action.type == "halt")

    def between(self, after: date, until: date, index: str | None = None) -> Sequence[Action]:
        """Actions dated after one day, up to and including another, in the order they apply."""
        dated = self.all[bisect_right(self._dates, after) : bisect_right(self._dates, until)]
        return _for_index(index, dated) if self._names_indices else dated

    def of_members(self, members: Container[str], after: date, until: date, index: str) -> list[Action]:
        """Those of `between` that are of these instruments."""
        first, end = bisect_right(self._dates, after), bisect_right(self._dates, until)
        own = [self.all[place] for place, name in enumerate(self._ids[first:end], first) if name in members]
        return _for_index(index, own) if self._names_indices else own

    def any_between(self, after: date, until: date) -> bool:
        return bisect_right(self._dates, after) < bisect_right(self._dates, until)

    def of(self, name: str, index: str | None = None) -> Sequence[Action]:
        own = self._by_id.get(name, [])
        return _for_index(index, own) if self._names_indices else own

    def is_halted(self, name: str, day: date, index: str | None = None) -> bool:
        if name not in self.ever_halted:
            return False
        events = [a.type for a in self.of(name, index) if a.date <= day and a.type in ("halt", "resume")]
        return events[-1:] == ["halt"]


def _for_index(index: str | None, actions: list[Action]) -> list[Action]:
    if not any(action.index for action in actions):
        return actions
    own = {(a.date, a.id, a.type) for a in actions if a.index is not None and a.index == index}
    return [a for a in actions if (a.index == index if a.index else (a.date, a.id, a.type) not in own)]
