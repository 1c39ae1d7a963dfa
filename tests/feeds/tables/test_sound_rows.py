"""What a lenient read keeps, and what its faults say of the rest."""

import errno
import os
import random
from datetime import date, timedelta

import pytest

from tests.feeds.tables.fixtures import closes
from tests.support.common import write
from tickdex.engine.errors import InputError
from tickdex.feeds.tables import Formats, fingerprint, read_market, read_sound_rows
from tickdex.feeds.tables.folder import TABLES

pytestmark = pytest.mark.slow

CLEAN = {
    "instruments": "id,currency,aliases,score\nA,EUR,A1,1\nB,USD,B1,2\nC,EUR,,3\n",
    "bonds": "id,currency,coupon,frequency,day_count,issue_date,maturity\n"
    "X,EUR,5,1,ACT/ACT,2020-01-01,2030-01-01\nY,EUR,4,2,ACT/ACT,2020-01-01,2031-01-01\n",
    "prices": "date,id,close,volume\n"
    "2024-01-02,A1,10,1\n2024-01-02,B,20,1\n2024-01-03,A,11,1\n2024-01-03,B1,21,1\n",
    "fx": "date,pair,rate\n2024-01-02,EUR/USD,1.1\n2024-01-03,EURUSD,1.2\n2024-01-03,EURGBP,0.8\n",
    "compositions": "date,index,id,weight,shares\n2024-01-02,I,A1,0.5,\n2024-01-02,I,B,0.5,\n"
    "2024-01-03,I,A,1,\n2024-01-02,J,C,,5\n2024-01-02,J,X,,6\n",
    "actions": "date,id,type,amount,new,old,other\n"
    "2024-01-02,A1,dividend,1,,,\n2024-01-03,B,merger,,1,2,A1\n2024-01-03,C,split,,2,1,\n",
    "fundamentals": "date,id,adv,esg\n2024-01-02,A1,5,7\n2024-01-03,A,6,8\n2024-01-02,B,7,9\n",
    "calendars": "calendar,date,status\nMINE,2024-01-02,closed\nMINE,2024-01-03,half\n"
    "xnys,2024-01-02,closed\n",
}


def sound(folder, earlier=None, **tables):
    write(folder, {f"{name}.csv": text for name, text in (CLEAN | tables).items()})
    return read_sound_rows(folder, Formats(), earlier)


def rows(market):
    """{(table, id, day of January): content}"""
    found = {("instruments", name, None): one for name, one in market.instruments.items()}
    found |= {("bonds", name, None): bond for name, bond in market.bonds.items()}
    for table, series in (("prices", market.prices), ("fx", market.fx.series)):
        found |= {(table, name, int(day[-2:])): close for (name, day), close in closes(series).items()}
    for table, by_id in (("compositions", market.compositions), ("calendars", market.calendars.overrides)):
        found |= {(table, name, day.day): one for name in by_id for day, one in by_id[name].items()}
    found |= {("actions", action.id, action.date.day): action for action in market.actions.all}
    for attribute, by_id in market.fundamentals.values.items():
        for name, dated in by_id.items():
            for day, value in zip(*dated, strict=True):
                found.setdefault(("fundamentals", name, day.day), {})[attribute] = value
    return found


def scopes(market):
    """(table, ids, first day, last day) of each fault."""
    return [
        (
            fault.table,
            fault.ids and " ".join(sorted(fault.ids)),
            fault.first and fault.first.day,
            fault.last and fault.last.day,
        )
        for fault in market.faults
    ]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    sound(folder)
    return rows(read_market(folder))


def test_without_faults_it_is_the_strict_read(tmp_path, clean):
    market = sound(tmp_path)
    assert (rows(market), market.faults) == (clean, ())


