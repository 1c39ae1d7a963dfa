"""Dividends that are in the table twice, or at twice their size."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from tickdex.engine.actions import Action
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.market import Market

# Two dividends are suspiciously close if the gap is within this fraction of the share's usual gap, and within
# this many days.
_TOO_SOON = 0.4
_LONGEST_WINDOW = 45
_WINDOW_WITHOUT_HISTORY = 14
# Vendors round and adjust amounts differently.
_SIMILAR_AMOUNTS = 0.1
_ONE_WEEK = 7


def doubled_dividends(market: Market) -> Iterator[Suspicion]:
    paid: dict[tuple[str, str | None], list[Action]] = defaultdict(list)
    for action in market.actions.all:
        if action.type in ("dividend", "special_dividend") and action.amount:
            paid[action.id, action.index].append(action)
    for payments in paid.values():
        regular = [action for action in payments if action.type == "dividend"]
        window = _window(regular)
        for first, second in pairwise(payments):
            days = (second.date - first.date).days
            if days <= window and _repeats(first, second, days):
                yield _duplicate(first, second)
        yield from _twice_the_size(regular)


def _window(dividends: Sequence[Action]) -> float:
    gaps = sorted((second.date - first.date).days for first, second in pairwise(dividends))
    if len(gaps) < 3:
        return _WINDOW_WITHOUT_HISTORY
    # Take the upper quartile as the usual gap, because duplicates add short gaps that lower the median.
    return min(gaps[len(gaps) * 3 // 4] * _TOO_SOON, _LONGEST_WINDOW)


def _amount_ratio(action: Action, other: Action) -> float:
    """The ratio of two amounts, or NaN if their currencies differ."""
    same = action.currency == other.currency or None in (action.currency, other.currency)
    return float(action.amount or 0) / float(other.amount or 1) if same else float("nan")


def _repeats(first: Action, second: Action, days: int) -> bool:
    if first.type != second.type:
        return days < _ONE_WEEK and _amount_ratio(first, second) == 1
    return days == 0 or abs(_amount_ratio(first, second) - 1) <= _SIMILAR_AMOUNTS


def _duplicate(first: Action, second: Action) -> Suspicion:
    cause = (
        f"the dividend of {first.id} may be doubled: "
        f"{first.amount:f} on {first.date} and {second.amount:f} on {second.date}"
    )
    remedy = "If they are one payment, remove the wrong row."
    return Suspicion("dividend", first.id, first.date, second.date, cause, remedy, second.origin)


def _twice_the_size(dividends: Sequence[Action]) -> Iterator[Suspicion]:
    amounts = [float(action.amount or 0) for action in dividends]
    for at in range(1, len(dividends) - 1):
        if amounts[at] < 1.5 * amounts[at - 1]:
            continue
        before, action, after = dividends[at - 1 : at + 2]
        misses = sorted(abs(_amount_ratio(action, other) / 2 - 1) for other in (before, after))
        if misses[0] <= 0.01 and misses[1] <= _SIMILAR_AMOUNTS:
            cause = (
                f"the dividend of {action.id} on {action.date} may be doubled: "
                f"{action.amount:f}, between {before.amount:f} and {after.amount:f}"
            )
            remedy = "Check the amount."
            yield Suspicion("dividend", action.id, action.date, action.date, cause, remedy, action.origin)
