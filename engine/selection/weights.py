"""From selected names to weights, face amounts or shares."""

from collections.abc import Mapping
from decimal import Decimal

from tickdex.engine.errors import InputError
from tickdex.engine.numbers import ONE, ZERO, exactly
from tickdex.engine.review_rules import Weighting
from tickdex.engine.selection.steps import Pool, Removal


def sizes(pool: Pool, weighting: Weighting, are_amounts: bool) -> dict[str, Decimal]:
    """The value by which each selected instrument is weighted. One with a value of 0 is removed."""
    field, fields = weighting.by, pool.fields
    if field == "equal" or (pool.whole and not are_amounts):
        return dict.fromkeys(sorted(pool.names), ONE)
    fields.values(field, pool.names)
    found = {name: fields.exact(field, name) for name in sorted(pool.names)}
    for name, size in found.items():
        if size < 0:
            cause = f"{name} cannot be weighted by its {field} of {size}"
            raise InputError(cause, f"Correct it, or filter on `above = 0` for {field}.")
        if size == 0:
            pool.removed[name] = Removal("the weighting", field, size, "above 0")
    if not any(found.values()):
        raise InputError(
            f"every selected name has a {field} of 0", "Check that column, or supply a composition."
        )
    return {name: size if size % 1 else Decimal(int(size)) for name, size in found.items() if size}


@exactly
def capped(sizes: Mapping[str, Decimal], cap: Decimal) -> dict[str, Decimal]:
    """Weights in proportion to size, with the excess over a cap spread pro rata until none is left.

    Spreading only raises the others, so the largest can be capped one by one.
    """
    if len(sizes) * cap < 1:
        cause = f"a cap of {(cap * 100).normalize():f}% cannot be met with {len(sizes)} names"
        raise InputError(cause, "Raise weighting.cap, select more names, or supply a composition.")
    at_cap = set()
    free, rest = ONE, sum(sizes.values(), ZERO)
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if sizes[name] * free <= cap * rest:
            break
        at_cap.add(name)
        free, rest = free - cap, rest - sizes[name]
    return {name: cap if name in at_cap else size * free / rest for name, size in sizes.items()}
