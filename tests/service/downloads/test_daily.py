"""The service runs its downloads with no one touching it."""

from datetime import timedelta

import pytest

from tests.service.downloads.fixtures import YAHOO, settings, vendor
from tests.support.common import write
from tests.support.example import PAIR, berlin, example, trade
from tests.support.service import serving, until
from tickdex.engine.times import local_date

pytestmark = pytest.mark.slow

# One share each of A and B, with no fee. A splits 2 for 1 on Thursday the 6th.
FILES = {"indices/pair.toml": PAIR.replace("0.365", "0"), "indices/less.toml": None}
TRADED = {
    "A": {3: 60, 4: 61, 5: 62, 6: 31.5, 7: 32, 10: 33},
    "B": {3: 40, 4: 40.5, 5: 41, 6: 40, 7: 39.5, 10: 39},
}
LEVELS = {day: TRADED["A"][day] * (2 if day >= 6 else 1) + TRADED["B"][day] for day in TRADED["A"]}


def history(name, today):
    """As Yahoo gives it: adjusted for the splits so far."""
    is_split = name == "A" and today >= 6
    rows = ((day, close / 2 if is_split and day < 6 else close) for day, close in TRADED[name].items())
    return YAHOO + "".join(
        f"2024-06-{day:02},{close},{close},0,{2 * (is_split and day == 6)}\n"
        for day, close in rows
        if day <= today
    )


def alerts(service):
    return [(alert.kind, alert.message) for alert in service.health.alerts() if alert.kind != "stale"]


async def closed(service, day):
    state = await until(lambda: (s := service.index_store.states["PAIR"]).close.day.day == day and s)
    assert not state.official.fallbacks
    return state.close.level


async def test_a_week_with_a_split_and_a_vendor_s_faults(tmp_path):
    fault = None

    def answer(path):
        today = local_date(service.clock.now(), "Europe/Berlin").day if service else 3
        return "<html>Back soon</html>" if fault == "page" else history(path[1:], today - (fault == "stale"))

    service = None
    with vendor(answer) as server:
        path = example(tmp_path, FILES | {"tickdex.toml": settings(f'url = "{server.url}/{{id}}"')})
        async with serving(path, berlin(4, "08:00")) as started:
            await until(lambda: (path / "state/downloads.json").exists())  # Monday's, which it had not seen
            service = started
            for day, fault in ((4, None), (5, "page"), (6, None), (7, "stale"), (10, None)):
                service.clock.set(berlin(day, "18:20"))
                if fault:
                    ((_, message),) = await until(lambda: [a for a in alerts(service) if a[0] == "download"])
                    assert {"page": "a web page", "stale": "is stale"}[fault] in message
                    assert service.index_store.states["PAIR"].close.day.day == day - 1
                    fault = None
                    service.clock.set(berlin(day, "18:25"))
                assert await closed(service, day) == LEVELS[day]
                await until(lambda: not alerts(service))
        asked = len(server.asked)
        assert asked == 2 * (6 + 2)  # each share on six days, and again after two faults
        async with serving(path, berlin(11, "08:00")) as service:
            assert (
                service.downloads.expected(service.index_store.states["PAIR"].close.day, service.clock.now())
                < service.clock.now()
            )
        assert len(server.asked) == asked
    assert "2024-06-05,A,62\n" in (path / "data/prices/imported.csv").read_text()


async def test_a_calendar_that_is_about_to_end_raises_an_alert(tmp_path):
    instruments = {"data/instruments.csv": "id,currency,exchange\nA,EUR,XSES\nB,EUR,"}
    async with serving(example(tmp_path, FILES | instruments), berlin(4, "08:00")) as service:
        last = service.index_store.workspace.market.calendars["XSES"].last_day
        assert "calendar" not in dict(alerts(service))
        service.clock.set(f"{last - timedelta(59)}T12:00Z")
        assert f"XSES ends on {last}" in await until(lambda: dict(alerts(service)).get("calendar"))


async def test_a_close_waits_for_a_download_that_is_due_after_its_wait(tmp_path):
    path = example(tmp_path, FILES | {"tickdex.toml": settings('folder = "inbox"\ntime = "21:00"')})
    write(path, {"inbox/monday.csv": "date,id,close\n2024-06-03,A,60\n"})
    async with serving(path, berlin(4, "12:00")) as service:
        await until(lambda: (path / "state/downloads.json").exists())
        trade(service, A=60.5, B=40.25)
        service.clock.set(berlin(4, "20:00"))
        await until(lambda: "falls back at 2024-06-04T19:30" in service.scheduler.pending["PAIR"].reason)
        write(path, {"inbox/A.csv": history("A", 4)})
        service.clock.set(berlin(4, "21:00"))
        await until(lambda: "no close of B yet" in service.scheduler.pending["PAIR"].reason)
        write(path, {"inbox/B.csv": history("B", 4)})
        service.clock.set(berlin(4, "21:10"))
        assert await closed(service, 4) == LEVELS[4]


async def test_after_an_outage_the_missed_closes_come_before_any_fallback(tmp_path):
    with vendor(lambda path: history(path[1:], today)) as server:
        path, today = example(tmp_path, FILES | {"tickdex.toml": settings(f'url = "{server.url}/{{id}}"')}), 3
        async with serving(path, berlin(4, "12:00")) as service:
            await until(lambda: (path / "state/downloads.json").exists())
            trade(service, A=60.5, B=40.25)
        today = 7  # whose row is not yet a close
        async with serving(path, berlin(7, "12:00")) as service:
            assert await closed(service, 6) == LEVELS[6]
            assert not service.scheduler.closes_on_fallbacks
