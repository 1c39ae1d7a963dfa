"""False steps where two downloads meet, if only one is adjusted for an action that nothing lists."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from math import isclose, log

_DOUBTFUL_STEP = log(1.07)
_SAME_FACTOR = 0.001


def rescaled_part(
    name: str, known: Mapping[date, float], new: Mapping[date, float], error: float
) -> Iterator[str]:
    """The `new` closes overwrite `known` ones by a steady factor, but not the earliest of them."""
    shared = sorted(new.keys() & known.keys())[:3]
    if len(shared) < 2 or min(known) >= min(new):
        return
    factors = [new[day] / known[day] for day in shared]
    if all(abs(new[day] - known[day]) > max(error, known[day] * _SAME_FACTOR) for day in shared) and isclose(
        min(factors), max(factors), rel_tol=_SAME_FACTOR
    ):
        yield (
            f"The closes of {name} from {min(new)} on changed by the factor {factors[0]:.4g}, and the "
            "earlier ones did not. That is a false step, as from a split or dividend that the actions lack. "
            "Import the action, or the whole history with --replace."
        )


def steps_at_joints(
    name: str, known: Mapping[date, float], new: Mapping[date, float], actions: Sequence[date]
) -> Iterator[str]:
    """With no day in common, only the size of the move from one download to the other can show it."""
    if not known.keys().isdisjoint(new):
        return
    first, last, closes = min(new), max(new), {**known, **new}
    before = max((day for day in known if day < first), default=first)
    after = min((day for day in known if day > last), default=last)
    for earlier, later in ((before, first), (last, after)):
        is_explained = any(earlier < day <= later for day in actions)
        if not is_explained and abs(log(closes[later] / closes[earlier])) > _DOUBTFUL_STEP:
            yield (
                f"{name} goes from {closes[earlier]:g} on {earlier} to {closes[later]:g} on {later}, "
                "where two downloads meet. If only one of them is adjusted for a split, that step is false. "
                "A download that overlaps both will tell."
            )
