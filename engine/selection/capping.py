"""Weights under bounds on names and on groups: those nearest to the uncapped ones, by Σ w·ln(w/w₀).

Each name is scaled by a common factor, and by one for each bound that binds. One kind of bound is solved
exactly. Several are solved in turn, each given the others' factors, until nothing moves. That
is done in floats, and then refined to full precision, since a level may lie on a rounding tie.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from tickdex.engine.errors import InputError
from tickdex.engine.numbers import ONE, ZERO, Floats, decimal_of, exactly, rounded
from tickdex.engine.review_rules import Concentration, Weighting

_SETTLED = 2e-15  # the greatest relative change in a round
_MOST_ROUNDS = 50_000
_VANISHING = 1e-13  # of its uncapped weight
_BINDING = 1 - 1e-12  # a factor below this holds its group down
_REFINEMENTS = 4  # each gains about as many digits as a float has
_PLACES = 12  # to which weights are compared
_REMEDY = "Raise the caps in [weighting], select more names, or supply a composition."


class Capped(NamedTuple):
    weights: dict[str, Decimal]
    notes: dict[str, str]  # by name, the bounds that hold it down


@dataclass
class _Bounds:
    """On the groups of names that are alike in one field, or with no field on each name."""

    field: str | None
    group_of: Mapping[str, str]
    caps: dict[str, Decimal]

    def totals(self, sizes: Mapping[str, Decimal]) -> dict[str, Decimal]:
        totals: dict[str, Decimal] = defaultdict(Decimal)
        for name, size in sizes.items():
            totals[self.group_of[name]] += size
        return totals


@exactly
def capped(
    sizes: Mapping[str, Decimal], rules: Weighting, groups: Callable[[str], Mapping[str, str]]
) -> Capped:
    """`groups` gives each name's value of a field."""
    kinds: dict[str | None, _Bounds] = {}

    def bound(field: str | None, cap: Decimal) -> _Bounds:
        group_of = groups(field) if field else {name: name for name in sizes}
        bounds = kinds.setdefault(field, _Bounds(field, group_of, dict.fromkeys(group_of.values(), ONE)))
        bounds.caps = {group: min(cap, old) for group, old in bounds.caps.items()}
        return bounds

    for field, cap in ((None, rules.cap), *((each.group, each.cap) for each in rules.caps)):
        bound(field, cap)
    result = _solved(sizes, list(kinds.values()))
    if rule := rules.concentration:
        bounds = bound(rule.group, ONE)
        while (kept := _kept_above(bounds, result.weights, sizes, rule)) is not None:
            bounds.caps = {
                group: cap if group in kept else min(cap, rule.above) for group, cap in bounds.caps.items()
            }
            result = _solved(sizes, list(kinds.values()))
    return result


def _kept_above(
    bounds: _Bounds, weights: Mapping[str, Decimal], sizes: Mapping[str, Decimal], rule: Concentration
) -> set[str] | None:
    """The groups that may stay above the rule's threshold. `None` if the rule holds."""
    totals, uncapped = bounds.totals(weights), bounds.totals(sizes)
    large = {group: weight for group, weight in totals.items() if rounded(weight, _PLACES) > rule.above}
    kept, together = set[str](), ZERO
    for group in sorted(large, key=lambda group: (-rounded(large[group], _PLACES), -uncapped[group], group)):
        if rounded(together := together + large[group], _PLACES) > rule.total:
            return kept
        kept.add(group)
    return None


def _solved(sizes: Mapping[str, Decimal], kinds: Sequence[_Bounds]) -> Capped:
    for each in kinds:
        if sum(each.caps.values()) < 1:
            what = f"{len(each.caps)} {f'groups by {each.field}' if each.field else 'names'}"
            raise InputError(
                f"a cap of {_percent(min(each.caps.values()))} cannot be met with {what}", _REMEDY
            )
    active = [each for each in kinds if min(each.caps.values()) < 1] or kinds[:1]
    weights, binding = _exactly(sizes, active[0]) if len(active) == 1 else _in_turns(sizes, active)
    notes: dict[str, list[str]] = defaultdict(list)
    for each, groups in zip(active, binding, strict=True):
        for name, group in each.group_of.items():
            if group in groups:
                notes[name].append(
                    f"the cap of {_percent(each.caps[group])}"
                    + (f" on the {each.field} {group}" if each.field else "")
                )
    return Capped(weights, {name: f"held down by {' and '.join(caps)}" for name, caps in notes.items()})


