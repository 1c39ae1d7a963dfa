"""Gather how the service is doing, and log each alert once, when it is raised."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import get_args, get_type_hints

import numpy as np

from tickdex.engine.live.dtypes import STATUS_LABELS
from tickdex.engine.ticks import Unreadable
from tickdex.engine.times import SECOND, iso
from tickdex.feeds.sources import Feeds
from tickdex.publishers.health import Alert, FeedReport, HealthReport, HeldTick, WaitingClose
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.service.core import Core
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.intraday.tick_processor import REJECTED

log = logging.getLogger(__name__)

_UNREADABLE = get_args(get_type_hints(Unreadable)["reason"])
# The parts behind these kinds log their own errors, at the moment when they happen.
_SELF_REPORTING = ("journal", "broker", "publisher")
_LOGGED_AT_ONCE = 20


class HealthMonitor:
    def __init__(
        self,
        core: Core,
        feeds: Feeds,
        mqtt: MqttPublisher,
        is_ready: Callable[[], bool],
        alerts: Callable[[], Iterable[Alert]],
    ) -> None:
        self.is_ready = is_ready
        self.alerts = alerts
        self._core, self._feeds, self._mqtt = core, feeds, mqtt
        self._logged: set[Alert] = set()

    def attention_count(self) -> int:
        """The number on the dashboard's badge: alerts and disruptions."""
        return len([*self.alerts(), *still_disrupted(self._core.processor.disruptions)])

    def log_new_alerts(self) -> None:
        alerts = [alert for alert in self.alerts() if alert.kind not in _SELF_REPORTING]
        new = [alert for alert in alerts if alert not in self._logged]
        for alert in new[:_LOGGED_AT_ONCE]:
            log.error("%s", alert.message)
        if len(new) > _LOGGED_AT_ONCE:
            log.error("and %d more alerts: see /api/operations", len(new) - _LOGGED_AT_ONCE)
        self._logged = set(alerts)

    def report(self) -> HealthReport:
        core = self._core
        processor, scheduler, now = core.processor, core.scheduler, core.clock.now()
        counts, levels = processor.tick_filter.counts, core.level_cache.newest()
        statuses = np.bincount(levels["status"], minlength=len(STATUS_LABELS)).tolist()
        return HealthReport(
            time=iso(now),
            ready=self.is_ready(),
            simulated=core.level_cache.simulated,
            alerts=list(self.alerts()),
            feeds=list(self._feed_reports(now)),
            accepted=processor.accepted,
            # A bad price is found by a feed if it is no number, and by the guards if it is not positive.
            rejected={r: processor.unreadable[r] for r in _UNREADABLE}
            | {v.label: counts[v] + processor.unreadable[v.label] for v in REJECTED},
            recently_rejected=list(reversed(processor.recently_rejected)),
            held=[
                HeldTick(processor.symbols.names[slot], price, last, iso(time), iso(until) if until else None)
                for slot, price, time, last, until in processor.tick_filter.holds()
            ],
            disrupted=sorted(still_disrupted(processor.disruptions)),
            queue_depth=core.bus.depth,
            indices_in_hours=processor.calculator.in_hours,
            statuses=dict(zip(STATUS_LABELS, statuses, strict=True)),
            waiting=[
                WaitingClose(name, w.day, w.reason, w.overdue, w.evidence)
                for name, w in scheduler.pending.items()
                if not w.early
            ],
            out_of_step=list(scheduler.record_watch.differences.values()),
            closes_recorded=scheduler.closes_recorded,
            closes_on_fallbacks=scheduler.closes_on_fallbacks,
            last_close_recorded=scheduler.last_recorded / SECOND if scheduler.last_recorded else None,
            broker_connected=self._mqtt.connected,
            levels_published=self._mqtt.published,
            journal_bytes=processor.journal.bytes_written,
            journal_ticks_lost=processor.journal.ticks_lost,
        )

    def _feed_reports(self, now: int) -> Iterator[FeedReport]:
        for feed in self._feeds.health:
            age = max(0, now - (feed.last_tick or self._core.start_time)) / SECOND
            same = {name: getattr(feed, name) for name in FeedReport.__struct_fields__ if name != "age"}
            yield FeedReport(age=age, **same)
