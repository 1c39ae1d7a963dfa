"""A dead broker, a stalled one and a full disk hold up no calculation."""

import asyncio
import resource
import signal
import tracemalloc

import pytest

from tests.support.common import free_port
from tests.support.example import alerts, berlin, example, opening_day, recorded, shown, trade
from tests.support.service import Client, mosquitto, serving, until
from tickdex.engine.times import SECOND

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("outage", ["down", "stalled"])
async def test_ten_minutes_without_the_broker(tmp_path, outage):
    port = free_port()
    with mosquitto(tmp_path, port) as broker:
        async with serving(
            example(tmp_path), berlin(4, "12:00"), broker=f"mqtt://127.0.0.1:{port}"
        ) as service:
            with Client(port) as patient:
                broker.send_signal(signal.SIGKILL if outage == "down" else signal.SIGSTOP)
                await ten_minutes_of_ticks(service)
                for day in (4, 5):
                    service.clock.set(berlin(day, "17:00"))
                    trade(service, A=61 + day, B=40)
                    service.clock.set(berlin(day, "20:00"))
                    await until(lambda day=day: opening_day(service) == day + 1)
                assert recorded(service) == ["100.00", "104.90", "105.79"]
                if outage == "stalled":
                    broker.send_signal(signal.SIGCONT)
                    return await caught_up(patient)
            assert alerts(service, "broker")
            # The broker comes back while the loop is held, so the client is there before the service.
            with mosquitto(tmp_path, port), Client(port) as client:
                return await caught_up(client)


async def ten_minutes_of_ticks(service):
    tracemalloc.start()
    try:
        for second in range(600):
            service.clock.skip_to(service.clock.now() + SECOND)
            for tick in range(4):
                trade(service, A=60 + tick / 100, B=40)
            await asyncio.sleep(0)
            if second == 100:
                early = tracemalloc.get_traced_memory()[0]
        # Queued, the 8,000 levels since then would take over a megabyte.
        assert tracemalloc.get_traced_memory()[0] - early < 600_000
    finally:
        tracemalloc.stop()


async def caught_up(client):
    await until(lambda: client.last("PAIR", level=105.79, status="closed"), 60)
    await until(
        lambda: {"2024-06-04", "2024-06-05"} <= {close["date"] for close in client.on("LESS", "close")}, 60
    )


async def test_a_full_disk_is_an_alert_and_nothing_is_lost_or_corrupt(tmp_path):
    path = example(tmp_path)
    async with serving(path, berlin(4, "12:00")) as service:
        trade(service, A=61, B=40)
        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        # No file can grow beyond half of the journal's next frame.
        resource.setrlimit(resource.RLIMIT_FSIZE, (service.processor.journal.bytes_written + 20, usual[1]))
        try:
            trade(service, A=70)
            trade(service, A=65)
            level, complaints = shown(service)["level"], alerts(service, "journal")
            service.clock.set(berlin(4, "20:00"))
            await until(lambda: alerts(service, "record"))
            closes = recorded(service)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert (level, len(complaints), closes) == (104.9, 1, ["100.00"])
        service.clock.set(berlin(4, "20:01"))
        await until(lambda: recorded(service) == ["100.00", "104.90"])
        await until(lambda: {alert.kind for alert in service.health.alerts()} == {"fallback"})
    assert (path / "state/journal/2024-06-04.ticks").stat().st_size == service.processor.journal.bytes_written
    assert service.processor.journal.ticks_lost == 0