def _exactly(sizes: Mapping[str, Decimal], bounds: _Bounds) -> tuple[dict[str, Decimal], list[set[str]]]:
    """Spreading an excess pro rata only raises the others, so the groups can be capped one by one."""
    totals, caps, at_cap = bounds.totals(sizes), bounds.caps, set[str]()
    free, rest = ONE, sum(sizes.values(), ZERO)
    for group in sorted(totals, key=lambda group: totals[group] / caps[group], reverse=True):
        if totals[group] * free <= caps[group] * rest:
            break
        at_cap.add(group)
        free, rest = free - caps[group], rest - totals[group]
    weights = {}
    for name, size in sizes.items():
        group = bounds.group_of[name]
        weights[name] = caps[group] * (size / totals[group]) if group in at_cap else size * free / rest
    return weights, [at_cap]


def _in_turns(
    sizes: Mapping[str, Decimal], kinds: Sequence[_Bounds]
) -> tuple[dict[str, Decimal], list[set[str]]]:
    total = sum(sizes.values(), ZERO)
    weights = uncapped = np.array([float(size / total) for size in sizes.values()])
    places = [{group: place for place, group in enumerate(each.caps)} for each in kinds]
    codes = [
        np.array([own[each.group_of[name]] for name in sizes])
        for each, own in zip(kinds, places, strict=True)
    ]
    caps = [np.array(list(each.caps.values()), np.float64) for each in kinds]
    factors = [np.ones(len(each)) for each in caps]
    for _ in range(_MOST_ROUNDS):
        change = 0.0
        for kind, code in enumerate(codes):
            released = weights / factors[kind][code]
            common, factors[kind] = _factors(np.bincount(code, released).astype(float), caps[kind])
            before, weights = weights, released * factors[kind][code] * common
            change = max(change, np.abs(weights / before - 1).max())
        if (weights < uncapped * _VANISHING).any() or min(map(np.min, factors)) < _VANISHING:
            break
        if change <= _SETTLED * len(kinds) * len(sizes) ** 0.5:
            binding = [
                {group: decimal_of(each[place]) for group, place in own.items() if each[place] < _BINDING}
                for own, each in zip(places, factors, strict=True)
            ]
            return _refined(sizes, kinds, binding), list(map(set, binding))
    worst = list(sizes)[int(np.argmin(weights / uncapped))]
    fields = " and ".join(each.field or "each name" for each in kinds)
    raise InputError(f"the caps on {fields} cannot be met together, or leave no weight for {worst}", _REMEDY)


def _refined(
    sizes: Mapping[str, Decimal], kinds: Sequence[_Bounds], factors: Sequence[Mapping[str, Decimal]]
) -> dict[str, Decimal]:
    """Newton's method on the factors of the bounds that bind: the misses in decimals, the steps in floats."""
    total = sum(sizes.values(), ZERO)
    weights = {name: size / total for name, size in sizes.items()}
    groups, targets = [list(sizes)], [ONE]
    for bounds, own in zip(kinds, factors, strict=True):
        for group, factor in own.items():
            groups.append([name for name in sizes if bounds.group_of[name] == group])
            targets.append(bounds.caps[group])
            weights |= {name: weights[name] * factor for name in groups[-1]}
    total = sum(weights.values(), ZERO)
    weights = {name: weight / total for name, weight in weights.items()}
    rows = np.array([[name in group for name in sizes] for group in map(set, groups)], np.float64)
    # A pseudo-inverse, since bounds may follow from each other, as when every sector is at its cap.
    inverse = np.linalg.pinv((rows * list(map(float, weights.values()))) @ rows.T, 1e-12)
    for _ in range(_REFINEMENTS):
        misses = [
            float(target - sum(weights[name] for name in names))
            for names, target in zip(groups, targets, strict=True)
        ]
        for names, step in zip(groups, (inverse @ misses).tolist(), strict=True):
            weights |= {name: weights[name] * (1 + decimal_of(step)) for name in names}
    return weights


def _factors(totals: Floats, caps: Floats) -> tuple[float, Floats]:
    """As `_exactly`, in floats: the common factor, and each group's own."""
    order = np.argsort(caps / totals, kind="stable")
    free = 1 - np.concatenate([[0], np.cumsum(caps[order])[:-1]])
    common = free / np.cumsum(totals[order][::-1])[::-1]
    fits = totals[order] * common <= caps[order]
    scale = float(common[fits.argmax() if fits.any() else -1])
    return scale, np.minimum(caps / (totals * scale), 1)


def _percent(fraction: Decimal) -> str:
    return f"{(fraction * 100).normalize():f}%"
