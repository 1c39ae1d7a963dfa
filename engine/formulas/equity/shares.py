"""A position's share counts, which seldom change, with the forms in which they are summed quickly."""

from collections.abc import Mapping
from decimal import Decimal
from functools import cached_property
from operator import lshift

import numpy as np

from tickdex.engine.numbers import WORKING_DIGITS, ZERO, Floats, Ints

_PRICE_PLACES = 6
_PRICE_SCALE = 10.0**_PRICE_PLACES
_LIMB_BITS = 16
_LARGEST_PRICE_SUM = 2.0 ** (62 - _LIMB_BITS)  # scaled; beyond it, a sum of limbs could overflow


class Shares(tuple[Decimal, ...]):
    @property
    def floats(self) -> Floats:
        # By hand, since `cached_property` takes a lock at first use.
        try:
            return self._floats
        except AttributeError:
            self._floats: Floats = np.fromiter(map(float, self), np.float64, len(self))
            return self._floats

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
