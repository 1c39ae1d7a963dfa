"""Look up instruments by id or alias, and check the currencies of their amounts."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from sys import intern
from typing import NamedTuple

import numpy as np
import polars as pl

from tickdex.engine.actions import Actions
from tickdex.engine.errors import InputError
from tickdex.engine.market import Instrument
from tickdex.engine.numbers import Flags
from tickdex.feeds.tables.categorical import Categorical
from tickdex.feeds.tables.codes import contradicts, unit_in
from tickdex.feeds.tables.fault_log import Scope
from tickdex.feeds.tables.schemas import key_of
from tickdex.feeds.tables.table import Table


class _OddUnit(NamedTuple):
    table: Table
    rows: Flags
    ids: Categorical[str]
    what: str
    unit: str
    currency: str


class Names:
    """`complete` is false if some instruments could not be read, so that an id may only seem unknown.

    In a lenient read, `instruments` includes those that are left out, so that their aliases still resolve,
    and `contested` has the names that several instruments claim, with their ids.
    """

    def __init__(
        self,
        instruments: Mapping[str, Instrument],
        complete: bool = True,
        contested: Mapping[str, set[str]] | None = None,
        indices: Collection[str] = (),
    ) -> None:
        self.indices = frozenset(indices) - instruments.keys()
        self._contested = contested or {}
        self.instruments = instruments
        self.complete = complete
        self._odd_units: list[_OddUnit] = []
        self._ids = {alias: name for name, instrument in instruments.items() for alias in instrument.aliases}

    def ids(self, table: Table, column: str, required: bool = False) -> Categorical[str]:
        texts, codes = table.texts(column, required)
        if table.is_wide:  # its ids are headings, and those may be in any case
            texts = [text and self._recased(text) for text in texts]
        if self._contested:
            self._refuse_contested(table, Categorical(texts, codes))
        return Categorical([text and intern(self._ids.get(text, text)) for text in texts], codes)

    def knows(self, name: str | None) -> bool:
        return name in self.instruments

    def widened(self, scope: Scope) -> Scope:
        """With every instrument that shares a name with one of these, since a row may have meant it."""
        if scope.ids is None:
            return scope
        rivals = (owners for owners in self._contested.values() if not owners.isdisjoint(scope.ids))
        return scope._replace(ids=scope.ids.union(*rivals))

    def _refuse_contested(self, table: Table, texts: Categorical[str]) -> None:
        def error(row: int) -> InputError:
            name = texts.values[texts.codes[row]] or ""
            cause = f"{name!r} names {' and '.join(sorted(self._contested[name]))}"
            return InputError(cause, "Give each alias to one instrument.", table.origin(row))

        table.reject(texts.where(self._contested.__contains__), error)

    def warn_of_unknown_ids(
        self, table: Table, ids: Categorical[str], exempt: Callable[[str], bool], effect: str
    ) -> None:
        """Warn about ids that are not among the instruments.

        Their rows are kept, but the id may be a typo.
        """
        unknown = {name for name in ids.values if name and name not in self.instruments and not exempt(name)}
        if unknown and self.complete:
            rows = ids.where(unknown.__contains__)
            name = ids.values[ids.codes[rows.argmax()]] or ""
            hint = f" Did you mean {similar_id!r}?" if (similar_id := self.similar_id(name)) else ""
            table.warn(rows, f"{name!r} is not among the instruments, so {effect}.{hint}")

    def _recased(self, name: str) -> str:
        known = name in self.instruments or name in self._ids
        similar_id = None if known else self.similar_id(name)
        return similar_id if similar_id and similar_id.casefold() == name.casefold() else name

    def similar_id(self, name: str) -> str | None:
        """The instrument whose id differs from a name only in case, punctuation or leading zeros."""
        return self._by_loose_key.get(_loose_key(name))

    @cached_property
    def _by_loose_key(self) -> dict[str, str]:
        counts = Counter(map(_loose_key, self.instruments))
        return {_loose_key(name): name for name in self.instruments if counts[_loose_key(name)] == 1}

    def currency(self, name: str | None) -> str | None:
        return (self.instruments[name].currency or None) if name and name in self.instruments else None

    def note_units(
        self,
        table: Table,
        units: pl.Series,
        ids: Categorical[str],
        what: str,
        given: Sequence[str | None] = (),
    ) -> None:
        """Note where a currency sign contradicts the row's `given` currency, or else its instrument's.

        A row with no sign has that of its heading.
        """
        if headed := unit_in(table.headings.get(what, "")):
            is_empty = table.numbers(what)["missing"]
            units = units.cast(pl.String).zip_with(is_empty, units.cast(pl.String).fill_null(headed))
        if not units.count():
            return
        expected = Categorical(list(map(self.currency, ids.values)), ids.codes).tolist()
        expected = [own or usual for own, usual in zip(given, expected, strict=True)] if given else expected
        pairs = pl.DataFrame([units.alias("unit"), pl.Series("currency", expected, pl.String)])
        for unit, currency in pairs.drop_nulls().unique(maintain_order=True).iter_rows():
            if contradicts(unit, currency):
                rows = ((pairs["unit"] == unit) & (pairs["currency"] == currency)).fill_null(False)
                self._odd_units.append(_OddUnit(table, np.asarray(rows), ids, what, unit, currency))

    def warn_of_units(self, actions: Actions) -> None:
        """Of those that were noted, and that no change of currency explains. Nothing is converted."""
        for table, rows, ids, what, unit, currency in self._odd_units:
            converted = {
                name
                for name, changes in actions.new_currencies.items()
                if not all(contradicts(unit, new) for _, new in changes)
            }
            remedy = "Correct the one that is wrong, or add a `conversion` if its currency has changed."
            message = f"the {what} is marked {unit}, but counts as {currency}. {remedy}"
            table.warn(rows & ~ids.where(converted.__contains__), message)


def _loose_key(name: str) -> str:
    return key_of(name).replace("_", "").lstrip("0")
