"""A review's days, and its outcome as it is announced."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.market import Composition
from tickdex.engine.numbers import rounded
from tickdex.engine.selection.steps import Removal

_PLACES = 12


class Review(NamedTuple):
    """`selection_day` is `None` where nothing is selected, as when an index only prunes."""

    selection_day: date | None
    rebalance_day: date
    may_move: bool = False


@dataclass(frozen=True)
class Proposal:
    """`weights` are indicative for a composition by shares, and empty for one by face amount."""

    selection_day: date
    rebalance_day: date
    composition: Composition
    weights: Mapping[str, Decimal]
    adds: tuple[str, ...]
    drops: tuple[str, ...]
    supplied: bool
    removed: Mapping[str, Removal]

    def rows(self) -> list[dict[str, str | Decimal]]:
        """A row for each member, by id: its weight or amount, any shares, and "add" or "keep"."""
        by, members, adds = self.composition.by, self.composition.members, set(self.adds)
        columns = {by: members} if by == "amount" else {"weight": self.weights, by: members}
        return [
            {
                "id": name,
                **{column: _printed(values[name]) for column, values in columns.items()},
                "change": "add" if name in adds else "keep",
            }
            for name in sorted(members)
            if members[name]
        ]


def _printed(number: Decimal) -> Decimal:
    return Decimal(f"{rounded(number, _PLACES):f}".rstrip("0").rstrip("."))
