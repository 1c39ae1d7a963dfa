"""Several nodes in this process, on a real NATS server, with clocks that the test moves."""

import asyncio
import json
from contextlib import AsyncExitStack, closing
from datetime import date

import aiomqtt
import pytest

from tests.feeds.fixtures import certificate
from tests.service.cluster.fixtures import (
    FILES,
    INDICES,
    MORNING,
    TWIN,
    node,
    revisions,
    send,
    ticks,
    workspace,
)
from tests.support.common import free_port, write
from tests.support.example import add_closes, alerts, berlin, recorded, shown
from tests.support.nats import Servers
from tests.support.service import Client, at, mosquitto, serving, until
from tickdex.engine.errors import InputError, TickdexError
from tickdex.service.cli import status_client
from tickdex.service.closing.requests import CloseRequest
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.cluster.jetstream import Fenced
from tickdex.service.cluster.wire import RecordEntry
from tickdex.store.models import Decision
from tickdex.store.record import Record

pytestmark = pytest.mark.slow

PAIR_ONLY = FILES["data/compositions.csv"].partition("2024-06-03,TWIN")[0]


def published(client, index):
    """Less `seq` and the times of writing, which no two runs share."""
    return [
        {name: value for name, value in message.items() if name not in ("seq", "recorded")}
        | {"time": message.get("time", "")[:19]}
        for kind in ("level", "close")
        for message in client.on(index, kind)
    ]


async def test_two_shards_publish_what_one_node_does(tmp_path, servers, start):
    async def day(services, port, client):
        # B jumps by half and is held in both indices; C by 100 times, and an operator dismisses it.
        for count, prices in enumerate(({"A": 61, "B": 41}, {"B": 62}, {"B": 42, "C": 11}, {"C": 1100})):
            await send(port, ticks(**prices))
            await until(
                lambda n=count: all(
                    sum(s.processor.tick_filter.counts.values()) >= (2, 3, 6, 7)[n] for s in services
                )
            )
            await until(
                lambda: all(client.last(i) == shown(s, i) for s in services for i in s.index_store.states)
            )
        assert [len(service.processor.tick_filter.holds()) for service in services] == [1] * len(services)
        await services[0].event_log.decide(Decision(0, "reject", "C", "Ann", "pence"))
        await until(lambda: client.last("TWIN", status="firm"))
        for service in services:
            add_closes(service.index_store.workspace.path, "2024-06-04", A=63, B=43, C=11.5)
        closed = await services[-1].leadership.close(CloseRequest(force=True))
        assert sorted(close.index for close in closed.closes) == list(INDICES)
        await until(lambda: all(client.last(i, "close", date="2024-06-04") for i in INDICES))
        await until(lambda: all(client.last(i, status="closed") for i in INDICES))
        return {index: published(client, index) for index in INDICES}

    (single,) = await start(serving(workspace(tmp_path, "single"), MORNING))
    with Client(single.broker.address.port) as client:
        expected = await day([single], single.broker.address.port, client)
    one, two = await start(*(node(workspace(tmp_path, s[0]), servers, shard=s) for s in ("1/2", "0/2")))
    assert (list(one.index_store.states), list(two.index_store.states)) == (["PAIR", "LESS"], ["TWIN"])
    await until(
        lambda: one.event_log.shared_filter.shards_known == two.event_log.shared_filter.shards_known == 2
    )
    with Client(servers.mqtt_ports[0]) as client:
        assert await day([one, two], servers.mqtt_ports[0], client) == expected
    assert expected["TWIN"][-1]["level"] == 43 + 11.5
    paths = [service.index_store.workspace.path for service in (single, one, two)]
    await until(lambda: revisions(paths[0]) == revisions(paths[1]) == revisions(paths[2]))
    assert one.index_store.record.decisions() == two.index_store.record.decisions() != []

    assert 'tickdex_cluster_shard_standbys{shard="2/2"} 0.0' in one.metrics.text().decode()
    asked = await asyncio.to_thread(status_client.find, tmp_path, servers.url)
    assert [(each.shard, each.publisher) for each in asked.shards] == [
        ("1/2", one.leadership.node.name),
        ("2/2", two.leadership.node.name),
    ]
    assert "a single node, ready" in status_client.described(
        await asyncio.to_thread(status_client.find, paths[0], None)
    )
    with pytest.raises(InputError, match="the running cluster has 2"):
        await start(node(workspace(tmp_path, "third"), servers, shard="1/3"))


