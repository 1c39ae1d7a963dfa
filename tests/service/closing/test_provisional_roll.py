"""The next day opens on time, whatever holds up the close."""

import pytest

from tests.service.closing.fixtures import (
    alert,
    approval,
    closes_at,
    deliver,
    desk,
    everyone,
    trading_day,
)
from tests.support.common import write
from tests.support.example import LESS, berlin, opening_day, recorded, shown, trade
from tests.support.service import Client, serving, until
from tickdex.store.models import Decision

pytestmark = pytest.mark.slow

NOON = berlin(4, "12:00")
ON_FOUR = {"indices/less.toml": LESS.replace('"PAIR"', '"FOUR"')}


async def wednesday_morning(service):
    service.clock.set(berlin(5, "09:00:01"))
    await until(lambda: opening_day(service, "FOUR") == 5 and not service.scheduler.busy)


async def test_a_held_close_gives_provisional_levels_that_are_recalculated_when_it_is_recorded(tmp_path):
    path = desk(tmp_path, ON_FOUR)
    async with serving(path, NOON) as service:
        with Client(service.broker.address.port) as client:
            deliver(path, 4, **everyone(104, B=1040))
            trading_day(service, 4, **everyone(105))
            await alert(service, "close_held")
            await wednesday_morning(service)
            trade(service, A=108, E=108)
            # B's last trade stands in for its suspect close: 2.5 × (3 × 104 + 105).
            live = {"date": "2024-06-05", "provisional": True}
            await until(lambda: client.last("FOUR", **live, previous_close=1042.5, level=1052.5))
            assert shown(service, "LESS", **live, previous_close=1041.5)
            assert "provisional" not in shown(service, "OTHER", date="2024-06-05", level=1080)
            assert recorded(service, "FOUR") == ["1000.00"]

            deliver(path, 4, **everyone(104))
            firm = await until(lambda: client.last("FOUR", date="2024-06-05", previous_close=1040))
            assert (firm["level"], firm["open"], firm["high"], "provisional" in firm) == (
                1050,
                1040,
                1050,
                False,
            )
            await until(lambda: shown(service, "LESS", previous_close=1039))
            assert "provisional" not in shown(service, "LESS")


async def test_the_mark_goes_even_if_the_recorded_close_is_the_provisional_one(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        with Client(service.broker.address.port) as client:
            deliver(path, 4, **everyone(105, B=1050))
            trading_day(service, 4, **everyone(105))
            await wednesday_morning(service)
            trade(service, A=109)
            await until(lambda: client.last("FOUR", level=1060, provisional=True))
            deliver(path, 4, **everyone(105))
            await until(lambda: "provisional" not in client.last("FOUR", level=1060))


async def test_the_days_actions_are_in_the_provisional_roll(tmp_path):
    path = desk(tmp_path, {"data/actions.csv": "date,id,type,new,old\n2024-06-05,A,split,2,1\n"})
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(104, B=1040))
        trading_day(service, 4, **everyone(104))
        await wednesday_morning(service)
        trade(service, A=53)
        assert shown(service, "FOUR", level=1045, provisional=True)  # 5 × 53 + 7.5 × 104


@pytest.mark.parametrize("obstacle", ["no data", "bad row", "unreadable file", "disruption"])
async def test_it_opens_whatever_holds_up_the_close_and_after_a_restart_too(tmp_path, obstacle):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        if obstacle == "bad row":
            deliver(path, 4, **everyone(100, B="n.a.?"))
        elif obstacle == "unreadable file":
            write(path, {"data/prices/2024-06-04.csv": "<html>Service unavailable</html>"})
        elif obstacle == "disruption":
            await service.event_log.decide(Decision(0, "disrupt", "FOUR", "desk", "a halt"))
        await until(lambda: not service.index_store.reloader.tables_changed())
        trading_day(service, 4, **{} if obstacle == "no data" else everyone(100))
        await wednesday_morning(service)
        await alert(service, "close_overdue", "FOUR")
        if obstacle != "disruption":
            trade(service, A=104)
            assert shown(service, "FOUR", date="2024-06-05", level=1010, provisional=True)
    async with serving(path, berlin(5, "12:00")) as service:
        assert (opening_day(service, "FOUR"), recorded(service, "FOUR")) == (5, ["1000.00"])


async def test_days_go_on_opening_and_each_gets_its_own_range_when_the_first_is_approved(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(100, B=112))
        trading_day(service, 4, **everyone(100))
        await wednesday_morning(service)
        trade(service, A=92)
        trading_day(service, 5, **everyone(102))
        deliver(path, 5, **everyone(102))
        service.clock.set(berlin(6, "10:00"))
        await until(lambda: opening_day(service, "FOUR") == 6 and not service.scheduler.busy)
        trade(service, A=106)
        assert shown(service, "FOUR", previous_close=1020, level=1030, provisional=True)

        await service.leadership.close(approval())
        await closes_at(service, "1030.00", "1020.00")
        (wednesday,) = service.index_store.record.closes("FOUR", limit=1)
        assert (wednesday.open, wednesday.low) == (1030, 1010)  # then A at 92, with B still at 112
        assert "provisional" not in shown(service, "FOUR", date="2024-06-06", level=1030)
