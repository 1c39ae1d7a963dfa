"""Official figures that are wrong do not settle in silence, and real moves do not need an operator."""

import asyncio
import shutil
from datetime import date

import pytest

from tests.service.closing.fixtures import (
    FOUR,
    IN_DOLLARS,
    TUESDAY,
    alert,
    approval,
    closes_at,
    deliver,
    desk,
    everyone,
    fix,
    trading_day,
)
from tests.support.common import shared, tickdex, write
from tests.support.example import alerts, berlin, recorded, shown, trade
from tests.support.service import Client, serving, until
from tickdex.engine.errors import InputError
from tickdex.service.closing.requests import Approval, CloseRequest

pytestmark = pytest.mark.slow

NOON = berlin(4, "12:00")


def kinds(service):
    return {each.kind for each in service.health.alerts()} - {"stale"}


async def test_a_close_ten_times_too_high_is_held_until_the_file_is_corrected(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        with Client(service.broker.address.port) as client:
            deliver(path, 4, **everyone(105, B=1050))
            trading_day(service, 4, **everyone(105))
            held = await alert(service, "close_held")
            assert "held at 3412.50" in held  # 2.5 × (3 × 105 + 1050)
            assert "2024-06-04.csv:3: the close of B is 1050, but it traded at 105 (+2362.50 points)" in held
            await closes_at(service, "1050.00", index="OTHER")
            assert shown(service, "FOUR", level=1050)

            refused = await asyncio.to_thread(tickdex, "close", path, expect=1)
            assert "the close of B is 1050, but it traded at 105 (+2362.50 points)" in refused.stderr

            deliver(path, 4, **everyone(105))
            await until(lambda: client.last("FOUR", "close", date="2024-06-04"))
            assert [each["level"] for each in client.on("FOUR", "close")] == [1000, 1050]
            await until(lambda: not kinds(service))


@pytest.mark.parametrize(
    ("traded", "official", "evidence"),
    [
        (105, everyone(100), "are the day before's, but the market moved: A is 100, and last traded at 105"),
        (101, everyone(100), "(-10.00 points)"),  # each is well within the tolerance
        (105, everyone(105, C=99.7), "the close of C is 99.7, but it traded at 105 (-13.25 points)"),
        (None, everyone(100), "are the day before's, like a repeated file"),
        (None, everyone(101, A=1010), "it was 100 before, like a slipped decimal point (+2275.00 points)"),
        (None, everyone(101, A=1.01), "like pence for pounds or the reverse (-247.48 points)"),
    ],
)
async def test_what_is_held(tmp_path, traded, official, evidence):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **official)
        trading_day(service, 4, **everyone(traded) if traded else {})
        assert evidence in await alert(service, "close_held", "FOUR")
        assert recorded(service, "FOUR") == ["1000.00"]


@pytest.mark.parametrize("quoted", [{"EURUSD": 1.25}, {}])
async def test_an_inverted_fixing_is_held(tmp_path, quoted):
    path = desk(tmp_path, IN_DOLLARS)
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(105, D=131.25))
        fix(path, 4, 0.8)
        trading_day(service, 4, **everyone(105, D=131.25), **quoted)
        held = await alert(service, "close_held")
        assert "held at 1197.66" in held  # 2.5 × (3 × 105 + 131.25 / 0.8)
        assert "the fixing of EURUSD is 0.8" in held and "like an inverted rate (+147.66 points)" in held
        fix(path, 4, 1.25)
        await closes_at(service, "1050.00")


@pytest.mark.parametrize(
    ("traded", "official", "level"),
    [
        (everyone(60), everyone(59.7), "597.00"),  # a crash that the trades confirm
        (everyone(105), everyone(105, C=102), "1042.50"),  # 0.7% of the level
        ({}, everyone(60), "600.00"),  # with no trades, a crash is no clerical error
        (everyone(100), everyone(100), "1000.00"),  # nothing moved
    ],
)
async def test_what_closes_by_itself_and_raises_no_alert(tmp_path, traded, official, level):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **official)
        trading_day(service, 4, **traded)
        await closes_at(service, level)
        assert not [each for each in service.health.alerts() if each.subject == "FOUR"]


