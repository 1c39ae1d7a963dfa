"""Gather how the service is doing, and log each alert once, when it is raised."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, get_args, get_type_hints

import numpy as np

from tickdex.engine.live.dtypes import STATUS_LABELS
from tickdex.engine.ticks import Unreadable
from tickdex.engine.times import SECOND, iso
from tickdex.publishers.health import Alert, FeedReport, HealthReport, HeldTick, WaitingClose
from tickdex.service.intraday.disruptions import still_disrupted
from tickdex.service.intraday.tick_processor import REJECTED

if TYPE_CHECKING:
    from tickdex.service.app import Service

log = logging.getLogger(__name__)

_UNREADABLE = get_args(get_type_hints(Unreadable)["reason"])
# These say so themselves, at the moment it happens.
_SELF_REPORTING = ("journal", "broker", "publisher")
_LOGGED_AT_ONCE = 20


class HealthMonitor:
    def __init__(self, service: "Service") -> None:
        self._service = service
        self._logged: set[Alert] = set()

    def log_news(self) -> None:
        alerts = [alert for alert in self.alerts() if alert.kind not in _SELF_REPORTING]
        news = [alert for alert in alerts if alert not in self._logged]
        for alert in news[:_LOGGED_AT_ONCE]:
            log.error("%s", alert.message)
        if len(news) > _LOGGED_AT_ONCE:
            log.error("and %d more alerts: see /api/operations", len(news) - _LOGGED_AT_ONCE)
        self._logged = set(alerts)

    def alerts(self) -> Iterator[Alert]:
        service = self._service
        index_store, scheduler = service.index_store, service.scheduler
        if index_store.tables_problem:
            yield Alert(
                "tables",
                "",
                f"the tables stay as they were, and no close is recorded: {index_store.tables_problem}",
            )
        for problem in index_store.rulebook_problems:
            yield Alert("rulebook", "", problem)
        for name, state in index_store.states.items():
            if state.problem:
                yield Alert("index", name, f"{name} waits: {state.problem}")
        for name, problem in list(service.eod_writer.problems.items()):
            yield Alert("index", name, f"the coming review fails: {problem}")
        for hold in service.processor.tick_filter.holds():
            if hold.until is None:
                name = service.processor.symbols.names[hold.slot]
                yield Alert(
                    "held",
                    name,
                    f"{name} is quoted about 100 times off {hold.last_price}: accept or reject it",
                )
        for name, wait in scheduler.pending.items():
            if wait.overdue:
                yield Alert("close_overdue", name, f"{name} cannot close {wait.day}: {wait.reason}")
        if scheduler.error:
            yield Alert("record", "", f"the closing job failed, and is tried again: {scheduler.error}")
        if error := service.processor.journal.error:
            yield Alert("journal", "", f"the journal cannot be written: {error}")
        for error in filter(None, (service.snapshot_files.error, service.eod_writer.error)):
            yield Alert("files", "", error)
        if service.started.is_set() and service.publishing and not service.mqtt.connected:
            yield Alert("broker", "", f"the broker at {service.broker.address} cannot be reached")
        for host in service.plugins:
            if host.error:
                yield Alert("publisher", host.name, f"the publisher {host.name} fails: {host.error}")

    def report(self) -> HealthReport:
        service = self._service
        processor, scheduler, now = service.processor, service.scheduler, service.clock.now()
        counts, levels = processor.tick_filter.counts, service.level_cache.newest()
        statuses = np.bincount(levels["status"], minlength=len(STATUS_LABELS)).tolist()
        return HealthReport(
            time=iso(now),
            ready=service.ready,
            simulated=service.level_cache.simulated,
            alerts=list(self.alerts()),
            feeds=list(self._feeds(now)),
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
            queue_depth=service.bus.depth,
            indices_in_hours=processor.calculator.in_hours,
            statuses=dict(zip(STATUS_LABELS, statuses, strict=True)),
            waiting=[
                WaitingClose(name, w.day, w.reason, w.overdue)
                for name, w in scheduler.pending.items()
                if not w.early
            ],
            closes_recorded=scheduler.closes_recorded,
            closes_on_fallbacks=scheduler.closes_on_fallbacks,
            last_close_recorded=scheduler.last_recorded / SECOND if scheduler.last_recorded else None,
            broker_connected=service.mqtt.connected,
            levels_published=service.mqtt.published,
            journal_bytes=processor.journal.bytes_written,
            journal_ticks_lost=processor.journal.ticks_lost,
        )

    def _feeds(self, now: int) -> Iterator[FeedReport]:
        for feed in self._service.feeds.health:
            age = max(0, now - (feed.last_tick or self._service.began)) / SECOND
            same = {name: getattr(feed, name) for name in FeedReport.__struct_fields__ if name != "age"}
            yield FeedReport(age=age, **same)