@pytest.mark.parametrize(
    ("table", "row", "cause", "ids", "day", "lost"),
    [
        ("prices", "2024-01-04,A1,x,1", "the close 'x' is not a number", "A", 4, []),
        ("prices", "2024-01-04,A,0,1", "is not positive", "A", 4, []),
        ("prices", "2024-01-04,A,5,-1", "is negative", "A", 4, []),
        ("prices", "2024-13-04,A,5,1", "is not a date", "A", None, []),
        ("prices", "03/04/2024,A,5,1", "is ambiguous", "A", None, []),
        ("prices", "2024-01-04,,5,1", "the id is empty", None, 4, []),
        ("prices", "2024-01-04,#REF!,5,1", "a spreadsheet's error", None, 4, []),
        ("prices", "A,5,1", "the date 'A' is not a date", None, None, []),
        ("prices", "2024-01-04,A1,5,25,1", "more cells", "A", 4, []),
        ("prices", "2024-01-04,A,5,12024-01-05,B,6,1", "more cells", None, None, []),
        ("prices", "2024-01-02,A,10.5,1", "10.5 here and 10.0", "A", 2, [("A", 2)]),
        ("prices", "2024-01-02,A,10,2", "the volume of A", "A", 2, [("A", 2)]),
        ("prices", "2024-01-02,A,10.5,-1", "is negative", "A", 2, [("A", 2)]),
        ("fx", "2024-01-04,eur/usd,-1", "is not positive", "EURUSD", 4, []),
        ("fx", "2024-01-04,EUREUR,1", "not a currency pair", None, 4, []),
        ("fx", "2024-01-03,EURGBP,0.9", "0.9 here and 0.8", "EURGBP", 3, [("EURGBP", 3)]),
        ("compositions", "2024-01-02,J,Z,,1", "unknown instrument 'Z'", "J", 2, [("J", 2)]),
        ("compositions", "2024-01-02,K,Z,,1", "unknown instrument 'Z'", "K", 2, []),
        ("compositions", "2024-01-02,J,A,,x", "is not a number", "J", 2, [("J", 2)]),
        ("compositions", "2024-01-02,J,C,,7", "7 here and 5", "J", 2, [("J", 2)]),
        ("compositions", "2024-01-02,J,A,,1,5", "more cells", "J", 2, [("J", 2)]),
        ("compositions", "2024-01-04,I,A,0.9,", "sum to 0.9", "I", 4, []),
        ("compositions", "2024-13-02,I,C,0.1,", "is not a date", "I", None, [("I", 2), ("I", 3)]),
        ("compositions", "2024-01-02,,A,,1", "the index is empty", None, 2, [("I", 2), ("J", 2)]),
        ("compositions", "2024-01-02,JA,1", "unknown instrument '1'", None, 2, [("I", 2), ("J", 2)]),
        ("actions", "2024-01-04,A1,divdend,1,,,", "unknown action type", "A", 4, []),
        ("actions", "2024-01-04,Adividend,1,,,", "unknown action type", None, 4, []),
        ("actions", "2024-01-04,C,spin_off,,x,1,B1", "is not a number", "B C", 4, []),
        ("actions", "2024-01-04,C,spin_off,,,1,B1", "has no new", "B C", 4, []),
        ("actions", "2024-01-04,C,spin_off,,1,1,#REF!", "a spreadsheet's error", None, 4, []),
        ("actions", "2024-01-04,C,spin_off,,1,5,1,B", "more cells", None, 4, []),
        ("actions", "2024-01-03,B,merger,,1,3,A", "has other terms", "A B", 3, [("B", 3)]),
        ("actions", "2024-01-02,A,dividend,x,,,", "is not a number", "A", 2, [("A", 2)]),
        ("fundamentals", "2024-01-04,A1,x,1", "is not a number", "A", 4, []),
        ("fundamentals", "2024-01-04,A,1,#DIV/0!", "a spreadsheet's error", "A", 4, []),
        ("fundamentals", "2024-01-02,B,8,9", "8.0 here and 7.0", "B", 2, [("B", 2)]),
        ("calendars", "xlon,2024-01-04,shut", "is not known", "XLON", 4, []),
        ("calendars", "XLON,2024-13-04,closed", "is not a date", "XLON", None, []),
        ("calendars", "MINE,2024-01-02,open", "open here and closed", "MINE", 2, [("MINE", 2)]),
        ("instruments", "A,USD,,", "USD here and EUR", "A", None, [("A", None)]),
        ("instruments", "A,EURO,,", "not a currency code", "A", None, [("A", None)]),
        ("instruments", "D,EUR,,#REF!", "a spreadsheet's error", "D", None, []),
        ("instruments", "D,EUR,,1,5", "more cells", "D", None, []),
        ("instruments", ",EUR,,4", "the id is empty", None, None, []),
        ("bonds", "Z,EUR,,1,ACT/ACT,2020-01-01,", "the coupon is empty", "Z", None, []),
        ("bonds", "Z,EUR,-1,1,ACT/ACT,2020-01-01,", "is negative", "Z", None, []),
    ],
)
def test_one_bad_row(tmp_path, clean, table, row, cause, ids, day, lost):
    market = sound(tmp_path, **{table: f"{CLEAN[table]}{row}\n"})
    assert scopes(market) == [(table, ids, day, day)]
    error = market.faults[0].error
    assert cause in error.cause
    assert error.origin == (str(tmp_path / f"{table}.csv"), CLEAN[table].count("\n") + 1)
    assert rows(market) == {key: row for key, row in clean.items() if key[0] != table or key[1:] not in lost}
    with pytest.raises(InputError):
        read_market(tmp_path)


