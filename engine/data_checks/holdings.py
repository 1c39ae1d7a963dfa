"""The days on which each instrument was a member of some index."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import date

from tickdex.engine.market import Market


class Holdings(Collection[str]):
    """The instruments that some index held, with the days on which it did."""

    def __init__(self) -> None:
        self._spans: dict[str, list[tuple[date, date]]] = defaultdict(list)
        self._current: dict[str, tuple[Sequence[str], date, date]] = {}
        self._periods: list[tuple[str, Sequence[str], date, date]] = []

    @classmethod
    def supplied(cls, market: Market) -> "Holdings":
        """Holdings according to the compositions table.

        An instrument that the table never names could be selected on any day, so it counts as always held.
        """
        holdings = cls()
        for compositions in market.compositions.values():
            days = sorted(compositions)
            for first, last in zip(days, [*days[1:], date.max], strict=True):
                holdings.hold(list(compositions[first].members), first, last)
        holdings.hold([name for name in market.prices.ids if name not in holdings], date.min, date.max)
        return holdings

    def note(self, index: str, day: date, members: Sequence[str]) -> None:
        """Record one index's members at a close. Each index's days must come in order."""
        held, first, last = self._current.get(index, (members, day, day))
        if held is not members and held != members:
            self._end(index, held, first, last)
            first = day
        self._current[index] = members, first, day

    def hold(self, members: Sequence[str], first: date, last: date) -> None:
        """Count instruments as held, by no index in particular."""
        for name in members:
            self._spans[name].append((first, last))

    def held(self, name: str, first: date, last: date) -> bool:
        """Whether an index held an instrument on any day from `first` to `last`."""
        return any(start <= last and first <= end for start, end in self._all_spans().get(name, ()))

    def periods(self) -> Sequence[tuple[str, Sequence[str], date, date]]:
        """Each index that was noted, with its members and their first and last day together."""
        self._all_spans()
        return self._periods

    def __contains__(self, name: object) -> bool:
        return name in self._all_spans()

    def __iter__(self) -> Iterator[str]:
        return iter(self._all_spans())

    def __len__(self) -> int:
        return len(self._all_spans())

    def _end(self, index: str, members: Sequence[str], first: date, last: date) -> None:
        self._periods.append((index, members, first, last))
        self.hold(members, first, last)

    def _all_spans(self) -> dict[str, list[tuple[date, date]]]:
        while self._current:
            index, period = self._current.popitem()
            self._end(index, *period)
        return self._spans
