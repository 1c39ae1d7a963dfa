import random
from datetime import date

import pytest
from exchange_calendars.exchange_calendar_xshg import XSHGExchangeCalendar

from tests.engine.selection.fixtures import action, day, market, quotes, rulebook, weights
from tickdex.engine.errors import InputError
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.formulas.registry import rebalancer_of
from tickdex.engine.formulas.validation import validate
from tickdex.engine.selection.schedule import add_months, months_between


def reviews(rules, first, last, tables=None):
    found = rebalancer_of(rules, tables or market({}, [])).reviews(day(first), day(last), ())
    return [
        (review.selection_day and str(review.selection_day), str(review.rebalance_day)) for review in found
    ]


def changes(rules, tables, first, last, members, restart, leaves=()):
    """Follow an index from day to day; `restart` forgets everything overnight."""
    rebalancer, found, members = rebalancer_of(rules, tables), {}, set(members)
    for today in tables.calendars[rules.calendar].days(day(first), day(last)):
        members -= {name for when, name in leaves if day(when) == today}
        rebalancer = rebalancer_of(rules, tables) if restart else rebalancer
        if change := rebalancer.after(today, members):
            members = set(change.members)
            found[str(today)] = sorted(members)
    return found


def test_third_friday_or_the_next_open_day_with_selection_five_days_before():
    # 19 April 2019 was Good Friday, and so was 10 April 2020.
    rules = rulebook(extends="SOLHDLV", start="2019-01-02")
    assert reviews(rules, "2019-04-01", "2019-07-31") == [
        ("2019-04-12", "2019-04-22"),
        ("2019-07-12", "2019-07-19"),
    ]
    assert reviews(rules, "2020-04-01", "2020-04-30") == [("2020-04-09", "2020-04-17")]


def test_last_banking_day_and_never_selecting_on_christmas_eve():
    rules = rulebook(extends="SOLEUHYC", start="2019-01-02")
    assert reviews(rules, "2019-11-01", "2019-12-31") == [
        ("2019-11-26", "2019-11-29"),
        ("2019-12-23", "2019-12-31"),
    ]
    assert reviews(rules, "2024-03-01", "2024-03-31") == [
        ("2024-03-25", "2024-03-28")
    ]  # the 29th is Good Friday


def test_stuttgart_was_shut_on_reformation_day_2017():
    rules = rulebook(extends="DAEDI", start="2017-01-31")
    assert reviews(rules, "2017-10-01", "2017-10-31") == [("2017-10-23", "2017-10-30")]


def test_pruning_falls_on_the_last_full_day_of_august():
    rules = rulebook(extends="HAPPYNY")
    tables = market({}, [], calendars={"XSTU": {"2025-08-29": "half"}})
    rebalancer = rebalancer_of(rules, tables)
    days = tables.calendars["XSTU"].days(day("2024-01-03"), day("2025-12-31"))
    assert {str(d): change for d in days if (change := rebalancer.after(d, ()))} == {
        "2024-08-30": "prune",
        "2025-08-28": "prune",
    }
    assert reviews(rules, "2024-01-01", "2024-12-31") == [(None, "2024-08-30")]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('day = "first business day"', "2024-03-01"),
        ('day = "Second Wednesday"', "2024-03-13"),
        ('day = "last friday"', "2024-04-02"),  # over Easter
        ('day = "last friday"\nif_closed = "previous"', "2024-03-28"),
        ('day = "last friday"\ncalendar = "weekdays"', "2024-04-02"),  # the index itself is shut
    ],
)
def test_other_days_of_the_month(keys, expected):
    rules = rulebook(f'calendar = "european-banking"\n[selection]\n[schedule]\nmonths = [3]\n{keys}')
    tables = market({"A": {}}, quotes("A", "2024-04-30", [10] * 90))
    assert changes(rules, tables, "2024-01-03", "2024-04-30", "A", restart=True) == {expected: ["A"]}


@pytest.mark.parametrize(
    ("start", "months", "end"),
    [("2019-12-31", 18, "2021-06-30"), ("2024-02-29", -12, "2023-02-28"), ("2024-01-15", 3, "2024-04-15")],
)
def test_adding_months_stops_at_the_end_of_the_month(start, months, end):
    assert add_months(day(start), months) == day(end)
    assert months_between(day(start), day(end)) == months
    assert months_between(day(start), date.fromordinal(day(end).toordinal() - 1)) == months - 1


