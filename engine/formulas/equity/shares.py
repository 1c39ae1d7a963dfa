"""A position's share counts, which seldom change, with the forms in which they are summed quickly."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from operator import lshift
from typing import Any

import msgspec
import numpy as np

from tickdex.engine.numbers import WORKING_DIGITS, ZERO, Floats, Ints

_PRICE_PLACES = 6
_PRICE_SCALE = 10.0**_PRICE_PLACES
_LIMB_BITS = 16
_LARGEST_PRICE_SUM = 2.0 ** (62 - _LIMB_BITS)  # scaled; beyond it, a sum of limbs could overflow


_decode_counts = msgspec.json.Decoder(tuple[Decimal, ...]).decode
_decode_floats = msgspec.json.Decoder(list[float], strict=False).decode


class Shares(Sequence[Decimal]):
    """Each form is made when it is first needed. A day without events needs no decimals at all.

    They are cached by hand, since `cached_property` takes a lock.
    """

    def __init__(self, counts: Iterable[Decimal] | msgspec.Raw) -> None:
        self._json = counts.copy() if isinstance(counts, msgspec.Raw) else None
        self._counts = None if isinstance(counts, msgspec.Raw) else tuple(counts)
        self._floats: Floats | None = None

    @property
    def counts(self) -> tuple[Decimal, ...]:
        if self._counts is None:
            self._counts = _decode_counts(self.json)
        return self._counts

    @property
    def json(self) -> msgspec.Raw:
        if self._json is None:
            self._json = msgspec.Raw(msgspec.json.encode(self._counts))
        return self._json

    @property
    def floats(self) -> Floats:
        if self._floats is None:
            self._floats = np.array(_decode_floats(self.json))
        return self._floats

    def __len__(self) -> int:
        return len(self.floats if self._counts is None else self._counts)

    def __iter__(self) -> Iterator[Decimal]:
        return iter(self.counts)

    def __getitem__(self, place: Any) -> Any:
        return self.counts[place]

    def __eq__(self, other: object) -> bool:
        return self.counts == (other.counts if isinstance(other, Shares) else other)

    def __repr__(self) -> str:
        return f"Shares({self.counts})"

    def changed(self, counts: Mapping[int, Decimal]) -> "Shares":
        """With other counts at some places."""
        listed, floats = list(self), self.floats.copy()
        for place, count in counts.items():
            listed[place], floats[place] = count, float(count)
        shares = Shares(listed)
        shares._floats = floats
        return shares

    def worth(self, prices: Floats) -> Decimal:
        """Σ x·p at working precision, where each p is the decimal that was quoted."""
        scaled = np.rint(prices * _PRICE_SCALE)
        is_whole = (scaled / _PRICE_SCALE).tobytes() == prices.tobytes()
        if is_whole and scaled.dot(scaled) * len(self) < _LARGEST_PRICE_SUM**2:  # (Σp)² ≤ n·Σp²
            exponent, limbs, shifts = self._integers
            sums = limbs.dot(scaled.astype(np.int64)).tolist()
            return Decimal(sum(map(lshift, sums, shifts))).scaleb(exponent - _PRICE_PLACES)
        return sum([x * Decimal(repr(p)) for x, p in zip(self, prices.tolist(), strict=True) if p], ZERO)

    @cached_property
    def _integers(self) -> tuple[int, Ints, range]:
        """Each count as an integer times 10^exponent, cut into limbs whose products fit 64 bits."""
        exponent = min([count.adjusted() for count in self if count], default=0) - WORKING_DIGITS + 1
        whole = [int(count.scaleb(-exponent)) for count in self]
        length = max(whole).bit_length() // _LIMB_BITS + 1
        cut = b"".join([each.to_bytes(2 * length, "little") for each in whole])
        limbs = np.frombuffer(cut, "<u2").reshape(len(self), -1).T.astype(np.int64, order="C")
        return exponent, limbs, range(0, length * _LIMB_BITS, _LIMB_BITS)
