"""Cancelled, corrected and struck trades, in a running service. PAIR is (A + B) × 0.999 on Tuesday."""

import asyncio
import json
import random
import shutil
from pathlib import Path

import pytest

from tests.support.common import tickdex
from tests.support.example import alerts, berlin, example, recorded, shown, trade
from tests.support.service import Client, at, serving, until
from tickdex.engine.times import SECOND, iso
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.service.closing.requests import CloseRequest

pytestmark = pytest.mark.slow

NOON = berlin(4, "12:00")
WHO = ("--by", "desk", "--reason", "busted")
# It names no cancellations: they are known by the names of the fields.
ALPACA = TickMapping(id="S", price="p", time="t", ignore={"T": ("success",)})


def send(service, *messages, mapping=ALPACA):
    """A second after the last. A message without a time is stamped now."""
    service.clock.set(now := iso(service.clock.now() + SECOND))
    payload = json.dumps([{"t": now} | message for message in messages]).encode()
    service.processor.ingest(MappedDecoder(service.processor.symbols, mapping).decode(payload), at(now))


def traded(number, name, price):
    return {"T": "t", "S": name, "i": number, "p": price}


async def settled(service):
    await until(lambda: not (service.processor.cancellations.waiting or service.scheduler.busy))
    return [
        [shown(service, name)[key] for key in ("level", "open", "high", "low", "status")]
        for name in ("PAIR", "LESS")
    ]


@pytest.mark.parametrize("seed", range(4))
async def test_a_trade_and_its_cancellation_end_where_neither_was_sent(tmp_path, seed):
    draw, ends = random.Random(seed), []
    trades = [
        traded(number, name, round({"A": 60, "B": 40}[name] * draw.uniform(0.93, 1.07), 2))
        for number, name in enumerate(draw.choices("AB", k=24), 1)
    ]
    # Among them are the highest, the lowest, and the last of each share.
    busted = [*draw.sample(trades[:-1], 4), *{each["S"]: each for each in trades}.values()]
    busted += [
        pick((each for each in trades if each["S"] == "A"), key=lambda each: each["p"]) for pick in (min, max)
    ]
    script = list(trades)
    for each in busted:
        script.insert(draw.randint(script.index(each) + 1, len(script)), each | {"T": "x"})
    for name, messages in (("with", script), ("without", [each for each in trades if each not in busted])):
        async with serving(example(tmp_path / name), NOON) as service:
            for message in messages:
                send(service, message)
                await asyncio.sleep(draw.choice([0, 0, 0.02]))
            ends.append(await settled(service))
    assert ends[0] == ends[1]


async def test_it_outlasts_a_restart_and_is_no_fallback_close(tmp_path):
    path = example(tmp_path)
    async with serving(path, NOON) as service:
        send(service, traded(1, "A", 61), traded(2, "B", 40))
        send(service, traded(3, "A", 70))
    async with serving(path, berlin(4, "12:05")) as service:
        assert shown(service, level=109.89)
        send(service, traded(3, "A", 70) | {"T": "x"})
        assert (await settled(service))[0] == [100.9, 99.9, 100.9, 99.9, "firm"]
    async with serving(path, berlin(4, "12:10")) as service:
        assert shown(service, level=100.9, high=100.9)
        service.clock.set(berlin(4, "19:00"))
        await until(lambda: recorded(service) == ["100.00", "100.90"])
    assert ",struck" in tickdex("ticks", path, "--date", "2024-06-04").stdout
    assert "109.89" not in tickdex("replay", path, path / "state/journal/2024-06-04.ticks").stdout


async def test_a_trade_that_is_delivered_again_stays_cancelled(tmp_path):
    async with serving(example(tmp_path), NOON) as service:
        bust = traded(1, "A", 70) | {"t": iso(at(NOON))}
        for message in (bust, bust | {"T": "x"}, bust):
            send(service, message)
        assert (await settled(service))[0] == [99.9, 99.9, 99.9, 99.9, "partial"]
        send(service, bust)
        assert shown(service, level=99.9, high=99.9)


async def test_a_cancellation_may_come_first_and_a_doubtful_one_is_an_alert(tmp_path):
    async with serving(example(tmp_path), NOON) as service:
        for message in (
            traded(1, "A", 66) | {"T": "x"},
            traded(1, "A", 66),
            traded(2, "B", 41),
            traded(3, "A", 61),
        ):
            send(service, message)
            await settled(service)
        assert shown(service, level=101.9, high=101.9) and not alerts(service, "feed")
        send(service, traded(2, "B", 42) | {"T": "x"}, {"T": "c", "S": "A", "oi": 3, "cp": 6100})
        assert (await settled(service))[0][:3] == [100.9, 99.9, 100.9]
        assert sorted(alert[:26] for alert in alerts(service, "feed")) == [
            "a trade of A was corrected",
            "a trade of B at 42.0 was c",
        ]
        service.clock.set(berlin(4, "19:00"))
        await service.leadership.close(CloseRequest())
        send(service, traded(2, "B", 41) | {"T": "x"})
        await until(
            lambda: any("has been cancelled since" in each for each in alerts(service, "close_doubtful"))
        )


