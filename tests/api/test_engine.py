"""`tickdex.Engine`."""

import io
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pandas as pd
import polars as pl
import pytest

import tickdex
from tests.service.reports.fixtures import edit, example, run
from tests.support.common import shared, write

RULES = {
    "id": "X",
    "currency": "EUR",
    "formula": "divisor",
    "start_date": "2024-06-03",
    "start_level": 100,
    "members": [{"id": "A", "weight": 0.5}, {"id": "B", "weight": 0.5}],
    "hours": {"timezone": "UTC", "open": "09:00", "close": "17:00"},
}


def engine(rules=RULES, **tables):
    """The level is A + 5 × B."""
    instruments = pd.DataFrame({"id": ["A", "B"], "currency": "EUR"})
    prices = pd.DataFrame({"date": "2024-06-03", "id": ["A", "B"], "close": [50, 10]})
    return tickdex.Engine(tickdex.Workspace(rules, instruments=instruments, prices=prices, **tables))


def at(clock, day=4):
    return f"2024-06-{day:02}T{clock}Z"


def shown(levels):
    return [f"{level.time:%d %H:%M:%S} {level.level} {level.status}" for level in levels]


def test_levels_follow_ticks_in_exact_digits():
    live = engine()
    assert live.level("X") is None
    assert shown(live.push("A", 50.005, at("09:30"))) == [
        "04 09:00:00 100.00 partial",
        "04 09:30:00 100.01 partial",
    ]
    live.push("B", Decimal("9.9"), datetime(2024, 6, 4, 10, tzinfo=UTC))
    figures = {"level": "99.51", "previous_close": "100", "open": "100", "high": "100.01", "low": "99.51"}
    assert live.level("X") == tickdex.Level(
        index="X",
        time=datetime(2024, 6, 4, 10, tzinfo=UTC),
        status="firm",
        **{name: Decimal(figure) for name, figure in figures.items()},
    )
    assert live.advance(at("18:00")) == []
    assert shown([live.level("X")]) == ["04 17:00:00 99.51 closed"]


def test_a_jump_is_held_and_a_real_crash_gets_through():
    live = engine()
    live.push("B", 10, at("10:00"))
    assert live.push("A", 25, at("10:00:01")) == []
    assert (live.level("X").level, live.level("X").status) == (100, "held")
    assert live.advance(at("10:01:00")) == []
    assert shown(live.advance(at("10:01:01"))) == ["04 10:01:01 75.00 firm"]


def test_bad_ticks_are_counted_and_logged_once(caplog):
    live = engine()
    live.push("A", 51, at("10:00"))
    bad = [("C", 1, at("10:01")), ("C", 1, at("10:01")), ("A", -1, at("10:01")), ("A", 52, at("09:59"))]
    bad += [("A", float("nan"), at("10:01")), ("A", 52, "noon"), ("A", 5100, at("10:02"))]
    assert [level for tick in bad for level in live.push(*tick)] == []
    reasons = {"unknown_id": 2, "bad_price": 2, "out_of_order": 1, "bad_time": 1, "held_for_operator": 1}
    assert (live.rejected, len(caplog.records), live.level("X").level) == (reasons, 5, 101)


def test_a_late_tick_of_another_member_counts_now():
    live = engine()
    live.push("A", 51, at("10:00"))
    assert [level.level for level in live.push("B", 11, at("09:30"))] == [106]


def test_the_next_day_starts_from_last_accepted_trades_after_its_actions(caplog):
    split = pd.DataFrame([{"date": "2024-06-06", "id": "A", "type": "split", "new": 2, "old": 1}])
    live = engine(actions=split)
    live.push_many([{"id": "A", "price": price, "time": at("16:00")} for price in (55, 5500)])
    levels = live.push("A", 28, at("09:01", day=6))
    assert [(level.previous_close, level.level) for level in levels] == [(105, 105), (105, 106)]
    assert "ends before 2024-06-04" in caplog.text
    assert live.push("A", 29, at("10:00", day=8)) == []  # a Saturday


def test_a_roll_that_fails_says_so_each_time():
    dividend = pd.DataFrame([{"date": "2024-06-05", "id": "A", "type": "special_dividend", "amount": 99}])
    live = engine(actions=dividend)
    live.push("A", 51, at("10:00"))
    for _ in range(2):
        with pytest.raises(tickdex.InputError, match=r"X on 2024-06-04: .* not below the price of 51"):
            live.push("A", 52, at("10:00", day=5))


TIMES = pd.Series(pd.to_datetime(["2024-06-04T10:00:00.000000002Z", "2024-06-04T10:00:00.000000001Z"]))
TICKS = pd.DataFrame({"time": TIMES.dt.tz_convert("Asia/Tokyo"), "id": ["A", "B"], "price": [51, 11]})