async def test_a_close_just_within_the_tolerance_is_recorded_with_an_alert_if_it_matters(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(105, C=99.8))
        trading_day(service, 4, **everyone(105))
        await closes_at(service, "1037.00")
        assert "C is 99.8, but it traded at 105 (-13.00 points)" in await alert(service, "close_doubtful")


async def test_the_tolerance_is_a_setting(tmp_path):
    path = desk(tmp_path, {"tickdex.toml": "[closing]\ntolerance = 0.01"})
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(105, A=107))
        trading_day(service, 4, **everyone(105))
        assert "(+5.00 points)" in await alert(service, "close_held")


async def test_without_trades_the_previous_close_is_taken_after_the_days_actions(tmp_path):
    path = desk(tmp_path, {"data/actions.csv": "date,id,type,new,old\n2024-06-04,A,split,10,1\n"})
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(101, A=101))
        trading_day(service, 4)
        assert "the close of A is 101, but it was 10 before" in await alert(service, "close_held")
        deliver(path, 4, **everyone(101, A=10.1))
        await closes_at(service, "1010.00")


async def test_a_split_that_the_tables_lack_closes_with_an_alert(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(101, A=50.5))
        trading_day(service, 4, **everyone(101, A=50.5))
        await closes_at(service, "883.75")
        assert "as if an action were missing" in await alert(service, "close_doubtful")


async def test_a_fallback_passes_over_a_print_that_was_never_confirmed(tmp_path):
    async with serving(desk(tmp_path), NOON) as service:
        trading_day(service, 4, **everyone(105))
        trade(service, A=985)  # it would give 2.5 × (985 + 3 × 105) = 3250
        service.clock.set(berlin(4, "18:20"))
        await until(lambda: not service.processor.tick_filter.holds())
        service.clock.set(berlin(4, "18:31"))
        await closes_at(service, "1050.00")
        assert "A (last trade)" in await alert(service, "fallback", "FOUR closed 2024-06-04 at 1050.00")


async def test_a_fallback_needs_three_quarters_of_the_value_unless_an_operator_closes(tmp_path):
    async with serving(desk(tmp_path), NOON) as service:
        trading_day(service, 4, A=104, B=104)
        service.clock.set(berlin(4, "18:31"))
        held = await alert(service, "close_held")
        assert "only 50% of the value" in held and "none of C, D" in held
        await service.leadership.close(CloseRequest(index="FOUR"))
        await closes_at(service, "1020.00")

        trading_day(service, 5, A=104, B=104, C=108)
        service.clock.set(berlin(5, "18:31"))  # 308 of 408 is 75.5%
        await closes_at(service, "1020.00", "1040.00")


async def test_a_market_that_is_shut_does_not_count_against_the_three_quarters(tmp_path):
    files = {
        "data/instruments.csv": "id,currency,exchange\nA,EUR,\nB,EUR,HOME\nC,EUR,HOME\nD,EUR,HOME\nE,EUR,\n",
        "data/calendars.csv": "calendar,date\nHOME,2024-06-04\n",
    }
    async with serving(desk(tmp_path, files), NOON) as service:
        trading_day(service, 4, A=104)
        service.clock.set(berlin(4, "18:31"))
        await closes_at(service, "1010.00")


