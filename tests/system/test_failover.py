"""Nodes as processes, killed and paused, against a single node that got the same ticks.

The long form repeats each fault on one server and on three, and prints the takeover times:
TICKDEX_TEST_FAILOVERS=5 pytest -s tests/system/test_failover.py
"""

import asyncio
import json
import os
import random
import shutil
import signal
import threading
import time
from contextlib import ExitStack
from itertools import accumulate, pairwise

import pytest

from tests.service.cluster.fixtures import INDICES, MORNING, NodeProcess, revisions, workspace
from tests.service.cluster.trading import CLOSES, Feed, journalled
from tests.support.example import shown, trade
from tests.support.nats import Servers
from tests.support.service import Client, at, serving, wait_for
from tickdex.engine.times import SECOND
from tickdex.service.closing.requests import CloseRequest
from tickdex.service.intraday.seq_blocks import SEQ_BLOCK

ROUNDS = int(os.environ.get("TICKDEX_TEST_FAILOVERS", "0"))


class Scene:
    def __init__(self, folder, servers, stack):
        self.servers, self._stack = servers, stack
        # The last server is never killed, so that one subscriber hears everything.
        self.subscriber = stack.enter_context(Client(servers.mqtt_ports[-1]))
        self.feed = Feed(servers)
        self.nodes = [self._start(workspace(folder, name, CLOSES)) for name in "ab"]

    def roles(self):
        """The publisher, then its standby."""
        wait_for(lambda: all(node.is_ready() for node in self.nodes))
        standing_by = "tickdex_cluster_shard_standbys"
        leader = wait_for(
            lambda: next((n for n in self.nodes if n.publishing and n.metric(standing_by)), None)
        )
        return leader, next(node for node in self.nodes if node is not leader)

    def restart(self, node, empty=False):
        node.kill()
        if empty:
            shutil.rmtree(node.path / "state")
        self.nodes[self.nodes.index(node)] = self._start(node.path)

    def await_levels(self, fault, before):
        """Until subscribers have a level that the fault's victim cannot have had a part in."""
        since = time.monotonic()

        def is_fresh(level):
            new_term = "server" in fault or level["seq"] // SEQ_BLOCK > before["seq"] // SEQ_BLOCK
            return new_term and at(level["time"]) > at(before["time"]) + SECOND

        wait_for(lambda: is_fresh(self.subscriber.last("PAIR")) or time.sleep(0.05))
        print(f"\n{len(self.servers.ports)} server(s), {fault}: {time.monotonic() - since:.1f} s", end="")

    def kill_the_publisher(self, empty):
        leader, before = self._calm()
        leader.kill()
        self.await_levels("publisher killed", before)
        self.restart(leader, empty)

    def pause_the_publisher(self):
        leader, before = self._calm()
        terms = leader.log.read_text().count("no longer publishes")
        leader.process.send_signal(signal.SIGSTOP)
        try:
            self.await_levels("publisher paused", before)
        finally:
            leader.process.send_signal(signal.SIGCONT)
        wait_for(lambda: leader.log.read_text().count("no longer publishes") > terms)

    def kill_a_server(self, number):
        _, before = self._calm()
        self.servers.kill(number)
        if len(self.servers.ports) == 1:
            self.servers.start(number)
        self.await_levels("server killed", before)

    def _calm(self):
        """The publisher and its level, once subscribers are up to date: one fault at a time."""

        def look():
            leader, _ = self.roles()
            now, level = json.loads(leader.get("/api/snapshot"))["time"], self.subscriber.last("PAIR")
            return (leader, level) if level and at(now) - at(level["time"]) < SECOND // 2 else None

        return wait_for(look)

    def _start(self, path):
        return self._stack.enter_context(NodeProcess(path, self.servers, wait=False))


async def single_node(path, prices):
    async with serving(path, MORNING) as service:
        for price in prices:
            trade(service, A=price)
        level = shown(service)
        await service.leadership.close(CloseRequest(force=True))
    return level, revisions(path)


@pytest.mark.timeout(300 + 200 * ROUNDS)
@pytest.mark.parametrize("count", [1, 3] if ROUNDS else [3])
def test_no_fault_changes_a_level_or_a_close(tmp_path, count):
    draw = random.Random(ROUNDS)
    with Servers(tmp_path, count) as servers, ExitStack() as stack:
        scene = Scene(tmp_path, servers, stack)
        subscriber, feed = scene.subscriber, scene.feed
        scene.roles()
        with feed:
            wait_for(lambda: len(feed.sent) > 10 and subscriber.last("PAIR"))
            for turn in range(ROUNDS or 1):
                scene.kill_the_publisher(empty=turn % 2 == 0)
                scene.pause_the_publisher()
                scene.kill_a_server(turn % 2 if count > 1 else 0)
                if count > 1 and turn < ROUNDS - 1:
                    servers.start(turn % 2)
                    wait_for(lambda: servers.is_healthy() or time.sleep(0.3))
        for node in scene.nodes:
            wait_for(lambda node=node: journalled(node.path)[-1:] == feed.sent[-1:])
        counted = journalled(scene.nodes[0].path)
        level, closes = asyncio.run(single_node(workspace(tmp_path, "single", CLOSES), counted))
        day_so_far = {name: level[name] for name in ("level", "open", "high", "low")}
        wait_for(lambda: subscriber.last("PAIR", **day_so_far))

        leader, standby = scene.roles()
        threading.Timer(draw.uniform(0, 0.03), leader.kill).start()
        standby.command("close", force=True, date="2024-06-04")
        wait_for(
            lambda: (
                standby.publishing and all(subscriber.last(i, "close", date="2024-06-04") for i in INDICES)
            )
        )
        assert revisions(standby.path) == closes
        if ROUNDS:
            scene.restart(leader)
            wait_for(lambda: revisions(leader.path) == closes)
        wait_for(lambda: subscriber.statuses()[-1] == "online")
        # A level that was on its way at a takeover may come late. If one does, the newest is sent again.
        for index in INDICES:
            wait_for(lambda i=index: subscriber.last(i)["seq"] == max(m["seq"] for m in subscriber.on(i)))

    assert journalled(leader.path) == journalled(standby.path) == counted
    assert list(dict.fromkeys(counted)) == feed.sent
    assert [price for price in counted if price not in feed.unsure] == [
        p for p in feed.sent if p not in feed.unsure
    ]
    for index in INDICES:
        # What the broker had retained is no news: it comes again when the subscriber reconnects.
        subscriber.messages = [message for message in subscriber.messages if not message.retain]
        levels = subscriber.on(index)
        highest = accumulate((level["seq"] for level in levels), max)
        kept = [level for level, newest in zip(levels, highest, strict=True) if level["seq"] == newest]
        print(f"\n{index}: {len(levels) - len(kept)} of {len(levels)} levels came after a later one", end="")
        # A subscriber who drops those, as the manual says, sees one level for each `seq`, and no high undone.
        assert all(a == b for a, b in pairwise(kept) if a["seq"] == b["seq"])
        today = [level for level in kept if level["date"] == "2024-06-04" and level["status"] != "closed"]
        assert all(b["high"] >= a["high"] and b["low"] <= a["low"] for a, b in pairwise(today))
        announced = [(close["date"][-1], f"{close['level']:.2f}") for close in subscriber.on(index, "close")]
        assert announced == [(str(row[1]), row[3]) for row in closes if row[0] == index]