async def test_acknowledged_ticks_wait_while_no_node_runs_and_count_once(tmp_path, servers, start):
    path, port = workspace(tmp_path, "a"), servers.mqtt_ports[0]
    (first,) = await start(node(path, servers))
    await send(port, ticks(A=66))
    await until(lambda: shown(first, level=105.89))  # 106 × 0.999
    await first.stop()
    for price in (54, 59, 60):
        await send(port, ticks(A=price))
    again, new = await start(
        node(path, servers), node(workspace(tmp_path, "b"), servers, berlin(4, "09:30:00"))
    )
    for service in (again, new):
        await until(lambda service=service: shown(service, level=99.9, high=105.89, low=93.91))
    assert (again.processor.accepted, new.processor.accepted) == (3, 4)
    assert shown(again)["seq"] > shown(first)["seq"]
    assert recorded(new) == ["100.00"]
    assert new.clock.now() >= at(MORNING)


@pytest.mark.parametrize("broker", ["the cluster's, at QoS 0", "Mosquitto"])
async def test_ticks_that_both_nodes_hear_count_once(tmp_path, servers, start, broker):
    async with AsyncExitStack() as stack:
        port = servers.mqtt_ports[0]
        if broker == "Mosquitto":
            stack.enter_context(mosquitto(tmp_path, port := free_port()))
        flags = {"broker": f"mqtt://127.0.0.1:{port}"}
        one, two = await start(*(node(workspace(tmp_path, name), servers, **flags) for name in "ab"))
        assert one.event_log.durable_ticks.broker_is_nats == (broker != "Mosquitto")
        await send(port, ticks(A=61) * 2, qos=0)
        await until(lambda: two.processor.accepted == 2)
        two.leadership.abstain_until = float("inf")
        await one.stop()
        await send(port, ticks(A=62), qos=0)
        await until(lambda: two.feeds.health[0].ticks == 3)
        two.leadership.abstain_until = 0
        await until(lambda: two.event_log.sequencer.active)
        await send(port, ticks(B=41), qos=0)
        await until(lambda: shown(two, level=102.9))
        assert (two.processor.accepted, two.health.report().rejected["repeat"]) == (4, 0)
        await two.stop()


@pytest.mark.parametrize("sent", [False, True])
async def test_the_successor_announces_a_close_only_if_it_was_not(tmp_path, servers, start, sent):
    one, two = await start(*(node(workspace(tmp_path, name), servers) for name in "ab"))

    async def never(*_):
        await asyncio.Event().wait()

    with Client(servers.mqtt_ports[0]) as client:
        await until(
            lambda: (
                all(client.last(index, "close") for index in INDICES) and not two.index_store.record.outbox(9)
            )
        )
        setattr(one.leadership.outbox, "acknowledge" if sent else "waiting", never)
        for service in (one, two):
            add_closes(service.index_store.workspace.path, "2024-06-04", A=63, B=43, C=12)
        one.clock.set(berlin(4, "18:00:05"))
        await until(lambda: len(two.index_store.record.outbox(9)) == 3)
        await until(lambda: all(len(client.on(index, "close")) == 1 + sent for index in INDICES))
        await one.stop()
        await until(lambda: two.leadership.publishing and not two.index_store.record.outbox(9))
        two.mqtt.retain("LAST", "close", {"after": "all closes"})
        await until(lambda: client.last("LAST", "close") and client.statuses()[-1] == "online")
        assert [close["level"] for close in client.on("PAIR", "close")] == [100, 105.89]
        assert [len(client.on(index, "close")) for index in INDICES] == [2, 2, 2]


