"""The parts of a node, each by itself."""

import asyncio
import json
import subprocess
import sys
from contextlib import aclosing, asynccontextmanager

import aiomqtt
import numpy as np
import pytest

from tests.support.nats import Servers
from tests.support.service import Client, until
from tickdex.engine.errors import InputError, TickdexError
from tickdex.engine.live.dtypes import Screened
from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.service.cluster.jetstream import Fenced, JetStream, Unavailable
from tickdex.service.cluster.lease import Lease
from tickdex.service.cluster.log_stream import LOG, FencedWriter, StreamReader
from tickdex.service.cluster.mqtt_failover import fenced
from tickdex.service.cluster.mqtt_ingest import DurableTickConsumer
from tickdex.service.cluster.peers import GRACE, Peers
from tickdex.service.cluster.shards import extended
from tickdex.service.cluster.status import NodeState
from tickdex.service.cluster.tick_dedup import MEMORY, TickDeduplicator
from tickdex.service.cluster.wire import ConfigDigest, LeaseValue, LogEntry, TickColumns, pack, unpack
from tickdex.service.workspace.settings import ClusterSettings, read_settings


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


def test_a_single_node_does_not_import_nats():
    modules = "sys, tickdex.service.launch, tickdex.service.cli.status_client"
    code = f"import {modules}; sys.exit('nats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ({"cluster": "http://n1"}, "URL cannot be used"),
        ({"cluster": "nats://n1,"}, "URL cannot be used"),
        ({"cluster": "nats://n1"}, "need a broker"),
        ({"shard": "3/2"}, "is not a shard"),
        ({"shard": "1/0"}, "is not a shard"),
        ({"shard": "1/2"}, "part of a cluster"),
        ({"broker": "mqtt://a,mqtt://b"}, "several brokers"),
    ],
)
def test_flags_that_cannot_work_are_refused(tmp_path, flags, complaint):
    with pytest.raises(InputError, match=complaint):
        read_settings(tmp_path, flags).check_cluster()


def test_ticks_cross_between_processes_whose_slots_differ():
    here, there = Symbols(), Symbols()
    a, b = here.slot("A"), here.slot("B")
    there.slot("B")
    sent = Ticks.of([b, a, b], [1, 2, 3], [0.1, 2.5, -1], [Unreadable("malformed", "\ud800")])
    got = unpack(pack(LogEntry(9, TickColumns.of(sent, here))), LogEntry).ticks.ticks(there)
    assert [there.names[slot] for slot in got.slots] == ["B", "A", "B"]
    assert (got.times.tolist(), got.prices.tolist()) == ([1, 2, 3], [0.1, 2.5, -1])
    assert got.unreadable == [("malformed", "?")]
    with pytest.raises(TickdexError, match="format 2"):
        unpack(b"\x02", LogEntry)


def test_new_families_go_to_the_emptiest_shard_and_none_moves():
    first = extended({}, {"A": 1, "B": 3, "C": 1, "D": 1}, 2)
    assert first == {"B": 1, "A": 2, "C": 2, "D": 2}
    assert extended(first, {"0": 1, "B": 3, "C": 1}, 2) == first | {"0": 2}


def test_each_logged_tick_cancels_one_heard_tick():
    def batch(*rows):
        return Ticks.of(*zip(*rows, strict=True))

    def rows(ticks):
        return list(zip(ticks.slots.tolist(), ticks.times.tolist(), ticks.prices.tolist(), strict=True))

    deduplicator = TickDeduplicator(clock := Stopwatch())
    deduplicator.heard.add(batch((2, 1, 7.0)))
    clock.now += MEMORY + 1
    deduplicator.logged.add(batch((0, 4, 9.0), (0, 5, 10.0), (0, 5, 10.0), (1, 6, 20.0)))
    deduplicator.heard.add(batch((0, 4, 9.0), (0, 5, 10.0), (0, 5, 10.0), (0, 5, 10.0), (9, 1, 3.0)))
    (news,) = deduplicator.take_over(Screened.of([0, 1], 0, [5, 6], [10.0, 20.0], 0).ticks)
    assert rows(news.ticks) == [(0, 5, 10.0), (9, 1, 3.0)]
    # This node's feed was behind its predecessor's.
    assert rows(deduplicator.without(batch((1, 6, 20.0), (1, 6, 20.0), (1, 7, 21.0)))) == [
        (1, 6, 20.0),
        (1, 7, 21.0),
    ]
    clock.now += 11
    assert len(deduplicator.without(batch((0, 4, 9.0)))) == 1


