"""How a rulebook tests and ranks candidates by their fields."""

from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import msgspec

from tickdex.engine.schema import BadKey, KeyPath, Section

_TESTS = ("is_", "one_of", "none_of", "at_least", "at_most", "above", "below", "given")


class Condition(Section, frozen=True, kw_only=True, omit_defaults=True):
    """Tests of one field, all of which must hold. A bound is a value, or `{ field = "other" }`."""

    field: str
    is_: Any = msgspec.field(default=None, name="is")
    one_of: tuple[Any, ...] | None = None
    none_of: tuple[Any, ...] | None = None
    at_least: Any = None
    at_most: Any = None
    above: Any = None
    below: Any = None
    given: bool | None = None

    def tests(self) -> list[tuple[str, Any]]:
        """Each test's key, as the rulebook spells it, with its bound."""
        return [(key.rstrip("_"), bound) for key in _TESTS if (bound := getattr(self, key)) is not None]

    def problems(self, path: KeyPath) -> Iterator[BadKey]:
        if not self.tests():
            keys = ", ".join(key.rstrip("_") for key in _TESTS)
            yield BadKey(path, f"the condition on {self.field} tests nothing", f"Add one of: {keys}.")
        for key, bound in self.tests():
            if isinstance(bound, tuple):
                if not (bound and all(map(_is_value, bound))):
                    yield BadKey((*path, key), f"{key} has a wrong value", "List one or more plain values.")
            elif not (_is_value(bound) or other_field(bound)):
                remedy = 'Write a number, text, a date, true, false or { field = "name" }.'
                yield BadKey((*path, key), f"{key} has a wrong value", remedy)


class Rank(Section, frozen=True, omit_defaults=True):
    """One sort key. In `order`, values in an inner list tie, and unlisted values come last."""

    highest: str | None = None
    lowest: str | None = None
    field: str | None = None
    order: tuple[str | tuple[str, ...], ...] = ()

    @property
    def key(self) -> str:
        return self.highest or self.lowest or self.field or ""

    def problems(self, path: KeyPath) -> Iterator[BadKey]:
        named = sum(map(bool, (self.highest, self.lowest, self.field)))
        if named != 1 or bool(self.field) != bool(self.order):
            remedy = 'Write { highest = "x" }, { lowest = "x" } or { field = "x", order = ["a", "b"] }.'
            yield BadKey(path, "this ranking is not clear", remedy)


def other_field(bound: object) -> str | None:
    """The field that a bound refers to, if it is not a plain value."""
    if isinstance(bound, dict) and list(bound) == ["field"] and isinstance(bound["field"], str):
        return bound["field"]
    return None


def _is_value(bound: object) -> bool:
    if isinstance(bound, Decimal):
        return bound.is_finite()
    return isinstance(bound, str | int | date) and not isinstance(bound, datetime)