async def test_a_correction_counts_in_the_place_of_its_trade(tmp_path):
    async with serving(example(tmp_path), NOON) as service:
        send(service, traded(1, "A", 650), traded(2, "B", 40))  # held
        send(service, {"T": "c", "S": "A", "oi": 1, "op": 650, "ci": 3, "cp": 65})
        assert (await settled(service))[0] == [104.9, 99.9, 104.9, 99.9, "firm"]
        send(service, traded(3, "A", 65) | {"T": "x"})
        assert (await settled(service))[0] == [99.9, 99.9, 99.9, 99.9, "partial"]


async def test_a_tick_that_was_held_for_its_distance_from_a_cancelled_one_counts(tmp_path):
    async with serving(example(tmp_path), NOON) as service:
        send(service, traded(1, "A", 71), traded(2, "B", 40))
        send(service, traded(3, "A", 56))
        assert shown(service, status="held")
        send(service, traded(1, "A", 71) | {"T": "x"})
        assert (await settled(service))[0] == [95.9, 99.9, 99.9, 95.9, "firm"]


async def test_one_that_names_no_trade_is_an_alert_until_the_trade_is_struck(tmp_path):
    path, mapping = example(tmp_path), TickMapping(id="S", price="p", time="t", cancel={"T": ("x",)})
    async with serving(path, NOON) as service:
        for price in (66, 62, 66):
            send(service, traded(0, "A", price), mapping=mapping)
        send(service, traded(0, "A", 66) | {"T": "x"}, mapping=mapping)
        await settled(service)
        assert "a trade of A at 66.0 was cancelled" in alerts(service, "feed")[0]

        async def strike(*arguments, expect=0):
            return (await asyncio.to_thread(tickdex, "strike", path, *arguments, *WHO, expect=expect)).stderr

        assert "no recent tick of A at 67.0" in await strike("A", "67", expect=2)
        assert "--time: 2024-06-04T10:00:03.000Z, 2024-06-04T10:00:01.000Z" in await strike(
            "A", "66", expect=2
        )
        await strike("ALPHA", "66", "--time", "2024-06-04T10:00:03Z")
        assert shown(service, level=101.9, high=105.89) and not alerts(service, "feed")
        await strike("A", "66")
        assert shown(service, level=101.9, high=101.9)
    assert "busted (the tick of 2024-06-04T10:00:01.000Z)" in tickdex("decisions", path).stdout


@pytest.mark.parametrize(
    ("price", "decision", "level"), [(600, ["reject", "A"], 99.9), (66, ["override", "A", "61"], 100.9)]
)
async def test_a_tick_that_comes_again_after_a_restart_undoes_no_decision(tmp_path, price, decision, level):
    path = example(tmp_path)
    async with serving(path, NOON) as service:
        trade(service, A=price)
        await asyncio.to_thread(tickdex, decision[0], path, *decision[1:], *WHO)
    async with serving(path, berlin(4, "12:05")) as service:
        with await asyncio.to_thread(Client, service.broker.address.port) as client:
            await asyncio.to_thread(client.send, {"id": "A", "time": iso(at(NOON)), "price": price})
            await until(lambda: service.health.report().rejected["repeat"])
        assert shown(service, level=level) and not service.processor.tick_filter.holds()


def test_a_recording_is_replayed_without_its_cancelled_trades(tmp_path):
    names = {
        "id": "instrumentIdentificationCode",
        "trade": "transactionIdentificationCode",
        "flag": "mmtModificationInd",
    }
    rows = [
        ("A", "t1", "-", 61, 1),
        ("B", "t2", "-", 45, 2),
        ("A", "t3", "-", 70, 3),
        ("A", "t3", "C", 70, 3),
    ]
    rows += [("B", "t2", "C", 45, 2), ("B", "t2", "A", 41, 2)]
    lines = [
        dict(zip(names.values(), row[:3], strict=True))
        | {
            "price": row[3],
            "priceCurrency": "EUR",
            "tradingDateAndTime": f"2024-06-04T10:00:0{row[4]}.000000000Z",
        }
        for row in rows
    ]
    (file := tmp_path / "xetra.json").write_text("\n".join(map(json.dumps, lines)))
    levels = tickdex("replay", example(tmp_path), file, "--index", "PAIR").stdout.splitlines()
    assert [line.split(",")[2] for line in levels[1:]] == ["99.90", "100.90", "101.90"]


def test_a_replay_fails_if_it_can_use_no_tick(tmp_path):
    (file := tmp_path / "odd.json").write_text('{"symbol": "A", "last": 61}\n' * 2)
    assert (
        "no tick can be used; 2 are malformed" in tickdex("replay", example(tmp_path), file, expect=2).stderr
    )


async def test_a_frozen_journal_of_format_2_is_read(tmp_path):
    """A traded at 61, which came twice, and at 70, which was cancelled; B at 45, corrected to 41."""
    path = example(tmp_path)
    async with serving(path, berlin(4, "08:00")):
        pass
    shutil.copy(
        Path(__file__).parents[1] / "compatibility/journals/format-2.ticks",
        path / "state/journal/2024-06-04.ticks",
    )
    async with serving(path, berlin(4, "12:01")) as service:
        assert shown(service, level=101.9, high=101.9, low=99.9)