async def test_an_approval_records_it_as_it_is_with_name_and_reason(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        with Client(service.broker.address.port) as client:
            deliver(path, 4, **everyone(105, B=125))
            trading_day(service, 4, **everyone(105))
            await alert(service, "close_held")
            arguments = ("--index", "FOUR", "--date", TUESDAY, "--reason", "a takeover bid", "--by", "desk")
            done = await asyncio.to_thread(tickdex, "approve", path, *arguments)
            assert done.stdout.splitlines()[1:] == ["2024-06-04,FOUR,1100.00"]
            await until(lambda: client.last("FOUR", "close", level=1100, reason="a takeover bid"))
            await until(lambda: not kinds(service))
        for again, cause in (
            (approval(), "already closed up to 2024-06-04"),
            (approval(date(2024, 6, 8)), "no calculation day"),
            (approval(index="FORU"), "Did you mean 'FOUR'"),
        ):
            with pytest.raises(InputError, match=cause):
                await service.leadership.close(again)
    (official,) = tickdex("levels", path, "--index", "FOUR", "--revisions").stdout.splitlines()[2:]
    assert "a takeover bid,desk" in official and "the close of B is 125" in official


async def test_an_approval_is_for_its_own_day_alone(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(101, A=1010))
        deliver(path, 5, **everyone(102))
        service.clock.set(berlin(5, "18:01"))
        await alert(service, "close_held")
        result = await service.leadership.close(approval(date(2024, 6, 5)))
        assert (result.closes, [each.day for each in result.unclosed]) == ([], [TUESDAY])


async def test_days_with_no_data_are_approved_at_carried_prices(tmp_path):
    path = desk(tmp_path)
    async with serving(path, berlin(7, "12:00")) as service:
        assert "tickdex approve" in await alert(service, "close_overdue", "FOUR")
        await service.leadership.close(approval(date(2024, 6, 6), reason="the exchange is down"))
        await closes_at(service, "1000.00", "1000.00", "1000.00")
        officials = service.index_store.record.closes("FOUR", TUESDAY)
        assert {(each.operator, each.reason) for each in officials} == {("desk", "the exchange is down")}
        assert officials[-1].fallbacks == dict.fromkeys("ABCD", "carried")


async def test_a_setting_records_a_suspect_close_with_an_alert(tmp_path):
    path = desk(tmp_path, {"tickdex.toml": '[closing]\nsuspect = "record"'})
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(105, B=1050))
        trading_day(service, 4, **everyone(105))
        await closes_at(service, "3412.50")
    async with serving(path, berlin(4, "19:00")) as service:  # the alert outlives a restart
        assert "(+2362.50 points)" in await alert(service, "close_doubtful")
        assert not alerts(service, "close_held")


async def test_a_first_start_warns_of_past_days_and_holds_none(tmp_path, caplog):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101, A=1010))
    deliver(path, 5, **everyone(102))
    async with serving(path, berlin(6, "08:00")) as service:
        assert recorded(service, "FOUR") == ["1000.00", "3282.50", "1020.00"]
        assert not kinds(service)
    assert any("A" in each.message and "2024-06-04" in each.message for each in caplog.records)


async def test_rows_dated_after_the_clock_are_flagged_and_do_not_end_the_wait(tmp_path):
    rows = "".join(f"2025-06-04,{name},100\n" for name in "ABCDE")
    path = desk(tmp_path, {"data/prices/next.csv": f"date,id,close\n{rows}"})
    async with serving(path, NOON) as service:
        flagged = await alert(service, "tables")
        assert "next.csv:2: the close of A on 2025-06-04 is dated in the future, as are 4 more" in flagged
        trading_day(service, 4, **everyone(104))
        await until(lambda: "it falls back at" in service.scheduler.pending["FOUR"].reason)
        deliver(path, 4, **everyone(105))
        await closes_at(service, "1050.00")
        (path / "data/prices/next.csv").unlink()
        await until(lambda: not kinds(service))


async def test_a_row_counts_once_the_clock_has_reached_its_day(tmp_path):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101))
    async with serving(path, berlin(3, "20:00")) as service:
        await alert(service, "tables", "dated in the future")
        service.clock.set(berlin(4, "00:01"))
        await until(lambda: not alerts(service, "tables"))
        service.clock.set(berlin(4, "18:01"))
        await closes_at(service, "1010.00")