def test_other_tables_keep_the_rows_of_a_dropped_instrument_under_its_id(tmp_path, clean):
    market = sound(
        tmp_path,
        instruments=CLEAN["instruments"].replace("A,EUR", "A,EURO"),
        bonds=CLEAN["bonds"] + "X,EUR,6,1,ACT/ACT,2020-01-01,2030-01-01\n",
    )
    assert scopes(market) == [("instruments", "A", None, None), ("bonds", "X", None, None)]
    lost = {("instruments", "A", None), ("instruments", "X", None), ("bonds", "X", None)}
    assert rows(market) == {key: row for key, row in clean.items() if key not in lost}


def test_a_dropped_instrument_does_not_leave_a_shared_isin_to_the_other(tmp_path):
    market = sound(tmp_path, instruments="id,currency,isin\nA,EURO,X1\nB,EUR,X1\n")
    assert market.instruments["B"].aliases == ()


def test_a_contested_alias_drops_both_instruments_and_the_rows_that_use_it(tmp_path, clean):
    market = sound(tmp_path, instruments=CLEAN["instruments"] + "D,EUR,B1,4\n")
    assert scopes(market) == [("instruments", "B D", None, None), ("prices", "B D", 3, 3)]
    assert clean.keys() ^ rows(market).keys() == {("instruments", "B", None), ("prices", "B", 3)}


def test_wide_tables(tmp_path):
    market = sound(tmp_path, prices="date,A1,B\n2024-01-02,1,x\n2024-01-03,1,5,2\n2024-01-04,3,4\n")
    assert scopes(market) == [("prices", "B", 2, 2), ("prices", None, 3, 3)]
    assert closes(market.prices) == {("A", "2024-01-02"): 1, ("A", "2024-01-04"): 3, ("B", "2024-01-04"): 4}


@pytest.mark.parametrize("bad", ["{},{},x", "{},{},1,5", "{0},{1},1\n{0},{1},2"])
def test_many_bad_rows_give_few_faults_that_cover_them_all(tmp_path, bad):
    days = [date(2020, 1, 1) + timedelta(day) for day in range(1000)]
    lines = [bad.format(day, name) for day in days for name in ("A1", "C")]
    prices = "\n".join(["date,id,close", "2024-01-02,B,5", "2024-01-03,,5", *lines])
    market = sound(tmp_path, prices=prices)
    assert [(fault.ids, fault.first, fault.last) for fault in market.faults] == [
        (None, date(2024, 1, 3), date(2024, 1, 3)),
        ({"A", "C"}, days[0], days[-1]),
    ]
    assert (market.prices.ids, closes(market.prices)) == (("B",), {("B", "2024-01-02"): 5})


def test_faults_found_one_by_one_are_merged_too(tmp_path):
    actions = "date,id,type\n" + "".join(f"2024-01-{day:02},A1,dividend\n" for day in range(1, 31))
    files = {f"fx/{number}": f"date,pair,rate\n2024-01-04,EURCHF,-{number}\n" for number in range(201)}
    assert scopes(sound(tmp_path, actions=actions, **files)) == [
        ("fx", "EURCHF", 4, 4),
        ("actions", "A", 1, 30),
    ]


@pytest.mark.parametrize("table", ["prices", "fx", "compositions", "actions", "fundamentals", "calendars"])
def test_an_unreadable_file_may_concern_anything_in_its_table(tmp_path, clean, table):
    market = sound(tmp_path, **{table: "PAR1x"})
    assert scopes(market) == [(table, None, None, None)]
    assert rows(market) == {key: row for key, row in clean.items() if key[0] != table}


@pytest.mark.parametrize("table", ["instruments", "bonds", "calendars"])
def test_an_unreadable_listing_is_kept_from_the_earlier_read(tmp_path, clean, table):
    market = sound(tmp_path)
    for text in ("", "PAR1x"):
        market = sound(tmp_path, (market, fingerprint(tmp_path)), **{table: text})
        assert (scopes(market), rows(market)) == ([(table, None, None, None)], clean)


