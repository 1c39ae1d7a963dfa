"""What `check` says of FX rates, interest rates, forwards, closed days and the terms of actions."""

from datetime import date, timedelta

import pytest

from tests.support.common import write
from tickdex.service.workspace.validation import check

pytestmark = pytest.mark.slow

DAYS = [day for count in range(56) if (day := date(2024, 1, 8) + timedelta(count)).weekday() < 5]
START = 'currency = "EUR"\nstart_date = 2024-01-08\nstart_level = 100\n'
ACTIONS = "date,id,type,new,old,other,amount\n"


def table(headings, name, *values, days=None):
    """The last value goes on to the last of the days."""
    days = days or DAYS
    filled = [*values, *values[-1:] * len(days)]
    return f"{headings}\n" + "".join(f"{day},{name},{v}\n" for day, v in zip(days, filled, strict=False))


def prices(*values, **more):
    return {"data/prices/a.csv": table("date,id,close", "A", *values, **more)}


def fx(*values, **more):
    return {"data/fx.csv": table("date,pair,rate", "EURUSD", *values, **more)}


def rates(*values, **more):
    return {"data/rates.csv": table("date,id,rate", "ON", *values, **more)}


def forwards(*values, pair="EURUSD", **more):
    return {"data/forwards.csv": table("date,pair,rate", pair, *values, **more)}


def spin_off(new, old, *others):
    return {"data/actions.csv": ACTIONS + "\n".join([f"2024-01-09,A,spin_off,{new},{old},KID,", *others])}


SOUND = {
    "indices/i.toml": f'id = "I"\nformula = "divisor"\nreturn_type = "price"\n{START}'
    'members = [{ id = "A", weight = 1 }]',
    "indices/l.toml": f'id = "L"\nformula = "exposure"\n{START}'
    '[exposure]\nunderlying = "I"\nfactor = 2\nrate = "ON"',
    "indices/h.toml": f'id = "H"\nformula = "hedged"\n{START}[hedge]\nunderlying = "I"',
    "data/instruments.csv": "id,currency\nA,USD\nKID,USD",
    "data/prices/kid.csv": table("date,id,close", "KID", 30),
    **prices(30),
    **fx(1.25),
    **rates(4),
    **forwards(1.26),
}
REVERSE_SPLIT = "2024-01-09,A,split,1,3,,"
SATURDAY = {"data/prices/more.csv": "date,id,close\n2024-01-13,A,31"}


def warnings(tmp_path, files):
    result = check(write(tmp_path, SOUND | files), lambda *_: None)
    assert result.problems == []
    return result.warnings


@pytest.mark.parametrize(
    ("files", "words"),
    [
        (fx(1.25, days=DAYS[:-5]), "the rates of EURUSD stop after 2024-02-23, and 5 days"),
        (fx(1.25, days=DAYS[:2] + DAYS[7:]), "pause after 2024-01-09"),
        (fx(1.25, 1.4, 1.25), "jumps from 1.25 to 1.4 on 2024-01-09 and back on 2024-01-10"),
        (fx(1.25, 0.8) | forwards(1.26, 0.81), "It looks inverted"),
        (rates(4, days=DAYS[:5]), "the rate ON stops on 2024-01-12, and is carried until 2024-03-01"),
        (rates(4, days=DAYS[::12]), "(earlier gaps: 2)"),
        (rates(0.04), "rates.csv:2: the rate ON is never beyond 0.04%"),
        (rates(4, 4, 0.04), "rates.csv:4: the rate ON goes from 4 to 0.04 on 2024-01-10"),
        ({"data/rates/more.csv": "date,id,rate\n2024-03-04,on,4"}, "the rows of 'on' do not count as ON"),
        (forwards(1.26, days=DAYS[:2]), "the forward EURUSD stops on 2024-01-09"),
        (forwards(1.26, 0.01, 1.26), "forwards.csv:3: the forward EURUSD is 0.01 on 2024-01-09"),
        (forwards(1.26, pair="USDEUR"), "far from the fixing of 0.8"),
        (SATURDAY, "every member of I has a close on 2024-01-13"),
        # 72 / 3 + 30 / 5 = 30, so the terms are for the shares before the split.
        (prices(30, 72) | spin_off(1, 5, REVERSE_SPLIT), "after the split: 3 for 5"),
        (spin_off(1, 5), "The closes may be adjusted for the spin-off"),
        ({"data/actions.csv": ACTIONS + "2024-01-09,A,dividend,2,1,,0.1"}, "which a dividend ignores"),
    ],
)
def test_faults(tmp_path, files, words):
    found = warnings(tmp_path, files)
    assert found
    assert all(words in each for each in found), found


@pytest.mark.parametrize(
    "files",
    [
        {},
        fx(1.25, 1.35, days=DAYS[:-4]),
        rates(0.5, 0.005, 0, -0.5),
        forwards(0.79, pair="USDEUR", days=DAYS[::20]),
        {"data/prices/more.csv": "date,id,close\n2024-01-13,A,30"},  # Friday's close again
        SATURDAY | {"data/calendars.csv": "calendar,date,status\nweekdays,2024-01-13,open"},
        prices(30, 72) | spin_off(3, 5, REVERSE_SPLIT),
        prices(30, 24) | spin_off(1, 5),
    ],
)
def test_sound_data(tmp_path, files):
    assert warnings(tmp_path, files) == []


def test_a_column_of_the_actions_that_is_not_read(tmp_path, caplog):
    warnings(tmp_path, {"data/actions.csv": "date,id,type,amount,tax,note\n2024-01-09,A,dividend,0.1,0.3,x"})
    assert "tax" in caplog.text
    assert "note" not in caplog.text.replace(str(tmp_path), "")


@pytest.mark.parametrize(("more", "is_carried"), [("", False), ('calendar = "weekdays"\n', True)])
def test_a_cash_index_on_its_rate_s_days_ends_with_the_rate(tmp_path, more, is_carried):
    cash = f'id = "L"\nformula = "exposure"\n{more}{START}[exposure]\nrate = "ON"'
    found = warnings(tmp_path, {"indices/l.toml": cash} | rates(4, days=DAYS[:5]))
    assert ["is carried until 2024-03-01" in each for each in found] == [True] * is_carried


@pytest.mark.parametrize(("unit", "count"), [("EUR", 2), ("USD", 0), ("EOD", 0)])
def test_a_currency_in_a_heading_that_is_not_the_instrument_s(tmp_path, caplog, unit, count):
    actions = f"date,id,type,Amount ({unit})\n2024-01-09,A,dividend,0.1"
    closes = table(f"date,id,Close ({unit})", "A", 30)
    found = warnings(tmp_path, {"data/actions.csv": actions, "data/prices/a.csv": closes})
    said = {*found, *caplog.messages}
    assert sum("is marked EUR, but counts as USD" in each for each in said) == len(said) == count
