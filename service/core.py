"""The parts that calculate, which are the same on a single node and on every node of a cluster."""

import asyncio
import logging

from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import iso
from tickdex.feeds.sources.context import ClockProtocol
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.publishers.level_cache import LevelCache
from tickdex.service.clock import Clock
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.intraday.bus import Bus
from tickdex.service.intraday.decisions import OperatorDecisions
from tickdex.service.intraday.seq_blocks import SEQ_BLOCK, next_block
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.service.workspace.settings import period
from tickdex.store.journal import Journal
from tickdex.store.paths import StatePaths

log = logging.getLogger(__name__)


class Core:
    def __init__(
        self,
        index_store: IndexStore,
        clock: Clock,
        symbols: Symbols,
        tick_filter: TickFilter,
        log_clock: ClockProtocol,
    ) -> None:
        """`log_clock` is the time that the event log has reached. The close scheduler goes by it."""
        workspace, settings = index_store.workspace, index_store.workspace.settings
        self.index_store = index_store
        self.clock = clock
        self.url = ""  # of the HTTP server, once it listens
        self.started = asyncio.Event()
        self.bus = Bus()
        self.feed_settings = parse_feeds(settings.feeds)
        simulated = any(feed.type == "simulated" for feed in self.feed_settings)
        self.level_cache = LevelCache(next_block(index_store.record) * SEQ_BLOCK, simulated)
        journal = Journal(StatePaths(workspace.path).journal, symbols)
        self.last_journalled = _resume(journal, clock)
        self.start_time = max(clock.now(), self.last_journalled or 0)
        stale_after = period(settings.guards.stale_after)
        self.processor = TickProcessor(
            symbols, tick_filter, journal, self.level_cache, stale_after, self.start_time
        )
        self.scheduler = CloseScheduler(index_store, self.processor, log_clock)
        self.decisions = OperatorDecisions(self.processor, index_store.record, self.scheduler.reschedule)


def _resume(journal: Journal, clock: Clock) -> int | None:
    """Repair the journal, and give the time of its last tick. The clock never goes back before that."""
    damage, last = journal.repair()
    for each in damage:
        if each.at_end:
            log.warning("%s (a torn tail), and were cut off", each)
    if last is not None and last > clock.now():
        outcome = "time stands still until then" if clock.is_real else "the clock starts there"
        log.warning("the journal goes up to %s, so %s", iso(last), outcome)
        clock.skip_to(last)
    return last
