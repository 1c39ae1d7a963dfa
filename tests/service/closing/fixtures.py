"""FOUR holds 2.5 each of A, B, C and D, which closed at 100 on Monday 3 June 2024: 1000.00.

So on any later day its level is 2.5 × (A + B + C + D). OTHER holds only E, and is 10 × E.
"""

from datetime import date

from tests.support.common import write
from tests.support.example import HOURS, alerts, berlin, recorded, trade
from tests.support.service import until
from tickdex.service.closing.requests import Approval

TUESDAY = date(2024, 6, 4)
FOUR = f"""\
id = "FOUR"
currency = "EUR"
formula = "divisor"
start_date = 2024-06-03
start_level = 1000
calendar = "weekdays"
[rounding]
level = 2
divisor = 6
{HOURS}"""
OTHER = FOUR.replace("FOUR", "OTHER")
# D is quoted in dollars instead, at 125.
IN_DOLLARS = {
    "data/instruments.csv": "id,currency\nA,EUR\nB,EUR\nC,EUR\nD,USD\nE,EUR\nZ,EUR\n",
    "data/prices/2024-06-03.csv": "date,id,close\n"
    + "".join(f"2024-06-03,{name},{125 if name == 'D' else 100}\n" for name in "ABCDE"),
    "data/fx/2024-06-03.csv": "date,pair,rate\n2024-06-03,EURUSD,1.25\n",
}


def desk(tmp_path, files=None):
    usual = {
        "indices/four.toml": FOUR,
        "indices/other.toml": OTHER,
        "data/instruments.csv": "id,currency\n" + "".join(f"{name},EUR\n" for name in "ABCDEZ"),
        "data/compositions.csv": "date,index,id,weight\n2024-06-03,OTHER,E,1\n"
        + "".join(f"2024-06-03,FOUR,{name},0.25\n" for name in "ABCD"),
    }
    path = write(tmp_path / "ws", usual)
    deliver(path, 3, **everyone(100))
    return write(path, files or {})


def everyone(price, **others):
    return dict.fromkeys("ABCDE", price) | others


def deliver(path, day, **closes):
    """The vendor's file of a day in June. A is on line 2, B on line 3, and so on."""
    rows = "".join(f"2024-06-{day:02},{name},{close}\n" for name, close in closes.items())
    write(path, {f"data/prices/2024-06-{day:02}.csv": f"date,id,close\n{rows}"})


def fix(path, day, rate):
    write(path, {f"data/fx/2024-06-{day:02}.csv": f"date,pair,rate\n2024-06-{day:02},EURUSD,{rate}\n"})


def trading_day(service, day, **prices):
    """Each trades twice at noon, which confirms any jump. Then the hours end."""
    service.clock.set(berlin(day, "12:00"))
    for _ in range(2):
        trade(service, **prices)
    service.clock.set(berlin(day, "18:01"))


async def alert(service, kind, containing=""):
    return await until(lambda: next((each for each in alerts(service, kind) if containing in each), None))


async def closes_at(service, *levels, index="FOUR"):
    """Waits until the record has these levels after Monday's, and the live state has caught up."""
    await until(lambda: recorded(service, index)[1:] == list(levels) and not service.scheduler.busy)


def approval(day=TUESDAY, index="FOUR", reason="the exchange confirms it"):
    return Approval(day, index, operator="desk", reason=reason)