async def test_commands_on_a_standby_reach_every_record_and_a_single_node_s_past_does_too(
    tmp_path, servers, start
):
    paths = [workspace(tmp_path, name) for name in "ab"]
    (single,) = await start(serving(paths[0], MORNING))
    await single.event_log.decide(Decision(0, "disrupt", "TWIN", "Ann", "the exchange is down"))
    await single.stop()
    one, two = await start(*(node(path, servers) for path in paths))
    await until(lambda: shown(two, "TWIN", status="disrupted"))
    await two.event_log.decide(Decision(0, "resume", "TWIN", "Ann", "it is back"))
    await two.event_log.decide(Decision(0, "override", "A", "Ann", "a trade was cancelled", 62))
    assert shown(two, level=101.9)
    with pytest.raises(InputError, match="no tick of A is held"):
        await two.event_log.decide(Decision(0, "accept", "A", "Ann", "why not"))
    await two.leadership.close(CloseRequest(date(2024, 6, 4), "LESS", force=True))
    assert recorded(two) == ["100.00", "101.90"]
    for path in paths:
        add_closes(path, "2024-06-04", A=63, B=43)
    changes = await two.leadership.restate(RestateRequest("the closes came late"))
    assert [(change.index, str(change.new)) for change in changes] == [
        ("LESS", "1057.90"),
        ("PAIR", "105.89"),
    ]
    assert revisions(paths[0]) == revisions(paths[1])
    assert two.index_store.states["PAIR"].official.revision == 2
    assert [each.action for each in two.index_store.record.decisions()] == ["disrupt", "resume", "override"]
    assert one.index_store.record.decisions() == two.index_store.record.decisions()


async def test_a_disruption_holds_on_every_node_although_the_clock_was_set_back(tmp_path, servers, start):
    paths = [workspace(tmp_path, name) for name in "ab"]
    with closing(Record.of(paths[0])) as record:
        record.add_decision(
            Decision(at(berlin(4, "13:00:00")), "disrupt", "TWIN", "Ann", "the exchange is down")
        )
    nodes = await start(*(node(path, servers) for path in paths))
    await until(lambda: all(shown(each, "TWIN", status="disrupted") for each in nodes))
    await send(servers.mqtt_ports[0], ticks(B=41))
    await until(lambda: all(shown(each, level=100.9) for each in nodes))  # 101 × 0.999
    assert all(shown(each, "TWIN", status="disrupted", level=50) for each in nodes)
    await nodes[1].event_log.decide(Decision(0, "resume", "TWIN", "Ann", "it is back"))
    await until(lambda: all(shown(each, "TWIN", status="firm", level=41 + 10) for each in nodes))


async def test_a_node_that_joins_later_leaves_out_the_levels_of_a_past_disruption(tmp_path, servers, start):
    (one,) = await start(node(workspace(tmp_path, "a"), servers))
    await one.event_log.decide(Decision(0, "disrupt", "TWIN", "Ann", "the exchange is down"))
    for count, price in enumerate((45, 41), 1):
        await send(servers.mqtt_ports[0], ticks(B=price))
        await until(lambda count=count: one.processor.accepted == count)
    await one.event_log.decide(Decision(0, "resume", "TWIN", "Ann", "it is back"))
    await one.leadership.node.replicator.flush_decisions()
    (two,) = await start(node(workspace(tmp_path, "b"), servers, berlin(4, "09:30:00")))
    await until(lambda: shown(two, "TWIN", level=41 + 10))
    assert shown(one, "TWIN")["high"] == shown(two, "TWIN")["high"] == 41 + 10


async def test_a_revision_check_stops_a_node_that_believes_it_still_leads(tmp_path, servers, start):
    one, two = await start(*(node(workspace(tmp_path, name), servers) for name in "ab"))
    await send(servers.mqtt_ports[0], ticks(A=61))
    await until(lambda: one.processor.accepted and not one.index_store.record.outbox(9))
    await two.leadership.node.replicator.begin_term(lambda: True)
    assert one.leadership.node.lease.held
    with pytest.raises(Fenced):
        await one.scheduler.close(CloseRequest(force=True))
    await two.leadership.node.replicator.write(RecordEntry())
    assert recorded(one) == ["100.00"]
    # It finds out, and takes a new term.
    await one.leadership.close(CloseRequest(index="PAIR", force=True))
    assert recorded(one) == ["100.00", "100.90"]