def test_a_sustained_disruption_is_approved_without_a_service(tmp_path):
    path = shutil.copytree(shared("clauses/sustained-disruption"), tmp_path / "ws")
    assert "tickdex approve" in tickdex("close", path, "--date", "2024-06-18", expect=1).stderr
    tickdex("approve", path, "--index", "SOLHDLV", "--date", "2024-06-17", "--reason", "the exchange is shut")
    tickdex("close", path, "--date", "2024-06-18")
    levels = tickdex("levels", path).stdout
    assert "2024-06-04,SOLHDLV,100.0000" in levels and "2024-06-18,SOLHDLV,105.0000" in levels


@pytest.mark.parametrize(
    ("official", "kind", "evidence"),
    [
        (everyone(15600), "close_held", "like another column or currency"),
        (everyone(1_010_000), "close_held", "like a slipped decimal point"),
        (everyone(200), "close_doubtful", "the close of A is 200, but it was 100 before"),
    ],
)
async def test_without_trades_an_error_in_every_row_is_no_market_move(tmp_path, official, kind, evidence):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **official)
        trading_day(service, 4)
        assert evidence in await alert(service, kind, "FOUR")


async def test_a_repeated_file_is_held_for_an_index_with_one_member_too(tmp_path):
    path = desk(tmp_path)
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(100))
        trading_day(service, 4)
        assert "like a repeated file" in await alert(service, "close_held", "OTHER")
        deliver(path, 4, **everyone(101, E=100))
        await closes_at(service, "1000.00", index="OTHER")


@pytest.mark.parametrize(
    ("row", "kind", "evidence"),
    [
        ("delisting,,10000", "close_held", "actions.csv:2: the terms of an action of A are far"),
        ("merger,1,", "close_doubtful", "(-247.50 points)"),  # 2.5 × (1 - 100)
        ("special_dividend,15,", "close_doubtful", "the close of A is 101, but it was 85 before"),
    ],
)
async def test_an_action_with_wrong_terms_does_not_pass_in_silence(tmp_path, row, kind, evidence):
    path = desk(tmp_path, {"data/actions.csv": f"date,id,type,amount,price\n2024-06-04,A,{row}\n"})
    async with serving(path, NOON) as service:
        deliver(path, 4, **everyone(101))
        trading_day(service, 4, **everyone(101))
        assert evidence in await alert(service, kind, "FOUR")


@pytest.mark.parametrize(
    ("ask", "actions", "evidence"),
    [
        (1010, "", "the entrants' asks of 2024-06-04 are far from their bids"),
        (101, "2024-06-05,N,call,1010\n", "the terms of an action of N are far"),
    ],
)
async def test_a_bond_s_ask_or_call_price_with_a_slipped_point_is_held(tmp_path, ask, actions, evidence):
    terms = "".join(f"{name},EUR,0,0,30E/360,2020-01-01,2030-01-01\n" for name in "MN")
    files = {
        "indices/b.toml": FOUR.partition("[rounding]")[0].replace("divisor", "bond"),
        "data/bonds.csv": f"id,currency,coupon,frequency,day_count,issue_date,maturity\n{terms}",
        "data/compositions.csv": "date,index,id,amount\n2024-06-03,FOUR,M,100\n"
        "2024-06-04,FOUR,M,100\n2024-06-04,FOUR,N,100\n",
        "data/prices.csv": "date,id,close,ask\n2024-06-03,M,100,100\n2024-06-04,M,101,101\n"
        f"2024-06-04,N,101,{ask}\n2024-06-05,M,102,102\n2024-06-05,N,102,102\n",
        "data/actions.csv": f"date,id,type,price\n{actions}",
    }
    async with serving(write(tmp_path, files), berlin(5, "12:00")) as service:
        service.clock.set("2024-06-05T23:00:00Z")
        assert evidence in await alert(service, "close_held")


@pytest.mark.parametrize("force", [False, True])
async def test_an_approval_of_a_day_to_come_records_nothing(tmp_path, force):
    async with serving(desk(tmp_path), berlin(5, "20:00")) as service:
        with pytest.raises(InputError, match="on 2024-06-20 have not ended"):
            await service.leadership.close(Approval(date(2024, 6, 20), "FOUR", force, "desk", "a slip"))
        assert recorded(service, "FOUR") == ["1000.00"]
