"""What an equity index holds at one moment, and its stored form."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from functools import lru_cache
from operator import attrgetter, is_

import msgspec
import numpy as np
import orjson

from tickdex.engine.formulas.equity.shares import Shares
from tickdex.engine.fx import Conversion
from tickdex.engine.id_column import IdColumn
from tickdex.engine.numbers import ZERO, Floats, Ints, exactly


class MemberStatus(msgspec.Struct, frozen=True, omit_defaults=True):
    """How a member differs from an ordinary one."""

    deaf_after: date | None = None  # quotes dated after this day are ignored
    frozen: bool = False
    insolvent: bool = False
    halted: bool = False
    one_day: date | None = None  # a spin-off that leaves after its first close from this day on
    target: Decimal | None = None  # the weight that a rebalance had to postpone
    awaits_exit: bool = False  # frozen, but it leaves on a merger or a delisting

    @property
    def label(self) -> str | None:
        return next(
            (name for name in ("frozen", "insolvent", "halted", "one_day") if getattr(self, name)), None
        )


ORDINARY = MemberStatus()


class ReviewPlan(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the last composition has left for later rolls."""

    target: dict[str, Decimal] = {}  # the weights that a phased rebalance is heading for
    closes_left: int = 0  # until it reaches them
    reserves: tuple[str, ...] = ()  # who may replace a member, best first
    ranked_on: date | None = None
    heirs: dict[str, str] = {}  # by a name in that composition, the member that has taken its place


NO_PLAN = ReviewPlan()
_NONE: frozenset[str] = frozenset()
_decode_floats = msgspec.json.Decoder(list[float]).decode


class EquityPosition(msgspec.Struct, frozen=True, gc=False):
    """An equity index's holdings, as columns with one entry per member.

    A units index holds shares/divisor units. Its divisor is 1, but for the fees since its start, which
    would otherwise change every member every day.

    A market price is stored as a float whose repr is the quoted decimal. Any other price is also in
    `theoretical`, in full. `dated` is the ordinal of the price's day, or of its ex-date: only a quote from
    that day on replaces the price.
    """

    ids: IdColumn
    currencies: IdColumn
    shares: Shares
    prices: Floats
    dated: Ints
    divisor: Decimal
    fx: Mapping[str, Conversion]
    theoretical: Mapping[str, Decimal] = {}
    standings: Mapping[str, MemberStatus] = {}
    last_traded: frozenset[str] = _NONE
    indices: tuple[str, ...] = ()  # the members that are indices
    plan: ReviewPlan = NO_PLAN

    @property
    def awaits_change(self) -> bool:
        """Whether an earlier roll has left something for a later one."""
        if self.standings and any(s.one_day or s.target is not None for s in self.standings.values()):
            return True
        return self.plan.closes_left > 0

    def exact_prices(self) -> list[Decimal]:
        prices = list(map(Decimal, map(repr, self.prices.tolist())))
        if not self.theoretical:
            return prices
        return [self.theoretical.get(name, price) for name, price in zip(self.ids, prices, strict=True)]

    @exactly
    def values(self, prices: list[Decimal] | None = None) -> list[Decimal]:
        """x·p·f of each member."""
        columns = zip(self.shares, prices or self.exact_prices(), self.currencies, strict=True)
        return [shares * price * self.fx[currency].rate for shares, price, currency in columns]

    @exactly
    def level(self) -> Decimal:
        return sum(self.values(), ZERO) / self.divisor

    def sources(self, day: date) -> list[str]:
        """Where each member's price of that day came from."""
        unusual = dict.fromkeys(self.last_traded, "last_trade") | dict.fromkeys(
            self.theoretical, "theoretical"
        )
        quoted = zip(self.ids, (self.dated == day.toordinal()).tolist(), strict=True)
        return [unusual.get(name, "close" if today else "carried") for name, today in quoted]

    def has_same_members(self, other: "EquityPosition") -> bool:
        """Whether every field but the divisor is the identical object, as after a roll without events."""
        return all(map(is_, _of_members(self), _of_members(other)))

    def is_priced_as(self, other: "EquityPosition") -> bool:
        """Whether all but the shares and the divisor are equal."""
        return (
            all(getattr(self, name) == getattr(other, name) for name in _PLAIN_FIELDS)
            and np.array_equal(self.prices, other.prices)
            and np.array_equal(self.dated, other.dated)
        )


_PLAIN_FIELDS = [
    name for name in EquityPosition.__struct_fields__ if name not in ("shares", "divisor", "prices", "dated")
]
_of_members = attrgetter(*(name for name in EquityPosition.__struct_fields__ if name != "divisor"))


class StoredPosition(msgspec.Struct, omit_defaults=True):
    ids: msgspec.Raw
    currencies: msgspec.Raw
    shares: msgspec.Raw
    prices: msgspec.Raw
    dated: msgspec.Raw
    divisor: Decimal
    fx: msgspec.Raw
    theoretical: dict[str, Decimal] = {}
    standings: dict[str, MemberStatus] = {}
    last_traded: list[str] = []
    indices: list[str] = []
    plan: ReviewPlan | None = None

    @classmethod
    def of(cls, position: EquityPosition) -> "StoredPosition":
        return cls(
            position.ids.json,
            position.currencies.json,
            position.shares.json,
            _encode_array(position.prices),
            _encode_array(position.dated),
            position.divisor,
            msgspec.Raw(msgspec.json.encode(position.fx)),
            dict(position.theoretical),
            dict(position.standings),
            sorted(position.last_traded),
            list(position.indices),
            None if position.plan == NO_PLAN else position.plan,
        )

    def position(self) -> EquityPosition:
        return EquityPosition(
            IdColumn.decode(self.ids),
            IdColumn.decode(self.currencies),
            Shares(self.shares),
            np.array(_decode_floats(self.prices), np.float64),
            _decode_days(bytes(self.dated)),
            self.divisor,
            _decode_fx(bytes(self.fx)),
            self.theoretical,
            self.standings,
            frozenset(self.last_traded) or _NONE,
            tuple(self.indices),
            self.plan or NO_PLAN,
        )


def _encode_array(values: Floats | Ints) -> msgspec.Raw:
    return msgspec.Raw(orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY))


# One index's price dates and FX rates are mostly the next one's too.
@lru_cache(maxsize=64)
def _decode_days(text: bytes) -> Ints:
    ordinals = np.array(msgspec.json.decode(text, type=list[int]), np.int64)
    ordinals.flags.writeable = False
    return ordinals


@lru_cache(maxsize=256)
def _decode_fx(text: bytes) -> Mapping[str, Conversion]:
    return msgspec.json.decode(text, type=dict[str, Conversion])
