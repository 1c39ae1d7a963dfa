"""Prometheus metrics. All but the delay histogram are computed when scraped, and cost the ticks nothing."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import get_args, get_type_hints

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from tickdex.publishers.health import Alert, HealthReport
from tickdex.publishers.level_cache import LevelCache

# By default only this many indices get their own series, which bounds the cost of thousands of indices.
LABELLED_INDICES = 50
_DELAY_BUCKETS = (
    0.0001,
    0.00025,
    0.0005,
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1,
    2.5,
    10,
)
_ALERT_KINDS = get_args(get_type_hints(Alert)["kind"])


class Metrics:
    def __init__(
        self, report: Callable[[], HealthReport], level_cache: LevelCache, indices: Sequence[str] = ()
    ) -> None:
        self.report = report
        self._level_cache = level_cache
        self._indices = indices
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(self)
        about = "From a tick's arrival to its level's departure for the broker."
        self.delay = Histogram(
            "tickdex_tick_to_publish_seconds", about, buckets=_DELAY_BUCKETS, registry=self.registry
        )

    def text(self) -> bytes:
        return generate_latest(self.registry)

    def collect(self) -> Iterator[Metric]:
        now = self.report()
        alerts = Counter(alert.kind for alert in now.alerts)
        yield counter("ticks", "Ticks accepted.", now.accepted)
        yield counter("ticks_rejected", "Ticks rejected.", now.rejected, "reason")
        yield gauge("ticks_held", "Suspect ticks being held back.", len(now.held))
        yield gauge("queue_depth", "Ticks waiting on the bus.", now.queue_depth)
        yield gauge("ready", "Whether the service is subscribed and calculating.", now.ready)
        yield gauge("simulated", "Whether the market is made up.", now.simulated)
        yield gauge("indices", "Indices by status.", now.statuses, "status")
        yield gauge("indices_open", "Indices within their hours.", now.indices_in_hours)
        yield gauge("alerts", "Alerts standing.", {kind: alerts[kind] for kind in _ALERT_KINDS}, "kind")
        yield counter("levels_published", "Levels sent to the broker.", now.levels_published)
        yield gauge("broker_connected", "Whether levels can be sent.", now.broker_connected)
        yield counter("closes", "Closes recorded.", now.closes_recorded)
        yield counter(
            "fallback_closes", "Closes recorded without every official price.", now.closes_on_fallbacks
        )
        yield gauge("closes_waiting", "Closes that are waiting for data.", len(now.waiting))
        yield gauge("closes_overdue", "Closes still unrecorded after the wait.", alerts["close_overdue"])
        if now.last_close_recorded is not None:
            yield gauge(
                "last_close_timestamp_seconds", "When a close was last recorded.", now.last_close_recorded
            )
        yield gauge("journal_failing", "Whether the journal cannot be written.", alerts["journal"] > 0)
        yield counter("journal_bytes", "Bytes written to the journal.", now.journal_bytes)
        yield counter("journal_lost_ticks", "Ticks that the journal could not keep.", now.journal_ticks_lost)
        yield from self._feeds(now)
        yield from self._levels()

    def _feeds(self, now: HealthReport) -> Iterator[Metric]:
        for family, name, field, about in (
            (gauge, "connected", "connected", "Whether the feed is connected."),
            (gauge, "standby", "standby", "Whether the feed is a backup that is not needed now."),
            (gauge, "silent", "silent", "Whether the feed has sent nothing for longer than it may."),
            (gauge, "age_seconds", "age", "Time since the feed's last tick."),
            (counter, "ticks", "ticks", "Ticks received."),
            (counter, "unreadable", "unreadable", "Ticks that could not be read."),
            (counter, "dropped", "dropped", "Messages lost on the way in."),
            (counter, "reconnects", "reconnects", "Attempts to reconnect."),
        ):
            values = {feed.name: value for feed in now.feeds if (value := getattr(feed, field)) is not None}
            yield family(f"feed_{name}", about, values, "feed")

    def _levels(self) -> Iterator[Metric]:
        level_cache = self._level_cache
        numbers = [
            level_cache.numbers[name]
            for name in self._indices or level_cache.numbers
            if name in level_cache.numbers
        ]
        levels = level_cache.levels[numbers if self._indices else numbers[:LABELLED_INDICES]]
        messages = level_cache.messages(levels[levels["seq"] > 0])
        for name, about in (
            ("level", "The last level."),
            ("previous_close", "The close before the last level."),
        ):
            values = {message["index"]: message[name] for message in messages if message[name] is not None}
            yield gauge(f"index_{name}", about, values, "index")


def counter(name: str, about: str, values: float | Mapping[str, float], label: str = "") -> Metric:
    return _filled(CounterMetricFamily(f"tickdex_{name}", about, labels=[label] if label else []), values)


def gauge(name: str, about: str, values: float | Mapping[str, float], label: str = "") -> Metric:
    return _filled(GaugeMetricFamily(f"tickdex_{name}", about, labels=[label] if label else []), values)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: float | Mapping[str, float]) -> Metric:
    for label, value in values.items() if isinstance(values, Mapping) else [(None, values)]:
        family.add_metric([] if label is None else [label], float(value))
    return family
