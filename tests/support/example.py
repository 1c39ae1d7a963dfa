"""A small workspace whose levels can be worked out by eye.

PAIR holds one share's worth each of A at 60 and B at 40, so its level is A + B, less 0.1% a day.
LESS follows it from 1000, less a point a day. Both closed on Monday 3 June 2024.
"""

from tests.support.common import write
from tickdex.engine.ticks import Ticks

HOURS = """
[hours]
timezone = "Europe/Berlin"
open = "09:00"
close = "18:00"
"""
PAIR = f"""\
id = "PAIR"
name = "Two shares"
currency = "EUR"
formula = "divisor"
start_date = 2024-06-03
start_level = 100
calendar = "weekdays"
[identifiers]
isin = "XS0000000009"
ric = ".PAIR"
ticker = "PAIR"
[rounding]
level = 2
divisor = 6
[fee]
rate = 0.365
{HOURS}"""
LESS = f"""\
id = "LESS"
currency = "EUR"
formula = "decrement"
start_date = 2024-06-03
start_level = 1000
[decrement]
underlying = "PAIR"
points = 360
{HOURS}"""


def example(tmp_path, files=None):
    usual = {
        "indices/pair.toml": PAIR,
        "indices/less.toml": LESS,
        "data/instruments.csv": "id,currency,aliases\nA,EUR,ALPHA\nB,EUR,\nC,EUR,\n",
        "data/compositions.csv": "date,index,id,weight\n2024-06-03,PAIR,A,0.6\n2024-06-03,PAIR,B,0.4\n",
        "data/prices.csv": "date,id,close\n2024-06-03,A,60\n2024-06-03,B,40\n",
    }
    return write(
        tmp_path / "ws", {name: text for name, text in (usual | (files or {})).items() if text is not None}
    )


def add_closes(path, day, **closes):
    with (path / "data/prices.csv").open("a") as file:
        file.writelines(f"{day},{name},{close}\n" for name, close in closes.items())


def berlin(day, time):
    """A time in June 2024."""
    return f"2024-06-{day:02}T{time}+02:00"


def trade(service, **prices):
    """Ticks stamped now, straight to the desk."""
    processor, now = service.processor, service.clock.now()
    processor.ingest(
        Ticks.of([processor.symbols.slots[name] for name in prices], [now] * len(prices), [*prices.values()]),
        now,
    )


def shown(service, index="PAIR", **fields):
    """The board's message for an index, if it has these values."""
    messages = {
        message["index"]: message for message in service.level_cache.messages(service.level_cache.newest())
    }
    message = messages.get(index, {})
    return message if message and fields.items() <= message.items() else None


def recorded(service, index="PAIR"):
    return [str(official.level) for official in service.index_store.record.closes(index)]


def alerts(service, kind):
    return [alert.message for alert in service.health.alerts() if alert.kind == kind]


def opening_day(service, index="PAIR"):
    """The day of the month on which the live session is."""
    state = service.processor.calculator.state
    return state.sessions[state.numbers[index]].opening.day.day if index in state.numbers else None
