"""Test and rank candidates. Float error never decides an outcome, and text is compared without case."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from tickdex.engine.conditions import Condition, Rank, other_field
from tickdex.engine.errors import InputError, suggest
from tickdex.engine.selection.fields import CandidateFields, is_close, kind_of, shown
from tickdex.engine.selection.ratings import SYMBOLS, Rating

_OPERATORS: dict[str, Callable[[Any, Any], bool]] = {
    "at_least": operator.ge,
    "at_most": operator.le,
    "above": operator.gt,
    "below": operator.lt,
}
_WORDS = {"is": "", "one_of": "one of ", "none_of": "none of "}


class Miss(NamedTuple):
    """A name that fails a condition, and what the condition asks for."""

    name: str
    value: Any
    wanted: str


def misses(condition: Condition, fields: CandidateFields, names: Sequence[str]) -> dict[str, Miss]:
    """A missing value fails every test but `none_of` and `given = false`."""
    found: dict[str, Miss] = {}
    for test, bound in reversed(condition.tests()):
        found |= {miss.name: miss for miss in _misses(fields, condition.field, test, bound, names)}
    return found


def ranked(by: Sequence[Rank], fields: CandidateFields, names: Sequence[str]) -> list[str]:
    """Best first. A missing value ranks last, and remaining ties go to the lower id."""
    order = sorted(names)
    for rank in reversed(by):
        values = _places(rank, fields, names) if rank.order else fields.comparable(rank.key, names)
        given = sorted(filter(values.__contains__, order), key=values.__getitem__, reverse=bool(rank.highest))
        order = given + [name for name in order if name not in values]
    return order


def plain(value: Any) -> Any:
    return value.casefold() if isinstance(value, str) else value


def _places(rank: Rank, fields: CandidateFields, names: Sequence[str]) -> Mapping[str, int]:
    tiers = [(tier,) if isinstance(tier, str) else tier for tier in rank.order]
    places = {plain(text): place for place, tier in enumerate(tiers) for text in tier}
    values = fields.values(rank.key, names)
    return {name: places.get(plain(shown(values[name])), len(tiers)) for name in names}


def _misses(
    fields: CandidateFields, field: str, test: str, bound: Any, names: Sequence[str]
) -> Iterator[Miss]:
    values = fields.values(field, names)
    if test == "given":
        words = "a value" if bound else "no value"
        yield from (Miss(name, values[name], words) for name in names if (values[name] is None) == bound)
        return
    words = _WORDS.get(test, test.replace("_", " ") + " ")
    if other := other_field(bound):
        bounds = fields.values(other, names)
        wanted = {each: f"{words}{other} ({shown(each)})" for each in {bounds[name] for name in names}}
    else:
        bounds, wanted = dict.fromkeys(names, bound), {bound: words + shown(bound)}
    verdicts: dict[tuple[Any, Any], bool | None] = {}
    for name in _needing_full_test(values, test, bound, names):
        value, limit = pair = values[name], bounds[name]
        if pair not in verdicts:
            verdicts[pair] = _holds(field, name, value, test, limit)
        if (verdict := verdicts[pair]) is None:
            exact_limit = fields.for_comparison(other, name) if other else limit
            verdict = _holds(field, name, fields.for_comparison(field, name), test, exact_limit)
        if not verdict:
            yield Miss(name, value, wanted[limit])


def _needing_full_test(values: Mapping[str, Any], test: str, bound: Any, names: Sequence[str]) -> list[str]:
    """The candidates that need the full test. Most pass by a wide margin, and are left out for speed."""
    if test in ("is", "one_of"):
        bounds = bound if isinstance(bound, tuple) else (bound,)
        same = {each for each in bounds if isinstance(each, str | bool)}
        return [name for name in names if values[name] not in same]
    if test in _OPERATORS and kind_of(bound) == "a number":
        limit, passes = float(bound), _OPERATORS[test]
        return [
            name
            for name in names
            if not (isinstance(value := values[name], float) and passes(value, limit))
            or is_close(value, limit)
        ]
    return list(names)


def _holds(field: str, name: str, value: Any, test: str, bound: Any) -> bool | None:
    """Whether the value passes the test, or `None` if floats are too close to decide."""
    if value is None or bound is None:
        return test == "none_of"
    bounds = [
        _comparable_bound(value, each, field, name)
        for each in (bound if isinstance(bound, tuple) else (bound,))
    ]
    if isinstance(value, float):
        bounds = list(map(float, bounds))
        if any(is_close(value, each) for each in bounds):
            return None
    if test in _OPERATORS:
        return _OPERATORS[test](plain(value), bounds[0])
    return (plain(value) in bounds) != (test == "none_of")


def _comparable_bound(value: Any, bound: Any, field: str, name: str) -> Any:
    """A bound in the form in which it can be compared with a value."""
    if isinstance(value, Rating) and isinstance(bound, str):
        if bound not in SYMBOLS:
            raise InputError(f"the rulebook has the unknown rating {bound!r}", suggest(bound, SYMBOLS))
        return SYMBOLS[bound]
    if isinstance(bound, bool) and isinstance(value, float | Decimal) and value in (0, 1):
        return int(bound)
    if kind_of(value) != kind_of(bound):
        raise InputError(
            f"{field} of {name} is {kind_of(value)} ({shown(value)}), "
            f"but is compared with {kind_of(bound)} ({shown(bound)})",
            "Correct the rulebook or the column; a single stray cell makes a whole column text.",
        )
    return plain(bound)