async def test_a_node_with_other_files_says_so_and_waits(tmp_path, servers, start):
    other = workspace(tmp_path, "b", {"indices/twin.toml": TWIN.replace("18:00", "17:00")})
    one, two = await start(node(workspace(tmp_path, "a"), servers), node(other, servers))
    await until(
        lambda: (
            alerts(one, "cluster")
            == [f"this node's rulebooks differ from those of {two.leadership.node.name}"]
        )
    )
    assert one.leadership.health.status().shards[0].standbys == []
    await one.stop()
    await until(lambda: two.leadership.node.lease.value.seconds == 0)
    assert not two.leadership.node.lease.held
    assert "will not take over" in alerts(two, "cluster")[-1]
    write(other, {"indices/twin.toml": f"# A comment is no difference.\n{TWIN}"})
    await until(lambda: two.leadership.publishing and not alerts(two, "cluster"))


async def test_an_absent_server_is_one_plain_error(tmp_path, servers, start, monkeypatch):
    monkeypatch.setattr("tickdex.service.cluster.jetstream._CONNECTS_WITHIN", 0.3)
    servers.kill(0)
    with pytest.raises(TickdexError, match=r"NATS at 127.0.0.1:\d+ cannot be reached: connection refused"):
        await start(node(workspace(tmp_path, "a"), servers))


async def test_credentials_and_tls(tmp_path, start, monkeypatch):
    monkeypatch.setattr("tickdex.service.cluster.jetstream._CONNECTS_WITHIN", 0.5)
    cert, key = map(str, certificate(tmp_path))
    users = [
        {"user": "engine", "password": "s3cret"},
        {
            "user": "feed",
            "password": "feed",
            "permissions": {"publish": ["tickdex.ticks", "tickdex.ticks.>"]},
        },
    ]
    (folder := tmp_path / "secure").mkdir()
    with Servers(folder, tls={"cert_file": cert, "key_file": key}, authorization={"users": users}) as secure:
        settings = f'[cluster]\nusername = "engine"\nca_file = "{cert}"\n[broker]\nusername = "engine"\n'
        path = workspace(tmp_path, "a", {"tickdex.toml": settings})
        monkeypatch.setenv("TICKDEX_BROKER_PASSWORD", "s3cret")
        monkeypatch.setenv("TICKDEX_CLUSTER_PASSWORD", "wrong")
        with pytest.raises(TickdexError, match="Authorization Violation"):
            await start(node(path, secure))
        monkeypatch.setenv("TICKDEX_CLUSTER_PASSWORD", "s3cret")
        monkeypatch.setattr("tickdex.service.cluster.jetstream._CONNECTS_WITHIN", 10)
        (service,) = await start(node(path, secure))
        async with aiomqtt.Client(
            "127.0.0.1", secure.mqtt_ports[0], username="feed", password="feed"
        ) as feed:
            await feed.publish("tickdex/ticks", json.dumps(ticks(A=61)), qos=1)
        await until(lambda: shown(service, level=100.9))
        await service.stop()


async def test_a_server_without_tls_is_refused_if_tls_is_asked_for(tmp_path, servers, start, monkeypatch):
    monkeypatch.setattr("tickdex.service.cluster.jetstream._CONNECTS_WITHIN", 0.5)
    with pytest.raises(TickdexError, match="secure connection"):
        await start(node(workspace(tmp_path, "a"), servers, cluster=servers.url.replace("nats:", "tls:")))


async def test_a_new_index_goes_to_one_shard_and_the_number_of_shards_can_change(tmp_path, servers, start):
    paths = [
        workspace(tmp_path, name, {"indices/twin.toml": None, "data/compositions.csv": PAIR_ONLY})
        for name in "ab"
    ]
    one, two = await start(*(node(path, servers, shard=f"{n}/2") for n, path in enumerate(paths, 1)))
    assert not two.index_store.states
    await send(servers.mqtt_ports[0], ticks(C=11.5))
    await send(servers.mqtt_ports[0], ticks(C=11))
    for path in paths:
        write(path, {name: FILES[name] for name in ("data/compositions.csv", "indices/twin.toml")})
    await until(lambda: shown(two, "TWIN", level=51, high=51.5) and recorded(one, "TWIN") == ["50.00"])
    assert list(one.index_store.states) == ["PAIR", "LESS"]
    await asyncio.gather(one.stop(), two.stop())
    (whole,) = await start(node(paths[0], servers))
    assert shown(whole, "TWIN", level=51, high=51.5)["seq"] > shown(two, "TWIN")["seq"]
