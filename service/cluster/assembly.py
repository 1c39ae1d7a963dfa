"""The core, event log and leadership of one node of a cluster.

feeds ▸ sequencer ▸ log ▸ every node's tick processor ▸ each shard's leader ▸ subscribers
the leader's closes ▸ record stream ▸ every node's record
"""

from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.ticks import Symbols
from tickdex.service.clock import Clock
from tickdex.service.cluster.jetstream import JetStream
from tickdex.service.cluster.leadership import ShardLeadership
from tickdex.service.cluster.log_consumer import LogClock
from tickdex.service.cluster.mqtt_failover import FailoverConnector
from tickdex.service.cluster.node import ClusterNode
from tickdex.service.cluster.shards import ShardIndexStore
from tickdex.service.cluster.shared_filter import SharedTickFilter
from tickdex.service.cluster.shared_log import SharedLog
from tickdex.service.core import Core


def cluster_parts(index_store: ShardIndexStore, clock: Clock) -> tuple[Core, SharedLog, ShardLeadership]:
    path, settings = index_store.workspace.path, index_store.workspace.settings
    jet, broker = JetStream(settings.cluster, path), FailoverConnector(settings, path)
    symbols, log_clock, limits = Symbols(), LogClock(), settings.guards.limits()
    shared_filter = SharedTickFilter(limits, jet, symbols, index_store.shard)
    tick_filter = shared_filter if index_store.shard.of > 1 else TickFilter(limits)
    core = Core(index_store, clock, symbols, tick_filter, log_clock)
    node = ClusterNode(jet, index_store, core.scheduler)
    event_log = SharedLog(core, node, log_clock, shared_filter, broker)
    return core, event_log, ShardLeadership(core, node, event_log, broker)
