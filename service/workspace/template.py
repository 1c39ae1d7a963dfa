"""Write a small starter workspace, with made-up closes up to the last trading day."""

from collections.abc import Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from tickdex.engine.actions import Action, Actions
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.fx import Fixings
from tickdex.engine.market import Instrument, Market
from tickdex.engine.series import Series
from tickdex.engine.ticks import Symbols
from tickdex.engine.times import HOUR, iso, local_date, local_instant
from tickdex.feeds.simulation.delivery import Row, rows_of
from tickdex.feeds.simulation.simulation import Simulation
from tickdex.feeds.simulation.venue_days import VenueDay
from tickdex.feeds.simulation.venues import FX
from tickdex.feeds.simulation.walk import Walk
from tickdex.service.workspace.recipes import csv, recipe_files


class _Company(NamedTuple):
    id: str
    name: str
    currency: str
    exchange: str
    country: str
    market_cap: int
    price: float


_COMPANIES = (
    _Company("ALFA", "Alfa Imaginary AG", "EUR", "XETR", "DE", 90_000_000_000, 120),
    _Company("BRAVO", "Bravo Fictive SE", "EUR", "XETR", "DE", 20_000_000_000, 45),
    _Company("CHARLIE", "Charlie Notional plc", "GBp", "XLON", "GB", 60_000_000_000, 2500),
    _Company("DELTA", "Delta Mythical Inc", "USD", "XNYS", "US", 150_000_000_000, 310),
    _Company("ECHO", "Echo Pretend Corp", "USD", "XNYS", "US", 30_000_000_000, 75),
)
_FIXINGS = {"EURUSD": 1.1, "GBPUSD": 1.3}
_TEMPLATES = ("tickdex.toml", "indices/MYIDX.toml", "indices/TOP3.toml")
_FEED = '# [[feeds]]\n# type = "simulated"\n# write_closes = true'
_RESERVED_NAMES = ("tickdex.toml", "indices", "data", "state", "ticks.csv")
_DAYS, _DAYS_BEFORE_THE_START = 25, 6  # TOP3 selects five days ahead
# These match the rulebooks' hours, and the seed with which the simulated feed continues the prices.
_ZONE, _OPEN, _CLOSE, _SEED = "Europe/Berlin", time(9), time(22), 1


def write_template(path: Path, now: int, simulated: bool = False, recipe: str | None = None) -> int:
    """Write the workspace. Returns when its indices next open, or when they opened if they are open now."""
    if path.is_file():
        raise InputError("is a file", "Give a new folder.", Origin(str(path)))
    if taken := [name for name in _RESERVED_NAMES if (path / name).exists() or (path / name).is_symlink()]:
        cause = f"already has {', '.join(taken)}, and nothing is overwritten"
        raise InputError(cause, "Give a new folder.", Origin(str(path)))
    weekdays, today = Market().calendars["weekdays"], local_date(now, _ZONE)
    closed = now > local_instant(today, _ZONE, _CLOSE)
    last = weekdays.on_or_before(today if closed else today - timedelta(days=1))
    texts = _files(last) if recipe is None else recipe_files(recipe, last)
    if simulated:
        texts["tickdex.toml"] = texts["tickdex.toml"].replace(_FEED, _FEED.replace("# ", ""))
    for name, text in texts.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_text(text, encoding="utf-8")
    return local_instant(weekdays.shift(last, 1), _ZONE, _OPEN)


def _files(last: date) -> dict[str, str]:
    days = _common_trading_days(last)
    start, market = days[_DAYS_BEFORE_THE_START], _market(days)
    sessions = Simulation(_SEED, catch_up=True).advance(market, local_instant(last, _ZONE, _CLOSE))
    rows = [(session.venue.name == FX, row[:3]) for session in sessions for row in rows_of(session)]
    actions = [(a.date, a.id, a.type, a.amount or "", a.new or "", a.old or "") for a in market.actions.all]
    templates = files("tickdex.config").joinpath("starter")
    return {
        **{n: templates.joinpath(n).read_text("utf-8").replace("START_DATE", str(start)) for n in _TEMPLATES},
        "data/instruments.csv": csv(
            ",".join([*_Company._fields[:-1], "simulated"]), ((*each[:-1], "true") for each in _COMPANIES)
        ),
        "data/prices.csv": csv("date,id,close", sorted(tuple(row) for fx, row in rows if not fx)),
        "data/fx.csv": csv("date,pair,rate", (row for fx, row in rows if fx)),
        "data/compositions.csv": csv(
            "date,index,id,weight", ((start, "MYIDX", each.id, 1 / len(_COMPANIES)) for each in _COMPANIES)
        ),
        "data/actions.csv": csv("date,id,type,amount,new,old", actions),
        "ticks.csv": csv(
            "time,id,price", _ticks([each for each in sessions if each.day == days[-1]], market)
        ),
    }


def _common_trading_days(last: date) -> list[date]:
    calendars = Market().calendars
    days = calendars["weekdays"].days(last - timedelta(days=3 * _DAYS), last)
    return [day for day in days if all(calendars[each.exchange].is_full(day) for each in _COMPANIES)][-_DAYS:]


def _market(days: Sequence[date]) -> Market:
    day_before = days[0] - timedelta(days=1)
    return Market(
        {each.id: Instrument(each.id, each.currency, each.exchange) for each in _COMPANIES},
        Series.of((day_before, each.id, each.price) for each in _COMPANIES),
        Fixings(Series.of((day_before, pair, rate) for pair, rate in _FIXINGS.items())),
        actions=Actions(
            [
                Action(days[10], "ALFA", "dividend", amount=Decimal("2.40")),
                Action(days[15], "DELTA", "split", new=Decimal(2), old=Decimal(1)),
            ]
        ),
    )


def _ticks(sessions: Sequence[VenueDay], market: Market) -> list[Row]:
    """A few ticks in each hour of one day."""
    symbols, rows = Symbols(), list[Row]()
    symbols.learn(market)
    walk, day = Walk(symbols, _SEED), sessions[0].day
    for now in range(local_instant(day, _ZONE, _OPEN), local_instant(day, _ZONE, _CLOSE), HOUR // 2):
        ticks = walk.step([session for session in sessions if now < session.closes], now, 1)
        rows += [
            (iso(now), symbols.names[s], p) for s, p in zip(ticks.slots, ticks.prices.tolist(), strict=True)
        ]
    return rows
