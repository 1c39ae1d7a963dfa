"""kill -9 at random moments over several days, with the broker restarted underneath.

The full run is TICKDEX_TEST_KILLS=100 pytest tests/system/test_crashes.py.
"""

import csv
import os
import random
import time
from contextlib import ExitStack, closing, suppress
from decimal import ROUND_HALF_UP, Decimal

import orjson
import paho.mqtt.publish
import pytest

from tests.support.common import free_port, tickdex
from tests.support.example import berlin, example
from tests.support.service import Client, Process, at, mosquitto, wait_for
from tickdex.engine.times import HOUR, MINUTE, iso
from tickdex.store.record import Record

KILLS = int(os.environ.get("TICKDEX_TEST_KILLS", "4"))
DAYS = range(4, 4 + min(3, max(2, KILLS // 10)))
SETTINGS = {"tickdex.toml": '[closing]\nwait = "0s"\n[guards]\nstale_after = "1d"'}


@pytest.mark.timeout(240 + 30 * KILLS)
def test_the_record_and_the_levels_are_those_of_an_undisturbed_run(tmp_path):
    draw, path, port = random.Random(KILLS), example(tmp_path, SETTINGS), free_port()
    broker_flag, runs = ("--broker", f"mqtt://127.0.0.1:{port}"), max(2, -(-KILLS // len(DAYS)))
    seen = []

    def send(now):
        ticks = [
            {"time": iso(now), "id": name, "price": round(usual * draw.uniform(0.95, 1.05), 2)}
            for name, usual in (("A", 60), ("B", 40)) * 5
        ]
        with suppress(OSError):
            paho.mqtt.publish.single(
                "tickdex/ticks", orjson.dumps(ticks), qos=1, hostname="127.0.0.1", port=port
            )

    with ExitStack() as brokers:
        broker = brokers.enter_context(mosquitto(tmp_path, port))
        for day in DAYS:
            for run in range(runs):
                # The last third of a day's runs start within 60 ms of the close, and so die around it.
                at_close = run >= runs - max(1, runs // 3)
                now = (
                    at(berlin(day, "17:59:59.940"))
                    if at_close
                    else at(berlin(day, "09:00")) + run * 20 * MINUTE
                )
                with Client(port) as client, Process(path, *broker_flag, "--clock", iso(now)) as service:
                    if run == 1:
                        broker.kill()
                        broker.wait()
                        broker = brokers.enter_context(mosquitto(tmp_path, port))
                    if run < 2 and not at_close:
                        wait_for(
                            lambda now=now, service=service: (
                                send(now) or service.metric("tickdex_ticks_total")
                            )
                        )
                    deadline = time.monotonic() + draw.uniform(0, 0.15)
                    while time.monotonic() < deadline:
                        send(now)
                    service.kill()
                    seen += client.on("PAIR")
        noon = at(berlin(DAYS[-1] + 1, "09:00")) + 3 * HOUR
        with Process(path, *broker_flag, "--clock", iso(noon)) as service:
            wait_for(lambda: send(noon) or service.metric("tickdex_ticks_total"))
            service.kill()
        with Process(path, *broker_flag, "--clock", iso(noon)) as service:
            final = service.snapshot()["PAIR"]

    expected = undisturbed(path)
    with closing(Record.of(path)) as record:
        closes = [
            (each.revision, each.level, each.open, each.high, each.low) for each in record.revisions("PAIR")
        ]
        assert [each.revision for each in record.revisions("LESS")] == [1] * (len(DAYS) + 1)
    assert closes[1:] == [(1, *expected[day][0]) for day in DAYS]
    assert [final[name] for name in ("level", "open", "high", "low")] == list(
        map(float, expected[DAYS[-1] + 1][0])
    )
    numbers = [message["seq"] for message in seen] + [final["seq"]]
    assert numbers == sorted(numbers)
    # Nothing was published that the journal does not have.
    assert all(
        Decimal(str(m["level"])) in expected[int(m["date"][-2:])][1] for m in seen if m["status"] != "closed"
    )


def undisturbed(path):
    """From the journalled ticks alone: each day's last, open, high and low, and all its levels."""
    prices, fee, days = {"A": Decimal(60), "B": Decimal(40)}, Decimal(1), {}
    last_day = 3
    for day in (*DAYS, DAYS[-1] + 1):
        fee *= 1 - Decimal(day - last_day) / 1000
        last_day = day

        def level(fee=fee):
            return (sum(prices.values()) * fee).quantize(Decimal("0.01"), ROUND_HALF_UP)

        levels, last = [level()], level()
        for tick in csv.DictReader(tickdex("ticks", path, "--date", f"2024-06-{day:02}").stdout.splitlines()):
            # The broker may keep ticks of the evening before for a service that was killed.
            is_today = tick["time"].startswith(today := f"2024-06-{day:02}")
            if is_today and tick["verdict"] == "accepted" and tick["arrived"] <= f"{today}T16:00:00.000Z":
                prices[tick["id"]] = Decimal(tick["price"])
                levels.append(last := level())
        days[day] = ((last, levels[0], max(levels), min(levels)), set(levels))
    return days
