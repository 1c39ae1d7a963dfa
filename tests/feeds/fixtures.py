"""A small market, and feeds running against it without the rest of the service."""

import asyncio
import subprocess
import tomllib
from contextlib import asynccontextmanager, suppress
from datetime import date
from textwrap import dedent

from tests.support.common import program
from tickdex.engine.fx import Fixings
from tickdex.engine.market import Instrument, Market
from tickdex.engine.series import Series
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.feeds.sources import Feeds
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.settings import parse_feeds

MS = 1_704_189_600_000  # 2024-01-02T10:00:00Z: 19,724 days and 10 hours
NS = MS * 10**6

LONG_ID = "An id of more than twenty-four letters"
MARKET = Market(
    instruments={
        "AAPL": Instrument("AAPL", "USD", aliases=("US0378331005",), attributes={"vendor": "NASDAQ:AAPL"}),
        "MBG": Instrument("MBG", "EUR", aliases=("DE0007100000", "MBGn.DE", "MBG GY Equity Xetra", LONG_ID)),
        "7203": Instrument("7203", "JPY", attributes={"vendor": "TSE:7203"}),
        "MÜV": Instrument("MÜV", "EUR"),
    },
    fx=Fixings(Series.of([(date(2024, 1, 1), "EURUSD", 1.1)])),
)
SYMBOLS = Symbols()
SYMBOLS.learn(MARKET)


def rows(*batches):
    """(id, milliseconds after MS, price) for each tick."""
    ticks = Ticks.join(batches)
    columns = zip(ticks.slots.tolist(), ticks.times.tolist(), ticks.prices.tolist(), strict=True)
    return [(SYMBOLS.names[slot], (time - NS) / 10**6, price) for slot, time, price in columns]


def reasons(*batches):
    return [tick.reason for batch in batches for tick in batch.unreadable]


def tick(name="AAPL", price=1.5, after=0):
    return f'{{"time":{MS + after},"id":"{name}","price":{price}}}'


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


class Rig:
    """The service's side of the feeds: a clock that is moved by hand, and a bus that can be blocked."""

    def __init__(self):
        self.batches = []
        self.time = NS
        self.wanted = frozenset({"AAPL"})
        self.bus_open = asyncio.Event()
        self.bus_open.set()
        self.feeds = None

    def now(self):
        return self.time

    async def sleep_until(self, instant):
        await until(lambda: self.time >= instant)

    async def emit(self, ticks):
        await self.bus_open.wait()
        self.batches.append(ticks)

    @property
    def health(self):
        return self.feeds.health[0]

    @property
    def rows(self):
        return rows(*self.batches)

    @property
    def prices(self):
        return Ticks.join(self.batches).prices.tolist()

    async def received(self, count):
        await until(lambda: sum(map(len, self.batches)) >= count)


@asynccontextmanager
async def running(toml, workspace=None, broker=None, wanted=("AAPL",)):
    rig = Rig()
    rig.wanted = frozenset(wanted)
    tables = tomllib.loads(dedent(toml)).get("feeds", [])
    settings = parse_feeds(tables if broker else [*tables, {"type": "mqtt", "enabled": False}])
    context = FeedContext(workspace, SYMBOLS, rig, lambda: MARKET, rig.emit, broker, lambda: rig.wanted)
    rig.feeds = Feeds(settings, context)
    task = asyncio.create_task(rig.feeds.run())
    try:
        yield rig
        assert not task.done()
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def certificate(folder):
    """A self-signed certificate for 127.0.0.1, and its key."""
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    files = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(
        [program("openssl"), *request.split(), *files.split()], cwd=folder, check=True, capture_output=True
    )
    return folder / "cert.pem", folder / "key.pem"
