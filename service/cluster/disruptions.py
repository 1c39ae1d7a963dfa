"""From when each decision holds on this node, whose record may be ahead of its place in the log."""

from msgspec.structs import replace

from tickdex.service.cluster.log_consumer import LogConsumer
from tickdex.service.intraday.disruptions import disruptions_of
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.store.models import Decision
from tickdex.store.record import Record


class Disruptions:
    """A decision in the log holds from its own time. One from a single node's past may be dated anywhere."""

    def __init__(self, processor: TickProcessor, log_consumer: LogConsumer, record: Record) -> None:
        self._processor, self._log_consumer, self._record = processor, log_consumer, record
        self._since: dict[Decision, int] = {}

    async def learn(self, calculating: bool = True) -> None:
        """What is in the record holds by the log's end at the latest, even on a clock that was set back."""
        decisions = self._record.decisions()
        end = await self._log_consumer.end()
        soonest = self._processor.now + 1  # a desk that is calculating does not go back
        for decision in decisions:
            since = min(decision.time, max(end, soonest))
            self._since.setdefault(decision, max(since, soonest) if calculating else since)
        self._apply()

    def follow(self, decision: Decision) -> None:
        """The log has come to this decision."""
        self._record.note(decision)
        self._since[decision] = decision.time
        self._apply()

    def _apply(self) -> None:
        known = (each for each in self._record.decisions() if each in self._since)
        self._processor.disrupt(disruptions_of(replace(each, time=self._since[each]) for each in known))
