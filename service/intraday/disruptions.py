"""What operators' decisions amount to."""

from collections.abc import Iterable

from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.times import NEVER
from tickdex.store.models import Decision


def disruptions_of(decisions: Iterable[Decision], now: int = NEVER) -> list[Disruption]:
    """Ending the disruption of every index ends those of single indices too.

    What has been decided holds by `now` at the latest, even on a clock that was set back.
    """
    ended: list[Disruption] = []
    running: dict[str, int] = {}
    for decision in decisions:
        if decision.action == "disrupt":
            running.setdefault(decision.subject, min(decision.time, now))
        elif decision.action == "resume":
            for index in [index for index in running if decision.subject in ("", index)]:
                ended.append(Disruption(index, running.pop(index), min(decision.time, now)))
    return ended + [Disruption(index, start) for index, start in running.items()]


def still_disrupted(disruptions: Iterable[Disruption]) -> dict[str, int]:
    """Since when, by index; "" is every index."""
    return {disruption.index: disruption.start for disruption in disruptions if disruption.end == NEVER}
