"""For testing one part of a node by itself: a clock to move by hand, and a NATS connection."""

from contextlib import asynccontextmanager

from tests.support.nats import Servers
from tickdex.service.cluster.jetstream import JetStream
from tickdex.service.workspace.settings import ClusterSettings


class Stopwatch:
    now = 100.0

    def __call__(self):
        return self.now


@asynccontextmanager
async def connected(folder, **config):
    with Servers(folder, **config) as servers:
        jet = JetStream(ClusterSettings(url=servers.url), folder)
        async with jet.connected():
            yield jet, servers
