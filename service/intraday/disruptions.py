"""The spans of market disruption that operators' decisions add up to."""

from collections.abc import Iterable

from tickdex.engine.live.trading_hours import Disruption
from tickdex.engine.times import NEVER
from tickdex.store.models import Decision


def disruptions_of(decisions: Iterable[Decision]) -> list[Disruption]:
    """Ending the disruption of every index ends those of single indices too."""
    ended: list[Disruption] = []
    running: dict[str, int] = {}
    for decision in decisions:
        if decision.action == "disrupt":
            running.setdefault(decision.subject, decision.time)
        elif decision.action == "resume":
            for index in [index for index in running if decision.subject in ("", index)]:
                ended.append(Disruption(index, running.pop(index), decision.time))
    return ended + [Disruption(index, start) for index, start in running.items()]


def still_disrupted(disruptions: Iterable[Disruption]) -> dict[str, int]:
    """Since when, by index; "" is every index."""
    return {disruption.index: disruption.start for disruption in disruptions if disruption.end == NEVER}
