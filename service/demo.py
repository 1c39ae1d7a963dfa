"""The demo: the shipped indices on a made-up market, with a clock that skips the nights."""

import asyncio
from collections.abc import Iterator
from datetime import date, time, timedelta
from importlib.resources import files
from pathlib import Path

import msgspec

from tickdex.common.atomic_write import replace_file
from tickdex.engine.calendars import Calendars
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import MINUTE, SECOND, local_date, local_instant
from tickdex.feeds.exchange_cache import CACHED_EXCHANGES
from tickdex.feeds.simulation.demo_universe import SHARES, month_after
from tickdex.feeds.simulation.demo_vendor import Vendor, write_history
from tickdex.service.app import Service
from tickdex.service.clock import Clock
from tickdex.service.closing.price_coverage import end_of_hours
from tickdex.store.journal import Journal
from tickdex.store.paths import StatePaths

_ZONE = "Europe/Berlin"
_AFTERNOON, _MORNING = time(16), time(8, 58)
# Enough for a quarterly review; and before that, the 260 closes that DAEDI's indicators need.
_MONTHS_OF_CLOSES, _MONTHS_OF_PRICES = 4, 17
_POLL = 0.05  # seconds

_SETTINGS = """\
# Written by `tickdex demo`. Every price, company and bond here is made up.
[[feeds]]
type = "simulated"
seed = {seed}
rate = 400

# These go by the demo's clock, on which the usual periods would pass in a moment.
[closing]
wait = "12h"

[guards]
stale_after = "1d"

[journal]
retention_days = 7

[eod]
retention_days = 14
"""


class DemoPlan(msgspec.Struct, frozen=True):
    """Kept in demo.json, which also marks a folder as the demo's own to write in."""

    seed: int
    first_day: date


def prepare(path: Path, today: date, seed: int | None) -> DemoPlan:
    """Write the workspace into a new or empty folder, or take up the one that is there."""
    marker = path / "demo.json"
    if marker.exists():
        plan = _read_plan(marker, seed)
    elif path.exists() and (path.is_file() or any(_contents(path))):
        raise InputError("is not empty, and is no demo's", "Give --keep a new folder.", Origin(str(path)))
    else:
        plan = DemoPlan(1 if seed is None else seed, _open_everywhere(today))
        replace_file(marker, msgspec.json.encode(plan))
    if not (path / "tickdex.toml").exists():  # written last
        month = month_after(plan.first_day, -_MONTHS_OF_PRICES)
        write_history(path / "data", month, local_instant(plan.first_day, _ZONE, _AFTERNOON), plan.seed)
        start = _open_everywhere(month_after(plan.first_day, -_MONTHS_OF_CLOSES))
        for rulebook in files("tickdex.config").joinpath("indices").iterdir():
            name = rulebook.name.removesuffix(".toml")
            text = f'id = "{name}"\nextends = "{name}"\nstart_date = {start}\n'
            replace_file(path / "indices" / rulebook.name, text)
        for rulebook in files("tickdex.config").joinpath("demo").iterdir():
            replace_file(
                path / "indices" / rulebook.name,
                rulebook.read_text("utf-8").replace("START_DATE", str(start)),
            )
        replace_file(path / "tickdex.toml", _SETTINGS.format(seed=plan.seed))
    return plan


def _contents(path: Path) -> Iterator[Path]:
    return (entry for entry in path.iterdir() if entry.name != "lost+found")


def _read_plan(marker: Path, seed: int | None) -> DemoPlan:
    try:
        plan = msgspec.json.decode(marker.read_bytes(), type=DemoPlan)
    except msgspec.DecodeError as error:
        raise InputError(f"is damaged ({error})", "Give --keep a new folder.", Origin(str(marker))) from None
    if seed not in (None, plan.seed):
        remedy = "Leave --seed out to resume it, or give --keep a new folder."
        raise InputError(f"this demo has the seed {plan.seed}", remedy, Origin(str(marker)))
    return plan


def _open_everywhere(day: date) -> date:
    """The last day up to `day` with a full session on every exchange."""
    calendars = Calendars(exchanges=CACHED_EXCHANGES)
    while not all(calendars[exchange].is_full(day) for exchange in {share.exchange for share in SHARES}):
        day -= timedelta(days=1)
    return day


class DemoClock(Clock):
    """Stands still at `limit`, so that no speed can outrun the day's closes."""

    def __init__(self, path: Path, plan: DemoPlan, speed: float) -> None:
        _, last_tick = Journal(StatePaths(path).journal, Symbols()).repair()
        super().__init__(max(local_instant(plan.first_day, _ZONE, _AFTERNOON), last_tick or 0), speed)
        self.limit = super().now()

    def now(self) -> int:
        return min(super().now(), self.limit)

    def run_between(self, start: int, limit: int) -> None:
        self._start, self.limit = max(start, self.now()), max(limit, self.now())
        self.begin()

    async def sleep_until(self, instant: int) -> None:
        """In short sleeps, since the clock may jump."""
        while (left := instant - self.now()) > 0:
            running = self.now() < self.limit
            await asyncio.sleep(min(max(left / self.speed / SECOND, 0.001), _POLL) if running else _POLL)


async def run_demo(service: Service, clock: DemoClock, plan: DemoPlan) -> None:
    """Play the data vendor, and when every index has closed, go on to the next morning."""
    index_store = service.index_store
    vendor = Vendor(index_store.workspace.path / "data", plan.seed)

    async def deliver() -> None:
        # While the scheduler is not reading the tables, which it would otherwise have to read again.
        await service.scheduler.read(lambda: vendor.deliver(index_store.workspace.market, clock.now()))

    day = local_date(clock.now(), _ZONE)
    while True:
        rulebooks, closing = index_store.workspace.rulebooks.values(), index_store.workspace.settings.closing
        evening = (
            max(
                end_of_hours(rulebook, day, closing, service.index_store.workspace.market.calendars)
                for rulebook in rulebooks
            )
            + MINUTE
        )
        await deliver()
        morning = local_instant(day, _ZONE, _MORNING) if vendor.has_trading(day) else evening
        clock.run_between(morning, evening)
        while vendor.next_due <= clock.limit:
            await clock.sleep_until(vendor.next_due)
            await deliver()
        await clock.sleep_until(evening)
        while _is_closing(service, day):
            await asyncio.sleep(_POLL)
        day = index_store.workspace.market.calendars["weekdays"].shift(day, 1)


def _is_closing(service: Service, day: date) -> bool:
    """An index that an edit has broken raises its alert, and is not waited for."""
    stuck = service.scheduler.stuck.keys()
    return any(
        state.opening and state.opening.day <= day and not state.problem and name not in stuck
        for name, state in service.index_store.states.items()
    )