def test_listings_are_reused_only_while_they_are_unchanged_and_sound(tmp_path, clean):
    def again(market, **tables):
        earlier = market, fingerprint(tmp_path)
        write(tmp_path, {f"{name}.csv": text for name, text in tables.items()})
        return read_sound_rows(tmp_path, Formats(), earlier)

    first = sound(tmp_path)
    second = again(first, prices=CLEAN["prices"] + "\n")
    assert second.instruments is first.instruments and rows(second) == clean
    third = again(second, instruments=CLEAN["instruments"] + "NEW,EUR\nBAD,euros\n")
    fourth = again(third, prices=CLEAN["prices"])
    for market in (third, fourth):
        assert market.instruments["NEW"].currency == "EUR"
        assert scopes(market) == [("instruments", "BAD", None, None)]


def test_reused_tables_keep_their_faults(tmp_path):
    bad = {
        "compositions": "2024-01-04,I,Z,1,\n",
        "fundamentals": "2024-01-04,B,x,1\n",
        "fx": "2024-01-04,,1\n",
    }
    first = sound(tmp_path, **{table: CLEAN[table] + row for table, row in bad.items()})
    earlier = first, fingerprint(tmp_path)
    write(tmp_path, {"fx.csv": CLEAN["fx"]})
    second = read_sound_rows(tmp_path, Formats(), earlier)
    assert second.fundamentals is first.fundamentals
    assert second.compositions == first.compositions  # read again, since Z may have become an index
    assert scopes(second) == [("compositions", "I", 4, 4), ("fundamentals", "B", 4, 4)]
    with pytest.raises(InputError, match="unknown instrument 'Z'"):
        read_market(tmp_path, Formats(), earlier)


@pytest.mark.parametrize(("place", "count"), [("compositions", 1), ("", len(TABLES))])
def test_a_folder_that_cannot_be_listed_is_tried_again(tmp_path, monkeypatch, clean, place, count):
    earlier = sound(tmp_path, **{"compositions/more": "date,index,id,weight\n"}), fingerprint(tmp_path)

    def scandir(path, real=os.scandir):
        if str(path) == str(tmp_path / place):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        market = read_sound_rows(tmp_path, Formats(), earlier)
    assert len(market.faults) == count and ("compositions", None, None, None) in scopes(market)
    assert market.faults[0].error.cause == "cannot be read (Permission denied)"
    market = read_sound_rows(tmp_path, Formats(), (market, earlier[1]))
    assert (rows(market), market.faults) == (clean, ())


def test_a_parser_that_breaks_loses_only_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tickdex.feeds.tables.files._parquet", lambda file, data: 1 / 0)
    assert scopes(sound(tmp_path, fx="PAR1x")) == [("fx", None, None, None)]


def spoilt(heading):
    """Cells that are wrong in this column, and not merely other data."""
    if heading in ("date", "issue_date"):
        return ["#REF!", "2024-13-45", "03/04/2024"]
    if heading in ("close", "rate", "weight", "shares", "coupon", "new", "old", "frequency", "volume"):
        return ["#REF!", "1x", "-1"]
    return ["#REF!", ""] if heading in ("id", "index", "pair", "calendar", "type", "currency") else ["#REF!"]


@pytest.mark.parametrize("seed", range(20))
def test_what_is_left_is_sound_and_what_is_missing_is_covered(tmp_path, clean, seed):
    chance = random.Random(seed)
    grids = {table: [line.split(",") for line in text.splitlines()] for table, text in CLEAN.items()}
    for _ in range(chance.randint(1, 6)):
        headings, *lines = grids[chance.choice(list(grids))]
        line = chance.choice(lines)
        at = chance.choice([at for at, cell in enumerate(line[: len(headings)]) if cell])
        if chance.random() < 0.15:
            line.append("9")
        else:
            line[at] = chance.choice(spoilt(headings[at]))
    market = sound(tmp_path, **{name: "\n".join(map(",".join, grid)) for name, grid in grids.items()})
    found = rows(market)

    def covered(table, name, day):
        tables = ("instruments", "bonds") if day is None else (table,)
        span = (date.min, date.max) if day is None else (date(2024, 1, day),) * 2
        return any(f.table in tables and f.concerns(name) and f.overlaps(*span) for f in market.faults)

    # If an instrument's own id or aliases are unreadable, the rows that use its alias keep that name.
    nameless = {"A1", "B1"} - {line[2] for line in grids["instruments"] if line[2] == f"{line[0]}1"}
    assert market.faults
    for key, row in found.items():
        if key[1] not in nameless and getattr(row, "other", None) not in nameless:
            assert row == clean[key]
    for key in clean.keys() - found.keys():
        assert covered(*key) or (f"{key[1]}1" in nameless and covered("instruments", key[1], None))
