"""An index is stale by the markets of its own members that are open."""

import asyncio
import json

import pytest

from tests.support.example import PAIR, alerts, example, shown, trade
from tests.support.service import at, fetch, serving

pytestmark = pytest.mark.slow


def world(tmp_path, day, members):
    """`members` gives each one's exchange. The index is open all day, and starts on `day`."""
    rules = (
        PAIR.replace("2024-06-03", day)
        .replace("Europe/Berlin", "UTC")
        .replace("09:00", "00:00")
        .replace("18:00", "23:00")
    )
    files = {
        "indices/pair.toml": rules,
        "indices/less.toml": None,
        "data/instruments.csv": "id,currency,exchange\n"
        + "".join(f"{name},{'EUR' if mic != 'XNYS' else 'USD'},{mic}\n" for name, mic in members.items()),
        "data/compositions.csv": "date,index,id,shares\n"
        + "".join(f"{day},PAIR,{name},1\n" for name in members),
        "data/prices.csv": "date,id,close\n" + "".join(f"{day},{name},50\n" for name in members),
        "data/fx.csv": f"date,pair,rate\n{day},EURUSD,1\n",
    }
    return example(tmp_path, files)


def is_stale(service, time, **prices):
    service.clock.set(time)
    service.processor.advance(at(time))
    trade(service, **prices)
    assert (shown(service)["status"] == "stale") == any("PAIR" in each for each in alerts(service, "stale"))
    return shown(service)["status"] == "stale"


async def test_a_lunch_break_and_a_half_day_are_no_silence(tmp_path):
    """Tokyo trades from 00:00 to 02:30 and from 03:30 UTC. After Thanksgiving, New York closes at 18:00."""
    path = world(tmp_path, "2024-11-28", {"T": "XTKS", "N": "XNYS"})
    async with serving(path, "2024-11-29T02:00Z") as service:
        steps = [
            ("02:00:59", {}, False),
            ("02:01:00", {"EURUSD": 1.0, "N": 50}, True),  # neither FX nor a market that is shut counts
            ("02:29:30", {"T": 51}, False),
            ("03:30:59", {}, False),
            ("03:31:00", {}, True),
            ("07:00:00", {}, False),
            ("17:59:00", {}, True),
            ("18:30:00", {}, False),
        ]
        seen = [is_stale(service, f"2024-11-29T{time}Z", **prices) for time, prices, _ in steps]
        assert seen == [stale for _, _, stale in steps]
        answer = await asyncio.to_thread(fetch, f"{service.url}/api/indices/PAIR/members")
        times = {member["id"]: member["last_trade"] for member in json.loads(answer)["members"]}
        assert times == {"T": "2024-11-29T02:29:30.000Z", "N": None}


async def test_a_whole_market_that_is_silent_is_an_alert_while_another_ticks(tmp_path):
    path = world(tmp_path, "2024-06-03", {"X": "XETR"} | dict.fromkeys("ABCDE", "XNYS"))
    async with serving(path, "2024-06-04T14:00Z") as service:
        assert not is_stale(service, "2024-06-04T14:00:50Z", X=51) and not alerts(service, "stale")
        assert not is_stale(service, "2024-06-04T14:01:10Z")
        assert alerts(service, "stale")[0].startswith("XNYS is open, but no member has traded")


async def test_fx_has_a_tighter_limit(tmp_path):
    async with serving(world(tmp_path, "2024-06-03", {"N": "XNYS"}), "2024-06-04T14:00Z") as service:
        trade(service, N=55)
        trade(service, EURUSD=1.04)
        assert shown(service, status="held", level=109.89)
        trade(service, EURUSD=1.0)  # within 5% of the jump, but far from it for a pair
        assert shown(service, status="firm", level=109.89, low=99.9)
