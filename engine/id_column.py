"""Lists of ids as numbers, so that a table is read for all members at once and not through a dict for each.

Like an interned string, an id keeps its number for as long as the process runs. Numbers are never stored,
and no result depends on their order.
"""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import repeat
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from tickdex.engine.numbers import Ints

_decode = msgspec.json.Decoder(list[str]).decode


class _Numbering(dict[str, int]):
    def __init__(self) -> None:
        self.names: list[str] = []
        self._lock = threading.Lock()

    def __missing__(self, name: str) -> int:
        with self._lock:
            if name not in self:
                self.names.append(name)
                self[name] = len(self.names) - 1
        return self[name]


_numbering = _Numbering()


def id_numbers(names: Iterable[str]) -> NDArray[np.int32]:
    return np.fromiter(map(_numbering.__getitem__, names), np.int32)


class IdColumn(Sequence[str]):
    """Instruments' ids or currency codes. The names and the JSON are made when they are first needed."""

    __slots__ = ("_json", "_names", "numbers")

    def __init__(self, numbers: NDArray[np.int32]) -> None:
        self.numbers = numbers
        self._names: tuple[str, ...] | None = None
        self._json: msgspec.Raw | None = None

    @classmethod
    def of(cls, names: Iterable[str]) -> "IdColumn":
        return names if isinstance(names, IdColumn) else cls(id_numbers(names))

    @classmethod
    def decode(cls, text: msgspec.Raw) -> "IdColumn":
        column = cls(id_numbers(_decode(text)))
        column._json = text.copy()
        return column

    @property
    def names(self) -> tuple[str, ...]:
        if self._names is None:
            self._names = tuple(self)
        return self._names

    @property
    def json(self) -> msgspec.Raw:
        if self._json is None:
            self._json = msgspec.Raw(msgspec.json.encode(list(self)))
        return self._json

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names or map(_numbering.names.__getitem__, self.numbers.tolist()))

    def __getitem__(self, place: Any) -> Any:
        return self.names[place]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def index(self, *sought: Any) -> int:
        return self.names.index(*sought)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, IdColumn):
            return self is other or self.numbers.tobytes() == other.numbers.tobytes()
        return self.names == other

    def __hash__(self) -> int:
        return hash(self.names)

    def __repr__(self) -> str:
        return f"IdColumn({self.names})"


class IdLookup:
    """A mapping from ids to whole numbers, which must not change."""

    def __init__(self, values: Mapping[str, int], default: int = 0) -> None:
        self._values, self._default = values, default
        self._by_number: Ints | None = None

    def of(self, ids: Iterable[str]) -> Ints:
        if not isinstance(ids, IdColumn):
            return np.fromiter(map(self._values.get, ids, repeat(self._default)), np.int64)
        if self._by_number is None:
            numbers = id_numbers(self._values)
            table = np.full(numbers.max(initial=0) + 2, self._default)  # the last is for any higher number
            table[numbers] = list(self._values.values())
            self._by_number = table
        return self._by_number.take(ids.numbers, mode="clip")


def places_among(keys: tuple[str, ...], ids: Sequence[str]) -> Ints:
    """Each id's place among a few keys that include it, such as an index's currencies."""
    (numbers, places), sought = _sorted_numbers(keys), IdColumn.of(ids).numbers
    found = numbers.searchsorted(sought)
    if numbers.take(found, mode="clip").tobytes() != sought.tobytes():
        raise KeyError(sorted(set(ids) - set(keys)))
    return places.take(found)


@lru_cache(maxsize=1024)
def _sorted_numbers(keys: tuple[str, ...]) -> tuple[NDArray[np.int32], Ints]:
    numbers = id_numbers(keys)
    return np.sort(numbers), numbers.argsort()
