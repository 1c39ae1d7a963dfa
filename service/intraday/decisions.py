"""Check operators' decisions, record them, and carry them out."""

import logging
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from tickdex.engine.errors import InputError
from tickdex.engine.ticks import HIGHEST_PRICE, LOWEST_PRICE
from tickdex.engine.times import NEVER
from tickdex.service.intraday.decision_writer import DecisionWriter
from tickdex.service.intraday.disruptions import disruptions_of, still_disrupted
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.store.models import Decision
from tickdex.store.record import Record

if TYPE_CHECKING:  # a command that runs without a service need not load the compiled loops
    from tickdex.service.intraday.tick_processor import TickProcessor

log = logging.getLogger(__name__)


class OperatorDecisions:
    def __init__(self, processor: "TickProcessor", record: Record, on_disruption: Callable[[], None]) -> None:
        """`on_disruption` is called when one is declared or ended."""
        self.writer = DecisionWriter(record)
        self._processor, self._on_disruption = processor, on_disruption
        # From when each holds on this node. In a cluster, the record may have some that are yet to come.
        self._since: dict[Decision, int] = {}

    def load(self, recorded: Iterable[Decision], latest: int, earliest: int = -NEVER) -> None:
        """Take on decisions from the record, moving their times into the span given.

        One that was made on another clock may be dated ahead of this one, and must hold all the same.
        """
        for decision in recorded:
            self._since.setdefault(decision, max(min(decision.time, latest), earliest))
        self._update_disruptions()

    def check(self, decision: Decision, workspace: WorkspaceData) -> None:
        check_decision(decision, workspace, still_disrupted(self._processor.disruptions))
        if decision.is_on_price:
            self._processor.check(decision)

    def apply(self, decision: Decision) -> None:
        """It takes effect now. `writer.flush` waits until it is in the record too."""
        self.writer.add(decision)
        if decision.is_on_price:
            self._processor.decide(decision)
        else:
            self._since[decision] = decision.time
            self._update_disruptions()
            self._processor.advance(decision.time)
            self._on_disruption()
        log.info("%s: %s %s (%s)", decision.operator, decision.action, decision.subject, decision.reason)

    def _update_disruptions(self) -> None:
        self._processor.disrupt(
            disruptions_of(replace(each, time=since) for each, since in self._since.items())
        )


def check_decision(decision: Decision, workspace: WorkspaceData, disrupted: Collection[str]) -> None:
    if not (decision.operator.strip() and decision.reason.strip()):
        raise InputError("a decision needs an operator's name and a reason", "Give --by and --reason.")
    if (
        decision.action in ("override", "strike")
        and not LOWEST_PRICE <= (decision.price or 0) <= HIGHEST_PRICE
    ):
        raise InputError(
            f"{decision.price} is no price", f"Give a number above 0, up to {HIGHEST_PRICE:,.0f}."
        )
    if decision.action in ("disrupt", "resume") and decision.subject:
        workspace.with_dependencies(decision.subject)
    if decision.action == "resume" and not (decision.subject in disrupted if decision.subject else disrupted):
        remedy = (
            "All indices were disrupted together: leave out --index."
            if "" in disrupted
            else "Nothing to end."
        )
        raise InputError(f"no disruption is declared for {decision.subject or 'any index'}", remedy)
