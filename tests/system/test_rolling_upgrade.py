"""Nodes of the first release beside this version's, as during an upgrade, while ticks flow."""

from contextlib import ExitStack
from decimal import ROUND_HALF_UP, Decimal

import pytest

from benchmarks import released
from tests.service.cluster.fixtures import NodeProcess, revisions, workspace
from tests.service.cluster.trading import CLOSES, Feed, journalled
from tests.support.nats import Servers
from tests.support.service import Client, wait_for

pytestmark = pytest.mark.timeout(300)
NEW = {}


@pytest.fixture(scope="module")
def old():
    if not released.is_in_history():
        pytest.skip("needs the first release in git's history")
    return released.environment()


class Cluster:
    def __init__(self, folder, stack):
        self._stack, self._servers = stack, stack.enter_context(Servers(folder, 1))
        self.paths = [workspace(folder, name, CLOSES) for name in "ab"]
        self.subscriber = stack.enter_context(Client(self._servers.mqtt_ports[0]))
        self.feed = Feed(self._servers)

    def start(self, number, version, *flags):
        return self._stack.enter_context(NodeProcess(self.paths[number], self._servers, *flags, env=version))

    def start_leader(self, number, version, *flags):
        node = self.start(number, version, *flags)
        wait_for(lambda: node.publishing)
        return node

    def trade(self):
        wanted = len(self.feed.sent) + 50
        wait_for(lambda: len(self.feed.sent) >= wanted)

    def expected(self):
        """PAIR's level, open, high and low: (A + 40) × 0.999, where A starts from its close of 60."""
        sent = [60, *self.feed.sent]
        levels = (
            (Decimal(str(a)) + 40) * Decimal("0.999") for a in (sent[-1], sent[0], max(sent), min(sent))
        )
        return tuple(str(level.quantize(Decimal("0.01"), ROUND_HALF_UP)) for level in levels)

    def await_all_ticks(self):
        for path in self.paths:
            wait_for(lambda path=path: journalled(path)[-1:] == self.feed.sent[-1:])
            assert journalled(path) == self.feed.sent
        level = float(self.expected()[0])
        wait_for(lambda: self.subscriber.last("PAIR", level=level))

    def close(self, node):
        node.command("close", force=True, date="2024-06-04")
        wait_for(lambda: self.subscriber.last("PAIR", "close", date="2024-06-04"))
        wait_for(lambda: self.subscriber.last("TWIN", "close", date="2024-06-04", level=40 + 11))


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        yield Cluster(tmp_path, stack)


def stop(node):
    node.process.terminate()
    assert node.process.wait(60) == 0


def has_the_close(cluster, number):
    return ("PAIR", 4, 1, *cluster.expected()) in revisions(cluster.paths[number])


def test_an_upgraded_standby_takes_over_and_loses_no_tick(cluster, old):
    leader = cluster.start_leader(0, old)
    standby = cluster.start(1, old)
    with cluster.feed:
        cluster.trade()
        stop(standby)
        standby = cluster.start(1, NEW)
        cluster.trade()
        assert leader.publishing
        stop(leader)
        wait_for(lambda: standby.publishing)
        cluster.start(0, NEW)
        cluster.trade()
    cluster.await_all_ticks()
    cluster.close(standby)
    wait_for(lambda: has_the_close(cluster, 0) and has_the_close(cluster, 1))


def test_a_new_standby_passes_a_close_to_an_old_leader_and_records_it(cluster, old):
    cluster.start_leader(0, old)
    standby = cluster.start(1, NEW)
    with cluster.feed:
        cluster.trade()
    cluster.await_all_ticks()
    cluster.close(standby)
    wait_for(lambda: has_the_close(cluster, 1))


def test_an_old_shard_follows_the_log_and_the_close_of_a_new_one(cluster, old):
    sequencer = cluster.start_leader(0, NEW, "--shard", "2/2")
    cluster.start_leader(1, old, "--shard", "1/2")
    with cluster.feed:
        cluster.trade()
    cluster.await_all_ticks()
    cluster.close(sequencer)
    wait_for(lambda: has_the_close(cluster, 0))