@pytest.mark.parametrize(
    "ticks",
    [
        TICKS,
        TICKS.set_index("time").rename_axis(None),
        TICKS.to_dict("records"),
        TICKS.assign(bid=[40, 8], ask=[52, 12]),
        pl.DataFrame(TICKS.astype({"time": "int64"}).to_dict("list")).cast(
            {"time": pl.Datetime("ns", "UTC")}
        ),
    ],
)
def test_many_ticks_are_sorted_to_the_nanosecond(ticks):
    levels = engine().push_many(ticks)
    assert levels["level"].tolist() == [100, 105, 106]
    assert levels["time"].tolist()[1:] == sorted(TIMES)


def test_no_ticks_give_an_empty_frame():
    for nothing in ([], TICKS[:0], pd.DataFrame()):
        assert engine().push_many(nothing).to_dict("list") == {
            "time": [],
            "index": [],
            "level": [],
            "status": [],
        }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda live: live.push("A", 1, datetime.fromisoformat("2024-06-04T10:00")), "no time zone"),
        (lambda live: live.push_many(TICKS.assign(time=TIMES.dt.tz_convert(None))), "no time zone"),
        (lambda live: live.push_many(TICKS.drop(columns="price")), "no column 'price'"),
        (lambda live: live.advance("soon"), "not a time"),
        (lambda live: live.level("Y"), "no index 'Y'"),
        (lambda live: engine(RULES | {"hours": None}), "no index has hours"),
    ],
)
def test_slips_in_the_callers_code_are_refused(call, message):
    with pytest.raises(tickdex.InputError, match=message):
        call(engine())


def random_ticks(seed):
    """Round the clock from inside the prices table to days beyond it, with a weekend and some jumps."""
    dice, prices = random.Random(seed), {"ACME": 26, "BOLT": 24, "CORA": 10.2, "EURUSD": 1.25}
    time, ticks = datetime(2024, 6, 6, 5, tzinfo=UTC), []
    while time < datetime(2024, 6, 12, 21, tzinfo=UTC):
        time += timedelta(seconds=dice.choice([0, 1, 20, 900, 3600]))
        name = dice.choice(list(prices))
        prices[name] = round(prices[name] * dice.uniform(0.997, 1.003), 3)
        slip = 8 <= time.hour < 14 and name != "EURUSD" and dice.random() < 0.1
        ticks.append({"time": time.isoformat(), "id": name, "price": prices[name] * (2 if slip else 1)})
    return ticks


@pytest.mark.parametrize("seed", range(3))
def test_the_levels_are_those_of_a_replay_however_the_ticks_are_cut(tmp_path, seed):
    path, ticks = example(tmp_path), random_ticks(seed)
    members = '[{id = "BOLT", weight = 0.5}, {id = "CORA", weight = 0.5}]'
    hours = '[hours]\ntimezone = "America/New_York"\nevery = "30m"'
    log_consumer = (
        'id = "AR"\nextends = "SOEBCAR"\nstart_date = 2024-06-03\n[decrement]\nunderlying = "MYIDX"'
    )
    write(path, {"indices/NY.toml": f'id = "NY"\nextends = "MYIDX"\nmembers = {members}\n{hours}'})
    write(path, {"indices/AR.toml": log_consumer})
    edit(path / "data/instruments.csv", "currency\n", "currency,exchange\n")
    edit(path / "data/instruments.csv", "USD", "USD,XNYS")
    pd.DataFrame(ticks).to_csv(tmp_path / "ticks.csv", index=False)
    replayed = pd.read_csv(io.StringIO(run("replay", path, tmp_path / "ticks.csv").stdout), dtype=str)
    expected = [(i, pd.Timestamp(time), level, status) for time, i, level, status in replayed.to_numpy()]
    assert {row[0] for row in expected} == {"MYIDX", "NY", "AR"}

    workspace = tickdex.Workspace.open(path)
    single, bulk = tickdex.Engine(workspace), tickdex.Engine(workspace)
    pushed = [level for tick in ticks for level in single.push(**tick)]
    pushed += single.advance("2024-06-12T21:59:00Z")
    rows = [(level.index, level.time, str(level.level), level.status) for level in pushed]
    assert sorted(rows, key=lambda row: row[0]) == sorted(expected, key=lambda row: row[0])
    frames = pd.concat([bulk.push_many(pd.DataFrame(part)) for part in (ticks[:100], ticks[100:])])
    rest = [(level.index, float(level.level)) for level in bulk.advance("2024-06-12T21:59:00Z")]
    assert [*zip(frames["index"], frames["level"], strict=True), *rest] == [
        (row[0], float(row[2])) for row in rows
    ]


@pytest.mark.parametrize(
    ("case", "end"), [("xetra-day", "2017-07-28T21:00Z"), ("equity-actions", "2019-10-29T22:00Z")]
)
def test_the_reference_cases(case, end):
    path = shared(f"cases/{case}")
    live = tickdex.Engine(tickdex.Workspace.open(path))
    levels = live.push_many(pd.read_csv(path / "ticks.csv"))
    assert live.advance(end) == []
    for name, expected in pd.read_csv(path / "expected/replay.csv").groupby("index"):
        own = levels[levels["index"] == name]
        assert own["level"].tolist() == expected["level"].tolist()
        assert own["time"].tolist() == pd.to_datetime(expected["time"]).tolist()