@pytest.mark.parametrize(
    ("ours", "for_seconds", "had", "takes_over"),
    [
        (ConfigDigest("r", "old", "s"), 60, True, True),
        (ConfigDigest("r", "new", "s"), 1, True, True),
        (ConfigDigest("r", "new", "s"), GRACE + 1, True, False),
        (ConfigDigest("r", "older", "s"), 1, False, False),
        (ConfigDigest("edited", "old", "s"), 1, True, False),
    ],
)
def test_only_newer_tables_are_no_bar_to_taking_over(ours, for_seconds, had, takes_over):
    theirs = ConfigDigest("r", "old", "s")
    state = NodeState("n", 1, 1, "publisher", True, 1, "", 0, 0, "", theirs, [])
    digests = [theirs]
    peers = Peers(None, lambda: digests[-1], clock := Stopwatch())
    peers.hear(state)
    digests.append(ours)
    clock.now += for_seconds
    peers.hear(state)
    assert bool(list(peers.differences())) == (ours != theirs and for_seconds > GRACE)
    assert (
        peers.ineligible_reason(LeaseValue("n", 3, theirs), 1, {"old"} if had else set()) is None
    ) == takes_over


async def test_values_in_parts_count_whole_and_once(tmp_path, monkeypatch):
    async with connected(tmp_path, max_payload=2048) as (jet, _):
        await LOG.ensure_stream(jet, 7)
        dying, successor = (
            FencedWriter(jet, LOG, 1, lambda: dying.revision < 5),
            FencedWriter(jet, LOG, 1, lambda: True),
        )
        await dying.append(b"a" * 3000)
        with pytest.raises(Fenced, match="lease has ended"):
            await dying.append(b"b" * 3000)
        await successor.begin()
        late, write = FencedWriter(jet, LOG, 1, lambda: True), jet.write
        await late.begin()

        async def unanswered(*arguments):
            await write(*arguments)
            raise Unavailable

        monkeypatch.setattr(jet, "write", unanswered)
        await successor.append(b"c" * 2000)
        with pytest.raises(Fenced, match="taken over"):
            await late.append(b"d")
        reader, read = StreamReader(jet, LOG, pytest.fail), []
        await reader.open(0)
        while reader.behind:
            async with reader.values() as values:
                read += [value.data for value in values]
        assert read == [b"a" * 3000, b"c" * 2000]


async def test_messages_that_went_to_a_dead_node_are_fetched_in_order(tmp_path):
    async with connected(tmp_path) as (jet, servers):
        durable_ticks = DurableTickConsumer(jet, None)
        await durable_ticks.open(lambda: aiomqtt.Client("127.0.0.1", servers.mqtt_ports[0]))

        async def decode(messages):
            return Ticks.of(
                [0] * len(messages), [0] * len(messages), [json.loads(data) for _, data in messages]
            )

        async def steal(count):
            thief = await jet.client.subscribe(jet.client.new_inbox())
            await jet.tell("$JS.API.CONSUMER.MSG.NEXT.$MQTT_msgs.tickdex", b"%d" % count, thief.subject)
            await until(lambda: thief.pending_msgs == count)

        durable_ticks._decode, got = decode, []
        with Client(servers.mqtt_ports[0]) as feed:
            for price in range(1, 7):
                feed.send(price, ("tickdex/ticks", "tickdex/ticks/a.b")[price % 2])
                feed.send("no tick", "tickdex/status")
            await steal(3)
            async with aclosing(durable_ticks.deliveries(0)) as deliveries:
                async for delivery in deliveries:
                    got += delivery.ticks.prices.tolist()
                    if not delivery.time and len(got) == 3:
                        await steal(2)
                    if len(got) >= 6:
                        break
        assert got == [1, 2, 3, 4, 5, 6]


async def test_a_level_that_was_queued_before_a_pause_is_not_sent_after_it(tmp_path):
    with Servers(tmp_path) as servers, Client(servers.mqtt_ports[0]) as subscriber:
        lease, will = Lease(None, "", "", 3, ConfigDigest), aiomqtt.Will("tickdex/status", "gone")
        lease.deadline = np.inf
        with pytest.raises(aiomqtt.MqttError):
            async with fenced(
                aiomqtt.Client("127.0.0.1", servers.mqtt_ports[0], will=will, timeout=0.5), lease
            ) as client:
                await client.publish("tickdex/index/X/level", "1", timeout=30)
                asyncio.get_running_loop().call_soon(setattr, lease, "deadline", 0)
                await client.publish("tickdex/index/X/level", "2")
        await until(lambda: subscriber.statuses() == ["gone"])
        assert client._disconnected.exception()
        assert subscriber.on("X") == [1]