def test_a_calendar_is_not_asked_about_years_that_it_does_not_know_yet():
    rules = rulebook('calendar = "XSHG"\n[schedule]\nday = "third friday"\nmonths = [3, 9]\n[selection]')
    rebalancer, today = (
        rebalancer_of(rules, market({}, [])),
        XSHGExchangeCalendar.bound_max().date().replace(day=1),
    )
    assert (rebalancer.after(today, ()), rebalancer.reviews(today, today, ())) == (None, [])


def test_a_day_that_rolls_back_into_the_month_before():
    schedule = '[schedule]\nday = "first monday"\nmonths = [4]\nif_closed = "previous"'
    rules = rulebook(f'calendar = "european-banking"\n[selection]\n{schedule}')
    tables = market({"A": {}}, quotes("A", "2024-04-30", [10] * 90))
    assert changes(rules, tables, "2024-01-03", "2024-04-30", "A", restart=False) == {"2024-03-28": ["A"]}


def test_an_unknown_calendar_is_a_fault_of_the_rulebook():
    rules = rulebook('[schedule]\nday = "last friday"\ncalendar = "XSTUU"\n[selection]')
    (problem,) = validate(rules.id, DependencyGraph({rules.id: rules}, market({}, [])))
    assert (problem.path, problem.remedy) == (("schedule", "calendar"), "Did you mean 'XSTU'?")


WAITING = """
    [schedule]
    day = "last business day"
    months = [4]
    select_before = 5
    wait_for_exchanges = true
    [selection]
    add_spin_offs = true
    steps = [{ step = "top", count = 2, by = [{ highest = "score" }] }]
"""
# Scheduled for Tuesday 30 April. EAST is shut that day and closes early on the next.
CALENDARS = {"EAST": {"2024-04-30": "closed", "2024-05-01": "half"}, "WEST": {"2024-05-10": "closed"}}


def two_exchanges(east_score, **tables):
    scores = {"A": 3, "B": 2, "C": 1}
    instruments = {name: {"exchange": "WEST", "score": score} for name, score in scores.items()}
    instruments["E"] = {"exchange": "EAST", "score": east_score}
    prices = [row for name in instruments for row in quotes(name, "2024-06-28", [10] * 130)]
    return market(instruments, prices, calendars=CALENDARS, **tables)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("old", "east_score", "expected"),
    [
        ("AC", 0, {"2024-04-30": ["A", "B"]}),
        ("AC", 9, {"2024-05-02": ["A", "E"]}),
        ("AE", 0, {"2024-05-02": ["A", "B"]}),
    ],
)
def test_a_rebalance_waits_for_a_full_session_of_old_and_new_members(old, east_score, expected, restart):
    tables = two_exchanges(east_score)
    found = changes(rulebook(WAITING), tables, "2024-04-22", "2024-06-28", old, restart)
    assert found == expected


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("old", "expected"), [("ABE", "2024-05-01"), ("AC", "2024-04-30")])
def test_the_wait_ends_when_the_member_that_caused_it_leaves(old, expected, restart):
    delisting = action("2024-05-01", "E", "delisting")
    tables = two_exchanges(0, actions=[delisting], supplied={"2024-01-02": weights(*old)})
    found = changes(
        rulebook(WAITING), tables, "2024-04-22", "2024-05-31", old, restart, [("2024-05-01", "E")]
    )
    assert found == {expected: ["A", "B"]}


