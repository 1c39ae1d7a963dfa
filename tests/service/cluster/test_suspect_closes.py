"""Suspect closes, provisional rolls and faults, on several nodes."""

import pytest

from tests.service.closing.fixtures import FOUR, alert, approval, closes_at, deliver, desk, everyone
from tests.service.cluster.fixtures import node, revisions, send, ticks
from tests.support.example import alerts, berlin, opening_day, recorded, shown
from tests.support.service import Client, until
from tickdex.service.closing.restatement import RestateRequest

pytestmark = pytest.mark.slow

QUIET = {"tickdex.toml": '[guards]\nstale_after = "9d"\n'}


async def trading_until_evening(services, servers, paths, closes):
    await send(servers.mqtt_ports[0], ticks(**everyone(105)))
    await until(lambda: all(each.processor.accepted == 5 for each in services))
    for path in paths:
        deliver(path, 4, **closes)
    await until(lambda: all(each.index_store.workspace.market.prices.last_day.day == 4 for each in services))
    move_clocks(services, berlin(4, "18:01"))


def move_clocks(services, time):
    for service in services:
        service.clock.set(time)


async def test_a_close_stays_held_through_a_takeover_and_is_approved_on_a_standby(tmp_path, servers, start):
    paths = [desk(tmp_path / name, QUIET) for name in "abc"]
    one, two, three = nodes = await start(*(node(path, servers) for path in paths))
    with Client(servers.mqtt_ports[0]) as client:
        await trading_until_evening(nodes, servers, paths, everyone(105, B=125))
        assert "the close of B is 125, but it traded at 105" in await alert(one, "close_held")

        move_clocks(nodes, berlin(5, "10:00"))
        await until(lambda: all(opening_day(each, "FOUR") == 5 for each in nodes))
        await send(servers.mqtt_ports[0], ticks(berlin(5, "10:00"), A=109))
        await until(lambda: all(shown(each, "FOUR", level=1060, provisional=True) for each in nodes))

        await one.stop()
        await until(lambda: two.leadership.publishing or three.leadership.publishing)
        leader, standby = (two, three) if two.leadership.publishing else (three, two)
        await alert(leader, "close_held")
        assert [close["level"] for close in client.on("FOUR", "close")][-1] == 1000

        await standby.leadership.close(approval())
        await until(lambda: client.last("FOUR", "close", level=1100, reason="the exchange confirms it"))
        for service in (leader, standby):
            firm = await until(lambda service=service: shown(service, "FOUR", level=1110))
            (official,) = service.index_store.record.closes("FOUR", limit=1)
            assert "provisional" not in firm and official.operator == "desk" and "B is 125" in official.doubts
        assert revisions(paths[1]) == revisions(paths[2])


async def test_a_fault_stays_in_its_shard_and_every_node_notices_a_correction(tmp_path, servers, start):
    files = QUIET | {"indices/draft.toml": FOUR.replace("FOUR", "DRAFT").replace("calendar", "calender")}
    paths = [desk(tmp_path / name, files) for name in "abcd"]
    nodes = await start(*(node(path, servers, shard=f"{1 + n % 2}/2") for n, path in enumerate(paths)))
    with_four = [each for each in nodes if "FOUR" in each.index_store.states]
    with_other = [each for each in nodes if "OTHER" in each.index_store.states]
    assert len(with_four) == len(with_other) == 2 and all(alerts(each, "rulebook") for each in nodes)

    await trading_until_evening(nodes, servers, paths, everyone(105, E="junk"))
    for service in with_four:
        await closes_at(service, "1050.00")
    assert [recorded(each, "OTHER") for each in with_other] == [["1000.00"]] * 2

    for path in paths:
        deliver(path, 4, **everyone(105, A=107))
    for service in with_other:
        await closes_at(service, "1050.00", index="OTHER")
    for service in with_four:
        assert "the close of A is 107, not 105" in await alert(service, "out_of_step")
    await with_other[-1].leadership.restate(RestateRequest("a correction", index="FOUR"))
    for service in with_four:
        await closes_at(service, "1055.00")
        await until(lambda service=service: not alerts(service, "out_of_step"))
