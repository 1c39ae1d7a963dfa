"""The sizes by which the selected names are weighted, before any cap."""

from decimal import Decimal

from tickdex.engine.errors import InputError
from tickdex.engine.numbers import ONE
from tickdex.engine.review_rules import Weighting
from tickdex.engine.selection.fields import shown
from tickdex.engine.selection.steps import Pool, Removal


def sizes(pool: Pool, weighting: Weighting, are_amounts: bool) -> dict[str, Decimal]:
    """The value by which each selected instrument is weighted. One with a value of 0 is removed."""
    field, fields = weighting.by, pool.fields
    if field == "equal" or (pool.whole and not are_amounts):
        return dict.fromkeys(sorted(pool.names), ONE)
    fields.values(field, pool.names)
    found = {name: fields.exact(field, name) for name in sorted(pool.names)}
    for name, size in found.items():
        if size < 0 or (size == 0 and weighting.inverse):
            cause = f"{name} cannot be weighted by its {field} of {shown(size)}"
            raise InputError(cause, f"Correct it, or filter on `above = 0` for {field}.")
        if size == 0:
            pool.removed[name] = Removal("the weighting", field, size, "above 0")
    if not any(found.values()):
        raise InputError(
            f"every selected name has a {field} of 0", "Check that column, or supply a composition."
        )
    if weighting.inverse:
        return {name: 1 / size for name, size in found.items()}
    return {name: size if size % 1 else Decimal(int(size)) for name, size in found.items() if size}