@pytest.mark.parametrize("seed", range(40))
def test_forgetting_overnight_changes_nothing_under_random_holidays_and_exits(seed):
    chance = random.Random(seed)
    days = ["2024-04-30", "2024-05-01", "2024-05-02", "2024-05-03", "2024-05-06", "2024-05-07"]
    shut = {exchange: chance.sample(days[:-1], 2) for exchange in ("E1", "E2", "E3")}
    listed = {name: chance.choice(list(shut)) for name in "ABCDEF"}
    old, leaves = (
        chance.sample("ABCDEF", 2),
        [(chance.choice(days), name) for name in chance.sample("ABCDEF", 2)],
    )
    for today in days:
        left = {name for when, name in leaves if when <= today}
        new = sorted(set(listed) - left)[:2]
        if not any(today in shut[listed[name]] for name in {*old, *new} - left):
            break
    tables = market(
        {name: {"exchange": exchange, "score": 1} for name, exchange in listed.items()},
        [row for name in listed for row in quotes(name, "2024-05-31", [10] * 40)],
        [action(when, name, "delisting") for when, name in leaves],
        supplied={"2024-01-02": weights(*old)},
        calendars={exchange: dict.fromkeys(closed, "closed") for exchange, closed in shut.items()},
    )
    for restart in (False, True):
        assert changes(rulebook(WAITING), tables, "2024-04-29", "2024-05-23", old, restart, leaves) == {
            today: new
        }


def test_a_child_on_a_shut_exchange_does_not_repeat_the_rebalance():
    tables = two_exchanges(0, actions=[action("2024-05-02", "A", "spin_off", other="E", new=1, old=9)])
    assert rebalancer_of(rulebook(WAITING), tables).after(day("2024-05-02"), {"A", "B", "E"}) is None


def test_a_name_that_exits_during_the_wait_gives_up_its_place():
    tables = two_exchanges(9, actions=[action("2024-05-02", "A", "merger", amount=12)])
    assert changes(rulebook(WAITING), tables, "2024-04-22", "2024-05-31", "C", True) == {
        "2024-05-02": ["B", "E"]
    }


@pytest.mark.parametrize("when", ["2024-04-30", "2024-05-02"])
def test_a_supplied_composition_wins_and_needs_no_selection(when):
    tables = two_exchanges(0, supplied={when: weights("C", "E")})
    rules = rulebook(WAITING.replace("score", "no_such_column"))
    assert changes(rules, tables, "2024-04-22", "2024-05-31", "AB", True) == {when: ["C", "E"]}
    proposal = rebalancer_of(rules, tables).propose(day("2024-04-30"), {"A", "C"})
    assert (proposal.supplied, proposal.adds, proposal.drops) == (True, ("E",), ("A",))


def test_a_moved_review_keeps_its_selection_day_and_answers_to_either_date():
    rebalancer = rebalancer_of(rulebook(WAITING), two_exchanges(9))
    expected = (day("2024-04-23"), day("2024-05-02"))
    for today in ("2024-04-23", "2024-05-01", "2024-05-02"):
        assert rebalancer.reviews(day(today), day(today), {"C"}) == [(*expected, True)]
    assert rebalancer.reviews(day("2024-05-03"), day("2024-05-03"), {"A", "E"}) == []
    for when in ("2024-04-30", "2024-05-02"):
        proposal = rebalancer.propose(day(when), {"C"})
        assert (proposal.selection_day, proposal.rebalance_day) == expected


def test_the_start_stands_for_a_review_scheduled_on_it():
    rules = rulebook(WAITING, start="2024-04-30")
    assert sorted(rebalancer_of(rules, two_exchanges(9)).first().members) == ["A", "E"]
    assert changes(rules, two_exchanges(9), "2024-05-01", "2024-05-31", "AE", True) == {}


def test_a_day_that_is_no_rebalance_day_names_the_next():
    with pytest.raises(InputError, match=r"no rebalance day\. The next is 2024-04-30"):
        rebalancer_of(rulebook(WAITING), two_exchanges(0)).propose(day("2024-04-12"), ())


def test_a_proposal_needs_prices_up_to_the_selection_day_and_no_further():
    def until(last):
        return rebalancer_of(rulebook(WAITING), market({"A": {"score": 1}}, quotes("A", last, [10] * 5)))

    assert until("2024-04-23").propose(day("2024-04-30"), ()).adds == ("A",)
    with pytest.raises(InputError, match="prices end on 2024-04-22, before the selection day 2024-04-23"):
        until("2024-04-22").propose(day("2024-04-30"), ())


def test_a_schedule_without_selection_warns_of_a_missing_composition(caplog):
    rules = rulebook('[schedule]\nday = "last friday"')
    assert rebalancer_of(rules, market({}, [])).after(day("2024-01-26"), ()) is None
    assert "no composition is supplied for its rebalance day, 2024-01-26" in caplog.text
