"""The leadership decides whether this node publishes levels and records closes.

A single node always does. In a cluster it is the node that holds its shard's lease
(`cluster/leadership.py`), and the others pass commands on to that one.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack

import aiomqtt
from prometheus_client.core import Metric

from tickdex.common.mqtt_internals import BatchingClient
from tickdex.common.tasks import Job
from tickdex.feeds.sources import Feeds
from tickdex.publishers.health import Alert
from tickdex.publishers.mqtt import MqttPublisher
from tickdex.publishers.plugins import PublisherHost
from tickdex.service.closing.outbox import RecordOutbox
from tickdex.service.closing.requests import CloseRequest, CloseResult
from tickdex.service.closing.restatement import Correction, RestateRequest
from tickdex.service.core import Core
from tickdex.service.mqtt.connection import MqttConnector
from tickdex.service.mqtt.embedded_broker import EmbeddedBroker
from tickdex.store.paths import StatePaths

_CONNECTS_WITHIN = 5.0  # seconds


class Leadership(ABC):
    broker: MqttConnector
    outbox: RecordOutbox

    @property
    def leading(self) -> bool:
        """Whether this node may record closes."""
        return True

    @property
    def publishing(self) -> bool:
        """Whether this node sends levels. A new leader first catches up."""
        return True

    def connect(self, will: aiomqtt.Will) -> BatchingClient:
        """A client to publish through."""
        return self.broker.client(will)

    def alerts(self) -> Iterable[Alert]:
        return ()

    def collect(self) -> Iterable[Metric]:
        """Metrics of its own, for Prometheus."""
        return ()

    def views(self) -> Mapping[str, Callable[[], object]]:
        """HTTP routes of its own, each with what gives its JSON."""
        return {}

    @abstractmethod
    async def open(self, stack: AsyncExitStack) -> None:
        """Reach the servers that it needs, before the event log opens."""

    @abstractmethod
    def jobs(self, mqtt: MqttPublisher, plugins: Sequence[PublisherHost]) -> list[Job]:
        """What must run for as long as the service does. It runs the publishers while this node leads."""

    @abstractmethod
    async def wait_until_served(self, feeds: Feeds, mqtt: MqttPublisher) -> None:
        """A clock that was set starts only after this, so that no open passes unpublished."""

    @abstractmethod
    async def close(self, request: CloseRequest) -> CloseResult: ...

    @abstractmethod
    async def restate(self, request: RestateRequest) -> list[Correction]: ...


class SoleLeader(Leadership):
    def __init__(self, core: Core) -> None:
        self._workspace, self._scheduler = core.index_store.workspace, core.scheduler
        self._processor = core.processor
        self._embedded: EmbeddedBroker | None = None
        self.broker = MqttConnector(self._workspace.settings, self._workspace.path)
        self.outbox = RecordOutbox(core.index_store, core.level_cache.simulated)

    def alerts(self) -> Iterable[Alert]:
        problems = self._embedded.problems() if self._embedded else []
        return [Alert("broker", "", problem) for problem in problems]

    async def open(self, stack: AsyncExitStack) -> None:
        settings = self._workspace.settings
        if settings.broker.url:
            await self.broker.probe()
            return
        self._embedded = EmbeddedBroker(settings, self.broker, StatePaths(self._workspace.path).broker)
        stack.callback(self._embedded.stop)
        await self._embedded.start()

    def jobs(self, mqtt: MqttPublisher, plugins: Sequence[PublisherHost]) -> list[Job]:
        broker = [self._embedded.keep_running(self._is_quiet)] if self._embedded else []
        return [mqtt.run(), *(host.run() for host in plugins), *broker]

    async def wait_until_served(self, feeds: Feeds, mqtt: MqttPublisher) -> None:
        for _ in range(int(_CONNECTS_WITHIN / 0.01)):
            if feeds.ready and mqtt.connected:
                return
            await asyncio.sleep(0.01)

    async def close(self, request: CloseRequest) -> CloseResult:
        return await self._scheduler.close(request)

    async def restate(self, request: RestateRequest) -> list[Correction]:
        return await self._scheduler.restate(request)

    def _is_quiet(self) -> bool:
        return not (self._processor.calculator.in_hours or self._scheduler.busy)
